//! The newest dead letters of each reason.

use std::collections::{BTreeMap, VecDeque};

use serde::Serialize;
use systole_core::DeadLetter;
use utoipa::ToSchema;

const PER_REASON: usize = 5;
const MAX_REASONS: usize = 64;

/// The bytes that are kept of a record, and of each text about it.
const MAX_TEXT: usize = 2048;

/// A run of this many digits may be a phone number.
const LONG_NUMBER: usize = 7;

/// Samples of a job's dead letters, from all its runs since the service started.
#[derive(Clone, Default, Serialize, ToSchema)]
pub(crate) struct DeadLetters {
    /// Up to five of each reason, the newest first.
    #[schema(value_type = BTreeMap<String, Vec<DeadLetterSample>>)]
    samples: BTreeMap<String, VecDeque<DeadLetterSample>>,
}

/// A dead letter, cut short.
#[derive(Clone, Serialize, ToSchema)]
pub(crate) struct DeadLetterSample {
    /// When it was kept, in ms since the epoch.
    time: i64,
    /// The fault, in words.
    detail: String,
    /// Where the record was read, or the sink that refused it.
    origin: String,
    /// The record's first 2,048 bytes. Those that are not UTF-8 are replaced, and so are the digits of long
    /// numbers if the job's records hold phone numbers.
    raw: String,
    /// The length of the whole record.
    bytes: usize,
}

impl DeadLetters {
    /// With `masked`, long numbers are hidden. A flood costs little: it takes one sample per ms and reason.
    pub(crate) fn add(&mut self, dead_letter: &DeadLetter, time: i64, masked: bool) {
        let is_skipped = match self.samples.get(&*dead_letter.reason) {
            Some(samples) => samples.len() == PER_REASON && samples[0].time >= time,
            None => self.samples.len() == MAX_REASONS,
        };
        if is_skipped {
            return;
        }
        let detail = text(dead_letter.detail.as_bytes(), masked);
        let raw = text(&dead_letter.bytes, masked);
        let origin = text(dead_letter.origin.as_bytes(), false);
        let samples = self.samples.entry(dead_letter.reason.to_string()).or_default();
        samples.truncate(PER_REASON - 1);
        samples.push_front(DeadLetterSample { time, detail, origin, raw, bytes: dead_letter.bytes.len() });
    }
}

fn text(bytes: &[u8], masked: bool) -> String {
    // A number that the cut divides is still seen to be long.
    let mut start = bytes[..bytes.len().min(MAX_TEXT + LONG_NUMBER)].to_vec();
    if masked {
        let numbers = start.split_mut(|byte| !byte.is_ascii_digit());
        for digits in numbers.filter(|digits| digits.len() >= LONG_NUMBER) {
            digits.fill(b'#');
        }
    }
    start.truncate(MAX_TEXT);
    String::from_utf8_lossy(&start).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_hides_no_rare_letter() {
        let mut letters = DeadLetters::default();
        for time in 0..100 {
            let reason = if time == 3 { "rare" } else { "common" };
            letters.add(&DeadLetter::refused(reason, "why", "where", &[0xff; 5000]), time, false);
        }
        let times = |reason: &str| letters.samples[reason].iter().map(|sample| sample.time).collect::<Vec<_>>();
        assert_eq!((times("rare"), times("common")), (vec![3], vec![99, 98, 97, 96, 95]));
        let rare = &letters.samples["rare"][0];
        assert_eq!((rare.raw.chars().count(), rare.bytes), (2048, 5000));
    }

    #[test]
    fn phone_numbers_are_masked_even_at_the_cut() {
        let mut letters = DeadLetters::default();
        let dead_letter = DeadLetter::refused("r", "`15555550100` is odd", "in/20200224", b"+15555550100|123456|x");
        letters.add(&dead_letter, 0, true);
        let DeadLetterSample { detail, origin, raw, .. } = &letters.samples["r"][0];
        assert_eq!([detail, origin, raw], ["`###########` is odd", "in/20200224", "+###########|123456|x"]);
        assert!(text(format!("{}15555550100", " ".repeat(MAX_TEXT - 3)).as_bytes(), true).ends_with(" ###"));
        assert_eq!(text(&dead_letter.bytes, false), "+15555550100|123456|x");
    }
}
