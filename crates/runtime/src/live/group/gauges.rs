//! The gauges of a process, made from those of its tasks.

use std::collections::BTreeMap;

use systole_core::{Metrics, Reading};

use crate::live::metric::{CHECKPOINT_AGE, CHECKPOINT_DURATION, CHECKPOINT_PAUSE, LAG, WATERMARK};

type Values = BTreeMap<(&'static str, String), i64>;

/// What was last shown.
#[derive(Default)]
pub(super) struct Gauges(Values);

impl Gauges {
    /// Shows `readings` in `metrics`, and removes the gauges that no task has any more.
    pub(super) fn show(&mut self, metrics: &Metrics, readings: impl IntoIterator<Item = Reading<i64>>) {
        let mut values = Values::new();
        for Reading { name, label, value, .. } in readings {
            values.entry((name, label)).and_modify(|all| *all = combine(name, *all, value)).or_insert(value);
        }
        for (name, label) in self.0.keys().filter(|key| !values.contains_key(*key)) {
            metrics.remove_gauge(name, label);
        }
        for ((name, label), value) in &values {
            metrics.gauge(name, label).set(*value);
        }
        self.0 = values;
    }
}

/// Combines two tasks' values: the worse of two times, and else the sum.
fn combine(name: &str, a: i64, b: i64) -> i64 {
    match name {
        WATERMARK => a.min(b),
        LAG | CHECKPOINT_AGE | CHECKPOINT_DURATION | CHECKPOINT_PAUSE => a.max(b),
        _ => a.saturating_add(b),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::live::metric::KEYS;

    #[test]
    fn counts_add_up_the_worst_time_stands_and_a_partition_that_has_gone_leaves_nothing() {
        let (metrics, mut gauges) = (Metrics::default(), Gauges::default());
        let [a, b] = [("a", 1), ("b", 5)].map(|(partition, value)| {
            let own = metrics.branch();
            for (name, label) in [(KEYS, ""), (LAG, ""), ("waiting", partition), (WATERMARK, "")] {
                own.gauge(name, label).set(value);
            }
            own.counter("read", "").add(1);
            own
        });
        let shown = || metrics.gauges().iter().map(|gauge| gauge.value).collect::<Vec<_>>();
        gauges.show(&metrics, [a.gauges(), b.gauges()].concat());
        assert_eq!((shown(), metrics.total("read")), (vec![6, 5, 1, 5, 1], 2));
        gauges.show(&metrics, b.gauges());
        assert_eq!(shown(), [5; 4]);
    }
}
