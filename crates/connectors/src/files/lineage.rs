//! What a job tells a sink of files about its output.

use std::path::PathBuf;

use super::identity::RecordKind;
use super::inputs::Rerun;
use super::names::Span;

/// What a sink of files must know to find the earlier output that it replaces.
#[derive(Clone, Default)]
pub struct OutputLineage {
    pub records: RecordKind,
    pub rerun: Rerun,
    /// The scope without its dates.
    pub source: String,
    /// The session starts that the run covers, if it has both ends.
    pub dates: Option<Span>,
    pub spill_dir: PathBuf,
}
