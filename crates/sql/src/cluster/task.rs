//! Runs one of a job's tasks on a thread of an executor, between two streams of messages.

use std::sync::Arc;
use std::time::Instant;

use ballista_core::error::BallistaError;
use datafusion::arrow::array::RecordBatch;
use datafusion::error::DataFusionError;
use datafusion::physical_plan::SendableRecordBatchStream;
use futures_util::StreamExt;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use systole_config::Properties;
use systole_config::remote::RemoteSettings;
use systole_core::thread::guarded;
use systole_core::{Context, Error, Result};
use systole_runtime::exchange::{MessageSender, RemoteTask, TaskInput, TaskMessage, decode};
use tokio::sync::mpsc::{self, Receiver, Sender};
use tokio_util::sync::CancellationToken;

use super::executor::Host;
use super::node::{batch_of, messages_of, routes};
use crate::failure;

/// The channel of the message that tells a bucket its number, even if nothing else is sent to it.
const ROLL_CALL: u32 = u32::MAX;

/// The channel of a share.
pub(super) const SHARE: u32 = u32::MAX - 1;

/// Begins a failure in the text that Ballista makes of it.
const FAILURE: &str = "systole-failure:";

type Rows = Result<RecordBatch, DataFusionError>;

/// What the tasks of a round have in common.
#[derive(Serialize, Deserialize)]
pub(super) struct Spec {
    pub(super) order: RemoteSettings,
    pub(super) step: Box<RawValue>,
    pub(super) shares: usize,
    pub(super) buckets: usize,
}

/// A place for one task on an executor.
#[derive(Clone)]
pub(super) struct Slot {
    pub(super) host: Arc<Host>,
    /// Is cancelled once nobody waits for the task.
    pub(super) abandoned: CancellationToken,
}

impl Slot {
    /// Starts the task that `input` asks for, and gives what it sends.
    pub(super) fn start(self, spec: Arc<[u8]>, input: SendableRecordBatchStream) -> std::io::Result<Receiver<Rows>> {
        let (rows_sender, output) = mpsc::channel(4);
        let context = Context::new(self.host.context.runtime().clone(), self.host.context.clock());
        let (abandoned, token) = (self.abandoned.clone(), context.cancellation().clone());
        context.runtime().spawn(async move {
            abandoned.cancelled().await;
            token.cancel();
        });
        let run = move || {
            let mut inbox = Inbox { context: &context, input, held: Vec::new().into_iter(), lost: None };
            let Err(error) = guarded(|| self.run(&context, &spec, &mut inbox, &rows_sender)) else { return };
            let error = match inbox.lost {
                // From this Ballista learns which executor's output must be made again.
                Some(lost) => lost,
                None if context.check().is_err() => DataFusionError::External(Box::new(BallistaError::Cancelled)),
                None => self.host.reported(&error),
            };
            let _ = rows_sender.blocking_send(Err(error));
        };
        std::thread::Builder::new().spawn(run).map(|_| output)
    }

    fn run(&self, context: &Context, spec: &[u8], inbox: &mut Inbox<'_>, rows_sender: &Sender<Rows>) -> Result<()> {
        let (Spec { order, step, shares, buckets }, started) = (decode(spec)?, Instant::now());
        let host = &self.host;
        let layers = order.layers(&host.jobs.environment, host.slot_megabytes, &host.folder)?;
        let deliver = courier(rows_sender.clone(), buckets)?;
        // What earlier tasks send home passes through a bucket.
        let mut own = inbox.filter_map(|message| match message {
            Ok(message) if message.to.is_none() && message.channel != SHARE => deliver(message).err().map(Err),
            other => Some(other),
        });
        let first = own.next().unwrap_or_else(|| Err(astray()))?;
        let number = first.to.map_or(first.from as usize, |bucket| shares + bucket as usize);
        let (sender, step) = (MessageSender::new(number as u32, deliver.clone()), step.get().as_bytes());
        for bucket in (0..buckets).filter(|_| number == 0) {
            sender.on_channel(ROLL_CALL).send(Some(bucket), Vec::new())?;
        }
        let (work, properties) = (host.jobs.work, Properties::new(&layers, &|_| None));
        if let Some(bucket) = first.to {
            let mut messages = [Ok(first)].into_iter().chain(&mut own).filter_map(|message| match message {
                Ok(message) if message.to != Some(bucket) => Some(Err(astray())),
                Ok(message) if message.channel == ROLL_CALL => None,
                other => Some(other),
            });
            let input = TaskInput::Bucket(bucket as usize, &mut messages);
            work(context, &order.command, &properties, RemoteTask { step, input, sender: sender.clone() })?;
        } else {
            let input = TaskInput::Share(first.bytes);
            work(context, &order.command, &properties, RemoteTask { step, input, sender: sender.clone() })?;
        }
        if let Some(unread) = own.next() {
            return Err(unread.err().unwrap_or_else(astray));
        }
        let (command, tasks, seconds) = (&order.command, shares + buckets, started.elapsed().as_secs_f64());
        tracing::info!("{command}: task {} of {tasks} took {seconds:.2} s", number + 1);
        sender.send_counters(context)
    }
}

fn astray() -> Error {
    Error::failed("the shuffle has mixed up its buckets; are all executors of one build?")
}

/// Sends messages as rows. Those for home take the route of one of the buckets.
fn courier(
    rows_sender: Sender<Rows>,
    buckets: usize,
) -> Result<impl Fn(TaskMessage) -> Result<()> + Clone + Send + Sync> {
    let cannot = |cause| failure("cannot send a message", cause);
    let routes = routes(buckets.max(1)).map_err(cannot)?;
    Ok(move |message: TaskMessage| {
        let route = routes[message.to.unwrap_or(message.from) as usize % routes.len()];
        rows_sender.blocking_send(Ok(batch_of(route, message).map_err(cannot)?)).map_err(|_| Error::cancelled())
    })
}

struct Inbox<'a> {
    context: &'a Context,
    input: SendableRecordBatchStream,
    held: std::vec::IntoIter<TaskMessage>,
    /// Why the input has failed.
    lost: Option<DataFusionError>,
}

impl Iterator for Inbox<'_> {
    type Item = Result<TaskMessage>;

    fn next(&mut self) -> Option<Result<TaskMessage>> {
        while self.held.len() == 0 {
            let batch = match self.context.wait(async { Ok(self.input.next().await) }) {
                Ok(batch) => batch?,
                Err(cancelled) => return Some(Err(cancelled)),
            };
            match batch.and_then(|batch| messages_of(&batch)) {
                Ok(messages) => self.held = messages.into_iter(),
                Err(cause) => {
                    self.lost = Some(cause);
                    return Some(Err(Error::failed("the task's input is lost")));
                }
            }
        }
        self.held.next().map(Ok)
    }
}

impl Host {
    /// Logs a failure, and wraps it so that [`unwrapped`] finds it whatever Ballista quotes it in.
    pub(super) fn reported(&self, error: &Error) -> DataFusionError {
        tracing::warn!("a task has failed: {error}");
        let text = format!("on the executor at {}: {error}", self.name);
        DataFusionError::Execution(format!("{FAILURE}{}", utf8_percent_encode(&text, NON_ALPHANUMERIC)))
    }
}

/// The failure that an executor has reported, if the text of a failed job holds one.
pub(super) fn unwrapped(text: &str) -> Option<String> {
    let encoded = text.split_once(FAILURE)?.1.split(|it: char| !it.is_ascii_alphanumeric() && it != '%').next()?;
    Some(percent_decode_str(encoded).decode_utf8_lossy().into_owned())
}
