//! One task's output: its batches, dead letters and counts.

use std::sync::Arc;

use systole_core::binary::{Put, Reader};
use systole_core::{
    Batch, BufferPool, Context, DeadLetter, Error, Gauge, Reservation, Result, Seal, Sink, SinkWriter, Staged,
};

use super::live::metric::WORKERS_WRITING;

/// All the sinks of a job.
#[derive(Clone)]
pub struct Sinks {
    /// Those that the job writes to, by index.
    pub outputs: Vec<Arc<dyn Sink>>,
    /// The one that keeps dead letters.
    pub dead_letters: Arc<dyn Sink>,
}

impl Sinks {
    /// The outputs, and then the sink of dead letters.
    pub fn all(&self) -> impl DoubleEndedIterator<Item = &Arc<dyn Sink>> {
        self.outputs.iter().chain([&self.dead_letters])
    }

    pub(crate) fn len(&self) -> usize {
        self.outputs.len() + 1
    }
}

/// Staged output, each piece with the index of its sink in [`Sinks::all`].
pub type StagedOutput = Vec<(usize, Staged)>;

/// Makes staged output visible, dead letters first.
pub fn publish(sinks: &Sinks, stage: &StagedOutput) -> Result<()> {
    for (index, sink) in (0..sinks.len()).rev().zip(sinks.all().rev()) {
        sink.publish(&staged_by(index, stage))?;
    }
    Ok(())
}

/// Makes only the staged dead letters visible.
pub(crate) fn publish_dead_letters(sinks: &Sinks, stage: &StagedOutput) -> Result<()> {
    sinks.dead_letters.publish(&staged_by(sinks.outputs.len(), stage))
}

fn staged_by(sink: usize, stage: &StagedOutput) -> Vec<Staged> {
    stage.iter().filter(|(of, _)| *of == sink).map(|(_, staged)| staged.clone()).collect()
}

/// The version of a run's first record. A task would have to write a million records in each
/// ms to catch up with a later run.
pub fn first_version(run_start: i64) -> u64 {
    (run_start.max(0) as u64) << 20
}

/// The bits of a measure of knowledge. See [`Scope::emit_with_knowledge`](super::Scope::emit_with_knowledge).
pub const KNOWLEDGE_BITS: u32 = 62;

/// The version of a record that was made from this much input.
///
/// It lies above every version that [`first_version`] gives before the year 2109, so such a record
/// replaces any that was stored under a version from the clock. Indices keep versions, so this must
/// not change between releases.
#[inline]
pub fn version_of(knowledge: u64) -> u64 {
    const FLOOR: u64 = 1 << KNOWLEDGE_BITS;
    FLOOR + knowledge.min(FLOOR - 1)
}

/// The texts that an operator has sent to the next stages, until the executor passes them on.
#[derive(Default)]
pub(crate) struct SentTexts(Vec<u8>);

pub(crate) struct SentText<'a> {
    pub key: &'a [u8],
    pub time: i64,
    pub is_retraction: bool,
    pub text: &'a [u8],
}

impl SentTexts {
    pub(crate) fn push(&mut self, key: &[u8], time: i64, is_retraction: bool, text: &[u8]) {
        self.0.put_bytes(key);
        self.0.put_i64(time);
        self.0.push(is_retraction.into());
        self.0.put_bytes(text);
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = SentText<'_>> {
        let mut reader = Reader::new(&self.0);
        std::iter::from_fn(move || {
            let has_more = !reader.is_empty();
            has_more.then(|| SentText {
                key: reader.bytes(),
                time: reader.i64(),
                is_retraction: reader.u8() != 0,
                text: reader.bytes(),
            })
        })
    }
}

struct SinkBuffer {
    sink: Arc<dyn Sink>,
    /// Opened at the first write.
    writer: Option<Box<dyn SinkWriter>>,
    batch: Batch,
    /// The batch's memory, if the sink limits that.
    reservation: Option<Reservation>,
}

/// Gathers a task's output. A failure of a sink or an operator waits here for
/// [`Output::check`], and what is written meanwhile is dropped along with the run.
pub struct Output {
    context: Context,
    task: usize,
    /// The outputs, and then dead letters.
    buffers: Vec<SinkBuffer>,
    pub(crate) sent: SentTexts,
    /// The sequence number of the next record for another stage. Like a version, it rises from run to run.
    pub(crate) sequence: u64,
    counts: Vec<(&'static str, u64)>,
    now: i64,
    /// Whether a batch has been handed on since [`Output::take_wrote`].
    wrote: bool,
    writing: Gauge,
    failure: Option<Error>,
}

impl Output {
    pub fn new(context: &Context, sinks: &Sinks, task: usize, first_version: u64) -> Self {
        let port = |sink: &Arc<dyn Sink>| SinkBuffer {
            sink: sink.clone(),
            writer: None,
            batch: Batch::new(first_version),
            reservation: sink.batch_pool().map(BufferPool::reserve),
        };
        let buffers = sinks.all().map(port).collect();
        Self {
            context: context.clone(),
            task,
            buffers,
            sent: SentTexts::default(),
            sequence: first_version,
            counts: Vec::new(),
            now: context.now(),
            wrote: false,
            writing: context.metrics().gauge(WORKERS_WRITING, ""),
            failure: None,
        }
    }

    pub fn now(&self) -> i64 {
        self.now
    }

