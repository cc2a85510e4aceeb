//! A replay whose output is sorted.

use systole_core::Result;

use super::{Bounded, Pool, SortOrder, replay};
use crate::output::Stage;
use crate::{Format, Operator, Record, Sinks};

/// A format whose [`Format::break_tie`] orders any two records: by key, and then by time.
pub trait Ordered: Format {
    /// A short form of the record's place in that order, which is never higher for an earlier
    /// record. The fewer records share one, the faster the sort.
    fn abbreviate(record: Record<'_>) -> (u64, i64);

    /// The time that the record was decoded with.
    fn time(record: Record<'_>) -> i64;
}

impl Bounded<'_> {
    /// Like [`Bounded::replay`] without lag, but one operator gets all the keys, in order, so each
    /// sink has one writer. All workers read and sort. Gives the operator back.
    pub fn replay_in_order<O: Operator<Format: Ordered>>(
        &self,
        format: &O::Format,
        operator: O,
        sinks: &Sinks,
    ) -> Result<O> {
        self.commit(sinks, |outputs| {
            let read =
                self.read(format, SortOrder::InOrder { partitions: 1, abbreviate: O::Format::abbreviate }, outputs)?;
            let done = self.context.metrics().begin_stage("computing", "records", read.records);
            let mut worker = replay::Worker::new(operator, &mut outputs[0], 0, done);
            worker.replay_in_order(&read, &Pool::new(self.context))?;
            Ok((Stage::new(), worker.operator))
        })
    }
}
