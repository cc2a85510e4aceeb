//! Checks input that is declared keyed: no key may be in two partitions.
//!
//! Within a process, [`super::key_owners`] sees every key that has state. Between the processes of a group,
//! the [samples](super::sample) in their checkpoints are compared. Both may come too late in a backlog,
//! where one partition closes its keys before another is read, so [`check`] reads ahead at the start.

use std::time::{Duration, Instant};

use systole_core::{Result, StreamSource};
use systole_state::checkpoint::{CheckpointFolder, Manifest};

use super::job::LiveJob;
use super::key_locator::KeyLocator;
use super::key_owners::not_keyed;
use super::{metric, sample};

/// How far [`check`] reads each partition, and for how long at most.
const RECORDS_AHEAD: usize = 20_000;
const LONGEST_CHECK: Duration = Duration::from_secs(10);

/// The partitions' newest checkpoints, by name. An unreadable one is skipped, since its own run reports it.
fn newest_of_partitions(job: &LiveJob<'_>) -> Vec<(String, Manifest)> {
    CheckpointFolder::newest_of_partitions(&job.parts.store).unwrap_or_default()
}

/// Fails if the checkpoints of two partitions have sampled the same key.
pub(super) fn compare_samples(job: &LiveJob<'_>) -> Result<()> {
    refuse_split_keys(job, newest_of_partitions(job))
}

fn refuse_split_keys(job: &LiveJob<'_>, partitions: Vec<(String, Manifest)>) -> Result<()> {
    let samples: Vec<_> = partitions.into_iter().map(|(name, it)| (name, it.sample)).collect();
    let split = sample::split(&samples);
    job.context.metrics().gauge(metric::SPLIT_KEYS, "").set(split.len() as i64);
    match split.values().next() {
        Some(partitions) => Err(not_keyed(job.options.key_name, partitions[0], partitions[1])),
        None => Ok(()),
    }
}

/// Fails if a key is in two partitions, among the checkpoints' samples or the records that the job is about to read.
///
/// It changes nothing. `source` has all partitions, and is not started. If it fails, the run reports that later.
pub(super) fn check(job: &LiveJob<'_>, source: &mut dyn StreamSource) -> Result<()> {
    let name = &job.parts.graph.sources[0].name;
    let whole = match job.folder().newest() {
        Ok(None) => None,
        Ok(Some((_, whole))) if whole.keyed => Some(whole),
        // State that is yet to be divided gets a check of its own.
        Ok(Some(_)) | Err(_) => return Ok(()),
    };
    let partitions = newest_of_partitions(job);
    let resume = whole.map(|whole| {
        let mut positions = whole.source(name).positions;
        positions.extend(partitions.iter().flat_map(|(_, it)| it.source(name).positions));
        positions
    });
    refuse_split_keys(job, partitions)?;

    let mut locator = KeyLocator::new(job.parts.graph, RECORDS_AHEAD);
    let mut outcome = source.start(job.options.start, resume.as_ref(), &mut locator.survey);
    let deadline = Instant::now() + LONGEST_CHECK;
    while outcome.is_ok() && !locator.has_read_enough() && Instant::now() < deadline && !job.control.is_stopping() {
        outcome = locator.poll(source);
        if let Some([first, second]) = &locator.split {
            return Err(not_keyed(job.options.key_name, first, second));
        }
    }
    Ok(())
}
