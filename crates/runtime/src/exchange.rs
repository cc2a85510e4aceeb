//! What a job needs of a cluster: tasks that send messages to shuffle buckets, or to the driver.
//!
//! The driver is the process that started the run. A [`TaskSet`] has a task for each share of the input, and then one
//! for each bucket, which receives all that the first tasks have sent to it. A task may run more than once, but only
//! one attempt's messages arrive. So a task neither counts nor publishes anything itself: it sends its counters and
//! the names of its staged files to the driver.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use systole_core::spill::{cannot_spill, spool};
use systole_core::{Batch, Context, DeadLetter, Error, Flushed, Result, ResultExt, Seal, Sink, SinkWriter};

/// Tasks for each slot: enough that none is left with much while the others idle.
const TASKS_PER_SLOT: usize = 4;

/// The stored input that a task should not exceed, since a lost one is done again.
const TASK_BYTES: u64 = 1 << 30;

/// The scheduler keeps a note for each pair of a share and a bucket.
const MOST_TASKS: usize = 1024;

/// The kinds of message that a task sends to the driver.
pub mod channel {
    /// A task's counters. Each task sends exactly one such message, last of all.
    pub const COUNTS: u32 = 0;
    pub(crate) const DEAD_LETTERS: u32 = 1;
    pub(crate) const OUTCOME: u32 = 2;
    /// Values of the job's own.
    pub const NOTES: u32 = 3;

    /// The job's output of this number.
    pub fn output(number: usize) -> u32 {
        4 + number as u32
    }
}

/// Machines that run tasks.
pub trait Cluster {
    /// How many tasks they run at once.
    fn slots(&self) -> usize;

    /// Runs each task until it has succeeded once.
    fn run(&self, round: TaskSet) -> Result<TaskResults>;

    /// How many tasks to make of this much input.
    fn tasks_for(&self, bytes: u64) -> usize {
        (TASKS_PER_SLOT * self.slots()).max((bytes / TASK_BYTES) as usize).min(MOST_TASKS)
    }

    /// Divides items of these sizes into ranges of about the same size, one for each task.
    fn share_out(&self, sizes: &[u64]) -> Vec<Range<usize>> {
        balanced_ranges(sizes, self.tasks_for(sizes.iter().sum()))
    }
}

/// Tasks are numbered from 0: first those of the shares, and then those of the buckets.
pub struct TaskSet {
    /// What every task is told.
    pub step: Vec<u8>,
    /// There must be one, if there are buckets.
    pub shares: Vec<Vec<u8>>,
    pub buckets: usize,
    /// What the two kinds of task do, for the progress.
    pub stages: [&'static str; 2],
}

pub struct TaskMessage {
    /// The number of the task that has sent it.
    pub from: u32,
    /// A bucket, or `None` for the driver.
    pub to: Option<u32>,
    pub channel: u32,
    pub bytes: Vec<u8>,
}

/// One attempt at one task, on an executor.
pub struct RemoteTask<'a> {
    pub step: &'a [u8],
    pub input: TaskInput<'a>,
    pub sender: MessageSender,
}

pub enum TaskInput<'a> {
    Share(Vec<u8>),
    /// A bucket's number and its messages. Those of one sender come together, and in order.
    Bucket(usize, &'a mut dyn Iterator<Item = Result<TaskMessage>>),
}

/// Sends a task's messages. As a [`Sink`], it sends lines to the driver.
#[derive(Clone)]
pub struct MessageSender {
    from: u32,
    channel: u32,
    deliver: Arc<dyn Fn(TaskMessage) -> Result<()> + Send + Sync>,
}

impl MessageSender {
    pub fn new(from: u32, deliver: impl Fn(TaskMessage) -> Result<()> + Send + Sync + 'static) -> Self {
        Self { from, channel: channel::NOTES, deliver: Arc::new(deliver) }
    }

    pub fn on_channel(&self, channel: u32) -> Self {
        Self { channel, ..self.clone() }
    }

