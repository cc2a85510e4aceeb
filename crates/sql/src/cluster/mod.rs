//! Bounded jobs on several machines. Ballista schedules, shuffles and retries; this is the glue.
//!
//! A [`ClusterClient`] submits two kinds of plan: a query as DataFusion has planned it, and the [`node`]s of a
//! [round](systole_runtime::exchange) of a job's own tasks.

mod client;
mod codec;
mod connection;
mod engine;
pub mod executor;
mod host;
mod messages;
mod node;
pub mod scheduler;
mod stores;
mod submission;
mod task;

pub use client::{ClusterClient, check};
pub use host::JobRegistry;

/// The largest gRPC message. A plan lists every file of the input.
const MESSAGE_BYTES: u32 = 1 << 30;
