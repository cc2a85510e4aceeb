//! A folder or S3 prefix that keeps growing, read as one partition.
//!
//! The source lists, reads what is new in order of modification, rests, and lists again. An object
//! that grows is read on from where it was left; one that is replaced is read from its start.

mod fetch;
mod ledger;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::path::{Component, Path};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use fetch::{Fetch, Piece};
use ledger::{Ledger, Progress, State};

use super::archive;
use super::framing::Feed;
use super::store::{Object, Root, Store};
use super::streams::{Outage, StreamOptions, position};
use crate::engine::thread::inherit;
use crate::engine::{
    Context, DeadLetter, Error, Gauge, Mark, Origin, PartitionId, Place, Positions, Result, Start, StreamCollector,
    StreamSource,
};

/// The finished objects that a checkpoint names at least, at about 75 bytes each.
const REMEMBERED: usize = 20_000;

/// The least time, in ms, for which a local file must stand still before a broken end counts as final.
const SETTLING: i64 = 10_000;

/// Pieces that wait to be handed over.
const PREFETCH: usize = 8;

enum Step {
    Resting {
        until: Instant,
    },
    Listing {
        asked: i64,
        began: Instant,
        answer: Receiver<Result<Vec<Object>>>,
    },
    Reading(Box<Reading>),
    /// The one listing that was wanted has been read.
    Finished,
}

struct Reading {
    object: Object,
    name: String,
    /// Whether the object was past being written before it was opened.
    settled: bool,
    pieces: Receiver<Piece>,
    feed: Feed,
    progress: Progress,
}

pub(crate) struct WatchSource {
    context: Context,
    store: Arc<dyn Store>,
    name: String,
    /// Objects in S3 appear whole, but local files are written in place.
    local: bool,
    delay: i64,
    rescan: Option<Duration>,
    remembered: usize,
    id: PartitionId,
    ledger: Ledger,
    /// What is left to read of the listing that was asked for at `listed`.
    queue: VecDeque<Object>,
    listed: i64,
    listing_took: Duration,
    step: Step,
    /// A dead letter that the start has left for the first poll, and its stamp.
    notice: Option<(DeadLetter, i64)>,
    outage: Outage,
    lag: Gauge,
}

/// A root that is missing is empty: a prefix in S3 exists only once it has an object.
fn list(store: &dyn Store) -> Result<Vec<Object>> {
    match store.root()? {
        Root::Missing => Ok(Vec::new()),
        Root::File(object) => Ok(vec![object]),
        Root::Folder => store.list(""),
    }
}

/// Says how much there is, and reads none of it.
pub(crate) fn check(store: &dyn Store, local: bool) -> Result<String> {
    Ok(format!("{} files so far", first_listing(store, local)?.len()))
}

fn first_listing(store: &dyn Store, local: bool) -> Result<Vec<Object>> {
    if local && store.root()? == Root::Missing {
        return Err(Error::failed(format!("cannot watch {}: no such file or folder", store.locate(""))));
    }
    Ok(archive::delivered(store, list(store)?))
}

/// `in` and `./in` are one folder.
fn is_same_path(one: &str, other: &str) -> bool {
    let parts = |path| Path::new(path).components().filter(|part| *part != Component::CurDir);
    parts(one).eq(parts(other))
}

fn in_background<T: Send + 'static>(work: impl FnOnce(&Sender<T>) + Send + 'static) -> Result<Receiver<T>> {
    let (sender, receiver) = bounded(PREFETCH);
    let thread = std::thread::Builder::new().name("watch".into()).spawn(inherit(move || work(&sender)));
    thread.map(|_| receiver).map_err(|cause| Error::caused("cannot start a thread", &cause))
}

fn receive<T>(from: &Receiver<T>, wait: Duration) -> Result<Option<T>> {
    match from.recv_timeout(wait) {
        Err(RecvTimeoutError::Disconnected) => Err(Error::failed("the thread that reads the watched files has ended")),
        outcome => Ok(outcome.ok()),
    }
}

impl WatchSource {
    pub(crate) fn new(context: &Context, store: Arc<dyn Store>, local: bool, options: &StreamOptions) -> Self {
        let name = store.locate("").trim_end_matches('/').to_owned();
        Self {
            context: context.clone(),
            store,
            local,
            delay: options.watch_delay.as_millis() as i64,
            rescan: options.rescan,
            remembered: REMEMBERED,
            id: PartitionId(0),
            ledger: Ledger::default(),
            queue: VecDeque::new(),
            listed: 0,
            listing_took: Duration::ZERO,
            step: Step::Resting { until: Instant::now() },
            notice: None,
            outage: Outage::new(context, &name),
            lag: context.metrics().gauge("source_lag_files", &name),
            name,
        }
    }

    /// Tells whether nobody can still be writing an object.
    fn settled(&self) -> impl Fn(&Object) -> bool + use<> {
        let (may_grow, before) = (self.local && self.rescan.is_some(), self.listed - self.delay.max(SETTLING));
        move |object| !may_grow || object.modified <= before
    }

    fn next_object(&mut self, collector: &mut dyn StreamCollector) -> Result<()> {
        self.lag.set(self.queue.len() as i64);
        let Some(object) = self.queue.pop_front() else {
            self.outage.passed();
            collector.caught_up(self.id, self.listed);
            self.step = match self.rescan {
                // Each thousand objects cost a request, so a long listing is repeated less often.
                Some(rest) => Step::Resting { until: Instant::now() + rest.max(4 * self.listing_took) },
                None => {
                    collector.finished(self.id);
                    Step::Finished
                }
            };
            return Ok(());
        };
        let (store, fetched, (progress, changed)) = (self.store.clone(), object.clone(), self.ledger.progress(&object));
        let pieces = in_background(move |pieces| Fetch::new(&*store, &fetched).run(progress, changed, pieces))?;
        let (name, settled) = (self.store.locate(&object.key), self.settled()(&object));
        self.step = Step::Reading(Box::new(Reading { object, name, settled, pieces, feed: Feed::new(0), progress }));
        Ok(())
    }

