//! The background work of a source: it finds new partitions and the end of each, and notices a topic that is replaced.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use parking_lot::Mutex;
use rdkafka::Offset;
use rdkafka::consumer::Consumer;
use rdkafka::error::KafkaResult;
use systole_core::{Context, Error, Result, thread};

use super::client::Topic;
use super::consumer::{CLOSING, Fetcher};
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
    /// Whether a partition is being read, or is to be once it exists.
    pub(super) is_wanted: Box<dyn Fn(i32) -> bool + Send>,
    pub(super) updates: Arc<Mutex<TopicUpdates>>,
}

/// A monitor that works until this is dropped.
pub(super) struct MonitorThread {
    stop: Option<Sender<()>>,
    ended: Receiver<()>,
}

impl Drop for MonitorThread {
    /// A client that is still in a TLS call when the process exits can crash it, so this waits for the monitor.
    fn drop(&mut self) {
        self.stop = None;
        let _ = self.ended.recv_timeout(CLOSING);
    }
}

impl TopicMonitor {
    pub(super) fn spawn(self) -> Result<MonitorThread> {
        let (stop, stopped) = bounded(0);
        let (end, ended) = bounded(0);
        thread::spawn("kafka-survey", move || {
            self.run(&stopped);
            drop(end);
        })?;
        Ok(MonitorThread { stop: Some(stop), ended })
    }

    fn run(mut self, stopped: &Receiver<()>) {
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
        let mut leaders = self.metadata_client.leaders(TIMEOUT)?;
        leaders.retain(|_, partitions| {
            partitions.retain(|&number| (self.is_wanted)(number));
            !partitions.is_empty()
        });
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
