//! Kafka, through librdkafka.

mod client;
mod consumer;
mod group;
mod identity;
mod lookahead;
mod oauth;
mod partition;
mod peers;
mod probe;
mod sink;
mod source;
mod survey;
#[cfg(test)]
mod tests;

pub(crate) use group::KafkaLog;
pub(crate) use probe::check;
pub(crate) use sink::KafkaSink;
pub(crate) use source::KafkaSource;
