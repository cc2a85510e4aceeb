//! Kafka, through librdkafka.

mod client;
mod consumer;
mod group;
mod identity;
mod lookahead;
mod monitor;
mod oauth;
mod partition;
mod peers;
mod probe;
mod rebalance;
mod sink;
mod source;
#[cfg(test)]
mod tests;

pub use client::GROUP_ID;
pub(crate) use group::KafkaLog;
pub(crate) use probe::check;
pub(crate) use sink::KafkaSink;
pub(crate) use source::KafkaSource;
