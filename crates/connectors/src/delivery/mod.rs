//! Batching, back-pressure and retry for every service that takes records by request.
//!
//! A service implements [`Transport`], which makes one request and says what the answer means.
//! [`sink`] does the rest. Requests go out in the background, a bounded number at a time; only the
//! records that failed are sent again; and a record that can never be taken becomes a dead letter.

mod health;
mod pack;
mod plan;
mod refusals;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::future::Future;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
pub(crate) use health::Health;
use pack::Packer;
use plan::{Plan, next_delay};
pub(crate) use refusals::Refusals;
use systole_core::{
    Batch, Context, Counter, DeadLetter, Error, Flushed, Item, Result, RetryPolicy, Seal, Sink, SinkWriter,
};
use tokio::sync::{OnceCell, Semaphore, SemaphorePermit};

use super::SinkOptions;
use super::task::Task;

/// The most requests that one sink has on their way, however much memory there is.
const MOST_IN_FLIGHT: usize = 8;

/// The most requests of one sink that wait for a blocked destination without holding up others.
const MOST_BLOCKED: usize = 256;

/// One service's protocol. It never retries.
pub(crate) trait Transport: Send + Sync + 'static {
    /// The endpoint as the user wrote it.
    fn name(&self) -> &str;

    /// The start of the index names, if the service has indices.
    fn index_prefix(&self) -> Option<&str> {
        None
    }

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
    pub records: usize,
    /// Of heads and lines together. A record that is larger goes alone.
    pub bytes: usize,
    /// Whether records with one head must arrive in order. Then a request holds at most one of
    /// them, and a writer has one request on its way at a time.
    pub ordered: bool,
}

/// A record on its way.
#[derive(Clone, Debug, Default)]
pub(crate) struct Record {
    /// From [`Transport::head`]: a bulk action, say, or a partition key.
    pub head: String,
    /// The record, with its closing line feed.
    pub line: Bytes,
    /// The rest is as in its [`Item`], for a dead letter.
    pub id: String,
    pub(crate) key_len: usize,
    pub time: i64,
    pub version: u64,
}

impl Record {
    fn new(head: String, line: Bytes, item: &Item<'_>) -> Self {
        Self { head, line, id: item.id.to_owned(), key_len: item.key.len(), time: item.time, version: item.version }
    }

    fn item(&self) -> Item<'_> {
        Item::new(&self.line, &self.id, self.key_len, self.time, self.version)
    }
}

/// Why a record will never be taken, as its dead letter says it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Refusal {
    pub reason: &'static str,
    pub detail: String,
}

impl Refusal {
    pub(crate) fn too_large(detail: String) -> Self {
        Self { reason: "too_large_for_sink", detail }
    }

    /// The cause, for the log. A service's words about one record may quote it, and so are left out.
    pub(crate) fn summary(&self) -> String {
        let parts = match self.reason {
            // The status and the name of the error.
            "refused_by_sink" => 2,
            "refused_by_index" | "too_large_for_sink" | "id_too_long" => usize::MAX,
            _ => 1,
        };
        self.detail.split(": ").take(parts).collect::<Vec<_>>().join(": ")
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
    /// Its own destination, such as one index, does not take it now. Other records may pass it meanwhile.
    Blocked(String),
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
    /// The run cannot do its job, and trying again would not help.
    Fatal(String),
}

impl Failure {
    /// The failure of a run that does not try again.
    pub(crate) fn at(&self, endpoint: &str) -> Error {
        Error::failed(format!("cannot write to {endpoint}: {}", self.cause()))
    }

    pub(crate) fn cause(&self) -> &str {
        match self {
            Self::Passing(cause) | Self::Denied(cause) | Self::Fatal(cause) => cause,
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
        blocked: Semaphore::new(MOST_BLOCKED),
        bytes_per_blocked: (memory / 2 / MOST_BLOCKED).max(1),
        refusals: Refusals::new(context, transport.name(), options, transport.index_prefix()),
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

    fn verify(&self) -> Result<()> {
        self.courier.refusals.verify()
    }
}

/// What the writers of one sink share.
struct Courier<T> {
    context: Context,
    transport: T,
    retry: RetryPolicy,
    live: bool,
    any_order: bool,
    slots: Arc<Semaphore>,
    /// Room for the requests whose records are all [`Verdict::Blocked`]. A large one takes several permits.
    blocked: Semaphore,
    bytes_per_blocked: usize,
    refusals: Refusals,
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
                let delay = next_delay(self.retry, failures, self.live, &cause).map_err(|failure| failure.at(name))?;
                outage.get_or_insert_with(|| self.health.outage()).retry(name, &cause, delay).await;
            }
        };
        self.prepared.get_or_try_init(prepare).await.copied()
    }

    /// Sends records until each is delivered or refused, and gives those that were refused.
    async fn deliver(&self, records: Vec<Record>, slot: Option<SemaphorePermit<'_>>) -> Result<Vec<DeadLetter>> {
        self.prepare().await?;
        let (mut slot, mut _room) = (slot, None);
        let (name, mut outage) = (self.transport.name(), None);
        let (mut plan, mut refused) = (Plan::new(records, self.retry, self.live), Vec::new());
        while let Some(request) = plan.next_request() {
            let answer = self.health.watch(name, self.transport.send(&request)).await;
            let trusted = self.trusted.fetch_or(answer.is_ok(), Relaxed);
            let step = plan.answered(request, answer, trusted).map_err(|failure| failure.at(name))?;
            self.delivered.add(step.delivered);
            self.superseded.add(step.superseded);
            let any_refused = !step.refused.is_empty();
            refused.extend(step.refused.into_iter().map(|(record, cause)| self.refusals.keep(&record.item(), cause)));
            if any_refused && !self.live {
                self.refusals.check_progress()?;
            }
            // Blocked records give up their slot, or they would keep out the records that show the rest to be well.
            if let Some(bytes) = step.blocked_bytes.filter(|_| slot.is_some()) {
                let permits = bytes.div_ceil(self.bytes_per_blocked).clamp(1, MOST_BLOCKED);
                if let Ok(room) = self.blocked.try_acquire_many(permits as u32) {
                    (slot, _room) = (None, Some(room));
                }
            }
            if let Some((cause, delay)) = step.pause {
                outage.get_or_insert_with(|| self.health.outage()).retry(name, &cause, delay).await;
            }
        }
        Ok(refused)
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
            let slot = courier.slots.acquire().await.ok();
            courier.check()?;
            let _ = started.send(());
            courier.deliver(request, slot).await.inspect_err(|failure| drop(courier.failure.set(failure.clone())))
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
                Ok(head) => self.packer.push(Record::new(head, line, &item)),
                Err(refusal) => refused.push(courier.refusals.keep(&item, refusal)),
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
