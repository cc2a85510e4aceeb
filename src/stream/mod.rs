//! What jobs on a stream have in common, whatever their rules.
//!
//! A [`Pipeline`] is the whole wiring of a keyed job with one source and one target. Such a job
//! adds a [`Cut`], which reads its records, and an operator.

pub(crate) mod fingerprint;
mod late;
pub(crate) mod overlap;
mod piece;
pub(crate) mod pipeline;
pub(crate) mod resend;
pub(crate) mod results;
pub(crate) mod resume;
pub(crate) mod settings;
pub(crate) mod table;
pub(crate) mod time;

pub(crate) use late::Late;
pub(crate) use piece::{Cut, Cutter, Cutting, Piece};
pub(crate) use pipeline::Pipeline;
pub(crate) use results::Results;
