//! A scope's watermark: the lowest of its partitions' highest clocks, less the lag.

use std::collections::BTreeMap;

/// A time that is not known yet.
pub(super) const NEVER: i64 = i64::MIN;

/// The clock of a partition that has ended.
const ENDED: i64 = i64::MAX;

pub(super) struct Watermark {
    lag: i64,
    /// Each partition's name and highest clock.
    partitions: Vec<(String, i64)>,
    /// The clocks that a checkpoint has, until their partitions are declared.
    restored: BTreeMap<String, i64>,
    lowest: i64,
    /// It never goes back.
    value: i64,
}

impl Watermark {
    pub(super) fn new(lag: i64, value: Option<i64>, restored: BTreeMap<String, i64>) -> Self {
        Self { lag, partitions: Vec::new(), restored, lowest: ENDED, value: value.unwrap_or(NEVER) }
    }

    /// Adds a partition, which holds the watermark back from now on, and gives its number.
    pub(super) fn declare(&mut self, name: &str) -> usize {
        let clock = self.restored.remove(name).unwrap_or(NEVER);
        self.lowest = self.lowest.min(clock);
        self.partitions.push((name.to_owned(), clock));
        self.partitions.len() - 1
    }

    #[inline]
    pub(super) fn advance(&mut self, partition: usize, clock: i64) {
        let highest = &mut self.partitions[partition].1;
        if clock <= *highest {
            return;
        }
        let was_slowest = *highest == self.lowest;
        *highest = clock;
        if was_slowest {
            self.lowest = self.partitions.iter().map(|(_, clock)| *clock).min().unwrap_or(ENDED);
            if self.lowest != ENDED {
                self.value = self.value.max(self.lowest.saturating_sub(self.lag));
            }
        }
    }

    pub(super) fn finish(&mut self, partition: usize) {
        self.advance(partition, ENDED);
    }

    /// [`NEVER`] until every partition has had a clock.
    #[inline]
    pub(super) fn get(&self) -> i64 {
        self.value
    }

    /// The watermark of this partition alone, but never less than the combined one.
    pub(super) fn of(&self, partition: usize) -> i64 {
        self.partitions[partition].1.saturating_sub(self.lag).max(self.value)
    }

    /// The clock of the partition that is furthest ahead.
    pub(super) fn fastest(&self) -> i64 {
        self.partitions.iter().map(|(_, clock)| *clock).filter(|&clock| clock != ENDED).max().unwrap_or(NEVER)
    }

    /// The clock of the partition that is furthest behind, unless there is none left.
    pub(super) fn slowest(&self) -> Option<i64> {
        (self.lowest != ENDED).then_some(self.lowest)
    }

    /// What [`Watermark::new`] takes, to go on from here.
    pub(super) fn saved(&self) -> (Option<i64>, BTreeMap<String, i64>) {
        let clocks = self.partitions.iter().filter(|(_, clock)| ![NEVER, ENDED].contains(clock));
        ((self.value != NEVER).then_some(self.value), clocks.cloned().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_follows_the_slowest_partition_and_never_goes_back() {
        let mut watermark = Watermark::new(10, None, BTreeMap::new());
        let [a, b] = ["a", "b"].map(|name| watermark.declare(name));
        let steps = [(a, 100), (b, 50), (b, 40), (b, 300), (a, 200)].map(|(partition, clock)| {
            watermark.advance(partition, clock);
            watermark.get()
        });
        assert_eq!(steps, [NEVER, 40, 40, 90, 190]);

        let (value, clocks) = watermark.saved();
        let mut watermark = Watermark::new(50, value, clocks);
        let [b, a, new] = ["b", "a", "new"].map(|name| watermark.declare(name));
        watermark.advance(new, 20);
        assert_eq!(watermark.get(), 190);
        watermark.advance(new, 1000);
        watermark.finish(a);
        assert_eq!(watermark.get(), 250);
        [b, new].into_iter().for_each(|partition| watermark.finish(partition));
        assert_eq!((watermark.get(), watermark.slowest()), (950, None));
    }
}
