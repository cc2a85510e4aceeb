//! Assigns numbered tasks to workers, and stops them all at the first failure.

use std::ops::Range;
use std::sync::OnceLock;

use parking_lot::Mutex;
use systole_core::thread::guarded;
use systole_core::{Context, Error, Result, task_pool};

/// Tasks look for failure and cancellation, and report progress, after this many records.
pub(super) const CHECK_EVERY: u64 = 1024;

pub(super) struct TaskScheduler<'a> {
    pub(super) context: &'a Context,
    failure: OnceLock<Error>,
}

impl<'a> TaskScheduler<'a> {
    pub(super) fn new(context: &'a Context) -> Self {
        Self { context, failure: OnceLock::new() }
    }

    /// Has the workers run tasks `0..tasks` in parallel. Gives the first failure, once all have stopped.
    pub(super) fn run<W: Send>(
        self,
        workers: &mut [W],
        tasks: usize,
        run: impl Fn(&mut W, usize, &Self) -> Result<()> + Sync,
    ) -> Result<()> {
        let ranges = Mutex::new(TaskRanges::new(tasks, workers.len()));
        task_pool::map_on_new_threads(workers.len(), workers.iter_mut().enumerate(), |(number, worker)| {
            for task in std::iter::from_fn(|| ranges.lock().next(number)) {
                if let Err(failure) = self.check().and_then(|()| guarded(|| run(worker, task, &self))) {
                    self.failure.get_or_init(|| failure);
                    return;
                }
            }
        });
        self.failure.into_inner().map_or(Ok(()), Err)
    }

    /// Fails once another task has, or the job is cancelled.
    pub(super) fn check(&self) -> Result<()> {
        match self.failure.get() {
            Some(failure) => Err(failure.clone()),
            None => self.context.check(),
        }
    }
}

/// The tasks that each worker has left. They are consecutive, since neighbouring files hold the same sessions:
/// a session that only one worker meets is parsed and stored once.
struct TaskRanges(Vec<Range<usize>>);

impl TaskRanges {
    fn new(tasks: usize, workers: usize) -> Self {
        let border = |worker: usize| (tasks * worker).div_ceil(workers);
        Self((0..workers).map(|worker| border(worker)..border(worker + 1)).collect())
    }

    /// A worker that has run out takes the later half of the largest share.
    fn next(&mut self, worker: usize) -> Option<usize> {
        if self.0[worker].is_empty() {
            let largest = self.0.iter_mut().max_by_key(|share| share.len())?;
            let middle = largest.start + largest.len() / 2;
            let stolen = middle..largest.end;
            largest.end = middle;
            self.0[worker] = stolen;
        }
        self.0[worker].next()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use systole_core::SystemClock;

    use super::*;

    #[test]
    fn each_task_is_dealt_once_and_no_worker_stops_while_one_is_left() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (tasks, workers) in (0..40).flat_map(|tasks| (1..6).map(move |workers| (tasks, workers))) {
            let mut ranges = TaskRanges::new(tasks, workers);
            let mut dealt: Vec<_> = std::iter::from_fn(|| ranges.next(rng.usize(..workers))).collect();
            dealt.sort_unstable();
            assert_eq!(dealt, Vec::from_iter(0..tasks), "{workers} workers");
        }
    }

    #[test]
    fn a_worker_keeps_to_neighbours() {
        let mut ranges = TaskRanges::new(10, 2);
        assert_eq!([0, 1, 1, 1, 1, 1, 1, 0, 1].map(|worker| ranges.next(worker).unwrap()), [0, 5, 6, 7, 8, 9, 3, 1, 4]);
    }

    #[test]
    fn a_task_that_panics_fails_the_run_with_its_message() {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let (context, mut done) = (Context::new(runtime.handle().clone(), Arc::new(SystemClock)), [0]);
        let outcome = TaskScheduler::new(&context).run(&mut done, 5, |done, task, _| {
            assert!(task != 2, "task {task} is cursed");
            *done += 1;
            Ok(())
        });
        assert_eq!((outcome.unwrap_err().to_string(), done), ("a bug in Systole: task 2 is cursed".into(), [2]));
    }
}
