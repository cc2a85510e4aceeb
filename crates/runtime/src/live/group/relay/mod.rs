//! Repartitioning: input that is not keyed goes through the group's log, and comes out keyed.
//!
//! *Senders* each read a share of the input, and append every record to the partition of its key.
//! An [`Inlet`] reads one partition. Two things travel with each record, so that the results are
//! those of a job that reads the input itself:
//!
//! - **Its place** in the input. A sender that starts again, or one that was replaced and does not
//!   know it, repeats places, and inlets drop those.
//! - **Time.** A record keeps its arrival stamp, and each sender tells every partition how far it
//!   has read. The watermark waits for all senders, so one that is down or behind closes no key.

mod forward;
mod inlet;
mod message;
#[cfg(test)]
mod tests;

pub(super) use forward::forward;
pub(super) use inlet::Inlet;

/// What senders and inlets must agree on. It never changes in a job's life.
#[derive(Clone, Copy)]
pub(super) struct Routes {
    pub(super) job: u32,
    /// Those of the log. Each comes with a sender.
    pub(super) partitions: usize,
}

/// The name of a sender's unit, and of its clock in a partition's watermark.
pub(super) fn sender_name(sender: usize) -> String {
    format!("source/{sender}")
}
