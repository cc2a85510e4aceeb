//! Some keys of one stage in one scope, with the operator and the output that serve them.

use crossbeam_channel::Sender;
use systole_core::Result;
use systole_core::prefetch::prefetch;
use systole_state::Timers;
use systole_state::checkpoint::KeyRange;
use systole_state::table::SlotId;

use super::job::LiveJob;
use super::key_access::KeyAccess;
use super::key_owners::KeyOwner;
use super::record_batch::RecordBatch;
use super::restore::{PendingRanges, RestoredShard};
use super::retry::Retrier;
use super::sample::KeySample;
use super::shard_gauges::ShardGauges;
use super::shard_state::{FlushTarget, ShardState};
use super::snapshot::{ShardId, ShardReport, ShardSnapshot, SnapshotMessage};
use super::watermark::NEVER;
use crate::graph::RecordOrder;
use crate::output::Output;
use crate::{Input, Keyed, Scope};

/// The keys that are flushed between one batch and the next.
const FLUSH_SLICE: usize = 256;

/// How many records ahead of the one in hand a key is fetched from memory.
const FETCH_AHEAD: usize = 4;

/// A snapshot whose keys are being saved.
struct RunningSnapshot {
    sender: Sender<SnapshotMessage>,
    report: ShardReport,
    cursor: SlotId,
}

/// What shows that keyed input is not keyed.
struct KeyChecks {
    owner: KeyOwner,
    sample: KeySample,
}

pub(super) struct Shard {
    pub(super) id: ShardId,
    order: RecordOrder,
    state: ShardState,
    pub(super) output: Output,
    snapshot: Option<RunningSnapshot>,
    /// It is set until all keys are restored.
    pending: Option<PendingRanges>,
    /// The lowest watermark among its inputs. All that was due by then has been done, in the keys that are restored.
    watermark: i64,
    retrier: Retrier,
    gauges: ShardGauges,
    /// It is set if the shard has a partition of keyed input.
    key_checks: Option<KeyChecks>,
}

impl Shard {
    pub(super) fn new(job: &LiveJob<'_>, id: ShardId, output: Output, restored: RestoredShard) -> Self {
        let RestoredShard { state, pending } = restored;
        let mut gauges = ShardGauges::new(job.context);
        gauges.show(&state);
        gauges.show_pending(pending.as_ref());
        Self {
            id,
            order: job.parts.graph.stages[id.stage].order,
            state,
            output,
            snapshot: None,
            pending,
            watermark: i64::MIN,
            retrier: job.retrier(),
            gauges,
            key_checks: None,
        }
    }

    /// Claims the keys that are in memory, and from now on each new one. The shard fails on a key that another
    /// partition has.
    pub(super) fn claim_keys(&mut self, owner: KeyOwner) {
        let mut sample = KeySample::default();
        for slot in 0..self.state.table.slots() {
            let is_open = self.state.is_open(slot);
            let entry = self.state.table.entry(slot);
            if is_open {
                sample.offer(entry.hash, &entry.key);
            }
            if entry.used
                && let Err(failure) = owner.claim(&entry.key)
            {
                self.output.fail(failure);
            }
        }
        self.key_checks = Some(KeyChecks { owner, sample });
    }

