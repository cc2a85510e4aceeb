//! An input whose records concern every key, such as commands that reload a look-up table.
//!
//! One thread in each process reads it. Every checkpoint stores its positions together with the state that its records
//! have led to, and its source is committed only after that. It has no watermark, and its failures do not end the job.

use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, TryRecvError, bounded};
use serde_json::Value;
use systole_core::thread::inherit;
use systole_core::{Result, Start, StreamSource};
use systole_state::checkpoint::{BroadcastSnapshot, CheckpointFolder, Unusable, migration};

use super::job::{BroadcastProgress, LiveJob};
use super::survey::{PartitionSurvey, SurveyedPartition};

const POLL_WAIT: Duration = Duration::from_millis(100);

/// How long the job's start waits for the records that are there already.
const LONGEST_CATCH_UP: Duration = Duration::from_secs(2);

/// How long to wait after the source has failed.
const RETRY_DELAY: Duration = Duration::from_secs(10);

/// A record's origin, and its text or why it could not be read.
pub type BroadcastRecord = (String, Result<Vec<u8>, String>);

/// What the records of a broadcast input act on. All operators of a process share it.
pub trait BroadcastState: Sync {
    /// Goes on from what [`BroadcastState::apply`] last gave, in an earlier run.
    fn restore(&self, saved: &Value) -> Result<()>;

    /// Applies records, which are given from the oldest. Gives the state, for the checkpoints.
    fn apply(&self, records: Vec<BroadcastRecord>) -> Value;
}

/// A broadcast input of a live job.
pub struct BroadcastInput<'a> {
    /// What messages call it.
    pub name: &'a str,
    /// The stream's address. Stored positions count only while it stays the same.
    pub endpoint: String,
    /// Where to begin, the first time.
    pub start: Start,
    /// Gives the stream, not yet started.
    pub open: &'a (dyn Fn() -> Result<Box<dyn StreamSource>> + Sync),
    pub state: &'a dyn BroadcastState,
}

/// Restores the input and applies the records that are waiting. Then runs `body`, and applies those that come.
pub(super) fn during(
    job: &LiveJob<'_>,
    input: Option<&BroadcastInput<'_>>,
    body: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let Some(input) = input else { return body() };
    restore(job, input)?;
    let mut reader = BroadcastReader::open(job, input)?;
    let began = Instant::now();
    while !reader.survey.partitions.iter().all(SurveyedPartition::is_read_to_end) && began.elapsed() < LONGEST_CATCH_UP
    {
        reader.poll()?;
    }
    // This also notes the positions for the first checkpoint. Without them, a restart from "latest" would skip
    // what was sent while the job was down.
    reader.apply();
    std::thread::scope(|threads| {
        // Dropping the sender ends the thread, even if `body` panics.
        let (_running, ended) = bounded::<()>(0);
        threads.spawn(inherit(move || follow(reader, &ended)));
        body()
    })
}

/// Restores the input's state and positions from the newest checkpoint of any scope.
fn restore(job: &LiveJob<'_>, input: &BroadcastInput<'_>) -> Result<()> {
    let store = &job.parts.store;
    let partitions = CheckpointFolder::newest_of_partitions(store)?.into_iter().map(|(_, manifest)| manifest);
    let mut whole = None;
    for number in job.folder().numbers()? {
        match job.folder().manifest(number) {
            Ok(manifest) => whole = Some(manifest),
            // The start of the run deals with damage.
            Err(Unusable::Damaged(_)) => {}
            Err(Unusable::Failed(failure)) => return Err(failure),
        }
    }
    let newest = whole.into_iter().chain(partitions).max_by_key(|manifest| manifest.taken_at);
    let mut saved = newest.and_then(|manifest| manifest.broadcast);
    let BroadcastProgress { snapshot, commits } = &mut *job.process.broadcast.lock();
    if saved.is_none() {
        saved = migration::broadcast(&**store)?;
        if saved.is_some() {
            let store = store.clone();
            commits.push(Box::new(move || migration::finish_broadcast(&*store)));
        }
    }
    let Some(mut saved) = saved else { return Ok(()) };
    input.state.restore(&saved.state)?;
    if saved.source != input.endpoint {
        saved.positions = None;
    }
    *snapshot = Some(saved);
    Ok(())
}

fn follow(reader: BroadcastReader<'_>, ended: &Receiver<()>) {
    let BroadcastReader { job, input, .. } = reader;
    let mut outcome = reader.read(ended);
    while let (Err(failure), Ok(())) = (outcome, job.context.check()) {
        tracing::warn!("`{}`: {failure}; trying again in {} s", input.name, RETRY_DELAY.as_secs());
        if ended.recv_timeout(RETRY_DELAY) != Err(RecvTimeoutError::Timeout) {
            return;
        }
        outcome = BroadcastReader::open(job, input).and_then(|reader| reader.read(ended));
    }
}

struct BroadcastReader<'a> {
    job: &'a LiveJob<'a>,
    input: &'a BroadcastInput<'a>,
    stream: Box<dyn StreamSource>,
    survey: PartitionSurvey,
}

impl<'a> BroadcastReader<'a> {
    fn open(job: &'a LiveJob<'a>, input: &'a BroadcastInput<'a>) -> Result<Self> {
        let start = |resume| {
            let mut reader = Self { job, input, stream: (input.open)()?, survey: PartitionSurvey::default() };
            reader.stream.start(input.start, resume, &mut reader.survey).map(|()| reader)
        };
        let positions = job.process.broadcast.lock().snapshot.as_ref().and_then(|snapshot| snapshot.positions.clone());
        let Some(positions) = &positions else { return start(None) };
        // If only the position is at fault, it is no reason to keep the job down.
        start(Some(positions)).or_else(|lost| {
            start(None).inspect(|_| tracing::warn!("`{}` is read afresh, after this: {lost}", input.name))
        })
    }

    fn read(mut self, ended: &Receiver<()>) -> Result<()> {
        while ended.try_recv() == Err(TryRecvError::Empty) {
            self.poll()?;
            if !self.survey.texts.is_empty() {
                self.apply();
                // A queue hands a record out again unless it is committed soon.
                self.job.control.checkpoint();
            }
        }
        Ok(())
    }

    fn poll(&mut self) -> Result<()> {
        self.stream.poll(POLL_WAIT, &mut self.survey)
    }

    fn apply(&mut self) {
        let state = self.input.state.apply(self.survey.texts.drain(..).map(|it| (it.origin, it.text)).collect());
        let mark = self.stream.mark();
        let BroadcastProgress { snapshot, commits } = &mut *self.job.process.broadcast.lock();
        *snapshot =
            Some(BroadcastSnapshot { source: self.input.endpoint.clone(), positions: Some(mark.positions), state });
        commits.push(mark.commit);
    }
}
