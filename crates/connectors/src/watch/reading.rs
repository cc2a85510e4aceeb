//! Hands over the records of one file, as its fetch reports them.

use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded};
use systole_codec::framing::PushFramer;
use systole_core::{DeadLetter, Error, FileArrival, Origin, PartitionId, Place, Result, StreamCollector};

use super::background::{receive, spawn};
use super::fetch::{Fetch, FetchEvent};
use super::fingerprint::{Head, ReadProgress};
use super::known::{Candidate, KnownFiles};
use super::known_file::FileState;
use crate::store::{Object, Store};

/// A file that is to be read, and what the source knows of it.
pub(super) struct FileTask {
    pub(super) object: Object,
    /// Its state before this reading, if it was known.
    pub(super) state: Option<FileState>,
    pub(super) partition: PartitionId,
    pub(super) arrival: FileArrival,
    pub(super) local: bool,
    /// Whether it was past being written before it was opened.
    pub(super) settled: bool,
    /// Whether it may wait, if it looks like the first half of a rename by copy and delete.
    pub(super) may_postpone: bool,
    /// Whether the job wants no record twice, even if the file is a copy.
    pub(super) drops_duplicates: bool,
}

/// How the reading of a file has ended.
pub(super) enum ReadOutcome {
    Read,
    /// A known file that is still there has this head too.
    Postponed(Head),
    Failed(Error),
}

pub(super) struct FileReader {
    pub(super) task: FileTask,
    name: String,
    events: Receiver<FetchEvent>,
    candidates: Sender<Vec<Candidate>>,
    head: Option<Head>,
    feed: PushFramer,
    progress: ReadProgress,
}

impl FileReader {
    pub(super) fn begin(store: &Arc<dyn Store>, task: FileTask) -> Result<Self> {
        let name = store.locate(&task.object.key);
        let store = store.clone();
        let object = task.object.clone();
        let (candidates, answer) = bounded(1);
        let events = spawn(move |events| Fetch::new(&*store, &object).run(&answer, events))?;
        Ok(Self {
            task,
            name,
            events,
            candidates,
            head: None,
            feed: PushFramer::new(0),
            progress: ReadProgress::default(),
        })
    }

    /// Waits for the fetch's next event, and deals with it.
    pub(super) fn poll(
        &mut self,
        wait: Duration,
        known: &mut KnownFiles,
        collector: &mut dyn StreamCollector,
    ) -> Result<Option<ReadOutcome>> {
        let Some(event) = receive(&self.events, wait)? else { return Ok(None) };
        let state = match event {
            FetchEvent::Failed(error) => return Ok(Some(ReadOutcome::Failed(error))),
            FetchEvent::Head(start) => return Ok(self.identify(&start, known)),
            FetchEvent::Unchanged(candidate) => {
                known.begin(&self.task.object, self.head, Some(candidate));
                known.set_state(&self.task.object, FileState::Done);
                return Ok(Some(ReadOutcome::Read));
            }
            FetchEvent::From(matched, progress) => {
                known.begin(&self.task.object, self.head, matched);
                self.feed = PushFramer::new(progress.offset);
                self.progress = progress;
                FileState::Begun
            }
            FetchEvent::Chunk(bytes, progress) => {
                self.hand_over(&bytes, false, collector)?;
                self.progress = progress;
                FileState::Begun
            }
            FetchEvent::End if self.feed.resume_at() == self.progress.seen => FileState::Done,
            FetchEvent::End | FetchEvent::Damaged(_) if !self.task.settled => FileState::Waiting,
            FetchEvent::End => {
                self.hand_over(&[], true, collector)?;
                FileState::Done
            }
            // What is left over is not handed on, so that a mended copy can be read from here.
            FetchEvent::Damaged(error) => {
                tracing::warn!("{error}; the rest of it is passed over until it is replaced");
                self.report("damaged_file", &error, collector)?;
                FileState::Done
            }
            // None of it has been handed over, so a converted file of the same name is read whole.
            FetchEvent::Unsupported(error) => {
                tracing::error!("{error}; it is passed over until it is replaced");
                self.report("unsupported_format", &error, collector)?;
                FileState::Done
            }
        };
        self.progress.offset = self.feed.resume_at();
        known.set_progress(&self.task.object, self.progress);
        known.set_state(&self.task.object, state);
        Ok((state != FileState::Begun).then_some(ReadOutcome::Read))
    }

    /// Writes a dead letter that names the file, and how far it has been read.
    pub(super) fn report(
        &self,
        reason: &'static str,
        error: &Error,
        collector: &mut dyn StreamCollector,
    ) -> Result<()> {
        let origin = Origin { source: &self.name, place: Place::Byte(self.feed.resume_at()) };
        collector.file_arrived(self.task.partition, self.task.arrival);
        collector.broken(DeadLetter::new(reason, error, origin, &[]))
    }

    /// Tells the fetch which known files to compare this one with, unless it is postponed.
    fn identify(&mut self, start: &[u8], known: &KnownFiles) -> Option<ReadOutcome> {
        let FileTask { object, local, may_postpone, drops_duplicates, .. } = &self.task;
        self.head = Head::of(start);
        let mut candidates = known.candidates(object, start, *local);
        if *may_postpone
            && candidates.is_empty()
            && let Some(head) = self.head.filter(|head| head.is_full() || !local)
            && known.looks_like_a_copy(object, head)
        {
            return Some(ReadOutcome::Postponed(head));
        }
        if *drops_duplicates && candidates.is_empty() {
            candidates.extend(self.head.and_then(|head| known.old_original(object, head)));
        }
        // If the fetch has died, the next poll says so.
        self.candidates.send(candidates).ok();
        None
    }

    fn hand_over(&mut self, bytes: &[u8], is_last: bool, collector: &mut dyn StreamCollector) -> Result<()> {
        collector.file_arrived(self.task.partition, self.task.arrival);
        self.feed.push(bytes, is_last, &self.name, collector)
    }
}
