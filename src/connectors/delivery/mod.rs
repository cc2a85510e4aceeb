//! Batching, back-pressure and retry for every service that takes records by request.
//!
//! A service implements [`Transport`], which makes one request and says what the answer means.
//! [`sink`] does the rest. Requests go out in the background, a bounded number at a time; only the
//! records that failed are sent again; and a record that can never be taken becomes a dead letter.

mod health;
mod pack;
mod plan;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::future::Future;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
pub(crate) use health::Health;
use pack::Packer;
use plan::Plan;
pub(crate) use plan::Retry;
use tokio::sync::{OnceCell, Semaphore};

use super::SinkOptions;
use super::task::Task;
use crate::engine::{Batch, Context, Counter, DeadLetter, Error, Flushed, Item, Result, Seal, Sink, SinkWriter};

/// The most requests that one sink has on their way, however much memory there is.
const MOST_IN_FLIGHT: usize = 8;

/// One service's protocol. It never retries.
pub(crate) trait Transport: Send + Sync + 'static {
    /// The endpoint as the user wrote it.
    fn name(&self) -> &str;

    fn limits(&self) -> Limits;

    /// What a request holds for `item` besides its line, or why the service would never take it.
    fn head(&self, item: &Item<'_>) -> Result<String, Refusal>;

    /// Makes the destination ready, and so finds wrong settings before any work is done.
    fn prepare(&self) -> impl Future<Output = Result<(), Failure>> + Send;

    /// Makes one request. Gives a verdict on each record, in their order.
    fn send(&self, records: &[Record]) -> impl Future<Output = Result<Vec<Verdict>, Failure>> + Send;
}

/// What one request may hold.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub(crate) records: usize,
    /// Of heads and lines together. A record that is larger goes alone.
    pub(crate) bytes: usize,
    /// Whether records with one head must arrive in order. Then a request holds at most one of
    /// them, and a writer has one request on its way at a time.
    pub(crate) ordered: bool,
}

/// A record on its way.
#[derive(Clone, Debug)]
pub(crate) struct Record {
    /// From [`Transport::head`]: a bulk action, say, or a partition key.
    pub(crate) head: String,
    /// The record, with its closing line feed.
    pub(crate) line: Bytes,
}

/// Why a record will never be taken, as its dead letter says it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Refusal {
    pub(crate) reason: &'static str,
    pub(crate) detail: String,
}

impl Refusal {
    pub(crate) fn too_large(detail: String) -> Self {
        Self { reason: "too_large_for_sink", detail }
    }
}

/// What became of one record of a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Delivered,
    /// The service already has this version of the record, or a later one.
    Superseded,
    /// It may be taken later.
    Retry(String),
    Refused(Refusal),
}

/// Why a whole request failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    /// It may succeed later.
    Passing(String),
    /// Smaller requests may succeed.
    TooLarge,
    /// The credentials are refused, or the destination does not exist. That ends the job, unless
    /// the service has taken records from it before; then it is retried like any outage.
    Denied(String),
}

impl Failure {
    /// The failure of a run that does not try again.
    pub(crate) fn at(&self, endpoint: &str) -> Error {
        Error::failed(format!("cannot write to {endpoint}: {}", self.cause()))
    }

    pub(crate) fn cause(&self) -> &str {
        match self {
            Self::Passing(cause) | Self::Denied(cause) => cause,
            Self::TooLarge => "the request is too large",
        }
    }
}

/// A sink over `transport`, which holds about `memory` bytes of requests.
///
/// It fails here if the service denies the job. A bounded run also waits here for a service that
/// is down, while a live one starts without it.
pub(crate) fn sink<T: Transport>(
    context: &Context,
    transport: T,
    options: &SinkOptions,
    memory: usize,
) -> Result<Arc<dyn Sink>> {
    let counter = |name| context.metrics().counter(name, &options.name);
    // A request on its way is held twice: as records, and as the body that carries them.
    let in_flight = (memory / 2 / transport.limits().bytes.max(1)).clamp(1, MOST_IN_FLIGHT);
    let courier = Arc::new(Courier {
        context: context.clone(),
        retry: options.retry,
        live: options.live,
        any_order: options.any_order,
        slots: Arc::new(Semaphore::new(in_flight)),
        health: Health::new(context, &options.name),
        delivered: counter("delivered"),
        superseded: counter("version_conflicts"),
        prepared: OnceCell::new(),
        trusted: AtomicBool::new(false),
        failure: OnceLock::new(),
        transport,
    });
    if options.live {
        match context.wait(async { Ok(courier.transport.prepare().await) })? {
            Ok(()) => drop(courier.prepared.set(())),
            Err(denied @ Failure::Denied(_)) => return Err(denied.at(courier.transport.name())),
            Err(_) => {}
        }
    } else {
        context.wait(courier.prepare())?;
    }
    let preparing = courier.clone();
    let _preparing = Task::spawn(context, async move { preparing.prepare().await });
    Ok(Arc::new(Delivery { courier, _preparing }))
}

struct Delivery<T> {
    courier: Arc<Courier<T>>,
    /// Keeps `sink_down` true while a live job has nothing to send yet.
    _preparing: Task<()>,
}

impl<T: Transport> Sink for Delivery<T> {
    fn writer(&self, _task: usize) -> Result<Box<dyn SinkWriter>> {
        let mut limits = self.courier.transport.limits();
        limits.ordered &= !self.courier.any_order;
        Ok(Box::new(Writer {
            courier: self.courier.clone(),
            packer: Packer::new(limits),
            turn: limits.ordered.then(Arc::default),
            in_flight: VecDeque::new(),
        }))
    }
}

