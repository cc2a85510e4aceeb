//! Repartitioning: input that is not keyed goes through the group's log, and comes out keyed.
//!
//! *Forwarders* each read a share of the input, and append every record to the partition of its key.
//! A record of a job's own format travels as its text, and any other as its decoder has made it.
//! A [`RepartitionSource`] reads one partition. Two things travel with each record, so that the
//! results are those of a job that reads the input itself:
//!
//! - **Its place** in the input. A forwarder that starts again, or one that was replaced and does not
//!   know it, repeats places, and the readers drop those records.
//! - **Time.** A record keeps the clock that it was read at, and each forwarder tells every partition how far it
//!   has read. The watermark waits for all forwarders, so one that is down or behind closes no key.

mod buffers;
mod forward;
mod forwarder;
mod message;
mod source;
#[cfg(test)]
mod tests;
mod topology;

pub(super) use buffers::MessageBuffers;
pub(super) use forward::start_forwarder;
pub(super) use source::{RepartitionSource, receiving_graph};
pub(super) use topology::{Topology, forwarder_name};
