//! Batching, back-pressure and retry for every service that takes records by request.
//!
//! A service implements [`Transport`], which makes one request and says what the answer means.
//! [`sink`] does the rest. Requests go out in the background, a bounded number at a time; only the
//! records that failed are sent again; and a record that can never be taken becomes a dead letter.

pub(crate) mod aws;
mod batcher;
mod health;
mod plan;
mod refusals;
#[cfg(test)]
mod tests;
mod transport;

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use batcher::RequestBatcher;
use bytes::Bytes;
pub(crate) use health::SinkHealth;
use plan::{SendPlan, next_delay};
pub(crate) use refusals::Refusals;
use systole_core::{Batch, Context, Counter, DeadLetter, Error, Flushed, Result, RetryPolicy, Seal, Sink, SinkWriter};
use tokio::sync::{OnceCell, Semaphore, SemaphorePermit};
pub(crate) use transport::{RecordRefusal, RequestFailure, RequestLimits, SinkRecord, Transport, Verdict};

use super::SinkOptions;
use super::task::IoTask;

/// The most requests that one sink has in flight, however much memory there is.
const MAX_IN_FLIGHT: usize = 8;

/// A live job sends each batch by itself. That is 256 KB, or about this much if its last record is large.
const LIVE_REQUEST_BYTES: usize = 1 << 20;

/// The most requests of one sink that wait for a blocked destination without holding up others.
const MAX_BLOCKED: usize = 256;

/// A sink over `transport`, which holds about `memory` bytes of requests. Messages call it `endpoint`.
///
/// It fails here if the service denies the job. A bounded run also waits here for a service that
/// is down, while a live one starts without it.
pub(crate) fn sink<T: Transport>(
    context: &Context,
    transport: T,
    endpoint: &str,
    options: &SinkOptions,
    memory: usize,
) -> Result<Arc<dyn Sink>> {
    let counter = |name| context.metrics().counter(name, &options.name);
    // A request in flight is held twice: as records, and as the body that carries them.
    let request_bytes = transport.limits().bytes.clamp(1, if options.live { LIVE_REQUEST_BYTES } else { usize::MAX });
    let in_flight = (memory / 2 / request_bytes).clamp(1, MAX_IN_FLIGHT);
    let sender = Arc::new(RequestSender {
        context: context.clone(),
        endpoint: endpoint.to_owned(),
        retry: options.retry,
        live: options.live,
        any_order: options.any_order,
        slots: Semaphore::new(in_flight),
        blocked: Semaphore::new(MAX_BLOCKED),
        bytes_per_blocked: (memory / 2 / MAX_BLOCKED).max(1),
        refusals: Refusals::new(context, endpoint, options, transport.index_prefix()),
        health: SinkHealth::new(context, &options.name),
        delivered: counter("delivered"),
        superseded: counter("version_conflicts"),
        prepared: OnceCell::new(),
        has_served: AtomicBool::new(false),
        failure: OnceLock::new(),
        transport,
    });
    if options.live {
        match context.wait(async { Ok(sender.transport.prepare().await) })? {
            Ok(()) => drop(sender.prepared.set(())),
            Err(denied @ RequestFailure::Denied(_)) => return Err(denied.at(endpoint)),
            Err(_) => {}
        }
    } else {
        context.wait(sender.prepare())?;
    }
    let preparing = sender.clone();
    let _preparing = IoTask::spawn(context, async move { preparing.prepare().await });
    Ok(Arc::new(DeliverySink { sender, _preparing }))
}

struct DeliverySink<T> {
    sender: Arc<RequestSender<T>>,
    /// Keeps `sink_down` true while a live job has nothing to send yet.
    _preparing: IoTask<Result<()>>,
}

impl<T: Transport> Sink for DeliverySink<T> {
    fn writer(&self, _task: usize) -> Result<Box<dyn SinkWriter>> {
        let mut limits = self.sender.transport.limits();
        limits.ordered &= !self.sender.any_order;
        Ok(Box::new(DeliveryWriter {
            sender: self.sender.clone(),
            batcher: RequestBatcher::new(limits),
            order_lock: limits.ordered.then(Arc::default),
            in_flight: VecDeque::new(),
        }))
    }

    fn verify(&self) -> Result<()> {
        self.sender.refusals.verify()
    }
}

/// What the writers of one sink share.
struct RequestSender<T> {
    context: Context,
    endpoint: String,
    transport: T,
    retry: RetryPolicy,
    live: bool,
    any_order: bool,
    slots: Semaphore,
    /// Room for the requests whose records are all [`Verdict::Blocked`]. A large one takes several permits.
    blocked: Semaphore,
    bytes_per_blocked: usize,
    refusals: Refusals,
    health: SinkHealth,
    delivered: Counter,
    superseded: Counter,
    prepared: OnceCell<()>,
    /// Whether the service has answered a request with verdicts.
    has_served: AtomicBool,
    /// The first request that was given up, which ends every writer.
    failure: OnceLock<Error>,
}

