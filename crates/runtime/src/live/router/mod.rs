//! Takes what the source reads: keeps time, decodes each record and puts it in its shard's parcel.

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

use super::crew::Crew;
use super::event_time::Arrivals;
use super::job::{Job, NEVER};
use super::metric;
use super::parcel::Routing;
use super::shared::SharedParts;
use super::start::Restored;
use crate::format::{Decoder, Sharing};
use crate::{Format, LiveOperator, Record};

/// The time between steps of the sweep for shared parts that are no longer used.
const SWEEP_INTERVAL: Duration = Duration::from_millis(50);

/// How far a partition that has ended is read.
const FINISHED: i64 = i64::MAX;

#[derive(Clone, Copy)]
struct Partition {
    unit: usize,
    /// Its number in the unit's watermark.
    member: usize,
    /// All that had arrived by this time has been read.
    read_until: i64,
    arrivals: Arrivals,
}

/// A counter that is added to once a poll.
struct Count(u64, Counter);

pub(super) struct Router<'a, O: LiveOperator> {
    job: &'a Job<'a>,
    pub(super) crew: Crew<'a, O>,
    new_operator: &'a dyn Fn() -> O,
    decoder: Decoder<O::Format>,
    shared: SharedParts,
    next_sweep: Instant,
    ids: HashMap<String, PartitionId>,
    partitions: Vec<Partition>,
    /// The unit and the clock of the records that come next. There is none after a failure.
    current: Option<(usize, i64)>,
    /// On event time, the number of their partition in that unit's watermark.
    member: usize,
    /// If the source delivers files, the time up to which it has been read. Its clock may wait far behind that.
    files_read_until: Option<i64>,
    /// On event time, the furthest that they may move that partition's clock.
    arrived_by: i64,
    /// The shared part of all records that are cut from a text.
    nothing: Arc<[u8]>,
    /// The wall clock, when it was last read.
    now: i64,
    read: Count,
    filtered: Count,
    /// From a call that could not give it.
    failure: Option<Error>,
}

impl<'a, O: LiveOperator> Router<'a, O> {
    pub(super) fn new(
        job: &'a Job<'a>,
        crew: Crew<'a, O>,
        format: &O::Format,
        new_operator: &'a dyn Fn() -> O,
    ) -> Self {
        let count = |name| Count(0, job.context.metrics().counter(name, ""));
        Self {
            job,
            crew,
            new_operator,
            decoder: Decoder::new(format.clone()),
            shared: SharedParts::new(),
            next_sweep: Instant::now(),
            ids: HashMap::new(),
            partitions: Vec::new(),
            current: None,
            member: 0,
            files_read_until: None,
            arrived_by: NEVER,
            nothing: Arc::default(),
            now: job.context.now(),
            read: count("read"),
            filtered: count("filtered"),
            failure: None,
        }
    }

    /// Passes on all that the source has handed over.
    pub(super) fn after_poll(&mut self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)?;
        self.count();
        self.crew.send_all()?;
        let watermarks = || self.crew.routes.iter().map(|route| &route.watermark);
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

    /// The wall clock. More may have arrived within the same ms, so each partition must say again
    /// how far it has been read.
    pub(super) fn present(&mut self) -> i64 {
        self.partitions.iter_mut().filter(|it| it.read_until != FINISHED).for_each(|it| it.read_until = NEVER);
        self.job.context.now()
    }

    /// Whether every record that had arrived by `time` has been read.
    pub(super) fn has_read_until(&self, time: i64) -> bool {
        self.partitions.iter().all(|partition| partition.read_until >= time)
    }

    fn count(&mut self) {
        for Count(count, counter) in [&mut self.read, &mut self.filtered] {
            counter.add(std::mem::take(count));
        }
    }

    /// The number of the unit that takes a partition's records. It is begun if it is new.
    fn unit_for(&mut self, name: &str) -> Result<usize> {
        let takes = |partition: &Option<String>| partition.as_ref().is_none_or(|own| own == name);
        if let Some(unit) = self.crew.routes.iter().position(|route| takes(&route.partition)) {
            return Ok(unit);
        }
        tracing::warn!("{name} is a new partition; the input is keyed, so a key that moves to it begins anew there");
        let number = self.crew.routes.len();
        let (unit, shards) = Restored::partition(self.job, name)?.into_shards(self.job, number, self.new_operator);
        self.crew.adopt(unit, shards).map(|()| number)
    }

    /// Moves a partition's clock on to `time`, or to the wall clock if that is earlier. That is
    /// when a record arrived, or else the end of a silence.
    #[inline]
    fn advance(&mut self, partition: PartitionId, time: i64, is_record: bool) -> Option<(usize, i64)> {
        let &Partition { unit, member, .. } = self.partitions.get(partition.0).filter(|_| self.failure.is_none())?;
        if time > self.now {
            self.now = self.job.context.now();
        }
        let (watermark, clock) = (&mut self.crew.routes[unit].watermark, time.min(self.now));
        if let Some(rule) = self.job.options.event_time.filter(|_| O::Format::IN_PIECES) {
            let note = if is_record { Arrivals::record } else { Arrivals::silence };
            note(&mut self.partitions[partition.0].arrivals, rule, watermark, member, clock);
            if is_record {
                self.member = member;
                self.arrived_by = clock;
            }
            return Some((unit, clock));
        }
        watermark.advance(member, clock);
        // A stamp behind the watermark is wrong, and would have its key's timer fire at once.
        Some((unit, clock.max(watermark.get())))
    }

