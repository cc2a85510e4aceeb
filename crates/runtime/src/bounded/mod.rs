//! Runs that end: read every split, sort, and then write the records or replay them.
//!
//! Both halves are tasks that workers take from a list: first one for each split, then one for
//! each partition. Nothing is published until all of them have succeeded.

mod assignment;
mod history;
mod lookahead;
mod ordered;
mod partitions;
mod pool;
mod read;
mod replay;
mod spread;

use std::sync::Arc;

pub use assignment::BoundedTask;
pub use ordered::Ordered;
pub use partitions::Partitions;
use pool::Pool;
use read::Read;
pub use read::SortOrder;
use systole_core::thread::inherit;
use systole_core::{Batch, Budget, Context, Counter, Result, Sink, SinkWriter, Split};

use super::output::{Output, Stage, first_version, publish, publish_dead_letters};
use super::{Format, Operator, Sinks};

/// Partitions for each worker of a replay: enough that none is left with much while the others idle.
const PARTITIONS_PER_WORKER: usize = 16;

/// Tasks look for failure and cancellation, and report progress, after this many records.
const CHECK_EVERY: u64 = 1024;

/// A run over bounded input.
///
/// It keeps the counters `read`, `filtered`, `dead_letters`, `refused` and `spilled_bytes`. If it
/// fails or is cancelled, it publishes nothing and removes what it had staged.
pub struct Bounded<'a> {
    context: &'a Context,
    budget: &'a Budget,
    splits: &'a [Arc<dyn Split>],
    first_version: u64,
    check: &'a (dyn Fn() -> Result<()> + Sync),
}

impl<'a> Bounded<'a> {
    /// A run over `splits`.
    pub fn new(context: &'a Context, budget: &'a Budget, splits: &'a [Arc<dyn Split>]) -> Self {
        Self { context, budget, splits, first_version: first_version(context.now()), check: &|| Ok(()) }
    }

    /// Has `check` judge the run once all is computed. If it fails, so does the run, and only the dead letters are
    /// published, since they tell why.
    pub fn checked_by(self, check: &'a (dyn Fn() -> Result<()> + Sync)) -> Self {
        Self { check, ..self }
    }

    /// Writes the records to `target` as they were received, less any line breaks.
    ///
    /// Each key goes to one of `buckets` writers, which gets its records in order of time.
    /// The counter `accepted` is the number written.
    pub fn sort<F: Format>(
        &self,
        format: &F,
        buckets: usize,
        target: Arc<dyn Sink>,
        dead_letters: Arc<dyn Sink>,
    ) -> Result<()> {
        let sinks = Sinks { outputs: vec![target.clone()], dead_letters };
        self.commit(&sinks, |outputs| {
            let read = self.read(format, SortOrder::ByTime { buckets }, outputs)?;
            let done = self.context.metrics().begin_stage("writing", "records", read.records);
            let mut stages = vec![Stage::new(); outputs.len()];
            Pool::new(self.context).run(&mut stages, buckets, |stage, bucket, pool| {
                let writer = target.writer(bucket)?;
                write_sorted(format.clone(), (&read, bucket), writer, self.first_version, pool, &done)
                    .map(|it| stage.extend(it))
            })?;
            Ok((stages.concat(), ()))
        })
    }

    /// Feeds each key's records, in order of time, to an operator that `new_operator` makes.
    ///
    /// A key's timer fires before the first of its records whose time, less `lag`, has reached
    /// it, and after its last record. That is what a stream of all records in order of time would
    /// do; but here only one key's state is in memory at a time.
    pub fn replay<O: Operator>(
        &self,
        format: &O::Format,
        new_operator: impl Fn() -> O,
        lag: i64,
        sinks: &Sinks,
    ) -> Result<()> {
        self.commit(sinks, |outputs| {
            let partitions = outputs.len() * PARTITIONS_PER_WORKER;
            let read = self.read(format, SortOrder::ByKey { partitions }, outputs)?;
            let done = self.context.metrics().begin_stage("computing", "records", read.records);
            let worker = |output| replay::Worker::new(new_operator(), output, lag, done.clone());
            let mut workers: Vec<_> = outputs.iter_mut().map(worker).collect();
            Pool::new(self.context)
                .run(&mut workers, partitions, |worker, partition, pool| worker.replay(&read, partition, pool))?;
            Ok((Stage::new(), ()))
        })
    }