    /// Later objects must wait, or they would move the watermark past this one.
    fn retry(&mut self, error: Error) -> Result<()> {
        self.context.check()?;
        self.step = Step::Resting { until: Instant::now() + self.outage.failed(error) };
        Ok(())
    }

    fn take(&mut self, piece: Piece, collector: &mut dyn StreamCollector) -> Result<()> {
        let Step::Reading(reading) = &mut self.step else { return Ok(()) };
        let Reading { object, name, settled, feed, progress, .. } = &mut **reading;
        let state = match piece {
            Piece::Failed(error) => return self.retry(error),
            Piece::From(from) => {
                (*feed, *progress) = (Feed::new(from.offset), from);
                State::Begun
            }
            Piece::Bytes { bytes, seen, crc } => {
                collector.arrived(self.id, object.modified);
                feed.push(&bytes, false, name, collector)?;
                (progress.seen, progress.crc) = (seen, crc);
                State::Begun
            }
            Piece::End if feed.resume_at() == progress.seen => State::Done,
            Piece::End | Piece::Damaged(_) if !*settled => State::Waiting,
            Piece::End => {
                feed.push(&[], true, name, collector)?;
                State::Done
            }
            // What is left over is not handed on, so that a mended copy can be read from here.
            Piece::Damaged(error) => {
                tracing::warn!("{error}; the rest of it is passed over until it is replaced");
                let origin = Origin { source: name, place: Place::Byte(feed.resume_at()) };
                collector.arrived(self.id, object.modified);
                collector.broken(DeadLetter::new("damaged_file", error, origin, &[]))?;
                State::Done
            }
        };
        progress.offset = feed.resume_at();
        self.ledger.note(object, state, *progress);
        if state == State::Begun {
            return Ok(());
        }
        self.outage.passed();
        self.next_object(collector)
    }

    fn unnamed(&self, count: usize, time: i64) -> DeadLetter {
        let time = jiff::Timestamp::from_millisecond(time).unwrap_or_default();
        let detail = format!(
            "{count} files showed up while the job was stopped, dated {time} or earlier. The checkpoint names no \
             file that old, so they cannot be told from those that were read. Touch them to have them read"
        );
        tracing::warn!("{}: {detail}", self.name);
        DeadLetter::new("skipped_files", detail, Origin { source: &self.name, place: Place::Byte(0) }, &[])
    }
}

impl StreamSource for WatchSource {
    fn start(&mut self, start: Start, resume: Option<&Positions>, collector: &mut dyn StreamCollector) -> Result<()> {
        let listing = first_listing(&*self.store, self.local)?;
        for (name, text) in resume.into_iter().flatten() {
            if !is_same_path(name, &self.name) {
                return Err(position::foreign(name, &self.name));
            }
            let (ledger, unnamed) = Ledger::restore(position::decode(name, text)?, &listing);
            (self.ledger, self.notice) = (ledger, unnamed.map(|(count, time)| (self.unnamed(count, time), time)));
        }
        let passed_over = |object: &&Object| match (resume, start) {
            (Some(_), _) | (None, Start::Earliest) => false,
            (None, Start::Latest) => true,
            // S3 rounds its times down to the second.
            (None, Start::At(time)) => object.modified + if self.local { 0 } else { 999 } < time,
        };
        for object in listing.iter().filter(passed_over) {
            self.ledger.note(object, State::Done, Progress::default());
        }
        self.id = collector.partition(&self.name);
        Ok(())
    }

    fn poll(&mut self, wait: Duration, collector: &mut dyn StreamCollector) -> Result<()> {
        self.context.check()?;
        if let Some((notice, stamp)) = self.notice.take() {
            collector.arrived(self.id, stamp);
            collector.broken(notice)?;
        }
        match &self.step {
            Step::Finished => {
                std::thread::sleep(wait);
                Ok(())
            }
            Step::Resting { until } if *until > Instant::now() => {
                std::thread::sleep(wait.min(until.saturating_duration_since(Instant::now())));
                Ok(())
            }
            Step::Resting { .. } => {
                let (asked, store) = (self.context.now(), self.store.clone());
                self.step = Step::Listing {
                    asked,
                    began: Instant::now(),
                    answer: in_background(move |answer| drop(answer.send(list(&*store))))?,
                };
                Ok(())
            }
            Step::Listing { asked, began, answer } => match receive(answer, wait)? {
                None => Ok(()),
                Some(Err(error)) => self.retry(error),
                Some(Ok(mut listing)) => {
                    listing.retain(|object| !archive::is_undelivered(object));
                    (self.listed, self.listing_took) = (*asked, began.elapsed());
                    self.queue = self.ledger.plan(listing, self.listed, self.settled()).into();
                    self.next_object(collector)
                }
            },
            Step::Reading(reading) => {
                receive(&reading.pieces, wait)?.map_or(Ok(()), |piece| self.take(piece, collector))
            }
        }
    }

    fn mark(&mut self) -> Mark {
        let positions =
            Positions::from([(self.name.clone(), position::encode(&self.ledger.store(self.remembered, self.delay)))]);
        Mark { positions, commit: Box::new(|| Ok(())) }
    }

    fn delay(&self) -> i64 {
        self.delay
    }
}