impl<T: Transport> RequestSender<T> {
    async fn prepare(&self) -> Result<()> {
        let prepare = || async {
            let name = &self.endpoint;
            let mut failures = 0;
            let mut outage = None;
            loop {
                let cause = match self.health.watch(name, self.transport.prepare()).await {
                    Ok(()) => return Ok(()),
                    Err(RequestFailure::Transient(cause)) => cause,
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
    async fn deliver(&self, records: Vec<SinkRecord>, slot: Option<SemaphorePermit<'_>>) -> Result<Vec<DeadLetter>> {
        self.prepare().await?;
        let mut slot = slot;
        let mut _room = None;
        let name = &self.endpoint;
        let mut outage = None;
        let mut plan = SendPlan::new(records, self.retry, self.live);
        let mut refused = Vec::new();
        while let Some(request) = plan.next_request() {
            let answer = self.health.watch(name, self.transport.send(&request)).await;
            let has_served = self.has_served.fetch_or(answer.is_ok(), Relaxed);
            let step = plan.answered(request, answer, has_served).map_err(|failure| failure.at(name))?;
            self.delivered.add(step.delivered);
            self.superseded.add(step.superseded);
            let any_refused = !step.refused.is_empty();
            refused.extend(
                step.refused.into_iter().map(|(record, cause)| self.refusals.count_refused(&record.item(), cause)),
            );
            if any_refused && !self.live {
                self.refusals.check_progress()?;
            }
            // Blocked records give up their slot. Otherwise they could hold back all requests to other
            // destinations, and only those can show that the rest of the service works.
            if slot.is_some()
                && let Some(bytes) = step.blocked_bytes
            {
                let permits = bytes.div_ceil(self.bytes_per_blocked).clamp(1, MAX_BLOCKED);
                if let Ok(room) = self.blocked.try_acquire_many(permits as u32) {
                    slot = None;
                    _room = Some(room);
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

struct DeliveryWriter<T> {
    sender: Arc<RequestSender<T>>,
    batcher: RequestBatcher,
    /// Held by the request that is in flight, if order matters.
    order_lock: Option<Arc<tokio::sync::Mutex<()>>>,
    in_flight: VecDeque<IoTask<Result<Vec<DeadLetter>>>>,
}

impl<T: Transport> DeliveryWriter<T> {
    /// Starts `request`. It waits for room in the background, so that sealing never blocks.
    fn dispatch(&mut self, request: Vec<SinkRecord>) -> tokio::sync::oneshot::Receiver<()> {
        let sender = self.sender.clone();
        let order_lock = self.order_lock.clone();
        let (started, start) = tokio::sync::oneshot::channel();
        self.in_flight.push_back(IoTask::spawn(&self.sender.context, async move {
            let _order_guard = match &order_lock {
                Some(order_lock) => Some(order_lock.lock().await),
                None => None,
            };
            let slot = sender.slots.acquire().await.ok();
            sender.check()?;
            let _ = started.send(());
            sender.deliver(request, slot).await.inspect_err(|failure| drop(sender.failure.set(failure.clone())))
        }));
        start
    }
}

impl<T: Transport> SinkWriter for DeliveryWriter<T> {
    fn write(&mut self, batch: &Batch) -> Result<Vec<DeadLetter>> {
        let sender = self.sender.clone();
        let mut lines = Bytes::copy_from_slice(batch.lines());
        let mut refused = Vec::new();
        for item in batch.items() {
            let line = lines.split_to(item.line.len());
            match sender.transport.head(&item) {
                Ok(head) => self.batcher.push(SinkRecord::new(head, line, &item)),
                Err(refusal) => refused.push(sender.refusals.count_refused(&item, refusal)),
            }
        }
        // A live job writes a batch when it wants the output sent, so requests that are not full go too.
        let due = if sender.live { self.batcher.take_all() } else { self.batcher.take_full() };
        for request in due {
            let start = self.dispatch(request);
            sender.context.wait(async { Ok(start.await) })?.ok();
            sender.check()?;
        }
        let (finished, waiting) = self.in_flight.drain(..).partition(IoTask::is_finished);
        self.in_flight = waiting;
        refused.extend(wait_for_all(&sender.context, finished)?);
        Ok(refused)
    }

    fn seal(&mut self) -> Result<Seal> {
        for request in self.batcher.take_all() {
            self.dispatch(request);
        }
        let context = self.sender.context.clone();
        let requests = std::mem::take(&mut self.in_flight);
        Ok(Box::new(move || Ok(Flushed { staged: Vec::new(), refused: wait_for_all(&context, requests)? })))
    }
}

/// Waits for requests, and gives the records that were refused in them.
fn wait_for_all(context: &Context, requests: VecDeque<IoTask<Result<Vec<DeadLetter>>>>) -> Result<Vec<DeadLetter>> {
    let mut refused = Vec::new();
    for request in requests {
        refused.extend(request.wait(context)?);
    }
    Ok(refused)
}