    /// The watermark for the next stages. Keys that are still to be restored may have timers that are overdue.
    pub(super) fn output_watermark(&self) -> i64 {
        if self.is_restoring() { NEVER } else { self.watermark }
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
            self.advance(routing.watermark.min(others))?;
            match self.pending.as_mut().and_then(|pending| pending.take_with(routing.hash)) {
                None => self.apply(routing.hash, routing.clock, input)?,
                Some(range) => {
                    self.restore(&range)?;
                    self.apply(routing.hash, routing.clock, input)?;
                    // The rest of the batch may wait for many more ranges, so its result is written now.
                    self.flush_all()?;
                }
            }
        }
        self.advance(batch.watermark.min(others))?;
        self.check()
    }

    /// Applies or holds a record whose key has this hash. `clock` is as in [`super::record_batch::Routing`].
    #[inline]
    pub(super) fn apply(&mut self, hash: u64, clock: i64, input: Input<'_>) -> Result<()> {
        let key = self.state.operator.key(input.record);
        if self.order == RecordOrder::Held && Keyed::read(input.record).time < clock {
            let timers = &mut Timers::default();
            self.state.operator.on_late(input, &mut Scope::new(key, clock, true, timers, &mut self.output));
            return Ok(());
        }
        let slot = self.state.slot_of(hash, key)?;
        let order = self.order;
        self.change(slot, |access| match order {
            RecordOrder::AsArrived => access.apply(clock, input),
            RecordOrder::ArrivedInOrder => access.apply_in_order(input),
            RecordOrder::Held => access.hold(input),
        })
    }

    /// Makes all that has changed so far due to be written.
    pub(super) fn begin_flush(&mut self) -> Result<()> {
        self.pass_on()?;
        self.state.begin_flush();
        Ok(())
    }

    /// Hands on the output that there is, and gives memory back that is spare or that other shards need.
    pub(super) fn pass_on(&mut self) -> Result<()> {
        self.state.tick();
        self.make_room()?;
        self.gauges.show(&self.state);
        self.output.flush()
    }

    pub(super) fn is_flushing(&self) -> bool {
        self.state.is_flushing()
    }

    pub(super) fn flush_slice(&mut self) -> Result<()> {
        self.output.check()?;
        for _ in 0..FLUSH_SLICE {
            if !self.is_flushing() {
                break;
            }
            self.state.flush_next(&mut FlushTarget { output: &mut self.output, watermark: self.watermark })?;
            self.make_room()?;
        }
        if self.is_flushing() { Ok(()) } else { self.output.flush() }
    }

    /// Writes all that has changed.
    pub(super) fn flush_all(&mut self) -> Result<()> {
        self.begin_flush()?;
        while self.is_flushing() {
            self.flush_slice()?;
        }
        Ok(())
    }

    /// Does what is due, in order, until no key is open. What is remembered of closed keys stays, and so does the
    /// watermark, so that a later run can take the stream up again. This one must take no more records.
    pub(super) fn close_all(&mut self) -> Result<()> {
        self.output.check()?;
        while self.is_restoring() {
            self.restore_next()?;
        }
        while let Some(slot) = self.state.next_due(i64::MAX)? {
            if self.state.is_open(slot) {
                self.change(slot, |access| access.run_due())?;
            } else {
                self.state.skip_due(slot);
                self.make_room()?;
            }
        }
        self.check()
    }

    /// Seals the output so far, and begins a snapshot of the state that goes with it.
    pub(super) fn barrier(&mut self, sender: Sender<SnapshotMessage>, samples: bool) -> Result<()> {
        let sample = self.key_checks.as_ref().filter(|_| samples).map(|checks| checks.sample.keys());
        let report = ShardReport {
            seals: self.output.seal()?,
            wrote_output: self.output.take_wrote(),
            next_version: self.output.next_version(),
            counts: self.state.counts,
            is_restoring: self.is_restoring(),
            sample: sample.unwrap_or_default(),
        };
        self.state.begin_snapshot();
        self.snapshot = Some(RunningSnapshot { sender, report, cursor: 0 });
        Ok(())
    }

    pub(super) fn is_saving(&self) -> bool {
        self.snapshot.is_some()
    }

    /// Saves the next few keys, and ends the snapshot after the last.
    pub(super) fn save_slice(&mut self) -> Result<()> {
        let Some(snapshot) = &mut self.snapshot else { return Ok(()) };
        if let Some(changes) = self.state.save_slice(&mut snapshot.cursor)?
            && let Some(RunningSnapshot { sender, report, .. }) = self.snapshot.take()
        {
            // If nothing receives it, the run is ending.
            sender.send((self.id, ShardSnapshot { changes, report })).ok();
        }
        self.make_room()
    }

    pub(super) fn is_restoring(&self) -> bool {
        self.pending.is_some()
    }

    /// Restores one more key range.
    pub(super) fn restore_next(&mut self) -> Result<()> {
        self.pending.as_mut().and_then(PendingRanges::take_first).map_or(Ok(()), |range| self.restore(&range))
    }

    /// Restores a range that has been taken from those that are pending, and does what is overdue in it.
    fn restore(&mut self, range: &KeyRange) -> Result<()> {
        let Self { pending: Some(pending), state, retrier, key_checks, .. } = self else { return Ok(()) };
        pending.read(range, retrier, |key| {
            if let Some(checks) = key_checks.as_ref().filter(|_| !key.states.is_empty()) {
                checks.owner.claim(key.key)?;
            }
            if state.has_room_for_restored() {
                state.restore(key)?;
            } else {
                state.restore_to_disk(key);
            }
            state.make_room(retrier, None)
        })?;
        self.pending.take_if(|pending| pending.is_empty());
        self.gauges.show_pending(self.pending.as_ref());
        self.run_until(self.watermark)?;
        self.check()
    }

    /// Passes the counts on, and fails if a sink or the operator has.
    pub(super) fn check(&mut self) -> Result<()> {
        self.gauges.show(&self.state);
        self.output.check()
    }

    /// Does all that is due at `time`, in order. The watermark stays where it is.
    #[inline]
    pub(super) fn run_until(&mut self, time: i64) -> Result<()> {
        while let Some(slot) = self.state.next_due(time)? {
            self.change(slot, |access| access.run_due())?;
        }
        Ok(())
    }

    #[inline]
    fn advance(&mut self, watermark: i64) -> Result<()> {
        self.watermark = self.watermark.max(watermark);
        self.run_until(self.watermark)
    }

    #[inline]
    fn make_room(&mut self) -> Result<()> {
        self.state.make_room(&self.retrier, Some(FlushTarget { output: &mut self.output, watermark: self.watermark }))
    }

    /// Changes a key. Afterwards any key may have left its slot.
    #[inline]
    fn change(&mut self, slot: SlotId, change: impl FnOnce(&mut KeyAccess<'_>)) -> Result<()> {
        let changed = self.state.change(slot, &mut self.output, change)?;
        if let Some(KeyChecks { owner, sample }) = &mut self.key_checks {
            let entry = self.state.table.entry(slot);
            match (changed.existed, changed.exists) {
                (false, true) => owner.claim(&entry.key)?,
                (true, false) => owner.release(&entry.key),
                _ => {}
            }
            if changed.is_open {
                sample.offer(entry.hash, &entry.key);
            } else if changed.was_open {
                sample.remove(entry.hash);
            }
        }
        self.state.settle(slot);
        self.make_room()
    }
}
