//! Takes what the source reads: keeps time, decodes each record and puts it in its shard's batch.

mod files;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use systole_core::routing::{hash_key, part_of};
use systole_core::{
    Collector, Counter, DeadLetter, Error, FileArrival, MAX_CLOCK_SKEW, Origin, PartitionId, Rejection, Result,
    StreamCollector,
};

use super::dispatcher::Dispatcher;
use super::event_time::Arrivals;
use super::job::LiveJob;
use super::metric;
use super::record_batch::Routing;
use super::shared::SharedPartCache;
use super::start::Restored;
use super::watermark::NEVER;
use crate::format::{Decoder, Sharing};
use crate::{Format, LiveOperator, Record};

/// The time between steps of the sweep for shared parts that are no longer used.
const SWEEP_INTERVAL: Duration = Duration::from_millis(50);

/// The `read_until` of a partition that has ended.
const FINISHED: i64 = i64::MAX;

#[derive(Clone, Copy)]
struct RoutedPartition {
    scope: usize,
    /// Its number in the scope's watermark.
    member: usize,
    /// All that had arrived by this time has been read.
    read_until: i64,
    arrivals: Arrivals,
}

/// A counter that is added to once a poll.
struct BufferedCounter {
    pending: u64,
    counter: Counter,
}

pub(super) struct Router<'a, O: LiveOperator> {
    job: &'a LiveJob<'a>,
    pub(super) dispatcher: Dispatcher<'a, O>,
    new_operator: &'a dyn Fn() -> O,
    decoder: Decoder<O::Format>,
    shared: SharedPartCache,
    next_sweep: Instant,
    ids: HashMap<String, PartitionId>,
    partitions: Vec<RoutedPartition>,
    /// The scope and the clock of the records that come next. There is none after a failure.
    current: Option<(usize, i64)>,
    /// On event time, the number of their partition in that scope's watermark.
    member: usize,
    /// If the source delivers files, the time up to which it has been read. Its clock may wait far behind that.
    files_read_until: Option<i64>,
    /// On event time, the furthest that the next records may move their partition's clock.
    arrived_by: i64,
    /// The shared part of all records that are cut from a text.
    empty_shared: Arc<[u8]>,
    /// The wall clock, when it was last read.
    now: i64,
    read: BufferedCounter,
    filtered: BufferedCounter,
    /// The error of a call that cannot return one. The next call that can returns it.
    failure: Option<Error>,
}

impl<'a, O: LiveOperator> Router<'a, O> {
    pub(super) fn new(
        job: &'a LiveJob<'a>,
        dispatcher: Dispatcher<'a, O>,
        format: &O::Format,
        new_operator: &'a dyn Fn() -> O,
    ) -> Self {
        let count = |name| BufferedCounter { pending: 0, counter: job.context.metrics().counter(name, "") };
        Self {
            job,
            dispatcher,
            new_operator,
            decoder: Decoder::new(format.clone()),
            shared: SharedPartCache::new(),
            next_sweep: Instant::now(),
            ids: HashMap::new(),
            partitions: Vec::new(),
            current: None,
            member: 0,
            files_read_until: None,
            arrived_by: NEVER,
            empty_shared: Arc::default(),
            now: job.context.now(),
            read: count("read"),
            filtered: count("filtered"),
            failure: None,
        }
    }

