//! The client that fetches records and commits offsets.

use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::time::Duration;

use crossbeam_channel::bounded;
use rdkafka::ClientConfig;
use rdkafka::consumer::{BaseConsumer, ConsumerContext};
use systole_core::Result;

use super::client::{ClientListener, KafkaClient, Topic};
use super::prefetch::Prefetch;

/// How long a stop waits for the brokers.
pub(super) const CLOSING: Duration = Duration::from_secs(2);

const DEFAULTS: &[(&str, &str)] = &[
    // The library's own pause, a second each time that the queue is full, would cap the rate.
    ("fetch.queue.backoff.ms", "2"),
    ("fetch.wait.max.ms", "100"),
    ("topic.metadata.refresh.interval.ms", "30000"),
];
pub(super) const FIXED: &[(&str, &str)] = &[
    ("enable.auto.commit", "false"),
    ("enable.auto.offset.store", "false"),
    ("auto.offset.reset", "error"),
    ("enable.partition.eof", "false"),
    ("allow.auto.create.topics", "false"),
];

/// A consumer that is dropped in bounded time.
pub(super) struct Fetcher<C: ConsumerContext + 'static = ClientListener>(ManuallyDrop<KafkaClient<BaseConsumer<C>>>);

impl Fetcher {
    /// Offsets are committed under `group`, unless the settings name a `group.id`. It reads from this many `brokers`.
    pub(super) fn new(topic: &Topic, group: &str, prefetch: Prefetch, brokers: usize) -> Result<Self> {
        let limits = prefetch.settings(brokers);
        let limits = limits.each_ref().map(|(key, value)| (*key, value.as_str()));
        let config = topic.config(&[DEFAULTS, &limits, &[("group.id", group)]].concat(), FIXED);
        Self::with(topic, &config, ClientListener::new(topic))
    }
}

impl<C: ConsumerContext> Fetcher<C> {
    pub(super) fn with(topic: &Topic, config: &ClientConfig, context: C) -> Result<Self> {
        Ok(Self(ManuallyDrop::new(topic.client(config, context)?)))
    }
}

impl<C: ConsumerContext> Deref for Fetcher<C> {
    type Target = BaseConsumer<C>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<C: ConsumerContext> Drop for Fetcher<C> {
    /// Closing waits for open commits, for most of a minute if the brokers are gone. So another thread does it.
    fn drop(&mut self) {
        // SAFETY: the field is not used again.
        let consumer = unsafe { ManuallyDrop::take(&mut self.0) };
        let (done, closed) = bounded::<()>(0);
        if std::thread::Builder::new().name("kafka-close".into()).spawn(move || drop((consumer, done))).is_ok() {
            let _ = closed.recv_timeout(CLOSING);
        }
    }
}
