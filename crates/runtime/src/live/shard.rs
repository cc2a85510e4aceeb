//! Some keys of one scope, with the operator and the output that serve them.

use std::collections::VecDeque;

use crossbeam_channel::Sender;
use systole_core::prefetch::prefetch;
use systole_core::routing::{hash_key, part_of};
use systole_core::{Context, Error, Gauge, Result};

use super::checkpoint::part;
use super::job::LiveJob;
use super::key_owners::KeyOwner;
use super::metric;
use super::record_batch::RecordBatch;
use super::sample::KeySample;
use super::snapshot::{ShardId, ShardReport, SnapshotMessage, Snapshotter};
use super::table::{SlotId, StateTable};
use crate::output::Output;
use crate::{Format, Input, LiveOperator, Scope};

/// The keys that are flushed between one batch and the next.
const FLUSH_SLICE: usize = 256;

/// How many records ahead of the one in hand a key is fetched from memory.
const FETCH_AHEAD: usize = 4;

/// Distributes the entries of a stored part over the tables of a scope's shards.
pub(super) fn load<O: LiveOperator>(tables: &mut [StateTable<O::State>], part: &[u8]) -> Result<()> {
    for (key, saved) in part::entries(part) {
        let hash = hash_key(key);
        let table = &mut tables[part_of(hash, tables.len())];
        let slot = table.find_or_add(hash, key, false);
        let entry = table.entry(slot);
        entry.timer = saved.map(|saved| saved.timer);
        if let Some(saved) = saved {
            let unreadable = |cause| Error::caused("cannot restore a key's state", &cause);
            if saved.is_change {
                O::load_change(&mut entry.state, saved.state).map_err(unreadable)?;
            } else {
                entry.state = O::load(saved.state).map_err(unreadable)?;
            }
            entry.unflushed = saved.unflushed;
        }
        table.settle(slot);
    }
    Ok(())
}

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

pub(super) struct Shard<O: LiveOperator> {
    pub(super) id: ShardId,
    operator: O,
    output: Output,
    table: StateTable<O::State>,
    pub(super) snapshotter: Snapshotter,
    watermark: i64,
    /// The entries that have had a record since they were flushed, and some that are gone since.
    unflushed: VecDeque<SlotId>,
    /// How many of those are due.
    to_flush: usize,
    keys: BufferedGauge,
    open_keys: BufferedGauge,
    /// It is set if the shard has a partition of keyed input.
    owner: Option<KeyOwner>,
}

impl<O: LiveOperator> Shard<O> {
    pub(super) fn new(
        context: &Context,
        id: ShardId,
        operator: O,
        output: Output,
        table: StateTable<O::State>,
    ) -> Self {
        let open = table.iter().filter(|(_, entry)| O::is_open(&entry.state)).count();
        Self {
            id,
            operator,
            output,
            snapshotter: Snapshotter::default(),
            watermark: i64::MIN,
            unflushed: unflushed(&table),
            to_flush: 0,
            keys: BufferedGauge::new(context, metric::KEYS, table.iter().count()),
            open_keys: BufferedGauge::new(context, metric::OPEN_KEYS, open),
            owner: None,
            table,
        }
    }

    /// Claims its keys, and from now on each new one. The shard fails on a key that another partition has.
    pub(super) fn claim_keys(&mut self, owner: KeyOwner) {
        let mut keys = self.table.iter().filter(|(_, entry)| entry.timer.is_some());
        if let Err(failure) = keys.try_for_each(|(_, entry)| owner.claim(&entry.key)) {
            self.output.fail(failure);
        }
        self.owner = Some(owner);
    }

    pub(super) fn take(&mut self, batch: &RecordBatch) -> Result<()> {
        self.output.check()?;
        for dead_letter in &batch.dead_letters {
            self.output.dead_letter(dead_letter);
        }
        let mut coming = batch.hashes().skip(FETCH_AHEAD);
        for (routing, input) in batch.records() {
            if let Some((hash, shared)) = coming.next() {
                self.table.prefetch_key(hash);
                // The key is usually at the start of the shared part.
                prefetch(&shared[..shared.len().min(128)]);
            }
            self.advance(routing.watermark);
            self.apply(routing.hash, routing.clock, input);
        }
        self.advance(batch.watermark);
        self.check()
    }

    /// Applies a record that arrived at `clock`, and whose key has this hash.
    #[inline]
    pub(super) fn apply(&mut self, hash: u64, clock: i64, input: Input<'_>) {
        let slot = self.table.find_or_add(hash, O::Format::key(input.record), self.snapshotter.parity);
        self.call(slot, clock, |operator, state, scope| operator.on_record(state, input, scope));
        let entry = self.table.entry(slot);
        if entry.timer.is_some() && !entry.unflushed {
            entry.unflushed = true;
            self.unflushed.push_back(slot);
        }
    }

