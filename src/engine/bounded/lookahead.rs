//! Finds records' hints early, so that what they lead to can be fetched from memory meanwhile.
//! Waiting for shared parts was a sixth of a backfill's time, and for the table of hints a twentieth.

use std::ops::Range;

use crate::engine::{Format, Place};

/// The hints that are found at once. Looked up back to back, their waits overlap.
const BATCH: usize = 32;

/// One split's next hints.
#[derive(Default)]
pub(super) struct Lookahead {
    /// Each with the bytes that were searched to find it.
    found: Vec<(u64, Range<u64>)>,
    /// How many of them are of earlier records.
    passed: usize,
}

impl Lookahead {
    /// The hint of the record that `text` begins with, and a guess at that of the next.
    /// `warm` is shown each hint some records before it is due.
    #[inline]
    pub(super) fn hints(
        &mut self,
        format: &impl Format,
        text: &[u8],
        place: Place<'_>,
        warm: impl Fn(u64),
    ) -> (Option<u64>, Option<u64>) {
        let Place::Byte(start) = place else {
            return (format.hint(text).map(|hint| hint.value), None);
        };
        while self.found.get(self.passed).is_some_and(|(_, searched)| searched.end <= start) {
            self.passed += 1;
        }
        if self.found.get(self.passed + 1).is_none() || self.found[self.passed].1.start > start {
            self.search(format, text, start);
            self.found.iter().for_each(|(hint, _)| warm(*hint));
        }
        let hint = |ahead: usize| self.found.get(self.passed + ahead).map(|(hint, _)| *hint);
        (hint(0), hint(1))
    }

    /// Begins anew with `text`, which is at byte `start` of the split.
    fn search(&mut self, format: &impl Format, text: &[u8], start: u64) {
        self.found.clear();
        self.passed = 0;
        let mut at = 0;
        while self.found.len() < BATCH
            && let Some(hint) = text.get(at..).and_then(|rest| format.hint(rest))
        {
            self.found.push((hint.value, start + at as u64..start + (at + hint.end) as u64));
            at += hint.end;
        }
    }
}
