//! Kafka, through librdkafka.

mod client;
mod consumer;
mod group;
mod identity;
mod lookahead;
mod monitor;
mod oauth;
mod offsets;
mod partition;
mod peers;
mod prefetch;
mod probe;
mod queue;
mod rebalance;
mod share_source;
mod shared_consumer;
mod sink;
mod source;
#[cfg(test)]
mod tests;
mod transactional;

pub use client::GROUP_ID;
pub(crate) use client::Topic;
pub(crate) use group::KafkaLog;
pub(crate) use probe::check;
pub(crate) use shared_consumer::SharedKafkaConsumer;
pub(crate) use sink::KafkaSink;
pub(crate) use source::KafkaSource;
pub(crate) use transactional::{ExactlyOnceSink, TransactionalTopic};
