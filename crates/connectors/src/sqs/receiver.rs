//! The background work of a source: it receives messages, and keeps them hidden.

use std::sync::Arc;
use std::time::{Duration, Instant};

use aws_sdk_sqs::types::MessageSystemAttributeName::SentTimestamp;
use futures_util::future::join_all;
use parking_lot::Mutex;
use systole_core::{Context, Result};
use tokio::sync::mpsc::Sender;
use tokio::time::sleep;

use super::in_flight::{InFlightMessages, MessageReceipt};
use super::queue::{BATCH, CALLS, SqsQueue};
use crate::streams::SourceOutage;

/// The wait right after messages came, so that the end of a backlog is soon confirmed. It doubles while none come.
const SHORT_POLL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub(super) struct ReceiveLimits {
    pub(super) long_poll: Duration,
    /// How long a message is hidden at a time, and so how late it comes back after a crash.
    pub(super) hide: Duration,
    /// The service gives nothing more once about 120,000 messages are in flight.
    pub(super) in_flight: usize,
}

impl Default for ReceiveLimits {
    fn default() -> Self {
        Self { long_poll: Duration::from_secs(20), hide: Duration::from_secs(60), in_flight: 100_000 }
    }
}

pub(super) struct SqsMessage {
    pub(super) id: String,
    pub(super) sent: i64,
    pub(super) body: String,
}

pub(super) enum QueueEvent {
    Messages(Vec<SqsMessage>),
    /// Everything sent by then is in an earlier event.
    Empty {
        as_of: i64,
    },
}

pub(super) struct QueueReceiver {
    pub(super) context: Context,
    pub(super) queue: SqsQueue,
    pub(super) limits: ReceiveLimits,
    pub(super) tracker: Arc<Mutex<InFlightMessages>>,
    pub(super) events: Sender<QueueEvent>,
}

impl QueueReceiver {
    pub(super) async fn run(self) {
        tokio::join!(self.receive(), self.keep_hidden());
    }

    /// Works in rounds, so that a round with no message proves that no answer is still under way.
    async fn receive(&self) {
        let name = self.queue.to_string();
        let mut outage = SourceOutage::new(&self.context, &name);
        let mut full = SourceOutage::new(&self.context, &name);
        let mut calls = 1;
        let mut wait = SHORT_POLL;
        // An earlier run's last poll, or a call whose answer was lost, may hide messages until then.
        let mut maybe_hidden_until = Instant::now() + self.limits.long_poll + self.limits.hide;
        self.await_hidden_messages().await;
        loop {
            let in_flight = self.tracker.lock().in_flight();
            let room = self.limits.in_flight.saturating_sub(in_flight) / BATCH;
            if room == 0 {
                let cause = format!("{name}: {in_flight} messages wait for a checkpoint; lower checkpointInterval");
                sleep(full.failed(cause).min(SHORT_POLL)).await;
                continue;
            }
            full.recovered();
            calls = room.min(calls);
            let asked = self.context.now();
            let began = Instant::now();
            let round = join_all((0..calls).map(|_| self.receive_once(wait))).await;
            let outcome = match round.into_iter().sum::<Result<usize>>() {
                Ok(0) => {
                    // A poll that ran its full time would have given what was sent meanwhile.
                    let waited = if began.elapsed() >= wait { wait - SHORT_POLL } else { Duration::ZERO };
                    let confirmed = self.confirm(asked + waited.as_millis() as i64, began < maybe_hidden_until).await;
                    calls = 1;
                    wait = if matches!(confirmed, Ok(true)) { self.limits.long_poll.min(2 * wait) } else { SHORT_POLL };
                    confirmed.map(drop)
                }
                Ok(received) => {
                    calls = if 2 * received > calls * BATCH { CALLS.min(2 * calls) } else { calls.div_ceil(2) };
                    wait = SHORT_POLL;
                    Ok(())
                }
                Err(error) => {
                    calls = 1;
                    maybe_hidden_until = Instant::now() + wait + self.limits.hide;
                    Err(error)
                }
            };
            match outcome {
                Ok(()) => outage.recovered(),
                Err(error) => sleep(outage.failed(error)).await,
            }
        }
    }

    /// Waits for the messages that a run which died has left hidden. Reading a backlog past them would make them late.
    async fn await_hidden_messages(&self) {
        let deadline = Instant::now() + self.limits.hide;
        let mut has_logged = false;
        while Instant::now() < deadline {
            match self.queue.attributes().await.map(|attributes| attributes.hidden) {
                Ok(0) => return,
                Ok(hidden) if !std::mem::replace(&mut has_logged, true) => {
                    let seconds = self.limits.hide.as_secs();
                    tracing::info!("{}: waiting up to {seconds} s for {hidden} hidden messages to return", self.queue);
                }
                _ => {}
            }
            sleep(SHORT_POLL / 2).await;
        }
    }

    async fn receive_once(&self, wait: Duration) -> Result<usize> {
        let received = self.queue.receive(wait, self.limits.hide).await?;
        let count = received.len();
        let now = self.context.now();
        let hidden_at = Instant::now();
        let mut new = Vec::new();
        for message in received {
            let sent = message.attributes().and_then(|all| all.get(&SentTimestamp)?.parse().ok()).unwrap_or(now);
            let id = message.message_id.unwrap_or_default();
            let receipt = MessageReceipt { id: id.clone(), handle: message.receipt_handle.unwrap_or_default() };
            if self.tracker.lock().received(receipt, sent, now, hidden_at) {
                new.push(SqsMessage { id, sent, body: message.body.unwrap_or_default() });
            }
        }
        if !new.is_empty() {
            let _ = self.events.send(QueueEvent::Messages(new)).await;
        }
        Ok(count)
    }

    /// An empty answer is not enough: others may have hidden messages, some may be delayed, and a FIFO queue
    /// withholds a busy group's.
    async fn confirm(&self, as_of: i64, may_be_hidden: bool) -> Result<bool> {
        let attributes = self.queue.attributes().await?;
        let empty = attributes.visible == 0 && !(may_be_hidden && attributes.hidden > self.tracker.lock().in_flight());
        if empty {
            let as_of = attributes.received_until(as_of.min(self.context.now()));
            let _ = self.events.send(QueueEvent::Empty { as_of }).await;
        }
        Ok(empty && attributes.delayed == 0)
    }

    /// A message that shows again all the same is known by its id, so a failure here costs nothing.
    async fn keep_hidden(&self) {
        let name = self.queue.to_string();
        let hide = self.limits.hide;
        let metrics = self.context.metrics();
        let lag = metrics.gauge("source_lag_records", &name);
        let in_flight = metrics.gauge("source_in_flight", &name);
        loop {
            sleep(hide / 12).await;
            let now = Instant::now();
            let due = now.checked_sub(hide * 2 / 3).map(|time| self.tracker.lock().hidden_before(time));
            let done = |id: &str| self.tracker.lock().hidden_again(id, now);
            if let Err(error) = self.queue.extend(&due.unwrap_or_default(), hide, done).await {
                tracing::warn!("{error}");
            }
            in_flight.set(self.tracker.lock().in_flight() as i64);
            if let Ok(attributes) = self.queue.attributes().await {
                lag.set((attributes.visible + attributes.delayed) as i64);
            }
        }
    }
}