    fn read<F: Format>(&self, format: &F, layout: SortOrder, outputs: &mut [Output]) -> Result<Read<'a>> {
        let read = read::read(self.context, self.budget, self.splits, format, layout, outputs)?;
        read::vet_range(read.records, read.outside).map(|()| read)
    }

    /// Runs `work` with an output for each worker, and then publishes all or nothing.
    fn commit<T>(&self, sinks: &Sinks, work: impl FnOnce(&mut [Output]) -> Result<(Stage, T)>) -> Result<T> {
        let attempt = || {
            sinks.all().try_for_each(|sink| sink.begin())?;
            let output = |task| Output::new(self.context, sinks, task, self.first_version);
            let mut outputs: Vec<_> = (0..self.budget.workers.max(1)).map(output).collect();
            let (mut stage, result) = work(&mut outputs)?;
            // A sink may judge a record by the others, so it sees all of them before any writer is sealed.
            outputs.iter_mut().try_for_each(Output::flush)?;
            stage.extend(finish_all(outputs)?);
            self.context.check()?;
            if let Err(failure) = (self.check)().and_then(|()| sinks.all().try_for_each(|sink| sink.verify())) {
                return publish_dead_letters(sinks, &stage).and(Err(failure));
            }
            publish(sinks, &stage)?;
            sinks.all().try_for_each(|sink| sink.complete()).map(|()| result)
        };
        let outcome = attempt();
        // Success leaves litter too: from a task that was lost, or from a request whose answer was.
        for failure in sinks.all().filter_map(|sink| sink.sweep().err()) {
            tracing::warn!("unfinished output may be left behind: {failure}");
        }
        outcome
    }
}

/// Finishes the outputs side by side, since each waits for a disk or a service.
fn finish_all(outputs: Vec<Output>) -> Result<Stage> {
    std::thread::scope(|threads| {
        let finishing: Vec<_> = outputs.into_iter().map(|output| threads.spawn(inherit(|| output.finish()))).collect();
        let mut stage = Stage::new();
        for thread in finishing {
            stage.extend(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
        }
        Ok(stage)
    })
}

/// Writes the records of one partition as they were received, and seals the writer.
fn write_sorted<F: Format>(
    mut format: F,
    (read, partition): (&Read<'_>, usize),
    mut writer: Box<dyn SinkWriter>,
    first_version: u64,
    pool: &Pool<'_>,
    done: &Counter,
) -> Result<Stage> {
    let (mut batch, accepted) = (Batch::new(first_version), pool.context.metrics().counter("accepted", ""));
    let mut write = |batch: &mut Batch| {
        pool.check()?;
        done.add(batch.len() as u64);
        accepted.add(batch.len() as u64);
        let written = writer.write(batch).map(drop);
        batch.clear();
        written
    };
    let filtered = pool.context.metrics().counter("filtered", "");
    read.merge(partition, |rank, input| {
        if !format.keeps(input.record) {
            filtered.add(1);
            done.add(1);
            return Ok(());
        }
        batch.push("", "", rank.minor, |line| {
            let start = line.len();
            F::restore(input.record, line);
            remove_line_breaks(line, start);
        });
        if batch.is_full() { write(&mut batch) } else { Ok(()) }
    })?;
    write(&mut batch)?;
    Ok(writer.seal()?()?.staged.into_iter().map(|staged| (0, staged)).collect())
}

#[inline]
fn remove_line_breaks(text: &mut Vec<u8>, from: usize) {
    if memchr::memchr2(b'\n', b'\r', &text[from..]).is_some() {
        let tail = text.split_off(from);
        text.extend(tail.into_iter().filter(|byte| !matches!(byte, b'\n' | b'\r')));
    }
}