    /// Makes all that has changed so far due to be written.
    pub(super) fn begin_flush(&mut self) -> Result<()> {
        self.pass_on()?;
        self.to_flush = self.unflushed.len();
        Ok(())
    }

    /// Hands on the output that there is, and gives spare memory back.
    pub(super) fn pass_on(&mut self) -> Result<()> {
        self.shrink();
        self.output.flush()
    }

    pub(super) fn is_flushing(&self) -> bool {
        self.to_flush > 0
    }

    pub(super) fn flush_slice(&mut self) -> Result<()> {
        self.output.check()?;
        for _ in 0..self.to_flush.min(FLUSH_SLICE) {
            self.to_flush -= 1;
            if let Some(slot) = self.unflushed.pop_front().filter(|&slot| self.table.entry(slot).unflushed) {
                self.call(slot, self.watermark, O::on_flush);
                let entry = self.table.entry(slot);
                entry.unflushed = !O::is_flushed(&entry.state);
                if entry.unflushed {
                    self.unflushed.push_back(slot);
                }
            }
        }
        if self.is_flushing() { Ok(()) } else { self.output.flush() }
    }

    /// Fires timers, in order, until no key is open. What is remembered of closed keys stays, and
    /// so does the watermark, so that the stream can be taken up again.
    pub(super) fn close_all(&mut self) -> Result<()> {
        self.output.check()?;
        let mut closed = Vec::new();
        while let Some((slot, time)) = self.table.next_due(i64::MAX) {
            if O::is_open(&self.table.entry(slot).state) { self.fire(slot, time) } else { closed.push(slot) }
        }
        for slot in closed {
            self.table.settle(slot);
        }
        self.check()
    }

    /// Seals the output so far, and begins a snapshot of the state that goes with it.
    pub(super) fn barrier(&mut self, job: &LiveJob<'_>, snapshots: Sender<SnapshotMessage>) -> Result<()> {
        // Flush first, so that waiting for a sink does not count as a checkpoint's pause.
        self.output.flush()?;
        job.pause(|| {
            let report = ShardReport {
                full: false,
                seals: self.output.seal()?,
                wrote_output: self.output.take_wrote(),
                next_version: self.output.next_version(),
                keys: self.keys.count as u64,
                open_keys: self.open_keys.count as u64,
                sample: job.assignment.is_some().then(KeySample::default),
            };
            self.snapshotter.begin(self.id, report, snapshots, job.options.budget.spill_dir.clone());
            Ok(())
        })
    }

    pub(super) fn save_slice(&mut self, job: &LiveJob<'_>) {
        job.pause(|| self.snapshotter.slice::<O>(&mut self.table));
    }

    fn shrink(&mut self) {
        if !self.snapshotter.is_saving() && self.table.shrink() {
            self.unflushed = unflushed(&self.table);
        }
    }

    fn check(&mut self) -> Result<()> {
        self.keys.show();
        self.open_keys.show();
        self.output.check()
    }

    #[inline]
    fn advance(&mut self, watermark: i64) {
        self.watermark = self.watermark.max(watermark);
        while let Some((slot, time)) = self.table.next_due(self.watermark) {
            self.fire(slot, time);
        }
    }

    fn fire(&mut self, slot: SlotId, time: i64) {
        self.call(slot, time, |operator, state, scope| {
            *scope.timer = None;
            operator.on_timer(state, scope);
        });
    }

    /// The one way in which an entry's state and timer change.
    #[inline]
    fn call(&mut self, slot: SlotId, clock: i64, call: impl FnOnce(&mut O, &mut O::State, &mut Scope<'_>)) {
        let entry = self.table.entry(slot);
        self.snapshotter.before_change::<O>(entry);
        let had_state = entry.timer.is_some();
        let was_open = had_state && O::is_open(&entry.state);
        let mut scope = Scope { key: &entry.key, clock, live: true, timer: &mut entry.timer, output: &mut self.output };
        call(&mut self.operator, &mut entry.state, &mut scope);
        let has_state = entry.timer.is_some();
        if !has_state {
            entry.state = O::State::default();
            entry.unflushed = false;
        }
        if has_state != had_state
            && let Some(owner) = &self.owner
        {
            if !has_state {
                owner.release(&entry.key);
            } else if let Err(failure) = owner.claim(&entry.key) {
                self.output.fail(failure);
            }
        }
        self.keys.update(had_state, has_state);
        self.open_keys.update(was_open, has_state && O::is_open(&entry.state));
        self.table.settle(slot);
    }
}

fn unflushed<S: Default>(table: &StateTable<S>) -> VecDeque<SlotId> {
    table.iter().filter(|(_, entry)| entry.unflushed).map(|(slot, _)| slot).collect()
}
