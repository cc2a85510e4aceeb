//! What jobs on a stream have in common, whatever their rules.
//!
//! A [`Pipeline`] is the whole wiring of a job with JSON sources and one target. Such a job adds a graph, whose
//! sources it reads with a [`KeyedDecoder`]. A [`StreamJob`] runs any graph on streams, alone or in a group.
#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod decoder;
pub mod fingerprint;
mod late;
pub mod overlap;
pub mod pipeline;
pub mod resend;
pub mod results;
mod scaling;
pub mod settings;
pub mod source;
mod stream_job;
pub mod table;
pub mod time;

pub use decoder::{KeyedDecoder, RecordCollector};
pub use late::LateRecords;
pub use pipeline::Pipeline;
pub use results::ResultWriter;
pub use scaling::Scaling;
pub use stream_job::{CheckReporter, StreamInput, StreamJob};
