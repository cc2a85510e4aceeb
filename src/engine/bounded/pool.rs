//! Runs numbered tasks on a thread for each worker.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::engine::thread::{guarded, inherit};
use crate::engine::{Context, Error, Result};

pub(super) struct Pool<'a> {
    pub(super) context: &'a Context,
    next: AtomicUsize,
    failure: OnceLock<Error>,
}

impl<'a> Pool<'a> {
    pub(super) fn new(context: &'a Context) -> Self {
        Self { context, next: AtomicUsize::new(0), failure: OnceLock::new() }
    }

    /// Has the workers take tasks `0..tasks` in order. Gives the first failure, once all have stopped.
    pub(super) fn run<W: Send>(
        self,
        workers: &mut [W],
        tasks: usize,
        run: impl Fn(&mut W, usize, &Self) -> Result<()> + Sync,
    ) -> Result<()> {
        std::thread::scope(|threads| {
            for worker in workers {
                threads.spawn(inherit(|| {
                    let mut turns =
                        std::iter::repeat_with(|| self.next.fetch_add(1, Relaxed)).take_while(|&task| task < tasks);
                    if let Err(failure) =
                        turns.try_for_each(|task| self.check().and_then(|()| guarded(|| run(worker, task, &self))))
                    {
                        self.failure.get_or_init(|| failure);
                    }
                }));
            }
        });
        self.failure.into_inner().map_or(Ok(()), Err)
    }

    /// Fails once another task has, or the job is cancelled.
    pub(super) fn check(&self) -> Result<()> {
        self.failure.get().cloned().map_or_else(|| self.context.check(), Err)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::engine::SystemClock;

    #[test]
    fn a_task_that_panics_fails_the_run_with_its_message() {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let (context, mut done) = (Context::new(runtime.handle().clone(), Arc::new(SystemClock)), [0]);
        let outcome = Pool::new(&context).run(&mut done, 5, |done, task, _| {
            assert!(task != 2, "task {task} is cursed");
            *done += 1;
            Ok(())
        });
        assert_eq!((outcome.unwrap_err().to_string(), done), ("a bug in Systole: task 2 is cursed".into(), [2]));
    }
}
