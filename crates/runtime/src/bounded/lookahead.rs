//! Finds records' hints early, so that what they lead to can be fetched from memory meanwhile.
//! Waiting for shared parts was a sixth of a backfill's time, and for the table of hints a twentieth.

use std::ops::Range;

use systole_core::Place;

use crate::decoder::Decoder;

/// The hints that are found at once. Looked up back to back, their waits overlap.
const BATCH: usize = 32;

/// One split's next hints.
#[derive(Default)]
pub(super) struct HintLookahead {
    /// Each hint, with the range of bytes that was searched to find it.
    found: Vec<(u64, Range<u64>)>,
    /// How many of them are of earlier records.
    passed: usize,
}

impl HintLookahead {
    /// The hint of the record that `text` begins with, and a guess at that of the next.
    /// `warm` is shown each hint some records before it is due.
    #[inline]
    pub(super) fn hints(
        &mut self,
        decoder: &(impl Decoder + ?Sized),
        text: &[u8],
        place: Place<'_>,
        warm: impl Fn(u64),
    ) -> (Option<u64>, Option<u64>) {
        let Place::Byte(start) = place else {
            return (decoder.hint(text).map(|hint| hint.value), None);
        };
        while self.found.get(self.passed).is_some_and(|(_, searched)| searched.end <= start) {
            self.passed += 1;
        }
        if self.found.get(self.passed + 1).is_none() || self.found[self.passed].1.start > start {
            self.search(decoder, text, start);
            for (hint, _) in &self.found {
                warm(*hint);
            }
        }
        let hint = |ahead: usize| self.found.get(self.passed + ahead).map(|(hint, _)| *hint);
        (hint(0), hint(1))
    }

    /// Begins anew with `text`, which is at byte `start` of the split.
    fn search(&mut self, decoder: &(impl Decoder + ?Sized), text: &[u8], start: u64) {
        self.found.clear();
        self.passed = 0;
        let mut at = 0;
        while self.found.len() < BATCH
            && let Some(hint) = text.get(at..).and_then(|rest| decoder.hint(rest))
        {
            self.found.push((hint.value, start + at as u64..start + (at + hint.end) as u64));
            at += hint.end;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use systole_core::Rejection;

    use super::*;
    use crate::{Hint, Records};

    /// A hint is the byte after a `#` that is near.
    struct Marked;

    impl Decoder for Marked {
        fn decode(&mut self, _: &[u8], _: &mut Records) -> Result<(), Rejection> {
            unreachable!()
        }

        fn hint(&self, text: &[u8]) -> Option<Hint> {
            let end = 1 + text.iter().take(30).position(|byte| *byte == b'#')?;
            Some(Hint { value: (*text.get(end)?).into(), end })
        }
    }

    #[test]
    fn a_record_gets_the_hint_that_a_search_from_its_start_finds() {
        let mut rng = fastrand::Rng::with_seed(1);
        let record = |hint: u8| {
            let (before, after) = (rng.usize(..5), if rng.u8(..60) == 0 { 50 } else { rng.usize(..5) });
            [vec![b'.'; before], vec![if rng.u8(..20) == 0 { b'.' } else { b'#' }, hint], vec![b'.'; after]].concat()
        };
        let records: Vec<_> = (b'A'..=u8::MAX).map(record).collect();
        let (text, warmed, mut lookahead) = (records.concat(), RefCell::new(Vec::new()), HintLookahead::default());
        let (mut start, mut guess, mut foreseen) = (0, None, 0);
        for record in &records {
            let warm = |hint| warmed.borrow_mut().push(hint);
            let (hint, next) = lookahead.hints(&Marked, &text[start..], Place::Byte(start as u64), warm);
            assert_eq!(hint, Marked.hint(&text[start..]).map(|hint| hint.value));
            assert!(hint.is_none_or(|hint| warmed.borrow().contains(&hint)));
            foreseen += usize::from(std::mem::replace(&mut guess, next) == hint);
            start += record.len();
        }
        assert!(foreseen > records.len() * 4 / 5 && warmed.borrow().len() < records.len() * 5 / 4);
    }
}
