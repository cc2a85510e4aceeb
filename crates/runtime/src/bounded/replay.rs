//! The second half of a replay: sorted records go through the operator, a key at a time.

use systole_core::{Counter, Result};

use super::read::SortedInput;
use super::scheduler::{CHECK_EVERY, TaskScheduler};
use crate::output::Output;
use crate::{Format, Input, Operator, Ordered, Scope};

struct ReplayedKey<S> {
    key: Vec<u8>,
    state: S,
    timer: Option<i64>,
}

pub(super) struct ReplayWorker<'a, O: Operator> {
    operator: O,
    output: &'a mut Output,
    lag: i64,
    done: Counter,
    /// The keys with the current hash, by which the sorter groups. There is only one, unless hashes collide.
    group: Vec<ReplayedKey<O::State>>,
}

impl<'a, O: Operator> ReplayWorker<'a, O> {
    pub(super) fn new(operator: O, output: &'a mut Output, lag: i64, done: Counter) -> Self {
        Self { operator, output, lag, done, group: Vec::new() }
    }

    pub(super) fn into_operator(self) -> O {
        self.operator
    }

    pub(super) fn replay(
        &mut self,
        read: &SortedInput<'_>,
        partition: usize,
        scheduler: &TaskScheduler<'_>,
    ) -> Result<()> {
        self.replay_except(read, partition, scheduler, |_, _| false)
    }

    /// Skips the records for which `taken` returns true. It is called with each record and the hash of its key.
    pub(super) fn replay_except(
        &mut self,
        read: &SortedInput<'_>,
        partition: usize,
        scheduler: &TaskScheduler<'_>,
        taken: impl Fn(u64, Input<'_>) -> bool,
    ) -> Result<()> {
        let mut hash = 0;
        let mut unchecked = 0;
        read.merge(partition, |rank, input| {
            if rank.major != hash {
                hash = rank.major;
                self.end_group();
            }
            if !taken(hash, input) {
                self.apply(input, rank.minor);
            }
            self.after_record(&mut unchecked, scheduler)
        })?;
        self.end_partition(unchecked)
    }

    /// Replays the one partition of records that are in the order of their keys.
    pub(super) fn replay_in_order(&mut self, read: &SortedInput<'_>, scheduler: &TaskScheduler<'_>) -> Result<()>
    where
        O::Format: Ordered,
    {
        let mut unchecked = 0;
        read.merge(0, |_, input| {
            if self.group.first().is_some_and(|known| known.key != O::Format::key(input.record)) {
                self.end_group();
            }
            self.apply(input, O::Format::time(input.record));
            self.after_record(&mut unchecked, scheduler)
        })?;
        self.end_partition(unchecked)
    }

    /// Reports progress and looks for failure, once in [`CHECK_EVERY`] records.
    #[inline]
    fn after_record(&mut self, unchecked: &mut u64, scheduler: &TaskScheduler<'_>) -> Result<()> {
        *unchecked += 1;
        if *unchecked < CHECK_EVERY {
            return Ok(());
        }
        self.done.add(std::mem::take(unchecked));
        scheduler.check()?;
        self.output.check()
    }

    fn end_partition(&mut self, unchecked: u64) -> Result<()> {
        self.end_group();
        self.done.add(unchecked);
        self.output.check()
    }

    #[inline]
    fn apply(&mut self, input: Input<'_>, time: i64) {
        let key = O::Format::key(input.record);
        let index = self.group.iter().position(|known| known.key == key).unwrap_or_else(|| {
            self.group.push(ReplayedKey { key: key.to_vec(), state: O::State::default(), timer: None });
            self.group.len() - 1
        });
        let known = &mut self.group[index];
        known.fire(&mut self.operator, self.output, time.saturating_sub(self.lag));
        let mut scope = Scope { key, clock: time, live: false, timer: &mut known.timer, output: self.output };
        self.operator.on_record(&mut known.state, input, &mut scope);
        if known.timer.is_none() {
            known.state = O::State::default();
        }
    }

    fn end_group(&mut self) {
        for mut known in self.group.drain(..) {
            known.fire(&mut self.operator, self.output, i64::MAX);
        }
    }
}

impl<S: Default> ReplayedKey<S> {
    #[inline]
    fn fire(&mut self, operator: &mut impl Operator<State = S>, output: &mut Output, watermark: i64) {
        while let Some(clock) = self.timer.take_if(|timer| *timer <= watermark) {
            let mut scope = Scope { key: &self.key, clock, live: false, timer: &mut self.timer, output };
            operator.on_timer(&mut self.state, &mut scope);
            if self.timer.is_none() {
                self.state = S::default();
            }
        }
    }
}
