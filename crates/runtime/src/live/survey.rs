//! What a source says of its partitions before any record is wanted.

use systole_core::{Collector, DeadLetter, Origin, PartitionId, Result, StreamCollector};

pub(super) struct SurveyedPartition {
    pub(super) name: String,
    pub(super) finished: bool,
    /// The lowest stamp of its records so far.
    pub(super) first_stamp: Option<i64>,
    /// When it was first found to be read to its end.
    pub(super) caught_up: Option<i64>,
}

/// A collector that drops every record. Ids are given in the order that a router gives them in.
#[derive(Default)]
pub(super) struct PartitionSurvey {
    pub(super) partitions: Vec<SurveyedPartition>,
}

impl Collector for PartitionSurvey {
    fn record(&mut self, _bytes: &[u8], _origin: Origin<'_>) -> Result<()> {
        Ok(())
    }

    fn broken(&mut self, _dead_letter: DeadLetter) -> Result<()> {
        Ok(())
    }

    fn filtered(&mut self) {}
}

impl StreamCollector for PartitionSurvey {
    fn partition(&mut self, name: &str) -> PartitionId {
        PartitionId(self.partitions.iter().position(|known| known.name == name).unwrap_or_else(|| {
            self.partitions.push(SurveyedPartition {
                name: name.into(),
                finished: false,
                first_stamp: None,
                caught_up: None,
            });
            self.partitions.len() - 1
        }))
    }

    fn arrived(&mut self, partition: PartitionId, stamp: i64) {
        let first = self.partitions[partition.0].first_stamp.get_or_insert(stamp);
        *first = stamp.min(*first);
    }

    fn caught_up(&mut self, partition: PartitionId, as_of: i64) {
        self.partitions[partition.0].caught_up.get_or_insert(as_of);
    }

    fn finished(&mut self, partition: PartitionId) {
        self.partitions[partition.0].finished = true;
    }
}