    /// Passes on all that the source has handed over.
    pub(super) fn after_poll(&mut self) -> Result<()> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        self.count();
        self.dispatcher.send_all()?;
        let watermarks = || self.dispatcher.routes.iter().map(|route| &route.watermark);
        let slowest = watermarks().filter_map(|watermark| watermark.slowest()).min();
        self.job.slowest_clock.store(self.files_read_until.or(slowest).unwrap_or(NEVER), Relaxed);
        if let Some(lowest) = watermarks().map(|watermark| watermark.get()).min().filter(|&lowest| lowest != NEVER) {
            self.job.context.metrics().gauge(metric::WATERMARK, "").set(lowest);
        }
        if Instant::now() >= self.next_sweep {
            self.shared.sweep_some();
            self.next_sweep = Instant::now() + SWEEP_INTERVAL;
        }
        self.now = self.job.context.now();
        Ok(())
    }

    /// Gives the time up to which a drain must read, which is now. More records may have arrived within
    /// the same ms, so each partition must report again how far it has been read.
    pub(super) fn begin_drain(&mut self) -> i64 {
        for partition in &mut self.partitions {
            if partition.read_until != FINISHED {
                partition.read_until = NEVER;
            }
        }
        self.job.context.now()
    }

    /// Whether every record that had arrived by `time` has been read.
    pub(super) fn has_read_until(&self, time: i64) -> bool {
        self.partitions.iter().all(|partition| partition.read_until >= time)
    }

    fn count(&mut self) {
        for BufferedCounter { pending, counter } in [&mut self.read, &mut self.filtered] {
            counter.add(std::mem::take(pending));
        }
    }

    /// The number of the scope that takes a partition's records. It is begun if it is new.
    fn scope_for(&mut self, name: &str) -> Result<usize> {
        let takes = |partition: &Option<String>| partition.as_ref().is_none_or(|own| own == name);
        if let Some(scope) = self.dispatcher.routes.iter().position(|route| takes(&route.partition)) {
            return Ok(scope);
        }
        tracing::warn!("{name} is a new partition; the input is keyed, so a key that moves to it begins anew there");
        let number = self.dispatcher.routes.len();
        let (scope, shards) = Restored::partition(self.job, name)?.into_shards(self.job, number, self.new_operator);
        self.dispatcher.add_scope(scope, shards).map(|()| number)
    }

    /// Moves a partition's clock on to `time`, or to the wall clock if that is earlier. That is
    /// when a record arrived, or else the end of a silence.
    #[inline]
    fn advance(&mut self, partition: PartitionId, time: i64, is_record: bool) -> Option<(usize, i64)> {
        let &RoutedPartition { scope, member, .. } =
            self.partitions.get(partition.0).filter(|_| self.failure.is_none())?;
        if time > self.now {
            self.now = self.job.context.now();
        }
        let watermark = &mut self.dispatcher.routes[scope].watermark;
        let clock = time.min(self.now);
        if O::Format::IN_PIECES
            && let Some(rule) = self.job.options.event_time
        {
            let arrivals = &mut self.partitions[partition.0].arrivals;
            if is_record {
                arrivals.record(rule, watermark, member, clock);
                self.member = member;
                self.arrived_by = clock;
            } else {
                arrivals.silence(rule, watermark, member, clock);
            }
            return Some((scope, clock));
        }
        watermark.advance(member, clock);
        // A stamp behind the watermark is wrong, and would have its key's timer fire at once.
        Some((scope, clock.max(watermark.get())))
    }

    #[inline]
    fn current(&self) -> Result<(usize, i64)> {
        let unplaced = || Error::failed("the source has handed over a record without its partition");
        self.current.ok_or_else(|| self.failure.clone().unwrap_or_else(unplaced))
    }

    /// Decodes and routes the record that `text` begins with, and gives its length.
    #[inline]
    fn take(&mut self, text: &[u8], origin: Origin<'_>) -> Result<Result<usize, Rejection>> {
        let (scope, clock) = self.current()?;
        let hint = self.decoder.format.hint(text).map(|hint| hint.value);
        let known = hint.and_then(|hint| self.shared.get(hint));
        let (decoded, sharing) = match self.decoder.decode(text, known.map(|known| &**known)) {
            Ok(decoded) => decoded,
            Err(rejection) => return Ok(Err(rejection)),
        };
        let shared = match known {
            Some(known) if sharing == Sharing::Known => known.clone(),
            _ => {
                let shared = Arc::<[u8]>::from(&self.decoder.parts.shared[..]);
                if let Some(hint) = hint {
                    self.shared.insert(hint, shared.clone());
                }
                shared
            }
        };
        self.read.pending += 1;
        let Some(time) = decoded.time else {
            self.filtered.pending += 1;
            return Ok(Ok(decoded.length));
        };
        let route = &mut self.dispatcher.routes[scope];
        let own = &self.decoder.parts.own;
        if let Some(file_clock) = &mut route.file_clock {
            file_clock.note_record(time);
        }
        let hash = hash_key(O::Format::key(Record { shared: &shared, own }));
        let queue = part_of(hash, route.queues.len());
        let routing = Routing { hash, clock, watermark: route.watermark.get() };
        route.queues[queue].batch.push(routing, shared, sharing == Sharing::New, own, origin);
        self.send_if_full(scope, queue)?;
        Ok(Ok(decoded.length))
    }

    /// Cuts a whole text into records, and routes those. The watermark moves only after the last of them,
    /// so records of one text never make each other late.
    fn take_pieces(&mut self, text: &[u8], origin: Origin<'_>) -> Result<Result<(), Rejection>> {
        let (scope, arrived) = self.current()?;
        if let Err(rejection) = self.decoder.cut(text, Some(arrived)) {
            return Ok(Err(rejection));
        }
        self.read.pending += 1;
        if self.decoder.pieces.is_empty() {
            self.filtered.pending += 1;
        }
        let route = &mut self.dispatcher.routes[scope];
        let by_event = self.job.options.event_time.is_some();
        let clock = if by_event { route.watermark.of(self.member) } else { arrived };
        let mut newest = NEVER;
        let mut full = Vec::new();
        for (time, record) in self.decoder.pieces.iter() {
            let hash = hash_key(O::Format::key(record));
            let queue = part_of(hash, route.queues.len());
            let routing = Routing { hash, clock, watermark: route.watermark.get() };
            route.queues[queue].batch.push(routing, self.empty_shared.clone(), false, record.own, origin);
            if route.queues[queue].batch.is_full() {
                full.push(queue);
            }
            newest = newest.max(time);
        }
        if let Some(file_clock) = route.file_clock.as_mut().filter(|_| newest != NEVER) {
            file_clock.note_record(newest);
            if by_event {
                file_clock.note_event_time(newest.min(arrived));
            }
        } else if by_event {
            route.watermark.advance(self.member, newest.min(self.arrived_by));
        }
        for queue in full {
            self.send_if_full(scope, queue)?;
        }
        Ok(Ok(()))
    }

    #[inline]
    fn send_if_full(&mut self, scope: usize, queue: usize) -> Result<()> {
        if !self.dispatcher.routes[scope].queues[queue].batch.is_full() {
            return Ok(());
        }
        self.count();
        self.dispatcher.send(scope, queue)
    }
}

