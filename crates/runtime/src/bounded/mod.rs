//! Runs that end: read every split, sort, and then write the records or replay them.
//!
//! Both halves are tasks that workers take from a list: first one for each split, then one for
//! each partition. Nothing is published until all of them have succeeded.

mod graph;
mod history;
mod lookahead;
mod ordered;
mod partitions;
mod read;
mod replay;
mod scheduler;
mod spread;
mod task;

use std::sync::Arc;

pub use graph::SplitSource;
pub use partitions::Partitions;
pub use read::SortOrder;
use read::SortedInput;
use scheduler::TaskScheduler;
use systole_core::{Batch, Budget, Context, Counter, Result, Sink, SinkWriter, Split, task_pool};
pub use task::BoundedTask;

use super::output::{Output, StagedOutput, first_version, publish, publish_dead_letters};
use super::{Format, Operator, Sinks};

/// Partitions for each worker of a replay: enough that none is left with much while the others idle.
const PARTITIONS_PER_WORKER: usize = 16;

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
            let mut stages = vec![StagedOutput::new(); outputs.len()];
            TaskScheduler::new(self.context).run(&mut stages, buckets, |stage, bucket, scheduler| {
                let writer = target.writer(bucket)?;
                stage.extend(write_sorted(
                    format.clone(),
                    &read,
                    bucket,
                    writer,
                    self.first_version,
                    scheduler,
                    &done,
                )?);
                Ok(())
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
            let worker = |output| replay::ReplayWorker::of(new_operator(), output, lag, done.clone());
            let mut workers: Vec<_> = outputs.iter_mut().map(worker).collect();
            TaskScheduler::new(self.context).run(&mut workers, partitions, |worker, partition, scheduler| {
                worker.replay(&read, partition, scheduler)
            })?;
            Ok((StagedOutput::new(), ()))
        })
    }

    fn read<F: Format>(&self, format: &F, order: SortOrder, outputs: &mut [Output]) -> Result<SortedInput<'a>> {
        let read = read::read(self.context, self.budget, self.splits, format, order, outputs)?;
        read::check_range(read.records, read.outside)?;
        Ok(read)
    }

    /// Runs `work` with an output for each worker, and then publishes all or nothing.
    fn commit<T>(&self, sinks: &Sinks, work: impl FnOnce(&mut [Output]) -> Result<(StagedOutput, T)>) -> Result<T> {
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
                publish_dead_letters(sinks, &stage)?;
                return Err(failure);
            }
            publish(sinks, &stage)?;
            sinks.all().try_for_each(|sink| sink.complete())?;
            Ok(result)
        };
        let outcome = attempt();
        // Even a successful run can leave staged files behind, after a lost task or a lost response.
        for failure in sinks.all().filter_map(|sink| sink.sweep().err()) {
            tracing::warn!("unfinished output may be left behind: {failure}");
        }
        outcome
    }
}

/// Finishes the outputs side by side, since each waits for a disk or a service.
fn finish_all(outputs: Vec<Output>) -> Result<StagedOutput> {
    let mut stage = StagedOutput::new();
    for finished in task_pool::map_on_new_threads(outputs.len(), outputs, Output::finish) {
        stage.extend(finished?);
    }
    Ok(stage)
}

/// Writes the records of one partition as they were received, and seals the writer.
fn write_sorted<F: Format>(
    mut format: F,
    read: &SortedInput<'_>,
    partition: usize,
    mut writer: Box<dyn SinkWriter>,
    first_version: u64,
    scheduler: &TaskScheduler<'_>,
    done: &Counter,
) -> Result<StagedOutput> {
    let mut batch = Batch::new(first_version);
    let accepted = scheduler.context.metrics().counter("accepted", "");
    let mut write = |batch: &mut Batch| {
        scheduler.check()?;
        done.add(batch.len() as u64);
        accepted.add(batch.len() as u64);
        let written = writer.write(batch).map(drop);
        batch.clear();
        written
    };
    let filtered = scheduler.context.metrics().counter("filtered", "");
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
    let wait_for_flush = writer.seal()?;
    Ok(wait_for_flush()?.staged.into_iter().map(|staged| (0, staged)).collect())
}

#[inline]
fn remove_line_breaks(text: &mut Vec<u8>, from: usize) {
    if memchr::memchr2(b'\n', b'\r', &text[from..]).is_some() {
        let tail = text.split_off(from);
        text.extend(tail.into_iter().filter(|byte| !matches!(byte, b'\n' | b'\r')));
    }
}
