//! A collector that notes which partition each key is in, and whether one is in two.

use std::hash::{BuildHasher, RandomState};

use foldhash::HashMap;
use systole_core::{Collector, DeadLetter, Origin, PartitionId, Result, StreamCollector};

use super::survey::PartitionSurvey;
use crate::decoder::{Decoder, Records, TextContext};
use crate::{Graph, Record};

pub(super) struct KeyLocator {
    pub(super) survey: PartitionSurvey,
    /// A partition counts as caught up only from this time on.
    pub(super) goal: i64,
    /// Two partitions that have the same key. The key may be personal data, and is left out.
    pub(super) split: Option<[String; 2]>,
    /// The most texts that are looked at in each partition.
    limit: usize,
    texts: HashMap<PartitionId, usize>,
    decoder: Box<dyn Decoder>,
    records: Records,
    /// The partition of the texts that come next.
    current: PartitionId,
    /// It is random, so that nobody can choose two keys with one hash.
    hasher: RandomState,
    /// Where each key was first seen, by its hash.
    partitions_by_key: HashMap<u64, PartitionId>,
}

impl KeyLocator {
    /// For the one source of `graph`.
    pub(super) fn new(graph: &Graph<'_>, limit: usize) -> Self {
        Self {
            survey: PartitionSurvey::default(),
            goal: i64::MIN,
            split: None,
            limit,
            texts: HashMap::default(),
            decoder: (graph.sources[0].edge.new_decoder)(),
            records: Records::new(TextContext { is_live: true, ..TextContext::default() }),
            current: PartitionId(0),
            hasher: RandomState::new(),
            partitions_by_key: HashMap::default(),
        }
    }

    /// Whether every partition has been read to its end, or to the limit.
    pub(super) fn has_read_enough(&self) -> bool {
        self.survey.partitions.iter().enumerate().all(|(number, partition)| {
            let is_full = self.texts.get(&PartitionId(number)).is_some_and(|&texts| texts >= self.limit);
            is_full || partition.finished || partition.caught_up.is_some()
        })
    }

    /// The name of the key's partition, if a record of it was read.
    pub(super) fn partition_of(&self, key: &[u8]) -> Option<&str> {
        let id = self.partitions_by_key.get(&self.hasher.hash_one(key))?;
        Some(&self.survey.partitions[id.0].name)
    }
}

impl Collector for KeyLocator {
    fn record(&mut self, bytes: &[u8], _origin: Origin<'_>) -> Result<()> {
        let texts = self.texts.entry(self.current).or_default();
        *texts += 1;
        if *texts > self.limit || self.records.decode(&mut *self.decoder, bytes, None).is_err() {
            return Ok(());
        }
        for (_, own) in self.records.iter() {
            let key = self.decoder.key(Record { shared: self.records.shared(), own });
            let first_seen_in = *self.partitions_by_key.entry(self.hasher.hash_one(key)).or_insert(self.current);
            if first_seen_in != self.current && self.split.is_none() {
                self.split = Some([first_seen_in, self.current].map(|id| self.survey.partitions[id.0].name.clone()));
            }
        }
        Ok(())
    }

    fn broken(&mut self, _dead_letter: DeadLetter) -> Result<()> {
        Ok(())
    }

    fn filtered(&mut self) {}
}

impl StreamCollector for KeyLocator {
    fn partition(&mut self, name: &str) -> PartitionId {
        self.survey.partition(name)
    }

    fn arrived(&mut self, partition: PartitionId, stamp: i64) {
        self.current = partition;
        self.records.context.arrived = stamp;
    }

    fn caught_up(&mut self, partition: PartitionId, as_of: i64) {
        if as_of >= self.goal {
            self.survey.caught_up(partition, as_of);
        }
    }

    fn finished(&mut self, partition: PartitionId) {
        self.survey.finished(partition);
    }
}
