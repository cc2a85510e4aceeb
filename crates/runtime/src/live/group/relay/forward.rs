//! A sender: it reads its share of the input, and appends each record to the partition of its key.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use systole_core::routing::{hash_key, part_of};
use systole_core::{
    Collector, Context, Counter, DeadLetter, MAX_CLOCK_SKEW, Mark, Origin, PartitionId, Result, Share, StreamCollector,
};

use super::Routes;
use super::message::{Entry, Progress, Ticket};
use crate::Format;
use crate::format::Decoder;
use crate::live::checkpoint::{Chain, Manifest, Recovery, recover};
use crate::live::control::Phase;
use crate::live::group::{LogProducer, Upstream};
use crate::live::job::{Job, NEVER};
use crate::live::metric;

const POLL_WAIT: Duration = Duration::from_millis(50);

/// Watermarks, and so a drain, wait for a sender to tell its progress.
const LONGEST_SILENCE: Duration = Duration::from_secs(1);

/// A message is sent once it has this many bytes, or after a poll.
const MESSAGE_BYTES: usize = 64 << 10;

/// With the rest of its message, a record of this size is within what a broker takes by default.
pub(super) const RECORD_BYTES: usize = 900_000;

/// Forwards until the job is stopped. The job's seat is the sender's unit.
pub(crate) fn forward<F: Format>(
    job: &Job<'_>,
    upstream: &Upstream<'_>,
    routes: Routes,
    index: usize,
    format: &F,
) -> Result<()> {
    let (newest, positions) = match recover(&job.folder(), job.options, || (), |_, _| Ok(()))? {
        Recovery::Empty => (0, job.seat.as_ref().map(|seat| seat.origin.clone()).unwrap_or_default()),
        Recovery::Overtaken => return Err(job.fenced()),
        Recovery::Found(found) => (found.newest, found.manifest.positions),
    };
    let mut sender = Sender::new(job.context, upstream.outlet, routes, format.clone());
    let mut source = (upstream.open)(job.context, Share { index, of: routes.partitions })?;
    source.start(job.options.start, Some(&positions), &mut sender)?;
    let mut chain = Chain::new(job.folder(), newest);
    checkpoint(job, &mut chain, upstream.outlet, source.mark())?;
    job.control.enter(Phase::Running);
    let (mut told, mut saved) = (Instant::now(), Instant::now());
    while !job.control.is_stopping() {
        job.context.check()?;
        source.poll(POLL_WAIT, &mut sender)?;
        if told.elapsed() >= job.options.emit_interval.min(LONGEST_SILENCE) {
            told = Instant::now();
            sender.tell_progress(index);
            job.update_gauges();
        }
        sender.send_all()?;
        if saved.elapsed() >= job.options.checkpoint_interval {
            checkpoint(job, &mut chain, upstream.outlet, source.mark())?;
            saved = Instant::now();
        }
    }
    checkpoint(job, &mut chain, upstream.outlet, source.mark())
}

/// Stores `mark`, once the log has all that came before it.
fn checkpoint(job: &Job<'_>, chain: &mut Chain, outlet: &dyn LogProducer, mark: Mark) -> Result<()> {
    let (writer, taken_at, settings) = (job.writer.clone(), job.context.now(), job.options.fingerprint.clone());
    let manifest =
        Manifest { writer, taken_at, keyed: true, settings, positions: mark.positions, ..Manifest::default() };
    outlet.flush()?;
    if !chain.append(job, &manifest)? {
        return Err(job.fenced());
    }
    job.checkpointed_at.store(taken_at, Relaxed);
    if let Err(failure) = (mark.commit)().and_then(|()| chain.clean_up(&manifest)) {
        tracing::warn!("a sender has not tidied up after its checkpoint: {failure}");
    }
    Ok(())
}

/// A partition of the input.
struct Input {
    name: String,
    progress: Progress,
}

pub(super) struct Sender<'a, F> {
    context: &'a Context,
    outlet: &'a dyn LogProducer,
    routes: Routes,
    decoder: Decoder<F>,
    inputs: Vec<Input>,
    /// The input and the stamp of the records that come next.
    current: (usize, i64),
    /// The origin of the last record, and how many before it had the same.
    origin: String,
    index: u64,
    /// The wall clock, when it was last read.
    now: i64,
    /// The one that is being filled, for each partition of the log.
    messages: Vec<Vec<u8>>,
    forwarded: Counter,
}

impl<'a, F: Format> Sender<'a, F> {
    pub(super) fn new(context: &'a Context, outlet: &'a dyn LogProducer, routes: Routes, format: F) -> Self {
        Self {
            context,
            outlet,
            routes,
            decoder: Decoder::new(format),
            inputs: Vec::new(),
            current: (0, NEVER),
            origin: String::new(),
            index: 0,
            now: context.now(),
            messages: vec![Vec::new(); routes.partitions],
            forwarded: context.metrics().counter(metric::FORWARDED, ""),
        }
    }

