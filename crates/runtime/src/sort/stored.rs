//! A record as a bounded run keeps it in the sorter: its own part follows the number of its split and its place there.

use std::cmp::Ordering;

use systole_core::Place;
use systole_core::binary::{Put, Reader};

use crate::{Format, Record};

#[inline]
pub(crate) fn encode(split: usize, place: Place<'_>, own: &[u8], out: &mut Vec<u8>) {
    out.put_u64(split as u64);
    place.encode(out);
    out.extend_from_slice(own);
}

#[inline]
pub(crate) fn decode(stored: Record<'_>) -> (usize, Place<'_>, Record<'_>) {
    let mut reader = Reader::new(stored.own);
    let split = reader.usize();
    let place = Place::decode(&mut reader);
    (split, place, Record { shared: stored.shared, own: reader.rest() })
}

/// Orders two stored records of one rank.
pub(crate) fn break_tie<F: Format>(a: Record<'_>, b: Record<'_>) -> Ordering {
    F::break_tie(decode(a).2, decode(b).2)
}
