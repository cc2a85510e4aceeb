//! What jobs on a stream have in common, whatever their rules.
//!
//! A [`Pipeline`] is the whole wiring of a keyed job with one source and one target. Such a job
//! adds a [`KeyedDecoder`], which reads its records, and an operator.
#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

pub mod fingerprint;
mod format;
mod late;
pub mod overlap;
pub mod pipeline;
pub mod resend;
pub mod results;
pub mod resume;
pub mod settings;
pub mod table;
pub mod time;

pub use format::{KeyedDecoder, KeyedRecord, PipelineFormat, RecordCollector};
pub use late::LateRecords;
pub use pipeline::Pipeline;
pub use results::ResultWriter;
