//! Reads a log, and notes which partition each key is in, and whether one is in two.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use foldhash::HashMap;
use systole_core::{Result, StreamSource};

use super::survey::{PartitionSurvey, SurveyedText};
use crate::decoder::{Decoder, Records, TextContext};
use crate::{Graph, Record};

const POLL_WAIT: Duration = Duration::from_millis(20);

pub(super) struct KeyLocator {
    pub(super) survey: PartitionSurvey,
    /// Two partitions that have the same key. The key may be personal data, and is left out.
    pub(super) split: Option<[String; 2]>,
    /// The most texts that are looked at in each partition.
    limit: usize,
    texts: HashMap<usize, usize>,
    decoder: Box<dyn Decoder>,
    records: Records,
    /// It is random, so that nobody can choose two keys with one hash.
    hasher: RandomState,
    /// Where each key was first seen, by its hash.
    partitions_by_key: HashMap<u64, usize>,
}

impl KeyLocator {
    /// For the one source of `graph`.
    pub(super) fn new(graph: &Graph<'_>, limit: usize) -> Self {
        Self {
            survey: PartitionSurvey::default(),
            split: None,
            limit,
            texts: HashMap::default(),
            decoder: (graph.sources[0].edge.new_decoder)(),
            records: Records::new(TextContext { is_live: true, ..TextContext::default() }),
            hasher: RandomState::new(),
            partitions_by_key: HashMap::default(),
        }
    }

    /// Whether every partition has been read to its end, or to the limit.
    pub(super) fn has_read_enough(&self) -> bool {
        self.survey.partitions.iter().enumerate().all(|(number, partition)| {
            let is_full = self.texts.get(&number).is_some_and(|&texts| texts >= self.limit);
            is_full || partition.is_read_to_end()
        })
    }

    /// The name of the key's partition, if a record of it was read.
    pub(super) fn partition_of(&self, key: &[u8]) -> Option<&str> {
        let id = self.partitions_by_key.get(&self.hasher.hash_one(key))?;
        Some(&self.survey.partitions[*id].name)
    }

    /// Polls a source that was started with [`KeyLocator::survey`].
    pub(super) fn poll(&mut self, source: &mut dyn StreamSource) -> Result<()> {
        source.poll(POLL_WAIT, &mut self.survey)?;
        for SurveyedText { partition, stamp, text, .. } in std::mem::take(&mut self.survey.texts) {
            let texts = self.texts.entry(partition).or_default();
            *texts += 1;
            self.records.context.arrived = stamp;
            if *texts <= self.limit && text.is_ok_and(|it| self.records.decode(&mut *self.decoder, &it, None).is_ok()) {
                self.note_keys(partition);
            }
        }
        Ok(())
    }

    fn note_keys(&mut self, partition: usize) {
        for (_, own) in self.records.iter() {
            let key = self.decoder.key(Record { shared: self.records.shared(), own });
            let first_seen_in = *self.partitions_by_key.entry(self.hasher.hash_one(key)).or_insert(partition);
            if first_seen_in != partition && self.split.is_none() {
                self.split = Some([first_seen_in, partition].map(|it| self.survey.partitions[it].name.clone()));
            }
        }
    }
}
