//! A collector that remembers what a stream source has told it.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use systole_core::*;

use crate::eventually;

#[derive(Default)]
pub struct Seen {
    pub partitions: Vec<String>,
    /// The `n` of each record.
    pub numbers: Vec<u64>,
    pub stamps: Vec<i64>,
    pub origins: Vec<String>,
    pub broken: Vec<DeadLetter>,
    pub filtered: usize,
    /// For each partition, the latest `as_of`.
    pub caught_up: BTreeMap<String, i64>,
    pub finished: Vec<String>,
    stamp: Option<i64>,
}

/// The record with this number.
pub fn record(number: u64) -> String {
    format!(r#"{{"n":{number}}}"#)
}

impl Seen {
    pub fn start(source: &mut dyn StreamSource, start: Start, resume: Option<&Positions>) -> Self {
        let mut seen = Self::default();
        source.start(start, resume, &mut seen).unwrap();
        seen
    }

    pub fn until(&mut self, source: &mut dyn StreamSource, done: impl Fn(&Self) -> bool) {
        eventually("the source", || {
            done(self) || {
                source.poll(Duration::from_millis(20), self).unwrap();
                done(self)
            }
        });
    }

    /// Reads until every open partition is confirmed as of `time`, and gives the numbers, sorted.
    pub fn drain(&mut self, source: &mut dyn StreamSource, time: i64) -> Vec<u64> {
        self.until(source, |seen| {
            let settled = |name| seen.finished.contains(name) || seen.caught_up.get(name) >= Some(&time);
            seen.partitions.iter().all(settled)
        });
        let mut numbers = self.numbers.clone();
        numbers.sort();
        numbers
    }

    /// Polls for a while, to show that something does not happen.
    pub fn linger(&mut self, source: &mut dyn StreamSource, millis: u64) {
        let end = Instant::now() + Duration::from_millis(millis);
        self.until(source, |_| Instant::now() >= end);
    }

    /// Polls until the source stops, and gives its message.
    pub fn failure(&mut self, source: &mut dyn StreamSource) -> String {
        let mut error = None;
        eventually("the source to fail", || {
            error = source.poll(Duration::from_millis(20), self).err();
            error.is_some()
        });
        error.unwrap().to_string()
    }
}

impl Collector for Seen {
    fn record(&mut self, bytes: &[u8], origin: Origin<'_>) -> Result<()> {
        self.numbers.push(serde_json::from_slice::<serde_json::Value>(bytes).unwrap()["n"].as_u64().unwrap());
        self.stamps.push(self.stamp.expect("a record follows its partition and stamp"));
        self.origins.push(origin.to_string());
        Ok(())
    }

    fn broken(&mut self, letter: DeadLetter) -> Result<()> {
        assert!(self.stamp.is_some(), "a dead letter follows its partition and stamp");
        self.broken.push(letter);
        Ok(())
    }

    fn filtered(&mut self) {
        self.filtered += 1;
    }
}

impl StreamCollector for Seen {
    fn partition(&mut self, name: &str) -> PartitionId {
        let known = self.partitions.iter().position(|known| known == name);
        PartitionId(known.unwrap_or_else(|| {
            self.partitions.push(name.to_owned());
            self.partitions.len() - 1
        }))
    }

    fn arrived(&mut self, partition: PartitionId, stamp: i64) {
        assert!(!self.finished.contains(&self.partitions[partition.0]));
        self.stamp = Some(stamp);
    }

    fn caught_up(&mut self, partition: PartitionId, as_of: i64) {
        self.caught_up.insert(self.partitions[partition.0].clone(), as_of);
    }

    fn finished(&mut self, partition: PartitionId) {
        self.finished.push(self.partitions[partition.0].clone());
    }
}
