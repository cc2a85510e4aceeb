//! A collector that only takes note of what a source hands over, for whoever reads ahead of the job or beside it.

use systole_core::{Collector, DeadLetter, Origin, PartitionId, Result, StreamCollector};

#[derive(Default)]
pub(super) struct SurveyedPartition {
    pub(super) name: String,
    pub(super) finished: bool,
    /// The lowest stamp of its records so far.
    pub(super) first_stamp: Option<i64>,
    /// The last stamp that was not doubtful.
    pub(super) last_stamp: Option<i64>,
    /// When it was first found to be read to its end.
    pub(super) caught_up: Option<i64>,
}

impl SurveyedPartition {
    pub(super) fn is_read_to_end(&self) -> bool {
        self.finished || self.caught_up.is_some()
    }
}

pub(super) struct SurveyedText {
    /// The number of its partition.
    pub(super) partition: usize,
    pub(super) stamp: i64,
    /// Whether the stamp may be far too late.
    pub(super) is_doubtful: bool,
    pub(super) origin: String,
    /// The text, or why it is no record.
    pub(super) text: Result<Vec<u8>, String>,
}

/// Ids are given in the order that a router gives them in.
#[derive(Default)]
pub(super) struct PartitionSurvey {
    pub(super) partitions: Vec<SurveyedPartition>,
    /// The owner takes them after each poll.
    pub(super) texts: Vec<SurveyedText>,
    /// A partition counts as caught up only as of this time or a later one.
    pub(super) goal: Option<i64>,
    /// The partition and the stamp of the texts that come next.
    current: usize,
    stamp: i64,
}

impl PartitionSurvey {
    fn keep(&mut self, origin: String, text: Result<Vec<u8>, String>) -> Result<()> {
        let is_doubtful = self.partitions.get(self.current).is_some_and(|it| it.last_stamp != Some(self.stamp));
        self.texts.push(SurveyedText { partition: self.current, stamp: self.stamp, is_doubtful, origin, text });
        Ok(())
    }
}

impl Collector for PartitionSurvey {
    fn record(&mut self, bytes: &[u8], origin: Origin<'_>) -> Result<()> {
        self.keep(origin.to_string(), Ok(bytes.to_vec()))
    }

    fn broken(&mut self, dead_letter: DeadLetter) -> Result<()> {
        self.keep(dead_letter.origin, Err(dead_letter.detail))
    }

    fn filtered(&mut self) {}
}

impl StreamCollector for PartitionSurvey {
    fn partition(&mut self, name: &str) -> PartitionId {
        PartitionId(self.partitions.iter().position(|known| known.name == name).unwrap_or_else(|| {
            self.partitions.push(SurveyedPartition { name: name.into(), ..SurveyedPartition::default() });
            self.partitions.len() - 1
        }))
    }

    fn arrived(&mut self, partition: PartitionId, stamp: i64) {
        self.arrived_with_doubtful_stamp(partition, stamp);
        self.partitions[partition.0].last_stamp = Some(stamp);
    }

    fn arrived_with_doubtful_stamp(&mut self, partition: PartitionId, stamp: i64) {
        self.current = partition.0;
        self.stamp = stamp;
        let first = self.partitions[partition.0].first_stamp.get_or_insert(stamp);
        *first = stamp.min(*first);
    }

    fn caught_up(&mut self, partition: PartitionId, as_of: i64) {
        if Some(as_of) >= self.goal {
            self.partitions[partition.0].caught_up.get_or_insert(as_of);
        }
    }

    fn finished(&mut self, partition: PartitionId) {
        self.partitions[partition.0].finished = true;
    }
}