    /// Sends bytes to a bucket, or else to the driver. It blocks while too much is on its way.
    pub fn send(&self, bucket: Option<usize>, bytes: Vec<u8>) -> Result<()> {
        (self.deliver)(TaskMessage { from: self.from, to: bucket.map(|it| it as u32), channel: self.channel, bytes })
    }

    /// Sends a value to the driver.
    pub fn send_value(&self, value: &impl Serialize) -> Result<()> {
        self.send(None, encode(value)?)
    }

    /// Sends the last message of a task that has succeeded.
    pub fn send_counters(&self, context: &Context) -> Result<()> {
        let counters = context.metrics().counters().into_iter().map(|it| (it.name, it.label, it.value));
        self.on_channel(channel::COUNTS).send_value(&counters.collect::<Vec<_>>())
    }
}

impl Sink for MessageSender {
    fn writer(&self, _task: usize) -> Result<Box<dyn SinkWriter>> {
        Ok(Box::new(self.clone()))
    }
}

impl SinkWriter for MessageSender {
    fn write(&mut self, batch: &Batch) -> Result<Vec<DeadLetter>> {
        self.send(None, batch.lines().to_vec()).map(|()| Vec::new())
    }

    fn seal(&mut self) -> Result<Seal> {
        Ok(Box::new(|| Ok(Flushed::default())))
    }
}

/// The messages that tasks have sent to the driver, in temporary files.
pub struct TaskResults {
    folder: PathBuf,
    /// Each file with its length. New messages go to the last.
    files: Vec<(File, u64)>,
    /// By channel and task.
    index: BTreeMap<(u32, u32), Vec<Extent>>,
}

/// A message's file, and its bytes there.
type Extent = (usize, Range<u64>);

impl TaskResults {
    pub fn new(spill_dir: &Path) -> Result<Self> {
        Ok(Self { folder: spill_dir.into(), files: vec![(spool(spill_dir)?, 0)], index: BTreeMap::new() })
    }

    pub fn keep(&mut self, message: &TaskMessage) -> Result<()> {
        let last = self.files.len() - 1;
        let (file, length) = &mut self.files[last];
        file.write_all(&message.bytes).map_err(|cause| cannot_spill(&self.folder, &cause))?;
        let start = *length;
        *length += message.bytes.len() as u64;
        self.index.entry((message.channel, message.from)).or_default().push((last, start..*length));
        Ok(())
    }

    /// Adds the messages of other tasks.
    pub fn absorb(&mut self, other: Self) {
        let moved = |(file, bytes): Extent| (self.files.len() + file, bytes);
        self.index.extend(other.index.into_iter().map(|(key, all)| (key, all.into_iter().map(moved).collect())));
        self.files.extend(other.files);
    }

    /// Fails unless each of this many tasks has sent its counters exactly once.
    pub fn confirm(&self, tasks: usize) -> Result<()> {
        let heard = |task: usize| self.index.get(&(channel::COUNTS, task as u32)).map_or(0, Vec::len);
        match (0..tasks).find(|task| heard(*task) != 1) {
            Some(task) => Err(Error::failed(format!("the cluster has given {} results of task {task}", heard(task)))),
            None => Ok(()),
        }
    }

    /// The messages of each task that has sent any on `channel`, in order.
    pub fn by_task(&self, channel: u32) -> impl Iterator<Item = impl Iterator<Item = Result<Vec<u8>>>> {
        self.index.range((channel, 0)..=(channel, u32::MAX)).map(move |(_, places)| {
            places.iter().map(move |(file, range)| {
                let mut bytes = vec![0; (range.end - range.start) as usize];
                let read = self.files[*file].0.read_exact_at(&mut bytes, range.start);
                read.map(|()| bytes).map_err(|cause| cannot_spill(&self.folder, &cause))
            })
        })
    }

    /// All the messages on `channel`, in the order of their tasks.
    pub fn messages(&self, channel: u32) -> impl Iterator<Item = Result<Vec<u8>>> {
        self.by_task(channel).flatten()
    }

