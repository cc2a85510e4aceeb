//! What `check` finds out about a job's checkpoints.

use std::collections::BTreeMap;

use systole_config::endpoint::Location;
use systole_connectors::Connectors;
use systole_core::{Error, Result};
use systole_runtime::live::{CheckpointInspector, compare_settings};

/// The open keys that a start would resume with, if `place` has a checkpoint. It fails if that
/// was written with other settings than `wanted`, or none could be written.
pub fn resumes(connectors: &Connectors, place: &Location, wanted: &BTreeMap<String, String>) -> Result<Option<u64>> {
    connectors.store(place)?.check_writable()?;
    let mut open = None;
    for newest in CheckpointInspector::new(connectors.checkpoints(place)?).list()?.into_iter().filter(|it| it.newest) {
        if let Some(damage) = newest.damage {
            return Err(Error::failed(damage));
        }
        compare_settings(&place.to_string(), &newest.settings, wanted)?;
        *open.get_or_insert(0) += newest.open_keys;
    }
    Ok(open)
}
