//! Takes what a reader's source hands over: keeps time, decodes each text and puts its records in their shards' batches.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use systole_core::routing::hash_key;
use systole_core::{
    Collector, Counter, DeadLetter, Error, FileArrival, Origin, PartitionId, Positions, Rejection, Result,
    StreamCollector,
};
use systole_state::checkpoint::SourceSnapshot;

use super::job::LiveJob;
use super::shard_queues::ShardQueues;
use super::shared::SharedPartCache;
use super::source_clock::SourceClock;
use super::watermark::NEVER;
use crate::Record;
use crate::decoder::{Decoder, Records, TextContext};

/// A scope, as one reader sees it.
pub(super) struct Route {
    /// Its partition, unless it takes all that the reader reads.
    pub(super) partition: Option<String>,
    pub(super) clock: SourceClock,
    pub(super) queues: ShardQueues,
}

impl Route {
    /// Where the route stands, if the reader's source is at `positions`.
    pub(super) fn snapshot(&self, positions: &Positions) -> SourceSnapshot {
        let mut positions = positions.clone();
        positions.retain(|name, _| self.takes(name));
        SourceSnapshot { positions, ..self.clock.snapshot() }
    }

    fn takes(&self, partition: &str) -> bool {
        self.partition.as_ref().is_none_or(|own| own == partition)
    }
}

/// Begins the scope of a partition that has been added to keyed input, and gives the route to it.
pub(super) type AddRoute<'a> = Box<dyn FnMut(&str) -> Result<Route> + Send + 'a>;

/// The counts that are passed on once a poll, and before the reader may have to wait.
struct ReadCounts {
    read: u64,
    filtered: u64,
    counters: [Counter; 2],
}

impl ReadCounts {
    fn pass_on(&mut self) {
        let [read, filtered] = &self.counters;
        read.add(std::mem::take(&mut self.read));
        filtered.add(std::mem::take(&mut self.filtered));
    }
}

pub(super) struct Router<'a> {
    job: &'a LiveJob<'a>,
    pub(super) routes: Vec<Route>,
    add_route: AddRoute<'a>,
    decoder: Box<dyn Decoder>,
    records: Records,
    shared: &'a SharedPartCache,
    /// The shared part of all records that have none.
    no_shared: Arc<[u8]>,
    ids: HashMap<String, PartitionId>,
    /// For each partition, its route and its number in that route's clock.
    partitions: Vec<(usize, usize)>,
    /// The route of the texts that come next. There is none after a failure.
    current: Option<usize>,
    /// The wall clock, when it was last read.
    now: i64,
    counts: ReadCounts,
    /// The error of a call that cannot return one. The next call that can returns it.
    failure: Option<Error>,
}

impl<'a> Router<'a> {
    /// A router for the source with this number. Its first record has the number `sequence`.
    pub(super) fn new(
        job: &'a LiveJob<'a>,
        source: usize,
        sequence: u64,
        shared: &'a SharedPartCache,
        routes: Vec<Route>,
        add_route: AddRoute<'a>,
    ) -> Self {
        let source = &job.parts.graph.sources[source];
        let counters = ["read", "filtered"].map(|name| job.context.metrics().counter(name, ""));
        Self {
            job,
            routes,
            add_route,
            decoder: (source.edge.new_decoder)(),
            records: Records::new(TextContext { is_live: true, ..source.text_context(b"", sequence) }),
            shared,
            no_shared: Arc::default(),
            ids: HashMap::new(),
            partitions: Vec::new(),
            current: None,
            now: job.context.now(),
            counts: ReadCounts { read: 0, filtered: 0, counters },
            failure: None,
        }
    }