    /// Adds the progress of the sender `index` to every message. With nothing to read, it is at the present.
    pub(super) fn tell_progress(&mut self, index: usize) {
        let now = self.context.now();
        let slowest = |time: fn(&Progress) -> i64| self.inputs.iter().map(|it| time(&it.progress)).fold(now, i64::min);
        let progress = Progress { clock: slowest(|it| it.clock), sent_until: slowest(|it| it.sent_until) };
        for message in &mut self.messages {
            Entry::Progress(index, progress).encode(self.routes.job, message);
        }
    }

    pub(super) fn send_all(&mut self) -> Result<()> {
        (0..self.messages.len()).try_for_each(|partition| self.send(partition))
    }

    fn send(&mut self, partition: usize) -> Result<()> {
        let message = &mut self.messages[partition];
        if !message.is_empty() {
            self.outlet.send(partition, message)?;
            message.clear();
        }
        Ok(())
    }

    fn put_record(&mut self, hash: u64, text: &[u8], origin: Origin<'_>) -> Result<()> {
        let job = self.routes.job;
        self.put(hash, &origin.to_string(), |ticket, message| Entry::Record(ticket, origin, text).encode(job, message))
    }

    /// Has `encode` add the next record to the message for the key with this hash. `origin` is the
    /// record's in words, of which the last is its place.
    fn put(&mut self, hash: u64, origin: &str, encode: impl FnOnce(Ticket<'_>, &mut Vec<u8>)) -> Result<()> {
        let (partition, (input, stamp)) = (part_of(hash, self.routes.partitions), self.current);
        if self.origin == origin {
            self.index += 1;
        } else {
            origin.clone_into(&mut self.origin);
            self.index = 0;
        }
        let place = format!("{}.{}", origin.rsplit(' ').next().unwrap_or_default(), self.index);
        encode(Ticket { partition: &self.inputs[input].name, place: &place, stamp }, &mut self.messages[partition]);
        self.forwarded.add(1);
        if self.messages[partition].len() >= MESSAGE_BYTES { self.send(partition) } else { Ok(()) }
    }
}

impl<F: Format> Collector for Sender<'_, F> {
    fn record(&mut self, bytes: &[u8], origin: Origin<'_>) -> Result<()> {
        if bytes.len() > RECORD_BYTES {
            let detail = format!("it has {} bytes, and at most {RECORD_BYTES} can be repartitioned", bytes.len());
            return self.broken(DeadLetter::new("too_long", detail, origin, bytes));
        }
        // A record without a key becomes a dead letter wherever it goes.
        let hash = self.decoder.locate(bytes).map_or_else(|| hash_key(bytes), |(hash, _)| hash);
        self.put_record(hash, bytes, origin)
    }

    fn recognise(&mut self, text: &[u8], origin: Origin<'_>) -> Result<Option<usize>> {
        let Some((hash, length)) = self.decoder.locate(&text[..text.len().min(RECORD_BYTES)]) else { return Ok(None) };
        self.put_record(hash, &text[..length], origin).map(|()| Some(length))
    }

    fn broken(&mut self, mut letter: DeadLetter) -> Result<()> {
        letter.bytes.truncate(RECORD_BYTES);
        let (job, hash, origin) = (self.routes.job, hash_key(&letter.bytes), letter.origin.clone());
        self.put(hash, &origin, |ticket, message| Entry::Letter(ticket, letter).encode(job, message))
    }

    fn filtered(&mut self) {
        ["read", "filtered"].into_iter().for_each(|name| self.context.metrics().counter(name, "").add(1));
    }
}

impl<F: Format> StreamCollector for Sender<'_, F> {
    fn partition(&mut self, name: &str) -> PartitionId {
        PartitionId(self.inputs.iter().position(|input| input.name == name).unwrap_or_else(|| {
            let progress = Progress { clock: NEVER, sent_until: NEVER };
            self.inputs.push(Input { name: name.to_owned(), progress });
            self.inputs.len() - 1
        }))
    }

    /// A stamp that is ahead of the wall clock counts as now.
    fn arrived(&mut self, partition: PartitionId, stamp: i64) {
        if stamp > self.now {
            self.now = self.context.now();
        }
        if stamp > self.now.saturating_add(MAX_CLOCK_SKEW) {
            return self.arrived_with_doubtful_stamp(partition, stamp);
        }
        self.current = (partition.0, stamp.min(self.now));
        let progress = &mut self.inputs[partition.0].progress;
        progress.clock = progress.clock.max(self.current.1);
    }

    /// The sender's clock stays where it is, and that holds back the watermark of whoever gets the record.
    fn arrived_with_doubtful_stamp(&mut self, partition: PartitionId, stamp: i64) {
        self.current = (partition.0, stamp.min(self.context.now()));
    }

    fn caught_up(&mut self, partition: PartitionId, as_of: i64) {
        let progress = &mut self.inputs[partition.0].progress;
        *progress = Progress { clock: progress.clock.max(as_of), sent_until: progress.sent_until.max(as_of) };
    }

    fn finished(&mut self, partition: PartitionId) {
        self.caught_up(partition, i64::MAX);
    }
}
