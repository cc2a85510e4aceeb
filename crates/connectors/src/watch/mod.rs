//! A folder or S3 prefix that keeps growing, read as one partition.
//!
//! The source lists, reads what is new in order of modification, waits, and lists again. A file that grows or is
//! renamed is read on from where it was left; one that is replaced is read from its start.

mod background;
mod fetch;
mod fingerprint;
mod known;
mod known_file;
mod listing;
mod position;
mod reading;
mod renames;
mod retries;
mod start;
#[cfg(test)]
mod tests;
mod timing;

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;
use fingerprint::{FileId, Head, file_id};
use known::KnownFiles;
use known_file::FileState;
use listing::FolderListing;
use position::Uncounted;
use reading::{FileReader, FileTask, ReadOutcome};
use retries::Retries;
use systole_core::{
    Context, DeadLetter, Error, FileArrival, Gauge, Mark, Origin, PartitionId, Place, Positions, Result, Start,
    StreamCollector, StreamSource,
};
use timing::{ListingTimes, WatchTiming};

use super::store::{Object, Store};
use super::streams::{SourceOutage, StreamOptions};

/// A file is set aside once it has failed this often in a row while listings succeed.
const TRIES: u32 = 4;

enum WatchStep {
    Resting {
        until: Instant,
    },
    Listing {
        asked: i64,
        began: Instant,
        answer: Receiver<Result<FolderListing>>,
    },
    Reading(Box<FileReader>),
    /// The one listing that was wanted has been read.
    Finished,
}

/// What is left to do for the last listing.
#[derive(Default)]
struct ListingPass {
    times: ListingTimes,
    listing_took: Duration,
    queue: VecDeque<Object>,
    unlistable: Vec<(String, Error)>,
    /// Whether files that were set aside have become due since the listing.
    is_incomplete: bool,
}

/// A copy of a known file. If the original goes in time, it was a rename.
struct Postponed {
    head: Head,
    until: i64,
}

pub(crate) struct WatchSource {
    context: Context,
    store: Arc<dyn Store>,
    name: String,
    local: bool,
    drops_duplicates: bool,
    timing: WatchTiming,
    rescan: Option<Duration>,
    id: PartitionId,
    /// The file system that the folder was last seen on.
    device: Option<u64>,
    known: KnownFiles,
    step: WatchStep,
    pass: ListingPass,
    postponed: HashMap<FileId, Postponed>,
    retries: Retries,
    /// What the start has left for the first poll to report.
    uncounted: Option<Uncounted>,
    is_draining: bool,
    outage: SourceOutage,
    /// Whether the source has been down since it last read a listing to its end.
    was_down: bool,
    lag: Gauge,
}

/// Says how much there is, and reads none of it.
pub(crate) fn check(store: &dyn Store, local: bool) -> Result<String> {
    let listing = FolderListing::first(store, local)?;
    for (_, error) in &listing.unlistable {
        tracing::warn!("{error}");
    }
    Ok(format!("{} files so far", listing.files.len()))
}

impl WatchSource {
    pub(crate) fn new(context: &Context, store: Arc<dyn Store>, local: bool, options: &StreamOptions) -> Self {
        let name = store.locate("").trim_end_matches('/').to_owned();
        Self {
            context: context.clone(),
            store,
            local,
            drops_duplicates: options.drops_duplicates,
            timing: WatchTiming::new(options, local),
            rescan: options.rescan,
            id: PartitionId(0),
            device: None,
            known: KnownFiles::default(),
            step: WatchStep::Resting { until: Instant::now() },
            pass: ListingPass::default(),
            postponed: HashMap::new(),
            retries: Retries::default(),
            uncounted: None,
            is_draining: false,
            outage: SourceOutage::new(context, &name),
            was_down: false,
            lag: context.metrics().gauge("source_lag_files", &name),
            name,
        }
    }

    fn begin_listing(&mut self) -> Result<()> {
        let asked = self.context.now();
        let began = Instant::now();
        let store = self.store.clone();
        let local = self.local;
        let device = self.device;
        let answer = background::spawn(move |answer| drop(answer.send(FolderListing::next(&*store, local, device))))?;
        self.step = WatchStep::Listing { asked, began, answer };
        Ok(())
    }

