//! Checks input that is declared keyed: no key may be in two partitions.
//!
//! Within a process, [`super::key_owners`] sees every key that has state. Between the processes of a group,
//! the [samples](super::sample) in their checkpoints are compared. Both may come too late in a backlog,
//! where one partition closes its keys before another is read, so [`check`] reads ahead at the start.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use systole_core::{
    Collector, DeadLetter, Error, Origin, PartitionId, Positions, Result, StreamCollector, StreamSource, task_pool,
};

use super::checkpoint::{CheckpointFolder, IO_THREADS};
use super::job::LiveJob;
use super::key_owners::not_keyed;
use super::survey::PartitionSurvey;
use super::{metric, sample};
use crate::format::Decoder;
use crate::{Format, Record};

/// How far [`check`] reads each partition, and for how long at most.
const RECORDS_AHEAD: usize = 20_000;
const LONGEST_CHECK: Duration = Duration::from_secs(10);

const POLL_WAIT: Duration = Duration::from_millis(20);

/// The contents of the partitions' newest checkpoints. An unreadable one is skipped, since its own run reports it.
#[derive(Default)]
struct Checkpointed {
    samples: Vec<(String, Vec<String>)>,
    positions: Positions,
}

impl Checkpointed {
    fn read(job: &LiveJob<'_>) -> Self {
        let folders = CheckpointFolder::of_partitions(&job.store).unwrap_or_default();
        let newest = |folder: CheckpointFolder| {
            let (_, manifest) = folder.newest().ok().flatten()?;
            Some((folder.scope_name().to_owned(), manifest))
        };
        let mut found = Self::default();
        for (partition, manifest) in task_pool::map(IO_THREADS, folders, newest).into_iter().flatten() {
            found.samples.push((partition, manifest.sample));
            found.positions.extend(manifest.positions);
        }
        found
    }

    fn compare_samples(&self, job: &LiveJob<'_>) -> Result<()> {
        let split = sample::split(&self.samples);
        job.context.metrics().gauge(metric::SPLIT_KEYS, "").set(split.len() as i64);
        match split.values().next() {
            Some(partitions) => Err(not_keyed(partitions[0], partitions[1])),
            None => Ok(()),
        }
    }
}

/// Fails if the checkpoints of two partitions have sampled the same key.
pub(super) fn compare_samples(job: &LiveJob<'_>) -> Result<()> {
    Checkpointed::read(job).compare_samples(job)
}

/// Fails if a key is in two partitions, among the checkpoints' samples or the records that the job is about to read.
///
/// It changes nothing. `source` has all partitions, and is not started. If it fails, the run reports that later.
pub(super) fn check<F: Format>(job: &LiveJob<'_>, source: &mut dyn StreamSource, format: &F) -> Result<()> {
    let checkpointed = Checkpointed::read(job);
    let resume = match job.folder().newest() {
        Ok(None) => None,
        Ok(Some((_, whole))) if whole.keyed => Some(whole.positions),
        // State that is yet to be divided gets a check of its own.
        Ok(Some(_)) | Err(_) => return Ok(()),
    };
    checkpointed.compare_samples(job)?;
    let resume: Option<Positions> = resume.map(|origin| origin.into_iter().chain(checkpointed.positions).collect());

    let mut checker = KeyChecker::new(format.clone());
    let mut outcome = source.start(job.options.start, resume.as_ref(), &mut checker);
    let deadline = Instant::now() + LONGEST_CHECK;
    while outcome.is_ok() && !checker.has_read_enough() && Instant::now() < deadline && !job.control.is_stopping() {
        outcome = source.poll(POLL_WAIT, &mut checker);
    }
    checker.split.map_or(Ok(()), Err)
}

/// Notes the partition of each key among the first records of every partition.
struct KeyChecker<F> {
    decoder: Decoder<F>,
    survey: PartitionSurvey,
    /// The partition of the records that come next.
    current: PartitionId,
    records: HashMap<PartitionId, usize>,
    hasher: RandomState,
    partitions_by_key: HashMap<u64, PartitionId>,
    split: Option<Error>,
}

impl<F: Format> KeyChecker<F> {
    fn new(format: F) -> Self {
        Self {
            decoder: Decoder::new(format),
            survey: PartitionSurvey::default(),
            current: PartitionId(0),
            records: HashMap::default(),
            hasher: RandomState::new(),
            partitions_by_key: HashMap::default(),
            split: None,
        }
    }

    fn has_read_enough(&self) -> bool {
        let is_full = |index| self.records.get(&PartitionId(index)).is_some_and(|&count| count >= RECORDS_AHEAD);
        let mut partitions = self.survey.partitions.iter().enumerate();
        self.split.is_some() || partitions.all(|(index, it)| it.caught_up.is_some() || it.finished || is_full(index))
    }
}

impl<F: Format> Collector for KeyChecker<F> {
    fn record(&mut self, bytes: &[u8], _origin: Origin<'_>) -> Result<()> {
        let count = self.records.entry(self.current).or_default();
        *count += 1;
        if *count > RECORDS_AHEAD {
            return Ok(());
        }
        if self.decoder.decode(bytes, None).is_err() {
            return Ok(());
        }
        let key = F::key(Record { shared: &self.decoder.parts.shared, own: &self.decoder.parts.own });
        let first_seen_in = *self.partitions_by_key.entry(self.hasher.hash_one(key)).or_insert(self.current);
        if first_seen_in != self.current {
            let [first, second] = [first_seen_in, self.current].map(|id| &self.survey.partitions[id.0].name);
            self.split.get_or_insert_with(|| not_keyed(first, second));
        }
        Ok(())
    }

    fn broken(&mut self, _dead_letter: DeadLetter) -> Result<()> {
        Ok(())
    }

    fn filtered(&mut self) {}
}

impl<F: Format> StreamCollector for KeyChecker<F> {
    fn partition(&mut self, name: &str) -> PartitionId {
        self.survey.partition(name)
    }

    fn arrived(&mut self, partition: PartitionId, _stamp: i64) {
        self.current = partition;
    }

    fn caught_up(&mut self, partition: PartitionId, as_of: i64) {
        self.survey.caught_up(partition, as_of);
    }

    fn finished(&mut self, partition: PartitionId) {
        self.survey.finished(partition);
    }
}
