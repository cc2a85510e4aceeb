//! Drives the operator for one key, as a stream or a replay would.

use std::collections::BTreeMap;

use serde_json::Value;
use systole_testkit::{OneKey, Recorder, TestContext};

use super::*;
use crate::rules::IntervalLength;

/// 2020-02-24 10:00:30.
pub(super) const START: i64 = 1_582_538_430_000;
pub(super) const MINUTE: i64 = 60_000;

pub(super) fn rules() -> SessionRules {
    let lengths = vec![IntervalLength::new(1), IntervalLength::new(5)];
    SessionRules {
        lengths,
        lifetime: 504 * 60 * MINUTE,
        time_traveller: None,
        lag: 4 * MINUTE,
        closed_memory: 60 * MINUTE,
        custom_labels: Default::default(),
        redaction: Default::default(),
    }
}

/// A heartbeat of the session that starts at [`START`]. `more` is members, each after a comma.
pub(super) fn beat(sequence: i32, age: i64, more: &str) -> String {
    format!(r#"{{"sid":7,"vid":"v","hbseq":{sequence},"sst":{START},"st":{age}{more}}}"#)
}

pub(super) struct Run {
    pub(super) context: TestContext,
    pub(super) key: OneKey<SessionOperator>,
    /// Short intervals, long intervals, reports and dead letters.
    sinks: [Recorder; 4],
}

impl Run {
    pub(super) fn new(rules: SessionRules, live: bool) -> Self {
        Self::of(SessionOperator::new(rules, Arc::default(), true), live)
    }

    pub(super) fn of(operator: SessionOperator, live: bool) -> Self {
        let (context, sinks) = (TestContext::new(), <[Recorder; 4]>::default());
        let format = Wire::new(0..=i64::MAX).with_labels(&operator.rules.custom_labels);
        Self { key: OneKey::new(&context, format, operator, &sinks, live), context, sinks }
    }

    /// Replays heartbeats or stored reports to the end.
    pub(super) fn replay(rules: SessionRules, heartbeats: &[impl AsRef<str>]) -> Self {
        let order = |text: &&str| {
            let heartbeat: Value = serde_json::from_str(text).unwrap();
            let number = |name: &str| heartbeat[name].as_f64().unwrap() as i64;
            if heartbeat["cmcd"].is_string() {
                (number("received"), 0)
            } else {
                (number("sst") + number("st"), number("hbseq"))
            }
        };
        let mut heartbeats: Vec<_> = heartbeats.iter().map(AsRef::as_ref).collect();
        heartbeats.sort_by_key(order);
        let (lag, mut run) = (rules.lag, Self::new(rules, false));
        for text in heartbeats {
            run.key.advance(order(&text).0 - lag);
            run.key.record(text, order(&text).0);
        }
        run.key.advance(i64::MAX);
        run
    }

    /// Closes every session, and takes all that has been written.
    pub(super) fn finish(&mut self) -> [Vec<Value>; 4] {
        self.key.advance(i64::MAX);
        self.sinks.each_ref().map(Recorder::take)
    }

    /// The last write of each document of the short and the long length, by id.
    pub(super) fn documents(&self) -> [Vec<Value>; 2] {
        [0, 1].map(|sink| self.last_writes(sink).into_values().map(|(_, document)| document).collect())
    }

    /// Every write to each sink but that of dead letters, with its version.
    pub(super) fn all_writes(&self) -> Vec<(u64, Value)> {
        self.sinks[..3].iter().flat_map(Recorder::versioned).collect()
    }

    /// The version and the content of each id's last write, which must be the one that an index keeps.
    pub(super) fn last_writes(&self, sink: usize) -> BTreeMap<String, (u64, Value)> {
        let mut last = BTreeMap::new();
        for (version, record) in self.sinks[sink].versioned() {
            let id = record["id"].as_str().or(record["report_id"].as_str()).unwrap().to_owned();
            let before = last.insert(id.clone(), (version, record));
            assert!(before.is_none_or(|(before, _)| before <= version), "the version of {id} has fallen");
        }
        last
    }

    /// Asserts that in an index that both runs write to, in either order, `other` changes nothing of this one's.
    pub(super) fn assert_outranks(&self, other: &Self, context: &str) {
        for sink in 0..3 {
            let mut theirs = other.last_writes(sink);
            for (id, (version, mut ours)) in self.last_writes(sink) {
                let Some((their_version, mut their)) = theirs.remove(&id) else { continue };
                ours["lastupdatets"].take();
                their["lastupdatets"].take();
                assert!(version > their_version || ours == their, "{context}: {their} replaces {ours}");
            }
        }
    }

    /// Asserts that this run replaces every record that `other` has written under the same id.
    pub(super) fn assert_replaces(&self, other: &Self, context: &str) {
        for sink in 0..3 {
            let theirs = other.last_writes(sink);
            for (id, (version, _)) in self.last_writes(sink) {
                assert!(theirs.get(&id).is_none_or(|(their_version, _)| *their_version <= version), "{context}: {id}");
            }
        }
    }

    /// How many times a short document has been written.
    pub(super) fn writes(&self) -> usize {
        self.sinks[0].records().len()
    }

    pub(super) fn reports(&self) -> Vec<Value> {
        self.sinks[2].records()
    }

    /// Each dead letter's reason and record, sorted.
    pub(super) fn dead_letters(&self) -> Vec<[String; 2]> {
        let fields = |letter: Value| ["reason", "raw"].map(|name| letter[name].as_str().unwrap().to_owned());
        let mut letters: Vec<_> = self.sinks[3].records().into_iter().map(fields).collect();
        letters.sort();
        letters
    }

    pub(super) fn count(&self, name: &str) -> u64 {
        self.context.metrics().total(name)
    }
}
