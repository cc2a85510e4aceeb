//! What is particular to Kafka, against Apache Kafka itself.

mod exactly_once;
mod input;
pub(crate) mod keyed;
mod oauth;
mod secure;
mod sign_in;