    fn begin_pass(&mut self, listing: FolderListing, listed: i64, listing_took: Duration) {
        self.device = listing.device;
        self.retries.note_listing(&listing.files);
        let mut files = self.known.plan(listing.files, listed, |object, state| match state {
            FileState::Unreadable => self.retries.is_due(object, listed),
            _ => self.timing.is_settled(object, listed),
        });

        let mut postponed = std::mem::take(&mut self.postponed);
        files.retain(|object| {
            let Some((id, copy)) = postponed.remove_entry(&file_id(&object.key)) else { return true };
            let is_due = self.is_draining || copy.until <= listed || self.known.renames.has_vacated(copy.head);
            self.postponed.insert(id, copy);
            is_due
        });

        let newest_file = files.last().map_or(listed, |object| object.modified);
        let times = ListingTimes { listed, previous: self.known.read_until, newest_file };
        let unlistable = listing.unlistable;
        self.pass = ListingPass { times, listing_took, queue: files.into(), unlistable, is_incomplete: false };
    }

    fn next_file(&mut self, collector: &mut dyn StreamCollector) -> Result<()> {
        self.lag.set(self.pass.queue.len() as i64);
        let Some(object) = self.pass.queue.pop_front() else { return self.end_pass(collector) };
        let was_postponed = self.postponed.contains_key(&file_id(&object.key));
        let state = self.known.state(&object);
        let task = FileTask {
            state,
            partition: self.id,
            arrival: self.timing.arrival(&object, state.is_some(), self.pass.times, self.context.now()),
            local: self.local,
            settled: self.timing.is_settled(&object, self.pass.times.listed),
            may_postpone: self.timing.copy_wait() > 0 && !self.is_draining && !was_postponed,
            drops_duplicates: self.drops_duplicates,
            object,
        };
        self.step = WatchStep::Reading(Box::new(FileReader::begin(&self.store, task)?));
        Ok(())
    }

    fn end_file(
        &mut self,
        reading: &FileReader,
        outcome: ReadOutcome,
        collector: &mut dyn StreamCollector,
    ) -> Result<()> {
        let object = &reading.task.object;
        let listed = self.pass.times.listed;
        match outcome {
            ReadOutcome::Read => {
                self.outage.recovered();
                self.postponed.remove(&file_id(&object.key));
                self.pass.is_incomplete |= self.retries.note_success(object);
            }
            ReadOutcome::Postponed(head) => {
                self.postponed
                    .insert(file_id(&object.key), Postponed { head, until: listed + self.timing.copy_wait() });
            }
            ReadOutcome::Failed(error) => {
                self.context.check()?;
                if reading.task.state != Some(FileState::Unreadable) {
                    if !self.is_fault_of_file(object, &error) {
                        return self.retry(error);
                    }
                    tracing::warn!("{error}; the other files are read, and this one is tried again from time to time");
                    reading.report("unreadable_file", &error, collector)?;
                }
                self.known.set_state(object, FileState::Unreadable);
                self.retries.set_aside(object, listed);
            }
        }
        self.next_file(collector)
    }

    /// Whether to go on without a file that has failed. A transient fault is waited out, to keep files in order.
    fn is_fault_of_file(&mut self, object: &Object, error: &Error) -> bool {
        if error.is_denied() {
            return true;
        }
        // S3 may be failing all reads. Only trying another file can show that this one is at fault.
        self.retries.count_failure(object) >= TRIES && (self.local || !self.pass.queue.is_empty())
    }

    fn end_pass(&mut self, collector: &mut dyn StreamCollector) -> Result<()> {
        self.report_unlistable(collector)?;
        if self.retries.all_newest_fail() {
            return self.retry(Error::failed(format!("none of the newest files in {} can be read", self.name)));
        }
        if self.pass.is_incomplete {
            return self.begin_listing();
        }
        let ListingTimes { listed, previous, .. } = self.pass.times;
        self.outage.recovered();
        if std::mem::take(&mut self.was_down) {
            let outage = previous.map_or(0, |previous| listed.saturating_sub(previous));
            collector.hold_watermark(self.id, listed + self.timing.wait_after_outage(outage));
        }
        self.known.read_until = Some(listed);
        collector.caught_up(self.id, listed);
        self.step = match self.rescan {
            // Each thousand objects cost a request, so a long listing is repeated less often.
            Some(rest) => WatchStep::Resting { until: Instant::now() + rest.max(4 * self.pass.listing_took) },
            None => {
                collector.finished(self.id);
                WatchStep::Finished
            }
        };
        Ok(())
    }

