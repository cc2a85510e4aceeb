//! Some keys of one stage in one scope, with the operator and the output that serve them.

use std::collections::VecDeque;
use std::path::Path;

use crossbeam_channel::Sender;
use systole_core::prefetch::prefetch;
use systole_core::{Context, Gauge, Result};
use systole_state::Timers;
use systole_state::table::{KeyTable, SlotId};

use super::key_access::KeyAccess;
use super::key_owners::KeyOwner;
use super::metric;
use super::record_batch::RecordBatch;
use super::sample::KeySample;
use super::shard_state::ShardState;
use super::snapshot::{ShardId, ShardReport, SnapshotMessage, Snapshotter};
use crate::graph::RecordOrder;
use crate::output::Output;
use crate::{Input, Keyed, Scope};

/// The keys that are flushed between one batch and the next.
const FLUSH_SLICE: usize = 256;

/// How many records ahead of the one in hand a key is fetched from memory.
const FETCH_AHEAD: usize = 4;

/// A count that is passed on to a gauge, which all shards share, from time to time.
struct BufferedGauge {
    count: i64,
    shown: i64,
    gauge: Gauge,
}

impl BufferedGauge {
    fn new(context: &Context, name: &'static str, count: usize) -> Self {
        let mut tally = Self { count: count as i64, shown: 0, gauge: context.metrics().gauge(name, "") };
        tally.show();
        tally
    }

    /// Follows a key that may have begun or ceased to count.
    #[inline]
    fn update(&mut self, counted: bool, counts: bool) {
        match (counted, counts) {
            (false, true) => self.count += 1,
            (true, false) => self.count -= 1,
            _ => {}
        }
    }

    fn show(&mut self) {
        self.gauge.add(self.count - self.shown);
        self.shown = self.count;
    }
}

pub(super) struct Shard {
    pub(super) id: ShardId,
    order: RecordOrder,
    state: ShardState,
    pub(super) output: Output,
    pub(super) snapshotter: Snapshotter,
    /// The lowest watermark among its inputs. All that was due by then has been done.
    pub(super) watermark: i64,
    /// The entries that have had a record since they were flushed, and some that are gone since.
    unflushed: VecDeque<SlotId>,
    /// How many of those are due.
    to_flush: usize,
    keys: BufferedGauge,
    open_keys: BufferedGauge,
    /// It is set if the shard has a partition of keyed input.
    owner: Option<KeyOwner>,
}

impl Shard {
    pub(super) fn new(
        context: &Context,
        id: ShardId,
        order: RecordOrder,
        output: Output,
        mut state: ShardState,
    ) -> Self {
        let slots = state.slots();
        let open = slots.iter().filter(|&&slot| state.is_open(slot)).count();
        Self {
            id,
            order,
            output,
            snapshotter: Snapshotter::default(),
            watermark: i64::MIN,
            unflushed: unflushed(&state.table),
            to_flush: 0,
            keys: BufferedGauge::new(context, metric::KEYS, slots.len()),
            open_keys: BufferedGauge::new(context, metric::OPEN_KEYS, open),
            owner: None,
            state,
        }
    }

    /// Claims its keys, and from now on each new one. The shard fails on a key that another partition has.
    pub(super) fn claim_keys(&mut self, owner: KeyOwner) {
        if let Err(failure) = self.state.table.iter().try_for_each(|(_, entry)| owner.claim(&entry.key)) {
            self.output.fail(failure);
        }
        self.owner = Some(owner);
    }

    /// Applies a batch. `others` is the lowest watermark among the inputs that the batch is not from.
    pub(super) fn take(&mut self, batch: &RecordBatch, others: i64) -> Result<()> {
        self.output.check()?;
        for dead_letter in &batch.dead_letters {
            self.output.dead_letter(dead_letter);
        }
        let mut coming = batch.hashes().skip(FETCH_AHEAD);
        for (routing, input) in batch.records() {
            if let Some((hash, shared)) = coming.next() {
                if let Some(slot) = self.state.table.prefetch_key(hash) {
                    self.state.operator.prefetch(slot as usize);
                }
                // The key is usually at the start of the shared part.
                prefetch(&shared[..shared.len().min(128)]);
            }
            self.advance(routing.watermark.min(others));
            self.apply(routing.hash, routing.clock, input);
        }
        self.advance(batch.watermark.min(others));
        self.check()
    }

    /// Applies or holds a record whose key has this hash. `clock` is as in [`super::record_batch::Routing`].
    #[inline]
    pub(super) fn apply(&mut self, hash: u64, clock: i64, input: Input<'_>) {
        let key = self.state.operator.key(input.record);
        if self.order == RecordOrder::Held && Keyed::read(input.record).time < clock {
            let timers = &mut Timers::default();
            return self.state.operator.on_late(input, &mut Scope::new(key, clock, true, timers, &mut self.output));
        }
        let slot = self.state.table.find_or_add(hash, key, self.snapshotter.parity);
        let order = self.order;
        self.change(slot, |mut access| match order {
            RecordOrder::AsArrived => access.apply(clock, input),
            RecordOrder::ArrivedInOrder => access.apply_in_order(input),
            RecordOrder::Held => access.hold(input),
        });
        self.mark_unflushed(slot);
    }

