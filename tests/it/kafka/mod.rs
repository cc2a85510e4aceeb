//! What is particular to Kafka, against Apache Kafka itself.

mod input;
pub mod keyed;
mod oauth;
mod secure;
mod sign_in;
