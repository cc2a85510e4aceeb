//! The second half of a replay: sorted records go through the operator, a key at a time.

use systole_core::{Counter, Result};
use systole_state::Timers;

use super::read::SortedInput;
use super::scheduler::{CHECK_EVERY, TaskScheduler};
use crate::output::Output;
use crate::slots::{SlotOperator, Slots};
use crate::{Input, Operator, Ordered, Scope};

/// Passes on what the operator has sent to other stages.
pub(super) type Downstream<'a> = Box<dyn FnMut(&mut Output) -> Result<()> + Send + 'a>;

pub(super) struct ReplayWorker<'a, S: ?Sized> {
    operator: Box<S>,
    output: &'a mut Output,
    lag: i64,
    done: Counter,
    /// The keys with the current hash, by which the sorter groups, and their timers. A key's position is its slot.
    /// There is only one, unless hashes collide.
    group: Vec<(Vec<u8>, Timers)>,
    pub(super) downstream: Option<Downstream<'a>>,
}

impl<'a, O: Operator> ReplayWorker<'a, Slots<O>> {
    pub(super) fn of(operator: O, output: &'a mut Output, lag: i64, done: Counter) -> Self {
        Self::new(Box::new(Slots::new(operator)), output, lag, done)
    }

    pub(super) fn into_operator(self) -> O {
        self.operator.operator
    }

    /// Replays the one partition of records that are in the order of their keys.
    pub(super) fn replay_in_order(&mut self, read: &SortedInput<'_>, scheduler: &TaskScheduler<'_>) -> Result<()>
    where
        O::Format: Ordered,
    {
        let mut unchecked = 0;
        read.merge(0, |_, input| {
            if self.group.first().is_some_and(|(key, _)| key != self.operator.key(input.record)) {
                self.end_group();
            }
            self.apply(input, O::Format::time(input.record));
            self.after_record(&mut unchecked, scheduler)
        })?;
        self.end_partition(unchecked)
    }
}

impl<'a, S: SlotOperator + ?Sized> ReplayWorker<'a, S> {
    pub(super) fn new(operator: Box<S>, output: &'a mut Output, lag: i64, done: Counter) -> Self {
        Self { operator, output, lag, done, group: Vec::new(), downstream: None }
    }

    pub(super) fn replay(
        &mut self,
        read: &SortedInput<'_>,
        partition: usize,
        scheduler: &TaskScheduler<'_>,
    ) -> Result<()> {
        self.replay_except(read, partition, scheduler, |_, _| Ok(false))
    }

    /// Skips the records for which `taken` returns true. It is called with each record and the hash of its key.
    pub(super) fn replay_except(
        &mut self,
        read: &SortedInput<'_>,
        partition: usize,
        scheduler: &TaskScheduler<'_>,
        taken: impl Fn(u64, Input<'_>) -> Result<bool>,
    ) -> Result<()> {
        let mut hash = 0;
        let mut unchecked = 0;
        read.merge(partition, |rank, input| {
            if rank.major != hash {
                hash = rank.major;
                self.end_group();
            }
            if !taken(hash, input)? {
                self.apply(input, rank.minor);
            }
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
        scheduler.check()?;
        self.report(std::mem::take(unchecked))
    }

    fn end_partition(&mut self, unchecked: u64) -> Result<()> {
        self.end_group();
        self.report(unchecked)
    }

    fn report(&mut self, records: u64) -> Result<()> {
        self.done.add(records);
        match &mut self.downstream {
            Some(downstream) => downstream(self.output)?,
            None => self.output.sent = Default::default(),
        }
        self.output.check()
    }

    #[inline]
    fn apply(&mut self, input: Input<'_>, time: i64) {
        let key = self.operator.key(input.record);
        let slot = self.group.iter().position(|(known, _)| known == key).unwrap_or_else(|| {
            self.group.push((key.to_vec(), Timers::default()));
            self.group.len() - 1
        });
        let timers = &mut self.group[slot].1;
        let watermark = time.saturating_sub(self.lag);
        let is_due = timers.next().is_some_and(|next| next <= watermark);
        let mut scope = Scope::new(key, time, false, timers, self.output);
        if is_due {
            self.operator.fire_until(slot, watermark, &mut scope);
        }
        self.operator.apply(slot, input, &mut scope);
    }

    /// Fires all timers, which leaves the slots empty.
    fn end_group(&mut self) {
        for (slot, (key, mut timers)) in self.group.drain(..).enumerate() {
            self.operator.fire_until(slot, i64::MAX, &mut Scope::new(&key, i64::MAX, false, &mut timers, self.output));
        }
    }
}
