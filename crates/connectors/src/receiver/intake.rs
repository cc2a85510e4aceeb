//! Group commit: the requests that arrive during one write share the next.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use systole_core::{Context, Error, Gauge, Result, ResultExt};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::{sleep, timeout};

use super::journal::{Journal, JournalBlock};
use super::{Destination, ServerOptions};

/// How often an idle receiver looks whether it can store requests again.
const HEALTH_INTERVAL: Duration = Duration::from_millis(500);

/// How long a failed write marks the receiver as down, unless a later one succeeds. The mark must expire by itself,
/// since a load balancer sends no requests to a receiver that is down.
const DOWN_AFTER_FAILURE: Duration = Duration::from_secs(5);

/// A write that has taken this long counts as an outage.
const OVERDUE: Duration = Duration::from_secs(10);

/// A group of this many requests is written without waiting for more.
const ENOUGH_GATHERED: usize = 256;

pub(crate) enum NotStored {
    JournalFull,
    Stopping,
    Failed(Error),
}

/// A request keeps its slot until it is answered, even if its client has gone. That bounds memory.
type Waiter = (oneshot::Sender<Result<()>>, OwnedSemaphorePermit);

#[derive(Default)]
struct IntakeState {
    /// The group that is gathering.
    block: JournalBlock,
    waiters: Vec<Waiter>,
    /// The first stamp in that group, and that in the group that is being written.
    gathering_since: Option<i64>,
    writing_since: Option<i64>,
    /// The wall clock, except that it never goes back.
    clock: i64,
    /// Whether requests are refused until an overdue write has ended.
    is_shedding: bool,
}

pub(crate) struct Intake {
    context: Context,
    journal: Option<Arc<Journal>>,
    options: ServerOptions,
    slots: Arc<Semaphore>,
    state: Mutex<IntakeState>,
    arrival: Notify,
}

impl Intake {
    /// It refuses requests while `journal` is full. Any other destination is never full.
    pub(crate) fn new(context: &Context, options: &ServerOptions, journal: Option<Arc<Journal>>) -> Self {
        Self {
            context: context.clone(),
            journal,
            options: options.clone(),
            slots: Arc::new(Semaphore::new(options.max_requests)),
            state: Mutex::default(),
            arrival: Notify::new(),
        }
    }

    /// Stamps a request and stores it as an [`super::JournalEntry`]. It returns once that is durable, or has failed.
    pub(crate) async fn store<'a>(
        &self,
        fields: impl IntoIterator<Item = (u64, &'a [u8])>,
        body: Bytes,
    ) -> Result<(), NotStored> {
        let slot = self.slots.clone().acquire_owned().await.map_err(|_| NotStored::Stopping)?;
        if self.is_full() {
            return Err(NotStored::JournalFull);
        }
        let (sender, outcome) = oneshot::channel();
        self.enqueue(fields, body, (sender, slot)).map_err(NotStored::Failed)?;
        outcome.await.map_err(|_| NotStored::Stopping)?.map_err(NotStored::Failed)
    }

    fn enqueue<'a>(
        &self,
        fields: impl IntoIterator<Item = (u64, &'a [u8])>,
        body: Bytes,
        waiter: Waiter,
    ) -> Result<()> {
        let now = self.context.now();
        let state = &mut *self.state.lock();
        if state.is_shedding {
            return Err(overdue());
        }
        state.clock = state.clock.max(now);
        state.block.push(state.clock, fields, &body);
        state.waiters.push(waiter);
        if state.gathering_since.is_none() {
            state.gathering_since = Some(state.clock);
            self.arrival.notify_one();
        }
        Ok(())
    }

    /// A time by which all that has arrived is stored. No later stamp is before it.
    pub(super) fn settled(&self) -> i64 {
        let now = self.context.now();
        let mut state = self.state.lock();
        state.clock = state.clock.max(now);
        state.writing_since.or(state.gathering_since).map_or(state.clock, |oldest| oldest - 1)
    }

    /// Waits for the requests that are being stored, and refuses all others.
    pub(super) async fn close(&self) {
        let _all = self.slots.acquire_many(self.options.max_requests as u32).await;
        self.slots.close();
    }

    /// Writes groups until it is dropped. `down` is 1 while requests cannot be stored.
    pub(super) async fn commit(&self, mut destination: impl Destination, down: Gauge) -> Result<()> {
        let mut block = JournalBlock::default();
        let mut waiters = Vec::new();
        let mut failed_at: Option<Instant> = None;
        loop {
            let has_failed = failed_at.is_some_and(|time| time.elapsed() < DOWN_AFTER_FAILURE);
            down.set(i64::from(has_failed || self.is_full()));
            let _ = timeout(HEALTH_INTERVAL, self.arrival.notified()).await;
            self.gather().await;
            if !self.take_group(&mut block, &mut waiters) {
                continue;
            }
            let mut write = tokio::task::spawn_blocking(move || (destination.append(&mut block), destination, block));
            let written = match timeout(OVERDUE, &mut write).await {
                Ok(written) => written,
                Err(_) => {
                    down.set(1);
                    self.shed(&mut waiters);
                    write.await
                }
            };
            let outcome;
            (outcome, destination, block) = written.context("the receiver has stopped")?;
            self.end_write();
            block.clear();
            notify_waiters(&mut waiters, &outcome);
            failed_at = outcome.is_err().then(Instant::now);
            let pause = destination.pause();
            if !pause.is_zero() {
                sleep(pause).await;
            }
        }
    }

    fn is_full(&self) -> bool {
        self.journal.as_ref().is_some_and(|journal| journal.is_full())
    }

    /// Yields to the server for as long as each turn brings another request, since a sync costs as much processor
    /// time as ten requests.
    async fn gather(&self) {
        let mut gathered = 0;
        loop {
            tokio::task::yield_now().await;
            let before = std::mem::replace(&mut gathered, self.state.lock().waiters.len());
            if gathered == before || gathered >= ENOUGH_GATHERED {
                return;
            }
        }
    }

    /// Swaps an empty group for the one that has gathered, and says whether that has anything.
    fn take_group(&self, block: &mut JournalBlock, waiters: &mut Vec<Waiter>) -> bool {
        let state = &mut *self.state.lock();
        std::mem::swap(&mut state.block, block);
        std::mem::swap(&mut state.waiters, waiters);
        state.writing_since = state.gathering_since.take();
        state.writing_since.is_some()
    }

    /// Tells clients that can try again to do so. What they have sent is still written, if it ever can be.
    fn shed(&self, writing: &mut Vec<Waiter>) {
        if self.options.clients_retry {
            let mut state = self.state.lock();
            state.is_shedding = true;
            writing.append(&mut state.waiters);
            notify_waiters(writing, &Err(overdue()));
        }
    }

    fn end_write(&self) {
        let mut state = self.state.lock();
        state.writing_since = None;
        state.is_shedding = false;
    }
}

fn notify_waiters(waiters: &mut Vec<Waiter>, outcome: &Result<()>) {
    for (sender, _slot) in waiters.drain(..) {
        let _ = sender.send(outcome.clone());
    }
}

fn overdue() -> Error {
    Error::failed(format!("a write has not ended within {} s", OVERDUE.as_secs()))
}
