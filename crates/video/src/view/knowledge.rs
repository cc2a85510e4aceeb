//! How much of a session's input a document was made from. Of two documents with one id, an index keeps
//! the one that knows more.
//!
//! The measure is of the input and not of the view's figures, since a later record can shorten a view.
//! It never falls as records are added. Records of the document's own time count before later ones,
//! so a writer that has read further but lacks one of those does not outrank a writer that has it.
//!
//! Indices keep these numbers, so the layout must not change between releases.

use std::rc::Rc;

use systole_runtime::KNOWLEDGE_BITS;

use crate::rules::IDLE_TIMEOUT;

/// Wide enough for the intervals of a day, in steps of the idle timeout.
const EARLINESS_BITS: u32 = 9;
/// Wide enough for the most records that a session may have.
const COUNT_BITS: u32 = 18;
/// Wide enough for the idle timeout, in steps of [`GAP_STEP`] ms.
const GAP_BITS: u32 = 15;
const GAP_STEP: i64 = 8;
const ENDING_BITS: u32 = 2;
const _: () = assert!(EARLINESS_BITS + 2 * COUNT_BITS + GAP_BITS + ENDING_BITS <= KNOWLEDGE_BITS);

/// The input that a session's views were made from.
#[derive(Clone)]
pub struct InputKnowledge {
    /// The time of each record, in order, without duplicates of a record.
    times: Rc<[i64]>,
    /// The number of the records before those.
    earlier: usize,
    /// The time of the very first record.
    oldest: i64,
    /// A document that ends by this time depends on no later record than the first after its end.
    settled_until: i64,
}

impl InputKnowledge {
    /// Of input in which any record may change any document.
    pub fn new(times: impl Iterator<Item = i64>) -> Self {
        let times: Rc<[i64]> = times.collect();
        Self { earlier: 0, oldest: times.first().copied().unwrap_or(i64::MAX), times, settled_until: i64::MIN }
    }

    /// Adds `count` earlier records, of which the first has the time `oldest`. The measure then holds only for
    /// documents that end after them all.
    pub(crate) fn after(self, count: usize, oldest: i64) -> Self {
        Self { earlier: count, oldest, ..self }
    }

    pub(crate) fn is_settled_until(&self, time: i64) -> bool {
        time <= self.settled_until
    }

    /// Leaves later records out of the measure of the documents that end by `time`. A stream writes such a document
    /// for the last time before it has those records, and must still replace what an earlier run wrote.
    ///
    /// `time` must not rise as records are added.
    pub(crate) fn settled_until(self, time: i64) -> Self {
        Self { settled_until: time, ..self }
    }

    /// The measure for a document or a report about `start..end`. `ending` ranks those that are made from the
    /// same records, from 0 to 3.
    #[inline]
    pub fn of(&self, start: i64, end: i64, ending: u8) -> u64 {
        let (own, later) = self.times.split_at(self.times.partition_point(|time| *time < end));
        // When a session turns up that began earlier in the interval, it takes over the id.
        let earliness = most(EARLINESS_BITS) - fit(self.oldest.saturating_sub(start) / IDLE_TIMEOUT, EARLINESS_BITS);
        // The first record after the end tells of the time up to the end, so a nearer one adds knowledge.
        let steps_to = |time: i64| fit((time - end) / GAP_STEP, GAP_BITS);
        let gap = later.first().map(|first| steps_to(*first));
        let nearness = gap.map_or(0, |gap| most(GAP_BITS) - gap);
        let later_count = if self.is_settled_until(end) {
            later.iter().take_while(|time| Some(steps_to(**time)) == gap).count()
        } else {
            later.len()
        };
        let parts = [
            (earliness, EARLINESS_BITS),
            (fit((self.earlier + own.len()) as i64, COUNT_BITS), COUNT_BITS),
            (nearness, GAP_BITS),
            (fit(later_count as i64, COUNT_BITS), COUNT_BITS),
            (fit(ending.into(), ENDING_BITS), ENDING_BITS),
        ];
        parts.into_iter().fold(0, |packed, (part, bits)| packed << bits | part)
    }
}

fn most(bits: u32) -> u64 {
    (1 << bits) - 1
}

fn fit(value: i64, bits: u32) -> u64 {
    u64::try_from(value).unwrap_or(0).min(most(bits))
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: i64 = 60_000;

    /// For the first minute.
    fn measure(times: &[i64], settled_until: i64, ending: u8) -> u64 {
        InputKnowledge::new(times.iter().copied()).settled_until(settled_until).of(0, MINUTE, ending)
    }

    #[test]
    fn a_further_record_outranks_any_ending_and_never_lowers_the_measure() {
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut times = vec![random.i64(-10 * MINUTE..20 * MINUTE)];
            for _ in 0..20 {
                let before = times.clone();
                let near_another = times[random.usize(..times.len())] + random.i64(-9..9);
                times.push(if random.bool() { near_another } else { random.i64(-10 * MINUTE..20 * MINUTE) });
                times.sort_unstable();
                assert!(measure(&times, i64::MIN, 0) > measure(&before, i64::MIN, 3), "seed {seed}");
                assert!(measure(&times, i64::MAX, 0) >= measure(&before, i64::MAX, 0), "seed {seed}");
                assert!(measure(&times, i64::MIN, 0) >= measure(&times, i64::MAX, 0), "seed {seed}");
            }
        }
    }

    #[test]
    fn reading_further_does_not_make_up_for_a_record_that_the_document_lacks() {
        let whole = measure(&[10_000, 30_000, 70_000], i64::MIN, 0);
        assert!(whole > measure(&[10_000, 70_000, 90_000, 110_000], i64::MIN, 3));
        assert!(whole > measure(&[10_000, 30_000, 90_000, 110_000], i64::MIN, 3));
    }

    #[test]
    fn a_settled_document_is_the_same_to_a_stream_and_to_a_replay() {
        assert_eq!(measure(&[10_000, 70_000], MINUTE, 0), measure(&[10_000, 70_000, 90_000], MINUTE, 0));
    }

    #[test]
    fn a_short_session_takes_an_id_over_from_a_long_one_that_began_later() {
        let of_hour = |times: Vec<i64>| InputKnowledge::new(times.into_iter()).of(0, 60 * MINUTE, 0);
        assert!(of_hour(vec![MINUTE]) > of_hour((5..70).map(|minute| minute * MINUTE).collect()));
    }

    #[test]
    fn the_layout_is_the_one_that_indices_hold() {
        let expected = 511 << 53 | 2 << 35 | (32_767 - 1250) << 20 | 1 << 2 | 1;
        assert_eq!(measure(&[10_000, 30_000, 70_000], i64::MIN, 1), expected);
    }
}
