//! Runs one of a job's tasks on a thread of an executor, between two streams of messages.

use std::sync::Arc;
use std::time::Instant;

use ballista_core::error::BallistaError;
use datafusion::arrow::array::RecordBatch;
use datafusion::error::DataFusionError;
use datafusion::physical_plan::SendableRecordBatchStream;
use futures_util::StreamExt;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use systole_config::Properties;
use systole_config::remote::RemoteSettings;
use systole_core::thread::guarded;
use systole_core::{Context, Error, Result};
use systole_runtime::exchange::{MessageSender, RemoteTask, TaskInput, TaskMessage, decode};
use tokio::sync::mpsc::{self, Receiver, Sender};
use tokio_util::sync::CancellationToken;

use super::host::ExecutorState;
use super::messages::{batch_of, messages_of, routes};
use crate::failure;

/// The channel of the message that tells a bucket its number, even if nothing else is sent to it.
const BUCKET_NUMBER: u32 = u32::MAX;

/// The channel of a share.
pub(super) const SHARE: u32 = u32::MAX - 1;

type BatchResult = Result<RecordBatch, DataFusionError>;

/// What the tasks of a round have in common.
#[derive(Serialize, Deserialize)]
pub(super) struct RoundSpec {
    pub(super) order: RemoteSettings,
    pub(super) step: Box<RawValue>,
    pub(super) shares: usize,
    pub(super) buckets: usize,
}

/// A place for one task on an executor.
#[derive(Clone)]
pub(super) struct TaskSlot {
    pub(super) host: Arc<ExecutorState>,
    /// Is cancelled once nobody waits for the task.
    pub(super) abandoned: CancellationToken,
}

impl TaskSlot {
    /// Starts the task that `input` asks for, and gives what it sends.
    pub(super) fn start(
        self,
        spec: Arc<[u8]>,
        input: SendableRecordBatchStream,
    ) -> std::io::Result<Receiver<BatchResult>> {
        let (rows_sender, output) = mpsc::channel(4);
        let context = Context::new(self.host.context.runtime().clone(), self.host.context.clock());
        let abandoned = self.abandoned.clone();
        let token = context.cancellation().clone();
        context.runtime().spawn(async move {
            abandoned.cancelled().await;
            token.cancel();
        });
        let run = move || {
            let mut incoming = IncomingMessages { context: &context, input, held: Vec::new().into_iter(), lost: None };
            let Err(error) = guarded(|| self.run(&context, &spec, &mut incoming, &rows_sender)) else { return };
            let error = match incoming.lost {
                // From this Ballista learns which executor's output must be made again.
                Some(lost) => lost,
                None if context.check().is_err() => DataFusionError::External(Box::new(BallistaError::Cancelled)),
                None => self.host.report_failure(&error),
            };
            let _ = rows_sender.blocking_send(Err(error));
        };
        std::thread::Builder::new().spawn(run).map(|_| output)
    }

    fn run(
        &self,
        context: &Context,
        spec: &[u8],
        incoming: &mut IncomingMessages<'_>,
        rows_sender: &Sender<BatchResult>,
    ) -> Result<()> {
        let RoundSpec { order, step, shares, buckets } = decode(spec)?;
        let started = Instant::now();
        let host = &self.host;
        let layers = order.layers(&host.jobs.environment, host.slot_megabytes, &host.folder)?;
        let deliver = send_as_rows(rows_sender.clone(), buckets)?;
        // Messages of earlier tasks to the job's process go through the shuffle too, and are forwarded here.
        let mut own = incoming.filter_map(|message| match message {
            Ok(message) if message.to.is_none() && message.channel != SHARE => deliver(message).err().map(Err),
            other => Some(other),
        });
        let first = own.next().unwrap_or_else(|| Err(misrouted()))?;
        let number = first.to.map_or(first.from as usize, |bucket| shares + bucket as usize);
        let sender = MessageSender::new(number as u32, deliver.clone());
        let step = step.get().as_bytes();
        if number == 0 {
            for bucket in 0..buckets {
                sender.on_channel(BUCKET_NUMBER).send(Some(bucket), Vec::new())?;
            }
        }
        let work = host.jobs.work;
        let properties = Properties::new(&layers, &|_| None);
        if let Some(bucket) = first.to {
            let mut messages = [Ok(first)].into_iter().chain(&mut own).filter_map(|message| match message {
                Ok(message) if message.to != Some(bucket) => Some(Err(misrouted())),
                Ok(message) if message.channel == BUCKET_NUMBER => None,
                other => Some(other),
            });
            let input = TaskInput::Bucket(bucket as usize, &mut messages);
            work(context, &order.command, &properties, RemoteTask { step, input, sender: sender.clone() })?;
        } else {
            let input = TaskInput::Share(first.bytes);
            work(context, &order.command, &properties, RemoteTask { step, input, sender: sender.clone() })?;
        }
        if let Some(unread) = own.next() {
            return Err(unread.err().unwrap_or_else(misrouted));
        }
        let seconds = started.elapsed().as_secs_f64();
        tracing::info!("{}: task {} of {} took {seconds:.2} s", order.command, number + 1, shares + buckets);
        sender.send_counters(context)
    }
}

fn misrouted() -> Error {
    Error::failed("the shuffle has mixed up its buckets; are all executors of one build?")
}

/// Sends messages as rows. Those for the job's process take the route of one of the buckets.
fn send_as_rows(
    rows_sender: Sender<BatchResult>,
    buckets: usize,
) -> Result<impl Fn(TaskMessage) -> Result<()> + Clone + Send + Sync> {
    let cannot = |cause| failure("cannot send a message", cause);
    let routes = routes(buckets.max(1)).map_err(cannot)?;
    Ok(move |message: TaskMessage| {
        let route = routes[message.to.unwrap_or(message.from) as usize % routes.len()];
        rows_sender.blocking_send(Ok(batch_of(route, message).map_err(cannot)?)).map_err(|_| Error::cancelled())
    })
}

struct IncomingMessages<'a> {
    context: &'a Context,
    input: SendableRecordBatchStream,
    held: std::vec::IntoIter<TaskMessage>,
    /// Why the input has failed.
    lost: Option<DataFusionError>,
}

impl Iterator for IncomingMessages<'_> {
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
