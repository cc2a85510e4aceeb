//! Where a group starts to read its input and its shared log.

use systole_core::{Positions, Result, Share, Start, StreamSource};

use super::WorkerGroup;
use crate::live::checkpoint::{Manifest, Repartitioning};
use crate::live::job::LiveJob;
use crate::live::survey::PartitionSurvey;

/// Converts the manifest of a job that reads its input directly to that of a group.
pub(super) fn in_group(job: &LiveJob<'_>, group: &WorkerGroup<'_>, mut manifest: Manifest) -> Result<Manifest> {
    manifest.keyed = true;
    if group.upstream.is_some() {
        let ends = positions_at(group.log.source(job.context, Share::ALL), Start::Latest)?;
        let positions = std::mem::replace(&mut manifest.positions, ends);
        manifest.relay = Some(Repartitioning { job: fastrand::u32(..), positions });
        manifest.clocks.clear();
    }
    Ok(manifest)
}

pub(super) fn positions_at(mut source: Box<dyn StreamSource>, start: Start) -> Result<Positions> {
    source.start(start, None, &mut PartitionSurvey::default())?;
    Ok(source.mark().positions)
}
