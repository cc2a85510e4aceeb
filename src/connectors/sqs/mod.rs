//! An SQS queue as a source.
//!
//! A queue has no offsets. A message stays hidden until a checkpoint covers it, and is then
//! deleted. The position names the messages that are covered but may not be deleted yet.

mod ledger;
mod queue;
mod receiver;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use aws_config::SdkConfig;
use ledger::Ledger;
use parking_lot::Mutex;
use queue::Queue;
use receiver::{Event, Limits, Receiver};
use tokio::sync::mpsc;

use super::framing::read_message;
use super::streams::position;
use super::task::Task;
use crate::engine::{
    Context, Error, Mark, Origin, PartitionId, Place, Positions, Result, Start, StreamCollector, StreamSource,
};

/// Answers of up to ten messages that wait to be handed over.
const PREFETCH: usize = 16;

/// How long a stop may take to give back the messages that were fetched ahead.
const CLOSING: Duration = Duration::from_secs(2);

/// Says how full the queue is, and receives nothing.
pub(crate) fn check(context: &Context, aws: &SdkConfig, name: &str) -> Result<String> {
    let depth = context.wait(async { Queue::find(aws, name).await?.depth().await })?;
    Ok(format!("about {} messages waiting and {} in flight", depth.visible, depth.hidden))
}

struct Running {
    queue: Queue,
    id: PartitionId,
    events: mpsc::Receiver<Event>,
    background: Task<()>,
}

pub(crate) struct SqsSource {
    context: Context,
    aws: SdkConfig,
    name: String,
    limits: Limits,
    ledger: Arc<Mutex<Ledger>>,
    running: Option<Running>,
}

impl SqsSource {
    pub(crate) fn new(context: &Context, aws: SdkConfig, name: &str) -> Self {
        let (context, name) = (context.clone(), name.to_owned());
        Self { context, aws, name, limits: Limits::default(), ledger: Arc::default(), running: None }
    }
}

impl StreamSource for SqsSource {
    /// A queue holds only what nobody has read, so `start` plays no part.
    fn start(&mut self, _start: Start, resume: Option<&Positions>, collector: &mut dyn StreamCollector) -> Result<()> {
        let queue = self.context.wait(Queue::find(&self.aws, &self.name))?;
        self.context.wait(queue.depth())?;
        for (name, text) in resume.into_iter().flatten() {
            if *name != self.name {
                return Err(position::foreign(name, &queue.to_string()));
            }
            *self.ledger.lock() = Ledger::restore(position::decode(name, text)?, self.context.now());
        }
        let (sender, events) = mpsc::channel(PREFETCH);
        let receiver = Receiver {
            context: self.context.clone(),
            queue: queue.clone(),
            limits: self.limits,
            ledger: self.ledger.clone(),
            events: sender,
        };
        let background = Task::spawn(&self.context, receiver.run());
        self.running = Some(Running { queue, id: collector.partition(&self.name), events, background });
        Ok(())
    }

    fn poll(&mut self, wait: Duration, collector: &mut dyn StreamCollector) -> Result<()> {
        let Some(running) = &mut self.running else { return Err(Error::failed("the source was not started")) };
        let next = async { Ok(tokio::time::timeout(wait, running.events.recv()).await.ok().flatten()) };
        match self.context.wait(next)? {
            None => {}
            Some(Event::Empty { as_of }) => {
                self.ledger.lock().passed(as_of);
                collector.caught_up(running.id, as_of);
            }
            Some(Event::Messages(messages)) => {
                for message in messages {
                    collector.arrived(running.id, message.sent);
                    let origin = Origin { source: &self.name, place: Place::Id(&message.id) };
                    read_message(message.body.as_bytes(), origin, collector)?;
                    self.ledger.lock().handed_over(&message.id);
                }
            }
        }
        Ok(())
    }

    fn mark(&mut self) -> Mark {
        let (mark, positions) = {
            let mut ledger = self.ledger.lock();
            (ledger.mark(), Positions::from([(self.name.clone(), position::encode(&ledger.counted()))]))
        };
        let (context, ledger) = (self.context.clone(), self.ledger.clone());
        let queue = self.running.as_ref().map(|running| running.queue.clone());
        let commit = move || {
            let Some(queue) = queue else { return Ok(()) };
            let covered = ledger.lock().covered(mark);
            context.wait(queue.delete(&covered, |id| ledger.lock().deleted(id)))
        };
        Mark { positions, commit: Box::new(commit) }
    }
}

impl Drop for SqsSource {
    /// Gives back what was fetched ahead, so that the next run need not wait for it.
    fn drop(&mut self) {
        let Some(Running { queue, background, .. }) = self.running.take() else { return };
        drop(background);
        let unread = self.ledger.lock().unread();
        let release = async { tokio::time::timeout(CLOSING, queue.extend(&unread, Duration::ZERO, |_| {})).await };
        let _ = self.context.runtime().block_on(release);
    }
}