    /// The same for values from [`MessageSender::send_value`].
    pub fn values<T: DeserializeOwned>(&self, channel: u32) -> impl Iterator<Item = Result<T>> {
        self.messages(channel).map(|bytes| decode(&bytes?))
    }

    /// Adds the tasks' counters to the job's, but for those of dead letters, which are counted where they are kept.
    pub fn count(&self, context: &Context) -> Result<()> {
        let mut names: Vec<&'static str> = context.metrics().counters().iter().map(|it| it.name).collect();
        for counters in self.values::<Vec<(String, String, u64)>>(channel::COUNTS) {
            for (name, label, count) in counters?.into_iter().filter(|it| it.0 != "dead_letters" && it.0 != "refused") {
                // A counter's name must be static, so a new one is leaked. That costs a few bytes in each run.
                let name = names.iter().copied().find(|known| *known == name).unwrap_or_else(|| name.leak());
                if !names.contains(&name) {
                    names.push(name);
                }
                context.metrics().counter(name, &label).add(count);
            }
        }
        Ok(())
    }
}

/// Encodes a value for a message. Nothing stores this form, and both ends are of the same release.
pub fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    serde_json::to_vec(value).context("cannot write a message for the cluster")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let action = "cannot read a message; are all processes of the cluster of one build?";
    serde_json::from_slice(bytes).map_err(|cause| Error::caused(action, &cause))
}

/// Gives at least one range and at most `most`. An item belongs to the range that its midpoint falls in.
fn balanced_ranges(sizes: &[u64], most: usize) -> Vec<Range<usize>> {
    let weights = || sizes.iter().map(|size| u128::from(*size) + 1);
    let total: u128 = weights().sum();
    let mut ranges = Vec::new();
    let mut start = 0;
    let mut weight_before = 0;
    let mut previous_number = None;
    for (index, weight) in weights().enumerate() {
        let number = (weight_before + weight / 2) * most as u128 / total;
        if previous_number.is_some_and(|previous| previous != number) {
            ranges.push(start..index);
            start = index;
        }
        previous_number = Some(number);
        weight_before += weight;
    }
    ranges.push(start..sizes.len());
    ranges
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_cover_every_item_once_and_are_about_equal() {
        let lengths = |sizes: &[u64], most| balanced_ranges(sizes, most).iter().map(Range::len).collect::<Vec<_>>();
        assert_eq!((lengths(&[], 4), lengths(&[0; 3], 8)), (vec![0], vec![1; 3]));
        assert_eq!(lengths(&[90, 30, 30, 30], 2), [1, 3]);
        for seed in 0..50 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (sizes, most): (Vec<_>, _) = ((0..rng.usize(..99)).map(|_| rng.u64(..1000)).collect(), rng.usize(1..9));
            let (runs, limit) = (balanced_ranges(&sizes, most), sizes.iter().sum::<u64>() / most as u64 + 1100);
            assert!(runs.len() <= most && runs.iter().cloned().flatten().eq(0..sizes.len()), "seed {seed}");
            assert!(runs.into_iter().all(|run| sizes[run].iter().sum::<u64>() <= limit), "seed {seed}");
        }
    }

    #[test]
    fn a_task_that_is_heard_from_twice_or_never_is_noticed() {
        let heard = |tasks: &[u32]| {
            let mut returned = TaskResults::new(&std::env::temp_dir()).unwrap();
            for &from in tasks {
                returned
                    .keep(&TaskMessage { from, to: None, channel: channel::COUNTS, bytes: vec![from as u8] })
                    .unwrap();
            }
            returned
        };
        let mut both = heard(&[2, 0]);
        assert!(both.confirm(3).unwrap_err().to_string().ends_with("0 results of task 1"));
        assert!(heard(&[0, 0]).confirm(1).unwrap_err().to_string().ends_with("2 results of task 0"));
        both.absorb(heard(&[1]));
        both.confirm(3).unwrap();
        assert_eq!(both.messages(channel::COUNTS).flat_map(Result::unwrap).collect::<Vec<_>>(), [0, 1, 2]);
    }
}
