//! A forwarder: it reads its share of the input, and appends each record to the partition of its key.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use systole_core::routing::{hash_key, part_of};
use systole_core::{
    Collector, Context, Counter, DeadLetter, MAX_CLOCK_SKEW, Mark, Origin, PartitionId, Result, Share, StreamCollector,
};

use super::Topology;
use super::message::{ForwarderProgress, InputPosition, MessageEntry};
use crate::Format;
use crate::format::Decoder;
use crate::live::checkpoint::{CheckpointChain, Manifest, Recovery, recover};
use crate::live::control::LivePhase;
use crate::live::group::{LogProducer, Upstream};
use crate::live::job::LiveJob;
use crate::live::metric;
use crate::live::watermark::NEVER;

const POLL_WAIT: Duration = Duration::from_millis(50);

/// Watermarks, and so a drain, wait for a forwarder to tell its progress.
const LONGEST_SILENCE: Duration = Duration::from_secs(1);

/// A message is sent once it has this many bytes, or after a poll.
const MESSAGE_BYTES: usize = 64 << 10;

/// With the rest of its message, a record of this size is within what a broker takes by default.
pub(super) const RECORD_BYTES: usize = 900_000;

/// Forwards until the job is stopped. The job's assignment is the forwarder's scope.
pub(crate) fn forward<F: Format>(
    job: &LiveJob<'_>,
    upstream: &Upstream<'_>,
    topology: Topology,
    index: usize,
    format: &F,
) -> Result<()> {
    let (newest, positions) = match recover(&job.folder(), job.options, || (), |_, _| Ok(()))? {
        Recovery::Empty => (0, job.assignment.as_ref().map(|assignment| assignment.origin.clone()).unwrap_or_default()),
        Recovery::Overtaken => return Err(job.fenced()),
        Recovery::Found(found) => (found.newest, found.manifest.positions),
    };
    let mut forwarder = InputForwarder::new(job.context, upstream.outlet, topology, format.clone());
    let mut source = (upstream.open)(job.context, Share { index, of: topology.partitions })?;
    source.start(job.options.start, Some(&positions), &mut forwarder)?;
    let mut chain = CheckpointChain::new(job.folder(), newest);
    checkpoint(job, &mut chain, upstream.outlet, source.mark())?;
    job.control.enter(LivePhase::Running);
    let mut progress_sent = Instant::now();
    let mut saved = Instant::now();
    while !job.control.is_stopping() {
        job.context.check()?;
        source.poll(POLL_WAIT, &mut forwarder)?;
        if progress_sent.elapsed() >= job.options.emit_interval.min(LONGEST_SILENCE) {
            progress_sent = Instant::now();
            forwarder.send_progress(index);
            job.update_gauges();
        }
        forwarder.send_all()?;
        if saved.elapsed() >= job.options.checkpoint_interval {
            checkpoint(job, &mut chain, upstream.outlet, source.mark())?;
            saved = Instant::now();
        }
    }
    checkpoint(job, &mut chain, upstream.outlet, source.mark())
}

/// Stores `mark`, once the log has all that came before it.
fn checkpoint(job: &LiveJob<'_>, chain: &mut CheckpointChain, outlet: &dyn LogProducer, mark: Mark) -> Result<()> {
    let taken_at = job.context.now();
    let manifest = Manifest {
        writer: job.writer.clone(),
        taken_at,
        keyed: true,
        settings: job.options.fingerprint.clone(),
        positions: mark.positions,
        ..Manifest::default()
    };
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
struct InputPartition {
    name: String,
    progress: ForwarderProgress,
}

pub(super) struct InputForwarder<'a, F> {
    context: &'a Context,
    outlet: &'a dyn LogProducer,
    topology: Topology,
    decoder: Decoder<F>,
    inputs: Vec<InputPartition>,
    /// The input and the stamp of the records that come next.
    current: (usize, i64),
    /// The origin of the last record, and how many before it had the same.
    origin: String,
    index: u64,
    /// The wall clock, when it was last read.
    now: i64,
    /// For each partition of the log, the message that is being filled.
    messages: Vec<Vec<u8>>,
    forwarded: Counter,
}