/// What the writers of one sink share.
struct Courier<T> {
    context: Context,
    transport: T,
    retry: Retry,
    live: bool,
    any_order: bool,
    slots: Arc<Semaphore>,
    health: Health,
    delivered: Counter,
    superseded: Counter,
    prepared: OnceCell<()>,
    /// Whether the service has answered a request with verdicts.
    trusted: AtomicBool,
    /// The first request that was given up, which ends every writer.
    failure: OnceLock<Error>,
}

impl<T: Transport> Courier<T> {
    async fn prepare(&self) -> Result<()> {
        let prepare = || async {
            let (name, mut failures, mut outage) = (self.transport.name(), 0, None);
            loop {
                let cause = match self.health.watch(name, self.transport.prepare()).await {
                    Ok(()) => return Ok(()),
                    Err(Failure::Passing(cause)) => cause,
                    Err(failure) => return Err(failure.at(name)),
                };
                failures += 1;
                let delay = self.retry.after(failures, self.live, &cause).map_err(|failure| failure.at(name))?;
                outage.get_or_insert_with(|| self.health.outage()).retry(name, &cause, delay).await;
            }
        };
        self.prepared.get_or_try_init(prepare).await.copied()
    }

    /// Sends records until each is delivered or refused, and gives those that were refused.
    async fn deliver(&self, records: Vec<Record>) -> Result<Vec<DeadLetter>> {
        self.prepare().await?;
        let (name, mut outage) = (self.transport.name(), None);
        let (mut plan, mut refused) = (Plan::new(records, self.retry, self.live), Vec::new());
        while let Some(request) = plan.next_request() {
            let answer = self.health.watch(name, self.transport.send(&request)).await;
            let trusted = self.trusted.fetch_or(answer.is_ok(), Relaxed);
            let step = plan.answered(request, answer, trusted).map_err(|failure| failure.at(name))?;
            self.delivered.add(step.delivered);
            self.superseded.add(step.superseded);
            refused.extend(step.refused.into_iter().map(|(record, refusal)| self.letter(&record.line, refusal)));
            if let Some((cause, delay)) = step.pause {
                outage.get_or_insert_with(|| self.health.outage()).retry(name, &cause, delay).await;
            }
        }
        Ok(refused)
    }

    fn letter(&self, line: &[u8], refusal: Refusal) -> DeadLetter {
        let body = line.strip_suffix(b"\n").unwrap_or(line);
        DeadLetter::refused(refusal.reason, refusal.detail, self.transport.name(), body)
    }

    fn check(&self) -> Result<()> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }
}

struct Writer<T> {
    courier: Arc<Courier<T>>,
    packer: Packer,
    /// Held by the request that is on its way, if order matters.
    turn: Option<Arc<tokio::sync::Mutex<()>>>,
    in_flight: VecDeque<Task<Vec<DeadLetter>>>,
}

impl<T: Transport> Writer<T> {
    /// Starts `request`. It waits for room in the background, so that sealing never blocks.
    fn dispatch(&mut self, request: Vec<Record>) -> tokio::sync::oneshot::Receiver<()> {
        let (courier, turn) = (self.courier.clone(), self.turn.clone());
        let (started, start) = tokio::sync::oneshot::channel();
        self.in_flight.push_back(Task::spawn(&self.courier.context, async move {
            let _turn = match &turn {
                Some(turn) => Some(turn.lock().await),
                None => None,
            };
            let _slot = courier.slots.acquire().await;
            courier.check()?;
            let _ = started.send(());
            courier.deliver(request).await.inspect_err(|failure| drop(courier.failure.set(failure.clone())))
        }));
        start
    }
}

impl<T: Transport> SinkWriter for Writer<T> {
    fn write(&mut self, batch: &Batch) -> Result<Vec<DeadLetter>> {
        let courier = self.courier.clone();
        let (mut lines, mut refused) = (Bytes::copy_from_slice(batch.lines()), Vec::new());
        for item in batch.items() {
            let line = lines.split_to(item.line.len());
            match courier.transport.head(&item) {
                Ok(head) => self.packer.push(Record { head, line }),
                Err(refusal) => refused.push(courier.letter(&line, refusal)),
            }
        }
        // A live job's batches come at the pace that it wants its output sent.
        let due = if courier.live { self.packer.take_all() } else { self.packer.take_full() };
        for request in due {
            let start = self.dispatch(request);
            courier.context.wait(async { Ok(start.await) })?.ok();
            courier.check()?;
        }
        let (finished, waiting) = self.in_flight.drain(..).partition(Task::is_finished);
        self.in_flight = waiting;
        refused.extend(settle(&courier.context, finished)?);
        Ok(refused)
    }

    fn seal(&mut self) -> Result<Seal> {
        for request in self.packer.take_all() {
            self.dispatch(request);
        }
        let (context, requests) = (self.courier.context.clone(), std::mem::take(&mut self.in_flight));
        Ok(Box::new(move || Ok(Flushed { staged: Vec::new(), refused: settle(&context, requests)? })))
    }
}

/// Waits for requests, and gives the records that were refused in them.
fn settle(context: &Context, requests: VecDeque<Task<Vec<DeadLetter>>>) -> Result<Vec<DeadLetter>> {
    let mut refused = Vec::new();
    for request in requests {
        refused.extend(request.wait(context)?);
    }
    Ok(refused)
}
