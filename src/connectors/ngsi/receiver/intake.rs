//! Group commit: the requests that arrive during one sync share the next.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, oneshot};

use super::journal::{Block, Journal, Writer};
use crate::engine::{Context, Error, Gauge, Result};

/// How often an idle receiver looks whether its journal has room again.
const HEALTH_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Default)]
struct Group {
    block: Block,
    /// A request keeps its slot until it is written, even if its client has gone. That bounds memory.
    waiting: Vec<(oneshot::Sender<Result<()>>, OwnedSemaphorePermit)>,
}

#[derive(Default)]
struct State {
    next: Group,
    /// The first stamp in `next`, and that in the group that is being written.
    gathering_since: Option<i64>,
    writing_since: Option<i64>,
    /// The wall clock, except that it never goes back.
    clock: i64,
}

pub(super) struct Intake {
    context: Context,
    pub(super) journal: Arc<Journal>,
    state: Mutex<State>,
    arrival: Notify,
}

impl Intake {
    pub(super) fn new(context: &Context, journal: Arc<Journal>) -> Self {
        Self { context: context.clone(), journal, state: Mutex::default(), arrival: Notify::new() }
    }

    /// Stamps a request and queues it. The answer comes once it is durable, or never will be.
    pub(super) fn store(
        &self,
        headers: &HeaderMap,
        body: &[u8],
        slot: OwnedSemaphorePermit,
    ) -> oneshot::Receiver<Result<()>> {
        let ((sender, outcome), now) = (oneshot::channel(), self.context.now());
        let state = &mut *self.state.lock();
        state.clock = state.clock.max(now);
        state.next.block.push(state.clock, headers, body);
        state.next.waiting.push((sender, slot));
        if state.gathering_since.is_none() {
            state.gathering_since = Some(state.clock);
            self.arrival.notify_one();
        }
        outcome
    }

    /// A time by which all that has arrived is in the journal. No later stamp is before it.
    pub(super) fn settled(&self) -> i64 {
        let (now, mut state) = (self.context.now(), self.state.lock());
        state.clock = state.clock.max(now);
        state.writing_since.or(state.gathering_since).map_or(state.clock, |oldest| oldest - 1)
    }

    /// Writes groups until it is dropped. `down` is 1 while requests cannot be stored.
    pub(super) async fn commit(&self, mut writer: Writer, down: Gauge) -> Result<()> {
        let mut group = Group::default();
        loop {
            let _ = tokio::time::timeout(HEALTH_INTERVAL, self.arrival.notified()).await;
            self.gather().await;
            let mut outcome = Ok(());
            if self.take(&mut group) {
                let write = move || (writer.append(&mut group.block), writer, group);
                let written = tokio::task::spawn_blocking(write).await;
                (outcome, writer, group) = written.map_err(|cause| Error::caused("the journal has stopped", &cause))?;
                self.state.lock().writing_since = None;
                group.block.clear();
                group.waiting.drain(..).for_each(|(sender, _slot)| drop(sender.send(outcome.clone())));
            }
            down.set(i64::from(outcome.is_err() || self.journal.is_full()));
        }
    }

    /// Lets the server go on for as long as each look at its sockets brings another request, since a
    /// sync costs as much processor time as ten of those. The cap on requests in progress ends it.
    async fn gather(&self) {
        let mut gathered = 0;
        loop {
            tokio::task::yield_now().await;
            let before = std::mem::replace(&mut gathered, self.state.lock().next.waiting.len());
            if gathered == before {
                return;
            }
        }
    }

    /// Gives an empty group for the one that has gathered, and says whether that has anything.
    fn take(&self, group: &mut Group) -> bool {
        let state = &mut *self.state.lock();
        std::mem::swap(&mut state.next, group);
        state.writing_since = state.gathering_since.take();
        state.writing_since.is_some()
    }
}