    /// Passes on all that the source has handed over.
    pub(super) fn after_poll(&mut self) -> Result<()> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        self.counts.pass_on();
        for Route { clock, queues, .. } in &mut self.routes {
            queues.watermark = clock.watermark.get();
            queues.send_all()?;
            self.job.process.fastest_clock.fetch_max(clock.fastest_event_time(), Relaxed);
        }
        self.now = self.job.context.now();
        Ok(())
    }

    /// The number of the route that takes a partition's records. It is begun if it is new.
    fn route_for(&mut self, name: &str) -> Result<usize> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        if let Some(route) = self.routes.iter().position(|route| route.takes(name)) {
            return Ok(route);
        }
        self.routes.push((self.add_route)(name)?);
        Ok(self.routes.len() - 1)
    }

    /// Calls `update` with a partition's clock, its number there and the wall clock, and gives its route.
    /// The wall clock is read again only if `time` is ahead of it.
    #[inline]
    fn with_clock(
        &mut self,
        partition: PartitionId,
        time: i64,
        update: impl FnOnce(&mut SourceClock, usize, i64),
    ) -> Option<usize> {
        let &(route, number) = self.partitions.get(partition.0).filter(|_| self.failure.is_none())?;
        if time > self.now {
            self.now = self.job.context.now();
        }
        update(&mut self.routes[route].clock, number, self.now);
        Some(route)
    }

    #[inline]
    fn current(&self) -> Result<usize> {
        let unplaced = || Error::failed("the source has handed over a record without its partition");
        self.current.ok_or_else(|| self.failure.clone().unwrap_or_else(unplaced))
    }

    /// Decodes the text that `text` begins with, and routes its records.
    #[inline]
    fn take(&mut self, text: &[u8], origin: Origin<'_>) -> Result<Result<(), Rejection>> {
        let route = self.current()?;
        let Route { clock, queues, .. } = &mut self.routes[route];
        let hint = self.decoder.hint(text).map(|hint| hint.value);
        let known = hint.and_then(|hint| self.shared.get(hint));
        self.records.context.arrived = clock.arrival();
        if let Err(rejection) = self.records.decode(&mut *self.decoder, text, known.as_deref()) {
            return Ok(Err(rejection));
        }
        let is_new = !self.records.has_known_shared;
        let shared = known.filter(|_| !is_new).unwrap_or_else(|| {
            let shared =
                if self.records.shared().is_empty() { self.no_shared.clone() } else { self.records.shared().into() };
            if let Some(hint) = hint {
                self.shared.insert(hint, shared.clone());
            }
            shared
        });
        self.counts.read += u64::from(!self.records.continues_text);
        let Some(newest) = self.records.newest_time() else {
            self.counts.filtered += 1;
            return Ok(Ok(()));
        };
        queues.watermark = clock.watermark.get();
        for ((_, own), shared) in self.records.iter().zip(std::iter::repeat_n(shared, self.records.len())) {
            let hash = hash_key(self.decoder.key(Record { shared: &shared, own }));
            if let Some(full) = queues.push(hash, clock.record_clock(), (shared, is_new), own, origin) {
                self.counts.pass_on();
                queues.send(full)?;
            }
        }
        clock.after_text(newest);
        while let Some(dead_letter) = self.records.next_dead_letter(origin) {
            self.keep(dead_letter)?;
        }
        Ok(Ok(()))
    }

    fn keep(&mut self, dead_letter: DeadLetter) -> Result<()> {
        let route = self.current()?;
        let queues = &mut self.routes[route].queues;
        let Some(full) = queues.push_dead_letter(dead_letter) else { return Ok(()) };
        self.counts.pass_on();
        queues.send(full)
    }
}

impl Collector for Router<'_> {
    fn record(&mut self, bytes: &[u8], origin: Origin<'_>) -> Result<()> {
        match self.take(bytes, origin)? {
            Ok(()) => Ok(()),
            Err(Rejection { reason, detail }) => self.broken(DeadLetter::new(reason, detail, origin, bytes)),
        }
    }

    fn broken(&mut self, dead_letter: DeadLetter) -> Result<()> {
        self.counts.read += 1;
        self.keep(dead_letter)
    }

    fn filtered(&mut self) {
        self.counts.read += 1;
        self.counts.filtered += 1;
    }

    fn recognise(&mut self, text: &[u8], origin: Origin<'_>) -> Result<Option<usize>> {
        let is_taken = self.decoder.finds_end() && self.take(text, origin)?.is_ok();
        Ok(is_taken.then_some(self.records.length))
    }
}

impl StreamCollector for Router<'_> {
    fn partition(&mut self, name: &str) -> PartitionId {
        if let Some(&id) = self.ids.get(name) {
            return id;
        }
        let id = PartitionId(self.partitions.len());
        match self.route_for(name) {
            Ok(route) => {
                self.partitions.push((route, self.routes[route].clock.declare(name)));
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
        self.current = self.with_clock(partition, stamp, |clock, number, now| clock.arrived(number, stamp, now));
    }

    fn file_arrived(&mut self, partition: PartitionId, file: FileArrival) {
        self.current = self.with_clock(partition, NEVER, |clock, number, _| clock.file_arrived(number, file));
    }

    fn hold_watermark(&mut self, partition: PartitionId, until: i64) {
        self.with_clock(partition, NEVER, |clock, number, _| clock.hold(number, until));
    }

    fn arrived_with_doubtful_stamp(&mut self, partition: PartitionId, stamp: i64) {
        self.current = self
            .with_clock(partition, stamp, |clock, number, now| clock.arrived_with_doubtful_stamp(number, stamp, now));
    }

    fn caught_up(&mut self, partition: PartitionId, as_of: i64) {
        let fastest = self.job.process.fastest_clock.load(Relaxed);
        self.with_clock(partition, as_of, |clock, number, now| clock.caught_up(number, as_of, now, fastest));
    }

    fn finished(&mut self, partition: PartitionId) {
        let route = self.with_clock(partition, NEVER, |clock, number, _| clock.finished(number));
        if let Some(name) = route.and_then(|route| self.routes[route].partition.as_ref()) {
            let message = format!("{name} has ended and its keys go on in other partitions, so the input is not keyed");
            self.failure = Some(Error::settings(message));
        }
    }
}
