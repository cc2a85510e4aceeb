//! The `sort` job: heartbeats into buckets of sessions, each in order of time.

use std::sync::Arc;

use systole_core::{Result, Sink};
use systole_runtime::Bounded;

use super::wire::{RunCoverage, Wire};

/// Writes the heartbeats of the sessions that the run covers to `buckets` writers of `target`.
pub(crate) fn sort(
    run: &Bounded<'_>,
    coverage: RunCoverage,
    buckets: usize,
    target: Arc<dyn Sink>,
    dead_letters: Arc<dyn Sink>,
) -> Result<()> {
    run.sort(&Wire::new(coverage), buckets, target, dead_letters)
}