    /// Counts the source as down, and lists again after a while. The watermark stands still meanwhile.
    fn retry(&mut self, error: Error) -> Result<()> {
        self.context.check()?;
        self.was_down = true;
        self.step = WatchStep::Resting { until: Instant::now() + self.outage.failed(error) };
        Ok(())
    }

    fn report_unlistable(&mut self, collector: &mut dyn StreamCollector) -> Result<()> {
        let mut unlistable = BTreeSet::new();
        for (key, error) in std::mem::take(&mut self.pass.unlistable) {
            unlistable.insert(file_id(&key));
            if !self.known.unlistable.contains(&file_id(&key)) {
                self.report("unreadable_file", &key, error.to_string(), self.pass.times.listed, collector)?;
            }
        }
        self.known.unlistable = unlistable;
        Ok(())
    }

    fn report_uncounted(&mut self, collector: &mut dyn StreamCollector) -> Result<()> {
        let Some(Uncounted { count, modified_until }) = self.uncounted.take() else { return Ok(()) };
        let time = jiff::Timestamp::from_millisecond(modified_until).unwrap_or_default();
        let detail = format!(
            "{count} files appeared while the job was stopped, dated {time} or earlier. The earlier release named no \
             file that old in its checkpoint, so they cannot be told from those that were read. Copy them to new \
             names to have them read"
        );
        self.report("skipped_files", "", detail, modified_until, collector)
    }

    /// Logs a fault that belongs to no file's records, and writes a dead letter with this time.
    fn report(
        &self,
        reason: &'static str,
        key: &str,
        detail: String,
        time: i64,
        collector: &mut dyn StreamCollector,
    ) -> Result<()> {
        tracing::warn!("{}: {detail}", self.name);
        let origin = Origin { source: &self.store.locate(key), place: Place::Byte(0) };
        collector.file_arrived(self.id, FileArrival { modified: time, appeared: time, periodic: false });
        collector.broken(DeadLetter::new(reason, detail, origin, &[]))
    }
}

impl StreamSource for WatchSource {
    fn start(&mut self, start: Start, resume: Option<&Positions>, collector: &mut dyn StreamCollector) -> Result<()> {
        let listing = FolderListing::first(&*self.store, self.local)?;
        self.device = listing.device;
        match resume {
            Some(positions) => (self.known, self.uncounted) = start::restore(&self.name, positions, &listing.files)?,
            None => self.known = start::skip_until(start, &listing.files, self.local),
        }
        start::read_missing_heads(&self.context, &*self.store, self.local, listing.files, &mut self.known)?;
        self.id = collector.partition(&self.name);
        Ok(())
    }

    fn poll(&mut self, wait: Duration, collector: &mut dyn StreamCollector) -> Result<()> {
        self.context.check()?;
        self.report_uncounted(collector)?;
        match &mut self.step {
            WatchStep::Finished => std::thread::sleep(wait),
            WatchStep::Resting { until } => match until.checked_duration_since(Instant::now()) {
                Some(rest) => std::thread::sleep(wait.min(rest)),
                None => self.begin_listing()?,
            },
            WatchStep::Listing { asked, began, answer } => match background::receive(answer, wait)? {
                None => {}
                Some(Err(error)) => {
                    self.retries.forget_failures();
                    self.retry(error)?;
                }
                Some(Ok(listing)) => {
                    let listed = *asked;
                    let took = began.elapsed();
                    self.begin_pass(listing, listed, took);
                    self.next_file(collector)?;
                }
            },
            WatchStep::Reading(reading) => {
                if let Some(outcome) = reading.poll(wait, &mut self.known, collector)?
                    && let WatchStep::Reading(reading) = std::mem::replace(&mut self.step, WatchStep::Finished)
                {
                    self.end_file(&reading, outcome, collector)?;
                }
            }
        }
        Ok(())
    }

    fn mark(&mut self) -> Mark {
        let positions = Positions::from([(self.name.clone(), position::encode(&self.known))]);
        Mark { positions, commit: Box::new(|| Ok(())) }
    }

    fn close_intake(&mut self) {
        self.is_draining = true;
    }

    fn delay(&self) -> i64 {
        self.timing.delay
    }

    fn delivers_files(&self) -> bool {
        true
    }
}
