//! History, then live: an archive is replayed, and its open keys are handed over to the stream.
//!
//! Whether a key may turn up in the stream is decided by when its records *arrived*, never by the
//! times in them. A key that may is applied as a stream would apply it, and no timer of it fires
//! until the stream's watermark says so. The stream repeats the end of the archive; the operator
//! still has those keys, and so knows the copies.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use systole_core::routing::part_of;
use systole_core::{Origin, Result, StreamSource};

use super::Bootstrap;
use super::checkpoint_scope::CheckpointScope;
use super::file_clock::LONGEST_FILE;
use super::job::LiveJob;
use super::shard::Shard;
use super::survey::{PartitionSurvey, SurveyedPartition};
use super::watermark::NEVER;
use crate::{Bounded, LiveOperator};

const PROBE_WAIT: Duration = Duration::from_millis(100);

/// Leaves the output of closed keys with `scope`, for its first checkpoint, and open keys in `shards`.
pub(super) fn replay<O: LiveOperator>(
    job: &LiveJob<'_>,
    archive: Bootstrap,
    format: &O::Format,
    new_operator: &dyn Fn() -> O,
    scope: &mut CheckpointScope,
    shards: &mut [Shard<O>],
) -> Result<()> {
    let now = job.context.now();
    let arrivals: HashMap<_, _> = archive.splits.iter().map(|(split, time)| (split.name(), now.min(*time))).collect();
    let archive_ends = arrivals.values().copied().max();
    // Files may be shipped long after they were modified. So the last ones count as just arrived, and their keys
    // wait for the next file.
    let is_shipped = archive.probe.as_ref().is_some_and(|probe| probe.delivers_files());
    let recent = archive_ends.filter(|_| is_shipped).map_or(i64::MAX, |end| end.saturating_sub(LONGEST_FILE));
    let arrival = |origin: Origin<'_>| arrivals.get(origin.source).copied().filter(|&it| it < recent).unwrap_or(now);
    let begins = match archive.probe {
        Some(mut probe) => first_arrival(job, &mut *probe, scope, archive_ends)?,
        None => NEVER,
    };
    let splits: Vec<_> = archive.splits.iter().map(|(split, _)| split.clone()).collect();
    let mut outputs: Vec<_> = (0..job.workers()).map(|_| job.output(&scope.sinks, scope.first_version)).collect();
    let shards: Vec<_> = shards.iter_mut().map(Mutex::new).collect();
    Bounded::new(job.context, &job.options.budget, &splits).replay_history(
        format,
        new_operator,
        job.options.lag,
        &mut outputs,
        |origin| arrival(origin).saturating_add(archive.horizon) >= begins,
        |hash, input| shards[part_of(hash, shards.len())].lock().apply(hash, arrival(input.origin), input),
    )?;
    outputs.iter_mut().try_for_each(|output| output.flush())?;
    for output in outputs {
        scope.history.extend(output.finish()?);
    }
    Ok(())
}

/// A lower bound on the arrival times of all records that the stream is going to deliver.
fn first_arrival(
    job: &LiveJob<'_>,
    probe: &mut dyn StreamSource,
    scope: &CheckpointScope,
    archive_ends: Option<i64>,
) -> Result<i64> {
    let mut survey = PartitionSurvey::default();
    probe.start(job.options.start, Some(&scope.manifest.positions), &mut survey)?;
    let first = |partition: &SurveyedPartition| partition.first_stamp.into_iter().chain(partition.caught_up).min();
    while survey.partitions.iter().any(|partition| !partition.finished && first(partition).is_none()) {
        job.context.check()?;
        probe.poll(PROBE_WAIT, &mut survey)?;
    }
    let begins = survey.partitions.iter().filter_map(first).fold(job.context.now(), i64::min);
    if probe.delivers_files() {
        // A file's records were written before its modification time, and one that grows may go on from the archive.
        let begins = archive_ends.map_or(begins, |end| end.min(begins));
        return Ok(begins.saturating_sub(LONGEST_FILE).saturating_sub(probe.delay()));
    }
    let first_record = survey.partitions.iter().filter_map(|partition| partition.first_stamp).min();
    if let (Some(stream_begins), Some(archive_ends)) = (first_record, archive_ends)
        && stream_begins > archive_ends
    {
        let gap = stream_begins - archive_ends;
        tracing::warn!("the stream begins {} s after the archive ends; what arrived between is in neither", gap / 1000);
    }
    Ok(begins.saturating_sub(probe.delay()))
}
