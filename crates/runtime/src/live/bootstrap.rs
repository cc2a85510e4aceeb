//! History, then live: an archive is replayed into the one stage of a job, and the streams go on from there.
//!
//! The streams repeat the end of the archive. There are two ways to count those records once:
//!
//! - **The operator drops repeats.** A key that may turn up in the stream is applied as a stream would apply it, and
//!   no timer of it fires until the stream's watermark says so. The operator then knows the copies. Whether a key may
//!   turn up is decided by when its records *arrived*, never by the times in them.
//! - **The engine leaves them out** of the archive. Every key then gets its records in order of time, and its timers
//!   fire up to the earliest time that the streams may still have.

use std::collections::HashMap;

use parking_lot::Mutex;
use systole_core::routing::part_of;
use systole_core::{Budget, Origin, Result, Share};

use super::checkpoint_scope::CheckpointScope;
use super::file_clock::LONGEST_FILE;
use super::job::LiveJob;
use super::options::Archive;
use super::overlap::{StreamProbe, WithoutOverlap};
use super::shard::Shard;
use super::survey::SurveyedPartition;
use super::watermark::NEVER;
use crate::decoder::Decoder;
use crate::output::Output;
use crate::{Bounded, SplitSource};

/// The beginning of one source's stream.
struct StreamStart {
    probe: StreamProbe,
    /// No record that it is going to deliver has arrived earlier.
    first_arrival: i64,
    delivers_files: bool,
}

/// Leaves the archive's output with `scope` and `shards`, for the first checkpoint, and open keys in `shards`.
pub(super) fn replay(
    job: &LiveJob<'_>,
    archive: &Archive,
    scope: &mut CheckpointScope,
    shards: &mut [Shard],
) -> Result<()> {
    // A queue cannot be read ahead.
    let probed = if job.options.rewindable { job.parts.graph.sources.len() } else { 0 };
    let starts = (0..probed).map(|source| probe(job, archive, source, scope)).collect::<Result<Vec<_>>>()?;
    let mut outputs: Vec<_> = (0..job.workers()).map(|_| job.output(&scope.sinks, scope.first_version)).collect();
    match job.options.deduplication_horizon {
        Some(horizon) => replay_with_repeats(job, archive, starts.first(), horizon, &mut outputs, shards)?,
        None => {
            let watermark = replay_without_repeats(job, archive, &starts, &mut outputs, shards)?;
            for source in scope.manifest.sources.values_mut() {
                source.watermark = Some(watermark);
            }
        }
    }
    outputs.iter_mut().try_for_each(|output| output.flush())?;
    for output in outputs {
        scope.history.extend(output.finish()?);
    }
    Ok(())
}

/// A key that had been silent for longer than `horizon` when the stream begins is replayed and closed. Any other is
/// handed over, open. If the stream's start is not known, all are.
fn replay_with_repeats(
    job: &LiveJob<'_>,
    archive: &Archive,
    start: Option<&StreamStart>,
    horizon: i64,
    outputs: &mut [Output],
    shards: &mut [Shard],
) -> Result<()> {
    let graph = job.parts.graph;
    let now = job.context.now();
    let splits = archive.splits.iter().zip(&archive.sources);
    let arrivals: HashMap<_, _> = splits.map(|(split, source)| (split.name(), source.written.min(now))).collect();
    // Files may be shipped long after they were modified. So the last ones count as just arrived, and their keys
    // wait for the next file.
    let is_shipped = start.is_some_and(|start| start.delivers_files);
    let end = archive.end_of(0).filter(|_| is_shipped);
    let recent = end.map_or(i64::MAX, |end| end.min(now).saturating_sub(LONGEST_FILE));
    let arrival = |origin: Origin<'_>| arrivals.get(origin.source).copied().filter(|&it| it < recent).unwrap_or(now);
    let begins = start.map_or(NEVER, |start| start.first_arrival);

    let budget = sort_budget(job);
    let run = Bounded::new(job.context, &budget, &archive.splits);
    let sorted =
        run.sort_archive(graph, &archive.sources, |source| (graph.sources[source].edge.new_decoder)(), outputs)?;
    let shards: Vec<_> = shards.iter_mut().map(Mutex::new).collect();
    sorted.replay_except_recent(
        &graph.stages[0],
        outputs,
        |origin| arrival(origin).saturating_add(horizon) >= begins,
        |hash, input| shards[part_of(hash, shards.len())].lock().apply(hash, arrival(input.origin), input),
    )
}

