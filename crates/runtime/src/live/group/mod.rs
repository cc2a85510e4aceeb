//! Processes that share the partitions of a log.
//!
//! The log's own service says who is to work on which partition: that is the [`Membership`]. It
//! may be wrong for a while, and no result depends on it. A process *owns* a partition only once
//! it has claimed that scope's checkpoints, which fences whoever had them.
//!
//! A partition is a *task*, and so is each forwarder of repartitioned input. A task has its own checkpoints, fence,
//! gauges and failure, but no thread or client. All tasks share these threads:
//!
//! - *Pollers* read. Each has one [`SharedConsumer`], on which every task of that poller has a source.
//! - Workers keep the partitions' shards, as in any run.
//! - One pool starts tasks, and another takes their checkpoints. So a task is restored or stopped while the others go on.
//! - One thread keeps the membership, and waits for none of the others.
//!
//! The scope of the whole stream belongs to the group, and fences any other job on the same checkpoints.

mod assignment;
mod bootstrap;
mod divide;
mod fence_monitor;
mod gauges;
mod key_scan;
mod member;
mod origin;
mod partition;
mod poller;
mod positions;
mod repartition;
mod run;
mod scheduler;
mod task;
mod tasks;
mod threads;

use std::collections::BTreeMap;
use std::time::Duration;

use systole_core::{Context, Result, Share, StreamSource};

/// A log whose partitions, numbered from 0, can be shared.
pub trait SharedLog: Sync {
    /// How many partitions it has now.
    fn partitions(&self) -> Result<usize>;

    /// The name by which its sources know a partition.
    fn name(&self, partition: usize) -> String;

    /// A source on some of the partitions, not yet started.
    fn source(&self, context: &Context, share: Share) -> Box<dyn StreamSource>;

    /// A consumer for the partitions of one thread. It is asked for after [`SharedLog::join`].
    fn consumer(&self, context: &Context) -> Box<dyn SharedConsumer>;

    /// Joins the group. Dropping the membership leaves it.
    ///
    /// It fails if a member has another `job_id`, since neither would see what the other has done.
    fn join(&self, job_id: i64) -> Result<Box<dyn Membership>>;
}

/// The clients and the prefetch buffer that the sources of one thread have in common.
pub trait SharedConsumer: Send + Sync {
    /// Limits the bytes that it fetches ahead, as far as its service allows. It is called before any source is made.
    fn limit_prefetch(&mut self, _bytes: usize) {}

    /// A source on some of the partitions, not yet started. No other source of this consumer may be reading them.
    ///
    /// Any thread may start it. From its first poll on, it must be polled after each fetch, and without a wait.
    fn source(&self, context: &Context, share: Share) -> Box<dyn StreamSource>;

    /// Gives its sources what has arrived, a few MB at most, and says whether more is waiting. It does not wait.
    fn fetch(&self) -> Result<bool>;
}

/// Gives a consumer of the graph's source with this number. It works in the given context.
pub type OpenConsumer<'a> = &'a (dyn Fn(&Context, usize) -> Result<Box<dyn SharedConsumer>> + Sync);

/// This process's place in a group.
pub trait Membership {
    /// Shows that the process is alive, and waits up to `wait` for changes.
    fn poll(&mut self, wait: Duration) -> Result<Vec<MembershipChange>>;

    /// Lets the group have the partitions that it has revoked.
    fn release(&mut self);
}

/// What the group has decided of some partitions.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MembershipChange {
    Assigned(Vec<usize>),
    /// No other member gets them until [`Membership::release`].
    Revoked(Vec<usize>),
    /// Another member may have them already.
    Lost(Vec<usize>),
}

/// Appends messages to a [`SharedLog`].
pub trait LogProducer: Sync {
    /// Begins to append a message. A partition gets its messages in order, and none after one that failed.
    fn send(&self, partition: usize, message: &[u8]) -> Result<()>;

    /// Waits until the log has all that was sent.
    fn flush(&self) -> Result<()>;
}

/// What the processes of a job have in common.
pub struct WorkerGroup<'a> {
    pub name: &'a str,
    /// With a producer, its sources must hand each message over whole, as one record. Without, it is the job's source.
    pub log: &'a dyn SharedLog,
    /// It is set if the job's sources are not keyed, so that the group forwards them to its log. The places of a
    /// partition's records must then be numbers that rise, or several with dots between them.
    pub producer: Option<&'a dyn LogProducer>,
    /// The consumers with which the job's sources are forwarded, if there is a producer.
    pub inputs: OpenConsumer<'a>,
    /// The fingerprint of the same job on one machine, with its input not declared keyed.
    pub undivided: BTreeMap<String, String>,
}
