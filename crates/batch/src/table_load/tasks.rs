//! Runs numbered tasks on the job's workers.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::{Condvar, Mutex};
use systole_core::{Budget, Context, Error, Result, spill, task_pool};
use tempfile::TempDir;

/// A job's context, and its share of the machine.
#[derive(Clone)]
pub(crate) struct TaskRunner {
    pub(super) context: Context,
    pub(super) budget: Budget,
}

impl TaskRunner {
    /// What each worker may hold. The rest of the budget is for the buckets of entries.
    pub(super) fn worker_memory(&self) -> usize {
        self.budget.memory / 5 * 2 / self.budget.workers
    }

    pub(super) fn bucket_memory(&self) -> usize {
        self.budget.memory / 5 * 3
    }

    /// A folder that is removed when it is dropped.
    pub(super) fn spill_folder(&self) -> Result<TempDir> {
        let folder = &self.budget.spill_dir;
        let outcome = std::fs::create_dir_all(folder).and_then(|()| TempDir::with_prefix_in("systole-", folder));
        outcome.map_err(|cause| spill::cannot_spill(folder, &cause))
    }

    /// The results of tasks `0..tasks`, or the failure of the lowest that failed.
    pub(super) fn map<T: Send>(&self, tasks: usize, run: impl Fn(usize) -> Result<T> + Sync) -> Result<Vec<T>> {
        self.map_in_turn(tasks, |task, _| run(task), false)
    }

    /// The same, where each task has a last part that it must do after the tasks before it.
    pub(super) fn in_turn<T: Send>(
        &self,
        tasks: usize,
        run: impl Fn(usize, &TaskTurn<'_>) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        self.map_in_turn(tasks, run, true)
    }

    fn map_in_turn<T: Send>(
        &self,
        tasks: usize,
        run: impl Fn(usize, &TaskTurn<'_>) -> Result<T> + Sync,
        ordered: bool,
    ) -> Result<Vec<T>> {
        let queue = TurnQueue::default();
        let until_failure = (0..tasks).take_while(|_| !queue.failed.load(Relaxed));
        let results = task_pool::map(self.budget.workers, until_failure, |task| {
            let turn = TaskTurn { queue: &queue, task, ordered };
            let result = self.context.check().and_then(|()| run(task, &turn));
            if ordered {
                // A failure is recorded in its turn, so that it does not fail the tasks before it.
                let _ = turn.wait();
            }
            queue.failed.fetch_or(result.is_err(), Relaxed);
            result
        });
        results.into_iter().collect()
    }
}

#[derive(Default)]
struct TurnQueue {
    failed: AtomicBool,
    ended: Mutex<usize>,
    moved: Condvar,
}

/// A task's place in the queue.
pub(super) struct TaskTurn<'a> {
    queue: &'a TurnQueue,
    task: usize,
    ordered: bool,
}

impl TaskTurn<'_> {
    /// Waits until all earlier tasks have ended, and fails if one of them did.
    pub(super) fn wait(&self) -> Result<()> {
        self.queue.moved.wait_while(&mut self.queue.ended.lock(), |ended| *ended < self.task);
        if self.queue.failed.load(Relaxed) { Err(Error::failed("an earlier task has failed")) } else { Ok(()) }
    }
}

impl Drop for TaskTurn<'_> {
    /// Lets the next task go on, even after a panic.
    fn drop(&mut self) {
        if self.ordered {
            let _ = self.wait();
            *self.queue.ended.lock() += 1;
            self.queue.moved.notify_all();
        }
    }
}

#[cfg(test)]
impl TaskRunner {
    pub(super) fn for_test(runtime: &tokio::runtime::Runtime, memory: usize) -> Self {
        let context = Context::new(runtime.handle().clone(), std::sync::Arc::new(systole_core::SystemClock));
        Self { context, budget: Budget { workers: 3, memory, spill_dir: std::env::temp_dir() } }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn turns_come_in_order_and_end_at_the_first_failure() {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let (runner, seen) = (TaskRunner::for_test(&runtime, 0), Mutex::new(Vec::new()));
        let outcome = runner.in_turn(200, |task, turn| {
            if task >= 150 {
                return Err(Error::failed(task));
            }
            turn.wait().map(|()| seen.lock().push(task))
        });
        assert_eq!(outcome.unwrap_err().to_string(), "150");
        assert!(seen.into_inner().into_iter().eq(0..150));
    }
}
