//! Blocking I/O on a few threads at once.

use parking_lot::Mutex;
use systole_core::thread::inherit;

/// The most calls that are under way at a time.
const WIDTH: usize = 8;

/// Applies `work` to every item, and gives the results in the order of the items.
pub(super) fn map<I: IntoIterator<IntoIter: Send>, T: Send>(items: I, work: impl Fn(I::Item) -> T + Sync) -> Vec<T> {
    let items = items.into_iter();
    let width = items.size_hint().1.map_or(WIDTH, |most| most.min(WIDTH));
    let (items, results) = (Mutex::new(items.enumerate()), Mutex::new(Vec::new()));
    let take_turns = || {
        for (index, item) in std::iter::from_fn(|| items.lock().next()) {
            let result = work(item);
            results.lock().push((index, result));
        }
    };
    std::thread::scope(|threads| {
        (1..width).for_each(|_| drop(threads.spawn(inherit(take_turns))));
        take_turns();
    });
    let mut results = results.into_inner();
    results.sort_unstable_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result).collect()
}
