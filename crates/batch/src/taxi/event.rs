//! An accepted record, as bytes that sort like its line of stage 1.
//!
//! They are the subscriber and a tab, and then the day, second, offer, region, type and instant as
//! big-endian numbers. The key ends after the day.

use super::period::{DAY, TaxiTime};

const DAY_BYTES: usize = 2;
const BYTES_AFTER_KEY: usize = 17;

/// What tells the groups of one subscriber's day apart. It sorts as their lines do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
pub(super) struct TripGroup {
    /// A service in a city, by its place in [`super::dictionaries::Dictionaries::offers`].
    pub(super) offer: u32,
    pub(super) region: u32,
    pub(super) online: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct TaxiEvent<'a> {
    pub(super) subscriber: &'a [u8],
    pub(super) moment: TaxiTime,
    pub(super) group: TripGroup,
}

impl<'a> TaxiEvent<'a> {
    #[inline]
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.subscriber);
        out.push(b'\t');
        out.extend_from_slice(&((self.moment.clock / DAY as u32) as u16).to_be_bytes());
        out.extend_from_slice(&(self.moment.clock % DAY as u32).to_be_bytes());
        out.extend_from_slice(&self.group.offer.to_be_bytes());
        out.extend_from_slice(&self.group.region.to_be_bytes());
        out.push(self.group.online.into());
        out.extend_from_slice(&self.moment.instant.to_be_bytes());
    }

    #[inline]
    pub(super) fn decode(bytes: &'a [u8]) -> Self {
        let (key, rest) = bytes.split_at(bytes.len() - BYTES_AFTER_KEY);
        let word = |at: usize| u32::from_be_bytes([rest[at], rest[at + 1], rest[at + 2], rest[at + 3]]);
        let (subscriber, day) = split_key(key);
        Self {
            subscriber,
            moment: TaxiTime { clock: day as u32 * DAY as u32 + word(0), instant: word(13) as i32 },
            group: TripGroup { offer: word(4), region: word(8), online: rest[12] == 1 },
        }
    }

    /// An abbreviated sort key: two numbers that never contradict the order of the encoded bytes.
    ///
    /// A phone number of up to 15 digits fits the first, at four bits to a byte, and the second is
    /// then the time. Other subscribers are told apart only as far as their first other byte.
    #[inline]
    pub(super) fn abbreviate(&self) -> (u64, i64) {
        let mut code = 0;
        for (shift, &byte) in (0..16).rev().map(|place| 4 * place).zip(self.subscriber.iter().chain(b"\t")) {
            let (class, alone) = match byte {
                b'0'..=b'9' => (byte - b'0' + 5, true),
                b'\t' => return (code | 1 << shift, self.moment.clock.into()),
                b'+' => (3, true),
                ..b'\t' => (0, false),
                b'\n'..b'+' => (2, false),
                b','..b'0' => (4, false),
                _ => (15, false),
            };
            code |= u64::from(class) << shift;
            if !alone {
                break;
            }
        }
        (code, 0)
    }
}

/// The subscriber and day of an encoded event.
#[inline]
pub(super) fn key(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.len() - BYTES_AFTER_KEY]
}

/// The subscriber, and the number of the day in the period.
#[inline]
pub(super) fn split_key(key: &[u8]) -> (&[u8], usize) {
    let (subscriber, day) = key.split_at(key.len() - DAY_BYTES);
    (&subscriber[..subscriber.len() - 1], u16::from_be_bytes([day[0], day[1]]).into())
}
