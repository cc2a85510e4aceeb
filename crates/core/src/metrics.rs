//! Counters, gauges and progress, shared by a job and whoever watches it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};

use parking_lot::Mutex;

/// A count that only rises. It is shared between threads, so add to it by the batch.
#[derive(Clone, Debug, Default)]
pub struct Counter(Arc<AtomicU64>);

impl Counter {
    /// Raises the count.
    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    /// Raises the count, and gives what it was before.
    #[inline]
    pub fn fetch_add(&self, amount: u64) -> u64 {
        self.0.fetch_add(amount, Relaxed)
    }

    /// The count so far.
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// A value that rises and falls.
#[derive(Clone, Debug, Default)]
pub struct Gauge(Arc<AtomicI64>);

impl Gauge {
    /// Replaces the value.
    #[inline]
    pub fn set(&self, value: i64) {
        self.0.store(value, Relaxed);
    }

    /// Moves the value up or down.
    #[inline]
    pub fn add(&self, change: i64) {
        self.0.fetch_add(change, Relaxed);
    }

    /// Adds one to the value for as long as `work` runs.
    pub fn during<T>(&self, work: impl FnOnce() -> T) -> T {
        self.add(1);
        let outcome = work();
        self.add(-1);
        outcome
    }

    /// The value now.
    #[inline]
    pub fn get(&self) -> i64 {
        self.0.load(Relaxed)
    }
}

/// One metric's value at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reading<T> {
    /// What is measured, such as `dead_letters`.
    pub name: &'static str,
    /// Which part of it, such as a reason or a sink. Empty if it has no parts.
    pub label: String,
    /// The value.
    pub value: T,
}

impl<T> Reading<T> {
    /// A reading of the metric with this name and label.
    pub fn new(name: &'static str, label: impl Into<String>, value: T) -> Self {
        Self { name, label: label.into(), value }
    }
}

/// How far the current stage of a bounded run has come.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Progress {
    /// What the stage does, such as `reading`. Empty before the first.
    pub stage: &'static str,
    /// What `done` and `total` count: `bytes`, `records` or, on a cluster, `tasks`.
    pub unit: &'static str,
    /// Work done.
    pub done: Counter,
    /// Work in all.
    pub total: u64,
}

type MetricFamily<T> = Mutex<BTreeMap<(&'static str, String), T>>;

/// A job's metrics. Asking twice for one name and label gives the same metric.
#[derive(Debug, Default)]
pub struct Metrics {
    counters: Arc<MetricFamily<Counter>>,
    gauges: MetricFamily<Gauge>,
    progress: Mutex<Progress>,
}

impl Metrics {
    /// The counter of this name. `label` is empty unless the count has parts.
    pub fn counter(&self, name: &'static str, label: &str) -> Counter {
        self.counters.lock().entry((name, label.to_owned())).or_default().clone()
    }

    /// The gauge of this name. `label` is empty unless the value has parts.
    pub fn gauge(&self, name: &'static str, label: &str) -> Gauge {
        self.gauges.lock().entry((name, label.to_owned())).or_default().clone()
    }

    /// Every counter, by name and label.
    pub fn counters(&self) -> Vec<Reading<u64>> {
        read(&self.counters, Counter::get)
    }

    /// Every gauge, by name and label.
    pub fn gauges(&self) -> Vec<Reading<i64>> {
        read(&self.gauges, Gauge::get)
    }

    /// The sum of a counter's parts.
    pub fn total(&self, name: &str) -> u64 {
        self.counters.lock().iter().filter(|(key, _)| key.0 == name).map(|(_, part)| part.get()).sum()
    }

    /// The current stage.
    pub fn progress(&self) -> Progress {
        self.progress.lock().clone()
    }

    /// Metrics with the same counters, and no gauge yet.
    pub fn branch(&self) -> Self {
        Self { counters: self.counters.clone(), ..Self::default() }
    }

    /// Removes a gauge, so that it is no longer reported.
    pub fn remove_gauge(&self, name: &'static str, label: &str) {
        self.gauges.lock().remove(&(name, label.to_owned()));
    }

    /// Starts a stage, and gives the counter of its work done.
    pub fn begin_stage(&self, stage: &'static str, unit: &'static str, total: u64) -> Counter {
        let done = Counter::default();
        *self.progress.lock() = Progress { stage, unit, done: done.clone(), total };
        done
    }
}

fn read<M, T>(family: &MetricFamily<M>, get: impl Fn(&M) -> T) -> Vec<Reading<T>> {
    let reading = |((name, label), metric): (&(&'static str, String), &M)| Reading {
        name,
        label: label.clone(),
        value: get(metric),
    };
    family.lock().iter().map(reading).collect()
}
