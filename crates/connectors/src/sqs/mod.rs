//! An SQS queue as a source.
//!
//! A queue has no offsets. A message stays hidden until a checkpoint covers it, and is then
//! deleted. The position names the messages that are covered but may not be deleted yet, and says
//! up to when the queue was read.

mod attributes;
mod in_flight;
mod queue;
mod receiver;
#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use attributes::Attributes;
use aws_config::SdkConfig;
use in_flight::InFlightMessages;
use parking_lot::Mutex;
use queue::SqsQueue;
use receiver::{QueueEvent, QueueReceiver, ReceiveLimits};
use serde::{Deserialize, Serialize};
use systole_codec::framing::read_message;
use systole_core::{
    Context, Error, Mark, Origin, PartitionId, Place, Positions, Result, Start, StreamCollector, StreamSource,
};
use tokio::sync::mpsc;

use super::streams::position;
use super::task::IoTask;

/// Answers of up to ten messages that wait to be handed over.
const PREFETCH: usize = 16;

/// How long a stop may take to give back the messages that were fetched ahead.
const CLOSING: Duration = Duration::from_secs(2);

/// Says how full the queue is, and receives nothing.
pub(crate) fn check(context: &Context, aws: &SdkConfig, name: &str) -> Result<String> {
    let (_, attributes) = context.wait(open(aws, name))?;
    Ok(format!(
        "about {} messages waiting and {} in flight",
        attributes.visible + attributes.delayed,
        attributes.hidden
    ))
}

/// Finds the queue, and refuses one that could lose messages.
async fn open(aws: &SdkConfig, name: &str) -> Result<(SqsQueue, Attributes)> {
    let queue = SqsQueue::find(aws, name).await?;
    let attributes = queue.attributes().await?;
    match attributes.unsafe_redrive() {
        Some(cause) => Err(Error::settings(format!("cannot read {queue}: {cause}"))),
        None => Ok((queue, attributes)),
    }
}

const POSITION_VERSION: u32 = 2;

/// The position, as a checkpoint holds it.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum StoredPosition {
    V1(HashSet<String>),
    V2 { counted: HashSet<String>, through: i64 },
}

struct RunningQueue {
    queue: SqsQueue,
    attributes: Attributes,
    id: PartitionId,
    events: mpsc::Receiver<QueueEvent>,
    background: IoTask<()>,
}

pub(crate) struct SqsSource {
    context: Context,
    aws: SdkConfig,
    name: String,
    limits: ReceiveLimits,
    tracker: Arc<Mutex<InFlightMessages>>,
    /// The sent time up to which the queue has been read.
    through: i64,
    running: Option<RunningQueue>,
}

impl SqsSource {
    pub(crate) fn new(context: &Context, aws: SdkConfig, name: &str) -> Self {
        let context = context.clone();
        let name = name.to_owned();
        Self {
            context,
            aws,
            name,
            limits: ReceiveLimits::default(),
            tracker: Arc::default(),
            through: 0,
            running: None,
        }
    }
}

/// Fails if the queue may have removed messages that were still to be read. SQS does that silently.
fn check_retention(queue: &SqsQueue, attributes: &Attributes, through: i64, now: i64) -> Result<()> {
    match attributes.expired(through, now) {
        Some(loss) => Err(Error::failed(format!("{queue}: {loss}. {}", position::AFTER_A_GAP))),
        None => Ok(()),
    }
}

impl StreamSource for SqsSource {
    /// A queue holds only what nobody has read, so `start` plays no part.
    fn start(&mut self, _start: Start, resume: Option<&Positions>, collector: &mut dyn StreamCollector) -> Result<()> {
        let (queue, attributes) = self.context.wait(open(&self.aws, &self.name))?;
        self.through = self.context.now();
        for (name, text) in resume.into_iter().flatten() {
            if *name != self.name {
                return Err(position::unknown_partition(name, &queue.to_string()));
            }
            let counted = match position::decode_up_to(POSITION_VERSION, name, text)? {
                StoredPosition::V1(counted) => counted,
                StoredPosition::V2 { counted, through } => {
                    self.through = through;
                    counted
                }
            };
            *self.tracker.lock() = InFlightMessages::restore(counted, self.context.now());
        }
        check_retention(&queue, &attributes, self.through, self.context.now())?;
        let (sender, events) = mpsc::channel(PREFETCH);
        let receiver = QueueReceiver {
            context: self.context.clone(),
            queue: queue.clone(),
            limits: self.limits,
            tracker: self.tracker.clone(),
            events: sender,
        };
        let background = IoTask::spawn(&self.context, receiver.run());
        self.running =
            Some(RunningQueue { queue, attributes, id: collector.partition(&self.name), events, background });
        Ok(())
    }

    fn poll(&mut self, wait: Duration, collector: &mut dyn StreamCollector) -> Result<()> {
        let Some(running) = &mut self.running else { return Err(Error::failed("the source was not started")) };
        let next = async { Ok(tokio::time::timeout(wait, running.events.recv()).await.ok().flatten()) };
        let Some(event) = self.context.wait(next)? else { return Ok(()) };
        // The operator may have raised the retention since the start.
        if running.attributes.expired(self.through, self.context.now()).is_some() {
            running.attributes = self.context.wait(running.queue.attributes())?;
        }
        check_retention(&running.queue, &running.attributes, self.through, self.context.now())?;
        match event {
            QueueEvent::Empty { as_of } => {
                self.through = self.through.max(as_of);
                self.tracker.lock().passed(as_of);
                collector.caught_up(running.id, as_of);
            }
            QueueEvent::Messages(messages) => {
                for message in messages {
                    self.through = self.through.max(message.sent);
                    collector.arrived(running.id, message.sent);
                    let origin = Origin { source: &self.name, place: Place::Id(&message.id) };
                    collector.message(message.body.as_bytes(), origin, read_message)?;
                    self.tracker.lock().handed_over(&message.id);
                }
            }
        }
        Ok(())
    }

    fn mark(&mut self) -> Mark {
        let (mark, positions) = {
            let mut tracker = self.tracker.lock();
            let counted = tracker.counted().into_iter().cloned().collect();
            let stored = position::encode_as(POSITION_VERSION, &StoredPosition::V2 { counted, through: self.through });
            (tracker.mark(), Positions::from([(self.name.clone(), stored)]))
        };
        let context = self.context.clone();
        let tracker = self.tracker.clone();
        let queue = self.running.as_ref().map(|running| running.queue.clone());
        let commit = move || {
            let Some(queue) = queue else { return Ok(()) };
            let covered = tracker.lock().covered(mark);
            context.wait(queue.delete(&covered, |id| tracker.lock().deleted(id)))
        };
        Mark { positions, commit: Box::new(commit) }
    }
}

impl Drop for SqsSource {
    /// Gives back what was fetched ahead, so that the next run need not wait for it.
    fn drop(&mut self) {
        let Some(RunningQueue { queue, background, .. }) = self.running.take() else { return };
        drop(background);
        let unread = self.tracker.lock().unread();
        let release = async { tokio::time::timeout(CLOSING, queue.extend(&unread, Duration::ZERO, |_| {})).await };
        let _ = self.context.runtime().block_on(release);
    }
}
