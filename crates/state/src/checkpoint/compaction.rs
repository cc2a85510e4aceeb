//! Decides which parts a checkpoint rewrites, so that obsolete entries go and parts stay few. It does no I/O.
//!
//! A checkpoint rewrites only about as much as has changed, a few key ranges at a time. So no checkpoint writes all
//! the state, unless about that much has changed.

use super::key_range::KeyRange;
use super::part::{EntryCounts, StatePart};

/// A range with this many parts has its newer ones merged.
const MOST_PARTS: usize = 8;

/// A checkpoint may read back this many times the bytes that it adds or makes obsolete. It takes two to keep up with
/// those, and the rest is for merging small parts.
const REWRITE_FACTOR: u64 = 4;

/// What a checkpoint adds to a key range.
#[derive(Clone, Copy, Default)]
pub(super) struct Increment {
    pub(super) bytes: u64,
    pub(super) entries: EntryCounts,
}

/// A way to improve one range.
struct Candidate {
    range: usize,
    /// How many of its oldest parts stay.
    kept: usize,
    bytes: u64,
    /// It is 1 for a range that has just become due, and grows while it waits.
    urgency: f64,
}

/// Makes one range of neighbours that are small together. That takes no rewriting, since no key is in both.
pub(super) fn join_small(ranges: Vec<KeyRange>, range_limit: u64) -> Vec<KeyRange> {
    let mut joined: Vec<KeyRange> = Vec::new();
    for range in ranges {
        match joined.last_mut() {
            Some(last) if last.size() + range.size() < range_limit / 8 => {
                let start = *last.hashes.start();
                last.hashes = start..=*range.hashes.end();
                last.parts.extend(range.parts.into_iter().map(|part| StatePart { range: start, ..part }));
            }
            _ => joined.push(range),
        }
    }
    joined
}

/// For each range, how many of its oldest parts stay. The others are merged with its increment.
pub(super) fn plan(ranges: &[KeyRange], increments: &[Increment]) -> Vec<usize> {
    let mut kept: Vec<_> = ranges.iter().map(|range| range.parts.len()).collect();
    let mut candidates = Vec::new();
    let mut budget = 0;
    for (index, (range, increment)) in ranges.iter().zip(increments).enumerate() {
        let Some(base) = range.parts.first() else { continue };
        let changed = weight(base, increment.bytes, increment.entries);
        if changed >= range.size() {
            kept[index] = 0;
        } else {
            budget += REWRITE_FACTOR * changed;
            candidates.extend(candidate(index, &range.parts, changed));
        }
    }
    // The last one may exceed the budget, so that even the largest range gets its turn.
    candidates.sort_by(|a, b| b.urgency.total_cmp(&a.urgency));
    let mut spent = 0;
    for candidate in candidates {
        if spent > budget {
            break;
        }
        spent += candidate.bytes;
        kept[candidate.range] = candidate.kept;
    }
    kept
}

/// The bytes that entries may have made obsolete in `base`: as many as their own, and an average key or block for each
/// that they say is gone.
fn weight(base: &StatePart, bytes: u64, entries: EntryCounts) -> u64 {
    let EntryCounts { keys, blocks, .. } = base.entries;
    let of_keys = entries.gone_keys.saturating_mul(base.size.div_ceil(keys.max(1)));
    let of_blocks = entries.gone_blocks.saturating_mul(base.size / keys.saturating_add(blocks).max(1));
    bytes.saturating_add(of_keys).saturating_add(of_blocks)
}

/// `changed` is the weight of the range's increment.
fn candidate(range: usize, parts: &[StatePart], changed: u64) -> Option<Candidate> {
    let (base, later) = parts.split_first()?;
    let obsolete = later.iter().map(|part| weight(base, part.size, part.entries)).fold(changed, u64::saturating_add);
    let (kept, urgency) = if obsolete >= base.size {
        (0, obsolete as f64 / base.size as f64)
    } else if parts.len() >= MOST_PARTS {
        (parts.len() - similar_in_size(later), parts.len() as f64 / MOST_PARTS as f64)
    } else {
        return None;
    };
    Some(Candidate { range, kept, bytes: parts[kept..].iter().map(|part| part.size).sum(), urgency })
}

/// How many of the newest parts to merge: two, and each older one that is no larger than those after it together.
/// So an entry is rewritten only each time that the part which it is in doubles.
fn similar_in_size(parts: &[StatePart]) -> usize {
    let mut bytes = 0;
    let mut count = 0;
    for part in parts.iter().rev() {
        if count >= 2 && part.size > bytes {
            break;
        }
        bytes += part.size;
        count += 1;
    }
    count
}
