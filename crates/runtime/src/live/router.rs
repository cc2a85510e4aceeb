//! Takes what a reader's source hands over: keeps time, decodes each text and puts its records in their shards' batches.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use systole_core::{
    Collector, Counter, DeadLetter, Error, FileArrival, Origin, PartitionId, Positions, ReadMessage, Rejection, Result,
    StreamCollector,
};
use systole_state::checkpoint::SourceSnapshot;

use super::job::LiveJob;
use super::shard_queues::ShardQueues;
use super::shared::SharedPartCache;
use super::source_clock::SourceClock;
use super::text_decoder::{DecodedText, TextDecoder};
use super::watermark::NEVER;
use crate::Record;
use crate::graph::Source;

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

    /// Puts a text's records in their shards' batches. `hash` gives a record's hash and own part, given the shared one.
    #[inline]
    fn push_text<'r, R: 'r>(
        &mut self,
        counts: &mut ReadCounts,
        text: DecodedText,
        records: impl ExactSizeIterator<Item = R>,
        hash: impl Fn(&[u8], R) -> (u64, &'r [u8]),
        origin: Origin<'_>,
    ) -> Result<()> {
        let Self { clock, queues, .. } = self;
        counts.read += u64::from(text.is_counted);
        let Some(newest) = text.newest else {
            counts.filtered += 1;
            return Ok(());
        };
        queues.watermark = clock.watermark.get();
        for (shared, record) in std::iter::repeat_n(text.shared, records.len()).zip(records) {
            let (hash, own) = hash(&shared, record);
            if let Some(full) = queues.push(hash, clock.record_clock(), (shared, text.is_new), own, origin) {
                counts.pass_on();
                queues.send(full)?;
            }
        }
        clock.after_text(newest);
        Ok(())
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
    source: &'a Source<'a>,
    decoder: TextDecoder,
    shared: &'a Arc<SharedPartCache>,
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
        shared: &'a Arc<SharedPartCache>,
        routes: Vec<Route>,
        add_route: AddRoute<'a>,
    ) -> Self {
        let source = &job.parts.graph.sources[source];
        let counters = ["read", "filtered"].map(|name| job.context.metrics().counter(name, ""));
        Self {
            job,
            routes,
            add_route,
            source,
            decoder: TextDecoder::new(source, sequence, shared),
            shared,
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
        let route = &mut self.routes[route];
        let text = match self.decoder.decode(text, route.clock.arrival()) {
            Ok(text) => text,
            Err(rejection) => return Ok(Err(rejection)),
        };
        let hash = |shared: &[u8], own| (self.decoder.hash(Record { shared, own }), own);
        route.push_text(&mut self.counts, text, self.decoder.own_parts(), hash, origin)?;
        while let Some(dead_letter) = self.decoder.next_dead_letter(origin) {
            self.keep(dead_letter)?;
        }
        Ok(Ok(()))
    }

    /// Routes a text that another decoder has decoded. `records` has the hash and the own part of each.
    #[inline]
    pub(super) fn route<'r>(
        &mut self,
        text: DecodedText,
        records: impl ExactSizeIterator<Item = (u64, &'r [u8])>,
        origin: Origin<'_>,
    ) -> Result<()> {
        let route = self.current()?;
        self.routes[route].push_text(&mut self.counts, text, records, |_, record| record, origin)
    }

    /// A decoder like its own, for another thread.
    pub(super) fn new_decoder(&self) -> TextDecoder {
        TextDecoder::new(self.source, 0, self.shared)
    }

    pub(super) fn finds_end(&self) -> bool {
        self.decoder.finds_end()
    }

    /// When the texts that come next arrived.
    #[inline]
    pub(super) fn arrival(&self) -> i64 {
        self.current.and_then(|route| self.routes.get(route)).map_or(NEVER, |route| route.clock.arrival())
    }

    /// Whether the next text gives the same records if it is decoded with this time of arrival. A format of the job's
    /// own is never told that time.
    #[inline]
    pub(super) fn decodes_alike_at(&self, arrival: i64) -> bool {
        !self.source.is_keyed_format || self.arrival() == arrival
    }

    /// Sets aside the next `count` sequence numbers, and gives the first.
    #[inline]
    pub(super) fn take_sequence_numbers(&mut self, count: u64) -> u64 {
        self.decoder.replace_sequence(|next| next + count)
    }

    /// Has the next call that can fail do so.
    pub(super) fn fail(&mut self, failure: Error) {
        self.failure.get_or_insert(failure);
        self.current = None;
    }

    /// Keeps a dead letter, without counting a text as read.
    pub(super) fn keep(&mut self, dead_letter: DeadLetter) -> Result<()> {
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
        Ok(is_taken.then(|| self.decoder.length()))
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
            Err(failure) => self.fail(failure),
        }
        id
    }

    fn message(&mut self, bytes: &[u8], origin: Origin<'_>, read: ReadMessage) -> Result<()> {
        read(bytes, origin, self)
    }

    fn foresee(&mut self, bytes: &[u8]) {
        self.decoder.foresee(bytes);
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