impl<'a, F: Format> InputForwarder<'a, F> {
    pub(super) fn new(context: &'a Context, outlet: &'a dyn LogProducer, topology: Topology, format: F) -> Self {
        Self {
            context,
            outlet,
            topology,
            decoder: Decoder::new(format),
            inputs: Vec::new(),
            current: (0, NEVER),
            origin: String::new(),
            index: 0,
            now: context.now(),
            messages: vec![Vec::new(); topology.partitions],
            forwarded: context.metrics().counter(metric::FORWARDED, ""),
        }
    }

    /// Adds the progress of the forwarder `index` to every message. With nothing to read, it is at the present.
    pub(super) fn send_progress(&mut self, index: usize) {
        let now = self.context.now();
        let slowest =
            |time: fn(&ForwarderProgress) -> i64| self.inputs.iter().map(|it| time(&it.progress)).fold(now, i64::min);
        let progress = ForwarderProgress { clock: slowest(|it| it.clock), sent_until: slowest(|it| it.sent_until) };
        for message in &mut self.messages {
            MessageEntry::Progress(index, progress).encode(self.topology.job, message);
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
        let job = self.topology.job;
        self.put(hash, &origin.to_string(), |position, message| {
            MessageEntry::Record(position, origin, text).encode(job, message)
        })
    }

    /// Has `encode` add the next record to the message for the key with this hash. `origin` is the
    /// record's origin as text, whose last word is its place.
    fn put(&mut self, hash: u64, origin: &str, encode: impl FnOnce(InputPosition<'_>, &mut Vec<u8>)) -> Result<()> {
        let partition = part_of(hash, self.topology.partitions);
        let (input, stamp) = self.current;
        if self.origin == origin {
            self.index += 1;
        } else {
            origin.clone_into(&mut self.origin);
            self.index = 0;
        }
        let place = format!("{}.{}", origin.rsplit(' ').next().unwrap_or_default(), self.index);
        encode(
            InputPosition { partition: &self.inputs[input].name, place: &place, stamp },
            &mut self.messages[partition],
        );
        self.forwarded.add(1);
        if self.messages[partition].len() >= MESSAGE_BYTES { self.send(partition) } else { Ok(()) }
    }
}

impl<F: Format> Collector for InputForwarder<'_, F> {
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
        self.put_record(hash, &text[..length], origin)?;
        Ok(Some(length))
    }

    fn broken(&mut self, mut dead_letter: DeadLetter) -> Result<()> {
        dead_letter.bytes.truncate(RECORD_BYTES);
        let job = self.topology.job;
        let hash = hash_key(&dead_letter.bytes);
        let origin = dead_letter.origin.clone();
        self.put(hash, &origin, |position, message| {
            MessageEntry::DeadLetter(position, dead_letter).encode(job, message)
        })
    }

    fn filtered(&mut self) {
        self.context.metrics().counter("read", "").add(1);
        self.context.metrics().counter("filtered", "").add(1);
    }
}

impl<F: Format> StreamCollector for InputForwarder<'_, F> {
    fn partition(&mut self, name: &str) -> PartitionId {
        PartitionId(self.inputs.iter().position(|input| input.name == name).unwrap_or_else(|| {
            let progress = ForwarderProgress { clock: NEVER, sent_until: NEVER };
            self.inputs.push(InputPartition { name: name.to_owned(), progress });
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

    /// The forwarder's clock stays where it is, and that holds back the watermark of whoever gets the record.
    fn arrived_with_doubtful_stamp(&mut self, partition: PartitionId, stamp: i64) {
        self.current = (partition.0, stamp.min(self.context.now()));
    }

    fn caught_up(&mut self, partition: PartitionId, as_of: i64) {
        let progress = &mut self.inputs[partition.0].progress;
        *progress = ForwarderProgress { clock: progress.clock.max(as_of), sent_until: progress.sent_until.max(as_of) };
    }

    fn finished(&mut self, partition: PartitionId) {
        self.caught_up(partition, i64::MAX);
    }
}