impl<O: LiveOperator> Collector for Router<'_, O> {
    fn record(&mut self, bytes: &[u8], origin: Origin<'_>) -> Result<()> {
        let taken =
            if O::Format::IN_PIECES { self.take_pieces(bytes, origin)? } else { self.take(bytes, origin)?.map(drop) };
        match taken {
            Ok(()) => Ok(()),
            Err(Rejection { reason, detail }) => self.broken(DeadLetter::new(reason, detail, origin, bytes)),
        }
    }

    fn broken(&mut self, dead_letter: DeadLetter) -> Result<()> {
        let (scope, _) = self.current()?;
        self.read.pending += 1;
        self.dispatcher.routes[scope].queues[0].batch.push_dead_letter(dead_letter);
        self.send_if_full(scope, 0)
    }

    fn filtered(&mut self) {
        self.read.pending += 1;
        self.filtered.pending += 1;
    }

    fn recognise(&mut self, text: &[u8], origin: Origin<'_>) -> Result<Option<usize>> {
        Ok(if O::Format::IN_PIECES { None } else { self.take(text, origin)?.ok() })
    }
}

impl<O: LiveOperator> StreamCollector for Router<'_, O> {
    fn partition(&mut self, name: &str) -> PartitionId {
        if let Some(&id) = self.ids.get(name) {
            return id;
        }
        let id = PartitionId(self.partitions.len());
        let scope = match &self.failure {
            Some(failure) => Err(failure.clone()),
            None => self.scope_for(name),
        };
        match scope {
            Ok(scope) => {
                let member = self.dispatcher.routes[scope].watermark.declare(name);
                self.partitions.push(RoutedPartition { scope, member, read_until: NEVER, arrivals: Arrivals::NONE });
                self.ids.insert(name.to_owned(), id);
            }
            Err(failure) => {
                self.failure = Some(failure);
                self.current = None;
            }
        }
        id
    }

    #[inline]
    fn arrived(&mut self, partition: PartitionId, stamp: i64) {
        if stamp > self.now {
            self.now = self.job.context.now();
        }
        if stamp > self.now.saturating_add(MAX_CLOCK_SKEW) {
            return self.arrived_with_doubtful_stamp(partition, stamp);
        }
        self.current = self.advance(partition, stamp, true);
    }

    fn file_arrived(&mut self, partition: PartitionId, file: FileArrival) {
        self.current = self.begin_file(partition, file);
    }

    fn hold_watermark(&mut self, partition: PartitionId, until: i64) {
        self.update_file_clock(partition, |clock| clock.hold(until));
    }

    /// The partition's clock stays where it is known to be. The records' own keys go by the stamp, so
    /// they may close late, but never early.
    fn arrived_with_doubtful_stamp(&mut self, partition: PartitionId, stamp: i64) {
        let known = self.partitions.get(partition.0).map_or(NEVER, |partition| partition.read_until);
        self.now = self.job.context.now();
        self.current =
            self.advance(partition, known, true).map(|(scope, clock)| (scope, clock.max(stamp.min(self.now))));
    }

    fn caught_up(&mut self, partition: PartitionId, as_of: i64) {
        if self.confirm_files(partition, as_of) || self.advance(partition, as_of, false).is_some() {
            let read_until = &mut self.partitions[partition.0].read_until;
            *read_until = as_of.max(*read_until);
        }
    }

    fn finished(&mut self, partition: PartitionId) {
        let Some(partition) = self.partitions.get_mut(partition.0) else { return };
        let route = &mut self.dispatcher.routes[partition.scope];
        partition.read_until = FINISHED;
        route.watermark.finish(partition.member);
        if let Some(name) = &route.partition {
            let message = format!("{name} has ended and its keys go on in other partitions, so the input is not keyed");
            self.failure.get_or_insert(Error::settings(message));
        }
    }
}
