//! The `sort` job: heartbeats into buckets of sessions, each in order of time.

use std::sync::Arc;

use super::wire::{Coverage, Wire};
use crate::engine::{Bounded, Budget, Context, Result, Sink, Split};

/// Writes the heartbeats of the sessions that the run covers to `buckets` writers of `target`.
pub(crate) fn sort(
    context: &Context,
    budget: &Budget,
    splits: &[Arc<dyn Split>],
    coverage: Coverage,
    buckets: usize,
    target: Arc<dyn Sink>,
    dead_letters: Arc<dyn Sink>,
) -> Result<()> {
    Bounded::new(context, budget, splits).sort(&Wire::new(coverage), buckets, target, dead_letters)
}