    #[inline]
    fn current(&self) -> Result<(usize, i64)> {
        let unplaced = || Error::failed("the source has handed over a record without its partition");
        self.current.ok_or_else(|| self.failure.clone().unwrap_or_else(unplaced))
    }

    /// Decodes and routes the record that `text` begins with, and gives its length.
    #[inline]
    fn take(&mut self, text: &[u8], origin: Origin<'_>) -> Result<Result<usize, Rejection>> {
        let (unit, clock) = self.current()?;
        let hint = self.decoder.format.hint(text).map(|hint| hint.value);
        let known = hint.and_then(|hint| self.shared.get(hint));
        let (decoded, sharing) = match self.decoder.decode(text, known.map(|known| &**known)) {
            Ok(decoded) => decoded,
            Err(rejection) => return Ok(Err(rejection)),
        };
        let shared = known.filter(|_| sharing == Sharing::Known).cloned().unwrap_or_else(|| {
            let shared = Arc::<[u8]>::from(&self.decoder.parts.shared[..]);
            hint.into_iter().for_each(|hint| self.shared.insert(hint, shared.clone()));
            shared
        });
        self.read.0 += 1;
        let Some(time) = decoded.time else {
            self.filtered.0 += 1;
            return Ok(Ok(decoded.length));
        };
        let (route, own) = (&mut self.crew.routes[unit], &self.decoder.parts.own);
        if let Some(file_clock) = &mut route.file_clock {
            file_clock.note_record(time);
        }
        let hash = hash_key(O::Format::key(Record { shared: &shared, own }));
        let (lane, routing) =
            (part_of(hash, route.lanes.len()), Routing { hash, clock, watermark: route.watermark.get() });
        route.lanes[lane].parcel.push(routing, shared, sharing == Sharing::New, own, origin);
        self.send_if_full(unit, lane).map(|()| Ok(decoded.length))
    }

    /// Cuts a whole text into records, and routes those. None makes another of the same text late.
    fn take_pieces(&mut self, text: &[u8], origin: Origin<'_>) -> Result<Result<(), Rejection>> {
        let (unit, arrived) = self.current()?;
        if let Err(rejection) = self.decoder.cut(text, Some(arrived)) {
            return Ok(Err(rejection));
        }
        self.read.0 += 1;
        self.filtered.0 += u64::from(self.decoder.pieces.is_empty());
        let (route, by_event) = (&mut self.crew.routes[unit], self.job.options.event_time.is_some());
        let clock = if by_event { route.watermark.of(self.member) } else { arrived };
        let (mut newest, mut full) = (NEVER, Vec::new());
        for (time, record) in self.decoder.pieces.iter() {
            let hash = hash_key(O::Format::key(record));
            let (lane, routing) =
                (part_of(hash, route.lanes.len()), Routing { hash, clock, watermark: route.watermark.get() });
            route.lanes[lane].parcel.push(routing, self.nothing.clone(), false, record.own, origin);
            full.extend(route.lanes[lane].parcel.is_full().then_some(lane));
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
        full.into_iter().try_for_each(|lane| self.send_if_full(unit, lane)).map(Ok)
    }

    #[inline]
    fn send_if_full(&mut self, unit: usize, lane: usize) -> Result<()> {
        if !self.crew.routes[unit].lanes[lane].parcel.is_full() {
            return Ok(());
        }
        self.count();
        self.crew.send(unit, lane)
    }
}

impl<O: LiveOperator> Collector for Router<'_, O> {
    fn record(&mut self, bytes: &[u8], origin: Origin<'_>) -> Result<()> {
        match if O::Format::IN_PIECES { self.take_pieces(bytes, origin)? } else { self.take(bytes, origin)?.map(drop) }
        {
            Ok(()) => Ok(()),
            Err(Rejection { reason, detail }) => self.broken(DeadLetter::new(reason, detail, origin, bytes)),
        }
    }

    fn broken(&mut self, letter: DeadLetter) -> Result<()> {
        let (unit, _) = self.current()?;
        self.read.0 += 1;
        self.crew.routes[unit].lanes[0].parcel.push_dead(letter);
        self.send_if_full(unit, 0)
    }

    fn filtered(&mut self) {
        self.read.0 += 1;
        self.filtered.0 += 1;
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
        match self.failure.clone().map_or_else(|| self.unit_for(name), Err) {
            Ok(unit) => {
                let member = self.crew.routes[unit].watermark.declare(name);
                self.partitions.push(Partition { unit, member, read_until: NEVER, arrivals: Arrivals::NONE });
                self.ids.insert(name.to_owned(), id);
            }
            Err(failure) => (self.failure, self.current) = (Some(failure), None),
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
        self.current = self.advance(partition, known, true).map(|(unit, clock)| (unit, clock.max(stamp.min(self.now))));
    }

    fn caught_up(&mut self, partition: PartitionId, as_of: i64) {
        if self.confirm_files(partition, as_of) || self.advance(partition, as_of, false).is_some() {
            let read_until = &mut self.partitions[partition.0].read_until;
            *read_until = as_of.max(*read_until);
        }
    }

    fn finished(&mut self, partition: PartitionId) {
        let Some(partition) = self.partitions.get_mut(partition.0) else { return };
        let route = &mut self.crew.routes[partition.unit];
        partition.read_until = FINISHED;
        route.watermark.finish(partition.member);
        if let Some(name) = &route.partition {
            let message = format!("{name} has ended and its keys go on in other partitions, so the input is not keyed");
            self.failure.get_or_insert(Error::settings(message));
        }
    }
}