    #[inline]
    pub fn emit(&mut self, port: usize, push: impl FnOnce(&mut Batch)) {
        push(&mut self.buffers[port].batch);
        if self.buffers[port].is_due() {
            self.send(port);
        }
    }

    pub fn dead_letter(&mut self, dead_letter: &DeadLetter) {
        self.context.note_dead_letter(dead_letter, self.now);
        if dead_letter.output {
            self.count("refused", 1);
        }
        let now = self.now;
        self.emit(self.buffers.len() - 1, |batch| batch.push("", "", now, |line| dead_letter.encode(line)));
    }

    /// Has [`Output::check`] fail, as it does for a sink.
    pub fn fail(&mut self, failure: Error) {
        self.failure.get_or_insert(failure);
    }

    /// Counts locally; [`Output::check`] passes the sums on.
    #[inline]
    pub fn count(&mut self, name: &'static str, amount: u64) {
        // The same name at another address only gets an entry of its own.
        match self.counts.iter_mut().find(|(known, _)| std::ptr::eq(*known, name)) {
            Some((_, count)) => *count += amount,
            None => self.counts.push((name, amount)),
        }
    }

    /// Adds directly to the job's shared counter, and gives its previous value.
    pub(crate) fn count_at_once(&self, name: &'static str, amount: u64) -> u64 {
        self.context.metrics().counter(name, "").fetch_add(amount)
    }

    /// Passes counts on, reads the clock, and fails if a sink has failed or the job is cancelled.
    pub fn check(&mut self) -> Result<()> {
        for (name, count) in self.counts.iter_mut().filter(|(_, count)| *count > 0) {
            self.context.metrics().counter(name, "").add(std::mem::take(count));
        }
        self.now = self.context.now();
        match &self.failure {
            Some(failure) => Err(failure.clone()),
            None => self.context.check(),
        }
    }

    /// Hands every batch on, full or not.
    pub fn flush(&mut self) -> Result<()> {
        for port in 0..self.buffers.len() {
            self.send(port);
        }
        self.check()
    }

    /// Starts to flush all output so far. Gives each seal with the index of its sink.
    pub fn seal(&mut self) -> Result<Vec<(usize, Seal)>> {
        self.flush()?;
        let writers =
            self.buffers.iter_mut().enumerate().filter_map(|(index, port)| Some((index, port.writer.as_mut()?)));
        writers.map(|(index, writer)| Ok((index, writer.seal()?))).collect()
    }

    /// Waits for `seals`, and writes the records that their sinks refused as dead letters of this output.
    pub fn settle(&mut self, mut seals: Vec<(usize, Seal)>) -> Result<StagedOutput> {
        let mut stage = StagedOutput::new();
        loop {
            let mut refused = Vec::new();
            for (port, seal) in seals {
                let flushed = seal()?;
                stage.extend(flushed.staged.into_iter().map(|staged| (port, staged)));
                refused.extend(flushed.refused.into_iter().map(|dead_letter| (port, dead_letter)));
            }
            if refused.is_empty() {
                return Ok(stage);
            }
            for (port, dead_letter) in &refused {
                self.keep_refused(*port, dead_letter);
            }
            seals = self.seal()?;
        }
    }

    /// Whether any record has been handed on since the last call.
    pub(crate) fn take_wrote(&mut self) -> bool {
        std::mem::take(&mut self.wrote)
    }

    /// A version above that of every record so far.
    pub fn next_version(&self) -> u64 {
        self.buffers.iter().map(|port| port.batch.next_version()).fold(self.sequence, u64::max)
    }

    /// Waits until all output is delivered or staged.
    pub fn finish(mut self) -> Result<StagedOutput> {
        let seals = self.seal()?;
        self.settle(seals)
    }

    fn send(&mut self, index: usize) {
        let port = &mut self.buffers[index];
        let sent = if port.batch.is_empty() || self.failure.is_some() {
            Ok(Vec::new())
        } else {
            self.writing.during(|| port.write(self.task))
        };
        self.wrote |= !port.batch.is_empty();
        port.clear();
        match sent {
            Ok(refused) => {
                for dead_letter in &refused {
                    self.keep_refused(index, dead_letter);
                }
            }
            Err(failure) => self.failure = Some(failure),
        }
    }

    fn keep_refused(&mut self, port: usize, dead_letter: &DeadLetter) {
        if port + 1 < self.buffers.len() {
            self.dead_letter(dead_letter);
        } else {
            let message = format!("{} refused a dead letter: {}", dead_letter.origin, dead_letter.detail);
            self.failure.get_or_insert(Error::failed(message));
        }
    }
}

impl SinkBuffer {
    /// Whether the batch is full, or has just grown by more than its pool can spare.
    #[inline]
    fn is_due(&mut self) -> bool {
        let allocated = self.batch.allocated();
        let is_too_large = self.reservation.as_mut().is_some_and(|it| it.resize(allocated) && it.is_exceeded());
        is_too_large || self.batch.is_full()
    }

    /// Empties the batch, and frees its memory if that is short.
    fn clear(&mut self) {
        self.batch.clear();
        if let Some(reservation) = self.reservation.as_mut().filter(|it| it.is_exceeded()) {
            self.batch = Batch::new(self.batch.next_version());
            reservation.resize(0);
        }
    }

    fn write(&mut self, task: usize) -> Result<Vec<DeadLetter>> {
        let writer = match &mut self.writer {
            Some(writer) => writer,
            None => self.writer.insert(self.sink.writer(task)?),
        };
        writer.write(&self.batch)
    }
}
