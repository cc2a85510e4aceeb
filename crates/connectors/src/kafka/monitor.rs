//! The background work of a source: it finds new partitions and the end of each, and notices a topic that is replaced.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError};
use parking_lot::Mutex;
use rdkafka::Offset;
use rdkafka::consumer::Consumer;
use rdkafka::error::KafkaResult;
use systole_core::{Context, Error};

use super::client::Topic;
use super::consumer::Fetcher;
use super::identity::TopicIdentity;
use super::probe::{MetadataClient, Offsets, TIMEOUT};
use crate::streams::SourceOutage;

const INTERVAL: Duration = Duration::from_millis(500);

/// Where a broker said that a partition ended, and when it was asked.
#[derive(Clone, Copy)]
pub(super) struct EndOffset {
    pub(super) offset: i64,
    pub(super) asked: i64,
}

/// What the monitor has found since the source last looked.
#[derive(Default)]
pub(super) struct TopicUpdates {
    /// The first offsets of new partitions.
    pub(super) added: Offsets,
    pub(super) ends: BTreeMap<i32, EndOffset>,
    /// Set once the topic's name stands for another topic.
    pub(super) replaced: Option<Error>,
}

pub(super) struct TopicMonitor {
    pub(super) context: Context,
    pub(super) topic: Topic,
    pub(super) identity: TopicIdentity,
    pub(super) metadata_client: MetadataClient,
    pub(super) consumer: Weak<Fetcher>,
    pub(super) known: Vec<i32>,
    pub(super) updates: Arc<Mutex<TopicUpdates>>,
}

impl TopicMonitor {
    pub(super) fn run(mut self, stopped: &Receiver<()>) {
        let mut outage = SourceOutage::new(&self.context, &self.topic.to_string());
        loop {
            match self.round() {
                Ok(()) => {
                    self.metadata_client.recovered();
                    outage.recovered();
                }
                Err(error) => _ = outage.failed(self.metadata_client.explain(&error)),
            }
            if stopped.recv_timeout(INTERVAL) != Err(RecvTimeoutError::Timeout) {
                return;
            }
        }
    }

    /// Each leader is asked on its own, so that one that is down holds back only its own partitions.
    fn round(&mut self) -> KafkaResult<()> {
        let asked = self.context.now();
        let leaders = self.metadata_client.leaders(TIMEOUT)?;
        if let Err(replaced) = self.metadata_client.identity(TIMEOUT)?.check(&self.identity, &self.topic) {
            self.updates.lock().replaced = Some(replaced);
            return Ok(());
        }
        // New partitions come first, or the ends of the others would move the watermark past them.
        self.discover(leaders.values().flatten().copied().filter(|number| !self.known.contains(number)).collect())?;
        let mut outcome = Ok(());
        for partitions in leaders.values() {
            match self.metadata_client.offsets(partitions, Offset::End, TIMEOUT) {
                Ok(ends) => {
                    let ends = ends.into_iter().map(|(number, offset)| (number, EndOffset { offset, asked }));
                    self.updates.lock().ends.extend(ends);
                }
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }

    fn discover(&mut self, added: Vec<i32>) -> KafkaResult<()> {
        if added.is_empty() {
            return Ok(());
        }
        let firsts = self.metadata_client.offsets(&added, Offset::Beginning, TIMEOUT)?;
        // The reading client would not hear of them until its next refresh.
        if let Some(consumer) = self.consumer.upgrade() {
            consumer.fetch_metadata(Some(&self.topic.name), TIMEOUT)?;
        }
        self.known.extend(firsts.keys());
        self.updates.lock().added.extend(firsts);
        Ok(())
    }
}
