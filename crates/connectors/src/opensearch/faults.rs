//! Decides what becomes of the documents that an index refuses. It does no I/O and reads no clock.
//!
//! One player's wrong clock may aim at an index that is closed or cannot be made. That must not stop
//! the job, so those documents become dead letters. But when the indices that the job is there to
//! fill refuse, dead letters would hide an outage. Then a stream waits and a replay fails.

use std::collections::HashMap;

use super::OpenSearchOptions;
use crate::delivery::{RecordRefusal, RequestFailure, Verdict};

const MINUTE: i64 = 60_000;

/// An index that covers a time this close to the clock is one that a stream is there to fill.
const PRESENT: i64 = 10 * MINUTE;

/// For this long after a fault, what an index accepts is no sign of health. It exceeds the longest pause between
/// retries.
const FAULT_MEMORY: i64 = MINUTE;

/// A stream gives up on at most this many documents before a healthy index must accept another one.
const MAX_SKIPPED: u32 = 10_000;

/// If an index rejects more documents than this in a row, the fault is taken to be the index's.
const MAX_BAD_IN_A_ROW: u32 = 100;

/// An index, by the start of its day or hour.
type Period = i64;

#[derive(Default)]
struct IndexHealth {
    has_accepted: bool,
    last_fault: Option<i64>,
    bad_in_a_row: u32,
    has_warned: bool,
}

/// What the indices of one sink have done so far.
pub(super) struct IndexFaults {
    options: OpenSearchOptions,
    live: bool,
    indices: HashMap<Period, IndexHealth>,
    /// The healthy index that accepted a document last.
    last_accepting: Option<Period>,
    /// The documents given up since then.
    skipped: u32,
}

impl IndexFaults {
    pub(super) fn new(options: &OpenSearchOptions, live: bool) -> Self {
        Self { options: options.clone(), live, indices: HashMap::new(), last_accepting: None, skipped: 0 }
    }

    pub(super) fn has_written(&self) -> bool {
        self.indices.values().any(|index| index.has_accepted)
    }

    /// The final verdicts on one request, given each document's time and the server's verdict on it.
    pub(super) fn judge(&mut self, answers: Vec<(i64, Verdict)>, now: i64) -> Result<Vec<Verdict>, RequestFailure> {
        // The whole answer is noted first, so that the order within a request decides nothing.
        let mut accepting = Vec::new();
        for (time, outcome) in &answers {
            let period = self.options.period_of(*time);
            let index = self.indices.entry(period).or_default();
            match outcome {
                Verdict::Delivered | Verdict::Superseded if accepting.contains(&period) => {}
                Verdict::Delivered | Verdict::Superseded => accepting.push(period),
                Verdict::Refused(_) => index.bad_in_a_row = index.bad_in_a_row.saturating_add(1),
                Verdict::Blocked(_) => index.last_fault = Some(now),
                Verdict::Retry(_) => {}
            }
        }
        for period in accepting {
            let index = self.indices.entry(period).or_default();
            index.has_accepted = true;
            index.bad_in_a_row = 0;
            if self.is_healthy(period, now) {
                self.last_accepting = Some(period);
                self.skipped = 0;
            }
        }
        answers.into_iter().map(|(time, outcome)| self.verdict(self.options.period_of(time), outcome, now)).collect()
    }

    fn verdict(&mut self, period: Period, outcome: Verdict, now: i64) -> Result<Verdict, RequestFailure> {
        let index = self.indices.entry(period).or_default();
        let refusal = match outcome {
            Verdict::Blocked(detail) => RecordRefusal { reason: "refused_by_index", detail },
            Verdict::Refused(refusal) if self.live && index.bad_in_a_row > MAX_BAD_IN_A_ROW => refusal,
            verdict => return Ok(verdict),
        };
        let has_accepted = index.has_accepted;
        let name = self.options.index_name(period).unwrap_or_default();
        let cause = format!("the index {name} refuses documents: {}", refusal.summary());
        if self.live && !self.may_skip(period, now) {
            return Ok(Verdict::Blocked(cause));
        }
        // The index would be left with a part of its documents, and nothing in it would show that.
        if !self.live && has_accepted {
            return Err(RequestFailure::Fatal(cause));
        }
        self.skipped = self.skipped.saturating_add(1);
        if !std::mem::replace(&mut self.indices.entry(period).or_default().has_warned, true) {
            tracing::warn!("{cause}; they become dead letters as long as other indices accept theirs");
        }
        Ok(Verdict::Refused(refusal))
    }

