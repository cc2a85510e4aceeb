//! A replay whose output is sorted.

use systole_core::Result;

use super::{Bounded, SortOrder, TaskScheduler, replay};
use crate::output::StagedOutput;
use crate::{Operator, Ordered, Sinks};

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
            let mut worker = replay::ReplayWorker::of(operator, &mut outputs[0], 0, done);
            worker.replay_in_order(&read, &TaskScheduler::new(self.context))?;
            Ok((StagedOutput::new(), worker.into_operator()))
        })
    }
}
