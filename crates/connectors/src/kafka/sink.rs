//! Writes records to a topic, in order for each key and at least once.
//!
//! Retrying is left to the idempotent producer, which alone can do it without reordering.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use rdkafka::ClientContext;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::producer::{BaseProducer, BaseRecord, DeliveryResult, Producer, ProducerContext};
use serde::Deserialize;
use systole_core::{
    Batch, Context, Counter, DeadLetter, Error, Flushed, Gauge, Result, Seal, Sink, SinkWriter, thread,
};
use systole_runtime::live::group::LogProducer;

use super::client::{ClientListener, KafkaClient, PARTITIONER, Topic};
use super::probe::require_topic;
use crate::SinkOptions;
use crate::delivery::{RecordRefusal, Refusals};

const TICK: Duration = Duration::from_millis(50);

/// The length of one poll for delivery reports, which are handled as they come. librdkafka busy-waits through the
/// last millisecond of each poll.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// The sink counts as down while a record has waited this long.
const OVERDUE: Duration = Duration::from_secs(3);

const DEFAULTS: &[(&str, &str)] =
    &[PARTITIONER, ("queue.buffering.max.kbytes", "16384"), ("statistics.interval.ms", "5000")];

#[derive(Default)]
struct OpenBatches {
    /// The batches that still await a report, and when each was written.
    open: BTreeMap<u64, Instant>,
    batches: u64,
    failure: Option<Error>,
}

#[derive(Default)]
struct DeliveryTracker {
    state: Mutex<OpenBatches>,
    changed: Condvar,
}

/// Each record in flight holds its batch's handle, so the last delivery report closes the batch.
struct BatchHandle {
    tracker: Arc<DeliveryTracker>,
    number: u64,
}

impl Drop for BatchHandle {
    fn drop(&mut self) {
        self.tracker.state.lock().open.remove(&self.number);
        self.tracker.changed.notify_all();
    }
}

/// Takes the producer's delivery reports.
struct DeliveryReports {
    topic: Topic,
    listener: ClientListener,
    delivered: Counter,
    retries: Counter,
    retries_seen: Mutex<u64>,
}

impl ClientContext for DeliveryReports {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.listener.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        self.listener.error(error, reason);
    }

    fn stats_raw(&self, json: &[u8]) {
        #[derive(Deserialize)]
        struct Statistics {
            brokers: BTreeMap<String, BrokerStatistics>,
        }
        #[derive(Deserialize)]
        struct BrokerStatistics {
            txretries: u64,
        }
        if let Ok(statistics) = serde_json::from_slice::<Statistics>(json) {
            let total: u64 = statistics.brokers.values().map(|broker| broker.txretries).sum();
            let before = std::mem::replace(&mut *self.retries_seen.lock(), total);
            self.retries.add(total.saturating_sub(before));
        }
    }
}

impl ProducerContext for DeliveryReports {
    type DeliveryOpaque = Arc<BatchHandle>;

    fn delivery(&self, result: &DeliveryResult<'_>, handle: Arc<BatchHandle>) {
        let Err((error, _)) = result else { return self.delivered.add(1) };
        handle.tracker.state.lock().failure.get_or_insert_with(|| self.failure(error));
    }
}

impl DeliveryReports {
    fn failure(&self, error: &KafkaError) -> Error {
        let cause = match error.rdkafka_error_code() {
            // The broker turns down a whole request, and does not say which record is to blame.
            Some(RDKafkaErrorCode::MessageSizeTooLarge | RDKafkaErrorCode::MessageBatchTooLarge) => {
                "the topic takes less than kafka.message.max.bytes; set that to the topic's max.message.bytes".into()
            }
            Some(RDKafkaErrorCode::MessageTimedOut | RDKafkaErrorCode::Fatal) => self.listener.cause(error),
            _ => error.to_string(),
        };
        Error::failed(format!("cannot write to {}: {cause}", self.topic))
    }
}

/// The sink, and each of its writers: all share one producer.
#[derive(Clone)]
pub(crate) struct KafkaSink {
    context: Context,
    producer: Arc<KafkaClient<BaseProducer<DeliveryReports>>>,
    tracker: Arc<DeliveryTracker>,
    refusals: Arc<Refusals>,
}