/// Gives the watermark that the streams go on from.
fn replay_without_repeats(
    job: &LiveJob<'_>,
    archive: &Archive,
    starts: &[StreamStart],
    outputs: &mut [Output],
    shards: &mut [Shard],
) -> Result<i64> {
    let graph = job.parts.graph;
    let now = job.context.now();
    // What is left of the archive had arrived before the stream begins, whenever its files were written.
    let before_stream = |split: &SplitSource| {
        let limit = starts.get(split.source).map_or(now, |start| start.first_arrival);
        SplitSource { written: split.written.min(limit), ..*split }
    };
    let sources: Vec<_> = archive.sources.iter().map(before_stream).collect();
    let new_decoder = |source: usize| -> Box<dyn Decoder + '_> {
        let decoder = (graph.sources[source].edge.new_decoder)();
        match starts.get(source) {
            Some(start) => Box::new(WithoutOverlap { decoder, overlap: &start.probe.overlap }),
            None => decoder,
        }
    };
    let budget = sort_budget(job);
    let run = Bounded::new(job.context, &budget, &archive.splits);
    let sorted = run.sort_archive(graph, &sources, new_decoder, outputs)?;

    let earliest = starts.iter().map(|start| start.probe.earliest_time).fold(sorted.newest().min(now), i64::min);
    let lag = graph.longest_lag();
    let watermark = earliest.saturating_sub(lag);
    // Each shard gets one key at a time, so only that key can have anything due before the watermark.
    let mut feeds: Vec<_> = shards.iter_mut().map(|shard| (shard, 0)).collect();
    sorted.feed(&mut feeds, |(shard, last_hash), hash, time, input| {
        if std::mem::replace(last_hash, hash) != hash {
            shard.run_until(watermark)?;
            shard.check()?;
        }
        shard.run_until(time.min(watermark))?;
        shard.apply(hash, time.min(watermark), input)
    })?;
    for shard in shards {
        shard.run_until(watermark)?;
        shard.check()?;
    }
    Ok(watermark)
}

/// The sort gets the third of the memory that state leaves, since no stream is read meanwhile.
fn sort_budget(job: &LiveJob<'_>) -> Budget {
    Budget { memory: job.options.budget.memory / 3, ..job.options.budget.clone() }
}

/// Reads the beginning of a source's stream, with a reader of its own.
fn probe(job: &LiveJob<'_>, archive: &Archive, source: usize, scope: &CheckpointScope) -> Result<StreamStart> {
    // The stream's gauges are not the job's.
    let mut stream = (job.parts.sources)(&job.context.branch(), source, Share::ALL)?;
    let positions = scope.manifest.source(&job.parts.graph.sources[source].name).positions;
    let archive_end = archive.end_of(source).map(|end| end.min(job.context.now()));
    let overlap_end = archive_end.filter(|_| job.options.deduplication_horizon.is_none());
    let probe = StreamProbe::read(job, &job.parts.graph.sources[source], &mut *stream, &positions, overlap_end)?;

    let partitions = &probe.survey.partitions;
    let first = |partition: &SurveyedPartition| partition.first_stamp.into_iter().chain(partition.caught_up).min();
    let mut first_arrival = partitions.iter().filter_map(first).fold(job.context.now(), i64::min);
    let first_record = partitions.iter().filter_map(|partition| partition.first_stamp).min();
    if stream.delivers_files() {
        // A file's records were written before its modification time, and one that grows may go on from the archive.
        first_arrival = first_arrival.min(archive_end.unwrap_or(i64::MAX)).saturating_sub(LONGEST_FILE);
    } else if let Some((first_record, archive_end)) = first_record.zip(archive_end)
        && first_record > archive_end
    {
        let gap = (first_record - archive_end) / 1000;
        tracing::warn!("the stream begins {gap} s after the archive ends; what arrived between is in neither");
    }
    let first_arrival = first_arrival.saturating_sub(stream.delay());
    Ok(StreamStart { probe, first_arrival, delivers_files: stream.delivers_files() })
}
