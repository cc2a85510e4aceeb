//! The task pool: blocking work on several threads, which may borrow from the caller.

use std::panic::resume_unwind;

use parking_lot::Mutex;

use crate::thread::inherit;

/// Applies `work` to every item on up to `threads` threads, and gives the results in the order of the items.
///
/// The calling thread is one of them. Items are started in order, each as soon as a thread is free, so `work` may wait
/// for earlier items, and an iterator that ends early stops the pool. A panic is passed on once all threads have ended.
pub fn map<I, T>(threads: usize, items: I, work: impl Fn(I::Item) -> T + Sync) -> Vec<T>
where
    I: IntoIterator<IntoIter: Send>,
    T: Send,
{
    run(threads, true, items, work)
}

/// Like [`map`], but the calling thread only waits. So `work` may block on I/O even if the caller is async code.
pub fn map_on_new_threads<I, T>(threads: usize, items: I, work: impl Fn(I::Item) -> T + Sync) -> Vec<T>
where
    I: IntoIterator<IntoIter: Send>,
    T: Send,
{
    run(threads, false, items, work)
}

fn run<I, T>(threads: usize, caller_works: bool, items: I, work: impl Fn(I::Item) -> T + Sync) -> Vec<T>
where
    I: IntoIterator<IntoIter: Send>,
    T: Send,
{
    let items = items.into_iter();
    let (_, most_items) = items.size_hint();
    let threads = threads.max(1).min(most_items.unwrap_or(usize::MAX));
    let new_threads = if caller_works { threads.saturating_sub(1) } else { threads };
    let queue = Mutex::new(items.enumerate());
    let run_tasks = || -> Vec<(usize, T)> {
        let tasks = std::iter::from_fn(|| queue.lock().next());
        tasks.map(|(index, item)| (index, work(item))).collect()
    };
    let mut results = std::thread::scope(|scope| {
        let spawned: Vec<_> = (0..new_threads).map(|_| scope.spawn(inherit(run_tasks))).collect();
        let mut results = if caller_works { run_tasks() } else { Vec::new() };
        for thread in spawned {
            results.extend(thread.join().unwrap_or_else(|panic| resume_unwind(panic)));
        }
        results
    });
    results.sort_unstable_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn results_come_in_the_order_of_the_items() {
        for threads in [0, 1, 3, 200] {
            assert!(map(threads, 0..100, |item| item * 2).into_iter().eq((0..200).step_by(2)));
        }
        assert!(map(4, 0..0, |item| item).is_empty());
    }

    #[test]
    fn as_many_items_run_at_once_as_there_are_threads() {
        let barrier = Barrier::new(3);
        let ids = map(3, 0..9, |_| {
            barrier.wait();
            std::thread::current().id()
        });
        assert_eq!(ids.into_iter().collect::<HashSet<_>>().len(), 3);
    }

    #[test]
    fn the_caller_can_be_kept_from_working() {
        let caller = std::thread::current().id();
        for threads in [0, 1, 3] {
            assert_eq!(map_on_new_threads(threads, 0..5, |_| std::thread::current().id() == caller), [false; 5]);
        }
    }

    #[test]
    #[should_panic(expected = "item 5 is bad")]
    fn a_panic_keeps_its_message() {
        map(3, 0..9, |item| assert!(item != 5, "item {item} is bad"));
    }
}