    /// Makes all that has changed so far due to be written.
    pub(super) fn begin_flush(&mut self) -> Result<()> {
        self.pass_on()?;
        self.to_flush = self.unflushed.len();
        Ok(())
    }

    /// Hands on the output that there is, and gives spare memory back.
    pub(super) fn pass_on(&mut self) -> Result<()> {
        if !self.snapshotter.is_saving() && self.state.shrink() {
            self.unflushed = unflushed(&self.state.table);
        }
        self.output.flush()
    }

    pub(super) fn is_flushing(&self) -> bool {
        self.to_flush > 0
    }

    pub(super) fn flush_slice(&mut self) -> Result<()> {
        self.output.check()?;
        for _ in 0..self.to_flush.min(FLUSH_SLICE) {
            self.to_flush -= 1;
            if let Some(slot) = self.unflushed.pop_front().filter(|&slot| self.state.table.entry(slot).unflushed) {
                let watermark = self.watermark;
                let is_flushed = self.change(slot, |access| access.flush(watermark));
                self.state.table.entry(slot).unflushed = false;
                if !is_flushed {
                    self.mark_unflushed(slot);
                }
            }
        }
        if self.is_flushing() { Ok(()) } else { self.output.flush() }
    }

    /// Does what is due, in order, until no key is open. What is remembered of closed keys stays, and
    /// so does the watermark, so that the stream can be taken up again.
    pub(super) fn close_all(&mut self) -> Result<()> {
        self.output.check()?;
        let mut closed = Vec::new();
        while let Some((slot, _)) = self.state.table.next_due(i64::MAX) {
            if self.state.is_open(slot) { self.run_due(slot) } else { closed.push(slot) }
        }
        for slot in closed {
            self.state.table.settle(slot);
        }
        self.check()
    }

    /// Seals the output so far, and begins a snapshot of the state that goes with it.
    pub(super) fn barrier(
        &mut self,
        snapshots: Sender<SnapshotMessage>,
        samples: bool,
        spill_dir: &Path,
    ) -> Result<()> {
        let report = ShardReport {
            full: false,
            seals: self.output.seal()?,
            wrote_output: self.output.take_wrote(),
            next_version: self.output.next_version(),
            keys: self.keys.count as u64,
            open_keys: self.open_keys.count as u64,
            sample: samples.then(KeySample::default),
        };
        self.snapshotter.begin(self.id, report, snapshots, spill_dir.into());
        Ok(())
    }

    pub(super) fn save_slice(&mut self) {
        self.snapshotter.slice(&mut self.state);
    }

    /// Passes the counts on, and fails if a sink or the operator has.
    pub(super) fn check(&mut self) -> Result<()> {
        self.keys.show();
        self.open_keys.show();
        self.output.check()
    }

    /// Does all that is due at `time`, in order. The watermark stays where it is.
    #[inline]
    pub(super) fn run_until(&mut self, time: i64) {
        while let Some((slot, _)) = self.state.table.next_due(time) {
            self.run_due(slot);
        }
    }

    #[inline]
    fn advance(&mut self, watermark: i64) {
        self.watermark = self.watermark.max(watermark);
        self.run_until(self.watermark);
    }

    /// Fires the key's next timer, or applies its next held records.
    fn run_due(&mut self, slot: SlotId) {
        if self.change(slot, |access| access.run_due()) {
            self.mark_unflushed(slot);
        }
    }

    #[inline]
    fn mark_unflushed(&mut self, slot: SlotId) {
        let entry = self.state.table.entry(slot);
        if !entry.schedule.timers.is_empty() && !entry.unflushed {
            entry.unflushed = true;
            self.unflushed.push_back(slot);
        }
    }

    /// The one way in which a key's state and schedule change.
    #[inline]
    fn change<T>(&mut self, slot: SlotId, change: impl FnOnce(KeyAccess<'_>) -> T) -> T {
        self.snapshotter.before_change(&mut self.state, slot);
        let was_open = self.state.is_open(slot);
        let entry = self.state.table.entry(slot);
        let existed = !entry.schedule.is_empty();
        let outcome = change(KeyAccess {
            operator: &mut *self.state.operator,
            slot: slot as usize,
            key: &entry.key,
            schedule: &mut entry.schedule,
            output: &mut self.output,
        });
        let exists = !entry.schedule.is_empty();
        if entry.schedule.timers.is_empty() {
            entry.unflushed = false;
        }
        if exists != existed
            && let Some(owner) = &self.owner
        {
            if !exists {
                owner.release(&entry.key);
            } else if let Err(failure) = owner.claim(&entry.key) {
                self.output.fail(failure);
            }
        }
        self.keys.update(existed, exists);
        self.open_keys.update(was_open, self.state.is_open(slot));
        self.state.table.settle(slot);
        outcome
    }
}

fn unflushed(table: &KeyTable) -> VecDeque<SlotId> {
    table.iter().filter(|(_, entry)| entry.unflushed).map(|(slot, _)| slot).collect()
}
