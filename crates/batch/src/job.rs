//! What the pipelines have in common around their own logic: general properties, checks and dead letters.

use std::sync::Arc;

use systole_config::Section;
use systole_config::common::{CLUSTER, DEAD_LETTERS, MEMORY, Machine, PARALLELISM, REGION, SPILL_DIR};
use systole_config::endpoint::Endpoint;
use systole_connectors::{Connectors, OutputLineage, SinkOptions};
use systole_core::{Result, Sink};

pub(crate) const GENERAL: Section =
    Section { title: "General", properties: &[DEAD_LETTERS, REGION, PARALLELISM, MEMORY, SPILL_DIR, CLUSTER] };

/// Takes what a check has found at one place, by its property's key.
pub(crate) type Report<'a> = &'a mut dyn FnMut(&'static str, Result<String>) -> Result<()>;

/// A rerun replaces the dead letters of the same `scope`.
pub(crate) fn dead_letters(
    connectors: &Connectors,
    endpoint: &Endpoint,
    machine: &Machine,
    scope: String,
) -> Result<Arc<dyn Sink>> {
    let lineage = OutputLineage { spill_dir: machine.spill_dir.clone(), ..OutputLineage::default() };
    connectors.sink(endpoint, &SinkOptions { name: "dead-letters".into(), scope, lineage, ..SinkOptions::default() })
}
