//! Holds input that is declared keyed to that promise: no key may be in two partitions.
//!
//! Within a process, [`KeyOwners`] sees every key that has state. Between the processes of a group,
//! the [samples](super::sample) in their checkpoints are compared. Both may come too late in a backlog,
//! where one partition closes its keys before another is read, so [`check`] reads ahead at the start.

use std::collections::hash_map::Entry;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use systole_core::{
    Collector, DeadLetter, Error, Origin, PartitionId, Positions, Result, StreamCollector, StreamSource,
};

use super::checkpoint::Folder;
use super::job::Job;
use super::survey::Survey;
use super::{metric, sample, threads};
use crate::format::Decoder;
use crate::{Format, Record};

/// How far [`check`] reads each partition, and for how long at most.
const RECORDS_AHEAD: usize = 20_000;
const LONGEST_CHECK: Duration = Duration::from_secs(10);

const POLL_WAIT: Duration = Duration::from_millis(20);

/// The failure of a job that has found a key in two partitions. The key may be personal data, and is left out.
fn not_keyed(first: &str, second: &str) -> Error {
    Error::settings(format!(
        "`source.keyed` is true, but the input is not keyed by session: one is in {} and {}. Its figures would be \
         wrong, so the job stops. Start afresh with another checkpointEndpoint and without `source.keyed`; to share \
         the work among copies, set `repartitionEndpoint`",
        first.min(second),
        first.max(second)
    ))
}

/// The partition of every key that has state in this process.
#[derive(Clone, Default)]
pub(super) struct KeyOwners {
    /// It is random, so that nobody can choose two keys with one hash.
    hasher: RandomState,
    owners: Arc<Mutex<HashMap<u64, Arc<str>>>>,
}

/// One run of one partition. Its keys are given up when it is dropped.
pub(super) struct KeyOwner {
    all: KeyOwners,
    /// Its address tells this run from an earlier one of the same partition that has not yet ended.
    partition: Arc<str>,
}

impl KeyOwners {
    pub(super) fn owner(&self, partition: &str) -> KeyOwner {
        KeyOwner { all: self.clone(), partition: partition.into() }
    }
}

impl KeyOwner {
    /// Fails if another partition has the key.
    pub(super) fn claim(&self, key: &[u8]) -> Result<()> {
        let hash = self.all.hasher.hash_one(key);
        match self.all.owners.lock().insert(hash, self.partition.clone()) {
            Some(other) if other != self.partition => Err(not_keyed(&other, &self.partition)),
            _ => Ok(()),
        }
    }

    pub(super) fn release(&self, key: &[u8]) {
        if let Entry::Occupied(entry) = self.all.owners.lock().entry(self.all.hasher.hash_one(key))
            && Arc::ptr_eq(entry.get(), &self.partition)
        {
            entry.remove();
        }
    }
}

impl Drop for KeyOwner {
    fn drop(&mut self) {
        self.all.owners.lock().retain(|_, partition| !Arc::ptr_eq(partition, &self.partition));
    }
}

/// What the newest checkpoints of the partitions say. One that cannot be read is for its own run to report.
#[derive(Default)]
struct Checkpointed {
    samples: Vec<(String, Vec<String>)>,
    positions: Positions,
}

impl Checkpointed {
    fn read(job: &Job<'_>) -> Self {
        let folders = Folder::of_partitions(&job.store).unwrap_or_default();
        let newest = |folder: Folder| Some((folder.unit().to_owned(), folder.newest().ok()??.1));
        let mut found = Self::default();
        for (partition, manifest) in threads::map(folders, newest).into_iter().flatten() {
            found.samples.push((partition, manifest.sample));
            found.positions.extend(manifest.positions);
        }
        found
    }

    fn compare_samples(&self, job: &Job<'_>) -> Result<()> {
        let split = sample::split(&self.samples);
        job.context.metrics().gauge(metric::SPLIT_KEYS, "").set(split.len() as i64);
        split.values().next().map_or(Ok(()), |partitions| Err(not_keyed(partitions[0], partitions[1])))
    }
}

/// Fails if the checkpoints of two partitions have sampled the same key.
pub(super) fn compare_samples(job: &Job<'_>) -> Result<()> {
    Checkpointed::read(job).compare_samples(job)
}

/// Fails if a key is in two partitions, among the checkpoints' samples or the records that the job is about to read.
///
/// It changes nothing. `source` has all partitions, and is not started. Its failures are for the run to report.
pub(super) fn check<F: Format>(job: &Job<'_>, source: &mut dyn StreamSource, format: &F) -> Result<()> {
    let checkpointed = Checkpointed::read(job);
    let resume = match job.folder().newest() {
        Ok(None) => None,
        Ok(Some((_, whole))) if whole.keyed => Some(whole.positions),
        // State that is yet to be divided gets a check of its own.
        Ok(Some(_)) | Err(_) => return Ok(()),
    };
    checkpointed.compare_samples(job)?;
    let resume: Option<Positions> = resume.map(|origin| origin.into_iter().chain(checkpointed.positions).collect());

    let mut reader = Reader::new(format.clone());
    let mut outcome = source.start(job.options.start, resume.as_ref(), &mut reader);
    let deadline = Instant::now() + LONGEST_CHECK;
    while outcome.is_ok() && !reader.has_read_enough() && Instant::now() < deadline && !job.control.is_stopping() {
        outcome = source.poll(POLL_WAIT, &mut reader);
    }
    reader.split.map_or(Ok(()), Err)
}

/// Notes the partition of each key among the first records of every partition.
struct Reader<F> {
    decoder: Decoder<F>,
    survey: Survey,
    /// The partition of the records that come next.
    current: PartitionId,
    records: HashMap<PartitionId, usize>,
    hasher: RandomState,
    homes: HashMap<u64, PartitionId>,
    split: Option<Error>,
}

impl<F: Format> Reader<F> {
    fn new(format: F) -> Self {
        Self {
            decoder: Decoder::new(format),
            survey: Survey::default(),
            current: PartitionId(0),
            records: HashMap::default(),
            hasher: RandomState::new(),
            homes: HashMap::default(),
            split: None,
        }
    }

    fn has_read_enough(&self) -> bool {
        let is_full = |index| self.records.get(&PartitionId(index)).is_some_and(|&count| count >= RECORDS_AHEAD);
        let mut partitions = self.survey.partitions.iter().enumerate();
        self.split.is_some() || partitions.all(|(index, it)| it.caught_up.is_some() || it.finished || is_full(index))
    }
}

impl<F: Format> Collector for Reader<F> {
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
        let home = *self.homes.entry(self.hasher.hash_one(key)).or_insert(self.current);
        if home != self.current {
            let [first, second] = [home, self.current].map(|id| &self.survey.partitions[id.0].name);
            self.split.get_or_insert_with(|| not_keyed(first, second));
        }
        Ok(())
    }

    fn broken(&mut self, _letter: DeadLetter) -> Result<()> {
        Ok(())
    }

    fn filtered(&mut self) {}
}

impl<F: Format> StreamCollector for Reader<F> {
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
