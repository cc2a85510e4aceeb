//! Finds each record's hint a record early, so that its shared part can be fetched from memory
//! while the one before it is decoded. Waiting for those parts was a sixth of a backfill's time.

use std::ops::Range;

use crate::engine::{Format, Place};

/// One split's next hint, with the bytes that were searched to find it.
#[derive(Default)]
pub(super) struct Lookahead(Option<(u64, Range<u64>)>);

impl Lookahead {
    /// The hint of the record that `text` begins with, and a guess at that of the next.
    #[inline]
    pub(super) fn hints(&mut self, format: &impl Format, text: &[u8], place: Place<'_>) -> (Option<u64>, Option<u64>) {
        let Place::Byte(start) = place else {
            return (format.hint(text).map(|hint| hint.value), None);
        };
        let search = |from: u64| {
            let hint = format.hint(text.get((from - start) as usize..)?)?;
            Some((hint.value, from..from + hint.end as u64))
        };
        let current = self.0.take().filter(|(_, searched)| searched.contains(&start)).or_else(|| search(start));
        self.0 = current.as_ref().and_then(|(_, searched)| search(searched.end));
        (current.map(|(value, _)| value), self.0.as_ref().map(|(value, _)| *value))
    }
}
