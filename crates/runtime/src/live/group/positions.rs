//! Where a group starts to read its input and its shared log.

use systole_core::{Result, Share, Start};
use systole_state::checkpoint::{CheckpointFolder, Manifest, Repartitioning, SourceSnapshot};

use super::WorkerGroup;
use crate::live::job::LiveJob;
use crate::live::survey::PartitionSurvey;
use crate::live::{Archive, start};

/// Fixes where a new job begins, so that "latest" is the same for every process.
pub(super) fn first_manifest(job: &LiveJob<'_>, archive: Option<&Archive>) -> Result<Manifest> {
    if !CheckpointFolder::of_partitions(&job.parts.store)?.is_empty() {
        return Err(start::whole_is_missing(job));
    }
    let mut streams = start::start_streams(job, job.open_sources()?, archive, |_| None)?;
    Ok(start::first_manifest(job, &mut streams, archive.is_some()))
}

/// Converts the manifest of a job that reads its input directly to that of a group.
pub(super) fn in_group(job: &LiveJob<'_>, group: &WorkerGroup<'_>, mut manifest: Manifest) -> Result<Manifest> {
    manifest.keyed = true;
    if group.producer.is_some() {
        let mut log = group.log.source(job.context, Share::ALL);
        log.start(Start::Latest, None, &mut PartitionSurvey::default())?;
        let end = SourceSnapshot { watermark: manifest.watermark(), ..SourceSnapshot::at(log.mark().positions) };
        let sources = std::mem::replace(&mut manifest.sources, [(log_name(job).to_owned(), end)].into());
        manifest.repartitioning = Some(Repartitioning { job: fastrand::u32(..), sources });
    }
    Ok(manifest)
}

/// The name under which checkpoints store the positions in a group's log. It is that of the job's first source.
pub(super) fn log_name<'a>(job: &LiveJob<'a>) -> &'a str {
    &job.parts.graph.sources[0].name
}