    /// Whether a stream goes on without a document that this index refuses.
    fn may_skip(&self, period: Period, now: i64) -> bool {
        let present = self.options.period_of(now - PRESENT)..=self.options.period_of(now + PRESENT);
        let another_accepts = self.last_accepting.is_some_and(|other| other != period && self.is_healthy(other, now));
        !present.contains(&period) && another_accepts && self.skipped < MAX_SKIPPED
    }

    fn is_healthy(&self, period: Period, now: i64) -> bool {
        self.indices.get(&period).is_some_and(|index| {
            index.bad_in_a_row <= MAX_BAD_IN_A_ROW && index.last_fault.is_none_or(|time| now - time > FAULT_MEMORY)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::opensearch::index::DAY;

    const NOW: i64 = 20_000 * DAY + DAY / 2;
    const OLD: i64 = NOW - 900 * DAY;
    const OLDER: i64 = OLD - DAY;

    fn faults(live: bool) -> IndexFaults {
        IndexFaults::new(&OpenSearchOptions::default(), live)
    }

    fn closed() -> Verdict {
        Verdict::Blocked("HTTP 400: index_closed_exception: closed".into())
    }

    fn bad() -> Verdict {
        let detail = "HTTP 400: mapper_parsing_exception: Preview of field's value: 'private'".into();
        Verdict::Refused(RecordRefusal { reason: "refused_by_sink", detail })
    }

    /// The first letter of each verdict: Delivered, Refused or Blocked.
    fn judge(faults: &mut IndexFaults, answers: &[(i64, Verdict)], now: i64) -> String {
        let verdicts = faults.judge(answers.to_vec(), now).unwrap();
        verdicts.iter().filter_map(|verdict| format!("{verdict:?}").chars().next()).collect()
    }

    #[test]
    fn a_stream_skips_an_index_only_once_another_has_accepted() {
        let faults = &mut faults(true);
        assert_eq!(judge(faults, &[(OLD, closed())], NOW), "B");
        assert_eq!(judge(faults, &[(OLD, closed()), (NOW, Verdict::Delivered)], NOW), "RD");
        assert_eq!(judge(faults, &[(OLD, closed())], NOW + DAY), "R");
    }

    #[test]
    fn a_stream_waits_for_the_index_of_the_present_whatever_others_do() {
        let midnight = NOW + DAY / 2;
        for (time, now) in [(NOW, NOW), (midnight, midnight - MINUTE), (midnight - 1, midnight + MINUTE)] {
            assert_eq!(judge(&mut faults(true), &[(OLD, Verdict::Delivered), (time, closed())], now), "DB");
        }
    }

    #[test]
    fn a_stream_waits_when_every_index_refuses_a_part() {
        let answers = [(OLD, Verdict::Delivered), (OLD, closed()), (OLDER, Verdict::Delivered), (OLDER, closed())];
        let faults = &mut faults(true);
        assert_eq!(judge(faults, &answers, NOW), "DBDB");
        assert_eq!(judge(faults, &answers[1..3], NOW + 1000), "BD");
    }

    #[test]
    fn a_backlog_that_moves_on_to_a_faulty_index_comes_to_wait() {
        let faults = &mut faults(true);
        judge(faults, &[(OLDER, Verdict::Delivered)], NOW);
        let verdicts = judge(faults, &vec![(OLD, closed()); MAX_SKIPPED as usize + 2], NOW);
        assert_eq!(verdicts, "R".repeat(MAX_SKIPPED as usize) + "BB");
    }

    #[test]
    fn a_mapping_that_fits_no_document_holds_a_stream_and_quotes_none() {
        let faults = &mut faults(true);
        assert_eq!(judge(faults, &vec![(NOW, bad()); 100], NOW), "R".repeat(100));
        let cause = "the index sessions_2024.10.04 refuses documents: HTTP 400: mapper_parsing_exception";
        assert_eq!(faults.judge(vec![(NOW, bad())], NOW), Ok(vec![Verdict::Blocked(cause.into())]));
        assert_eq!(judge(faults, &[(NOW, bad()), (NOW, Verdict::Delivered)], NOW), "RD");
    }

    #[test]
    fn a_replay_skips_a_whole_index_but_fails_on_one_that_takes_only_a_part() {
        let faults = &mut faults(false);
        assert_eq!(judge(faults, &[(OLD, closed()), (NOW, Verdict::Delivered), (NOW, bad())], NOW), "RDR");
        assert!(matches!(faults.judge(vec![(NOW, closed())], NOW), Err(RequestFailure::Fatal(_))));
    }
}
