//! What is particular to Kafka, against Apache Kafka itself.

mod secure;
mod sign_in;