impl KafkaSink {
    /// A live sink never gives up; another does after five minutes.
    pub(crate) fn new(context: &Context, topic: Topic, options: &SinkOptions) -> Result<Self> {
        let name = &options.name;
        let timeout = if options.live { "0" } else { "300000" };
        let config = topic.config(DEFAULTS, &[("enable.idempotence", "true"), ("message.timeout.ms", timeout)]);
        let metrics = context.metrics();
        let reports = DeliveryReports {
            topic: topic.clone(),
            listener: ClientListener::new(&topic),
            delivered: metrics.counter("delivered", name),
            retries: metrics.counter("sink_retries", name),
            retries_seen: Mutex::default(),
        };
        let producer = Arc::new(topic.client(&config, reports)?);
        require_topic(context, &topic)?;
        let refusals = Arc::new(Refusals::new(context, &topic.to_string(), options, None));
        let sink = Self { context: context.clone(), producer, tracker: Arc::default(), refusals };
        let producer = Arc::downgrade(&sink.producer);
        let tracker = sink.tracker.clone();
        let down = metrics.gauge("sink_down", name);
        thread::spawn("kafka-reports", move || poll_reports(&producer, &tracker, &down))?;
        Ok(sink)
    }

    fn check(&self) -> Result<()> {
        self.context.check()?;
        self.tracker.state.lock().failure.clone().map_or(Ok(()), Err)
    }

    fn begin_batch(&self) -> Result<Arc<BatchHandle>> {
        self.check()?;
        let mut state = self.tracker.state.lock();
        state.batches += 1;
        let number = state.batches;
        state.open.insert(number, Instant::now());
        Ok(Arc::new(BatchHandle { tracker: self.tracker.clone(), number }))
    }

    /// Queues a record, once there is room. The inner error is the producer's refusal of it.
    fn enqueue(&self, mut record: BaseRecord<'_, str, [u8], Arc<BatchHandle>>) -> Result<KafkaResult<()>> {
        while let Err((error, returned)) = self.producer.send(record) {
            if error.rdkafka_error_code() != Some(RDKafkaErrorCode::QueueFull) {
                return Ok(Err(error));
            }
            self.tracker.changed.wait_for(&mut self.tracker.state.lock(), TICK);
            self.check()?;
            record = returned;
        }
        Ok(Ok(()))
    }
}

/// Takes reports for as long as the sink lives, and says when they stop coming.
fn poll_reports(producer: &Weak<KafkaClient<BaseProducer<DeliveryReports>>>, tracker: &DeliveryTracker, down: &Gauge) {
    while let Some(producer) = producer.upgrade() {
        producer.poll(POLL_INTERVAL);
        let overdue = tracker.state.lock().open.values().next().is_some_and(|written| written.elapsed() >= OVERDUE);
        let DeliveryReports { topic, listener, .. } = &**producer.context();
        if overdue && down.get() == 0 {
            tracing::warn!("cannot write to {topic}: {}; trying again", listener.cause("no answer"));
        } else if !overdue && down.get() != 0 {
            tracing::info!("{topic} takes records again");
            listener.forget();
        }
        down.set(overdue.into());
    }
}

impl Sink for KafkaSink {
    fn writer(&self, _task: usize) -> Result<Box<dyn SinkWriter>> {
        Ok(Box::new(self.clone()))
    }

    fn verify(&self) -> Result<()> {
        self.refusals.verify()
    }
}

impl LogProducer for KafkaSink {
    fn send(&self, partition: usize, message: &[u8]) -> Result<()> {
        let reports = self.producer.context();
        let record = BaseRecord::with_opaque_to(&reports.topic.name, self.begin_batch()?);
        self.enqueue(record.partition(partition as i32).payload(message))?.map_err(|error| reports.failure(&error))
    }

    fn flush(&self) -> Result<()> {
        self.clone().seal()?().map(drop)
    }
}

impl SinkWriter for KafkaSink {
    fn write(&mut self, batch: &Batch) -> Result<Vec<DeadLetter>> {
        let handle = self.begin_batch()?;
        let reports = self.producer.context();
        let mut refused = Vec::new();
        for item in batch.items() {
            let mut record = BaseRecord::with_opaque_to(&reports.topic.name, handle.clone()).payload(item.body());
            record.key = Some(item.key).filter(|key| !key.is_empty());
            let Err(error) = self.enqueue(record)? else { continue };
            if error.rdkafka_error_code() != Some(RDKafkaErrorCode::MessageSizeTooLarge) {
                return Err(reports.failure(&error));
            }
            let detail = format!("{} bytes are more than kafka.message.max.bytes allows", item.body().len());
            refused.push(self.refusals.count_refused(&item, RecordRefusal::too_large(detail)));
        }
        Ok(refused)
    }

    fn seal(&mut self) -> Result<Seal> {
        let sink = self.clone();
        let last = self.tracker.state.lock().batches;
        Ok(Box::new(move || {
            loop {
                sink.context.check()?;
                let mut state = sink.tracker.state.lock();
                if let Some(failure) = &state.failure {
                    return Err(failure.clone());
                }
                if state.open.range(..=last).next().is_none() {
                    return Ok(Flushed::default());
                }
                sink.tracker.changed.wait_for(&mut state, TICK);
            }
        }))
    }
}
