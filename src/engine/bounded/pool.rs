//! Runs numbered tasks on a thread for each worker.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::engine::thread::inherit;
use crate::engine::{Context, Error, Result};

pub(super) struct Pool<'a> {
    context: &'a Context,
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
                        turns.try_for_each(|task| self.check().and_then(|()| run(worker, task, &self)))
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
