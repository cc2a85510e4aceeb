//! Turns a block's symbols into bytes.
//!
//! Heartbeats are short runs of random digits between short matches. An inflater that branches on the kind of each
//! symbol guesses wrong at many of those borders. Here every step does the same:
//! it looks an entry up, copies a piece and stores two bytes. The entry says only how much of that counts, and what
//! does not is overwritten by the next step.

use std::hint::{cold_path, select_unpredictable};

use super::codes::BlockCodes;
use super::entry::TableEntry;
use super::heap::boxed_array;
use super::input::{self, Buffer};

/// How far back a match may reach.
const HISTORY: usize = 32 << 10;

/// At this many bytes the window is handed on.
const FULL: usize = HISTORY + (128 << 10);

const LONGEST_MATCH: usize = 258;

/// What one step copies.
const PIECE: usize = 32;

type Bytes = [u8; FULL + LONGEST_MATCH + 2 * PIECE];

/// The latest plain bytes of a member.
pub(super) struct OutputWindow {
    bytes: Box<Bytes>,
    end: usize,
    /// The length of a match whose distance comes next, or else zero.
    length: usize,
}

/// Why [`OutputWindow::decode`] has stopped.
pub(super) enum DecodeStop {
    /// The input is used up, or the window is full.
    Limit,
    EndOfBlock,
    Damage,
}

impl OutputWindow {
    pub(super) fn new() -> Self {
        Self { bytes: boxed_array(0), end: 0, length: 0 }
    }

    pub(super) fn clear(&mut self) {
        self.end = 0;
        self.length = 0;
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes[..self.end]
    }

    /// If it is full, drops what no match can reach. Gives the room that there is then.
    pub(super) fn make_room(&mut self) -> usize {
        if self.end >= FULL {
            self.bytes.copy_within(self.end - HISTORY..self.end, 0);
            self.end = HISTORY;
        }
        FULL - self.end
    }

    pub(super) fn push(&mut self, plain: &[u8]) {
        self.bytes[self.end..][..plain.len()].copy_from_slice(plain);
        self.end += plain.len();
    }

    /// Decodes `input` from `bit` on into the window. It advances `bit` to at most a few bytes past `limit`.
    pub(super) fn decode(&mut self, codes: &BlockCodes, input: &Buffer, bit: &mut usize, limit: usize) -> DecodeStop {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi2") {
            // SAFETY: the processor has both.
            return unsafe { self.decode_wide(codes, input, bit, limit) };
        }
        self.decode_anywhere(codes, input, bit, limit)
    }

    /// The same code, with the shifts and the wide copies of newer processors.
    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2,bmi2")]
    fn decode_wide(&mut self, codes: &BlockCodes, input: &Buffer, bit: &mut usize, limit: usize) -> DecodeStop {
        self.decode_anywhere(codes, input, bit, limit)
    }

    #[inline(always)]
    fn decode_anywhere(
        &mut self,
        codes: &BlockCodes,
        input: &Buffer,
        next_bit: &mut usize,
        limit: usize,
    ) -> DecodeStop {
        // The compiler sees from these limits that the loop needs no checks of bounds.
        let bytes = &mut *self.bytes;
        let limit = limit.min(8 * (input.len() - 8));
        let mut bit = *next_bit;
        let mut end = self.end;
        let mut length = self.length;
        let stop = loop {
            let mut entry = codes.first(length > 0, input::peek(input, bit));
            'usual: while bit < limit && end < FULL {
                let mut bits = input::peek(input, bit);
                for _ in 0..2 {
                    let this = entry;
                    let value = entry.value(bits);
                    let copied = length + entry.length();
                    // Each of these three is a branch of its own: joined, they take longer.
                    if copied > PIECE {
                        cold_path();
                        break 'usual;
                    }
                    let distance = select_unpredictable(copied == 0, end, value);
                    let Some(from) = end.checked_sub(distance) else {
                        cold_path();
                        break 'usual;
                    };
                    if copied > distance {
                        cold_path();
                        break 'usual;
                    }
                    entry = codes.after(this, bits);
                    bits = this.pass(bits);
                    bit += this.bits();
                    bytes.copy_within(from..from + PIECE, end);
                    (end, length) = finish(bytes, end + copied, this, value);
                }
            }
            if bit >= limit || end >= FULL {
                break DecodeStop::Limit;
            }

            // One careful step: a long code, a long or overlapping match, the end, or damage.
            let bits = input::peek(input, bit);
            let entry = if entry.is_rare() { codes.search(length > 0, bits) } else { entry };
            bit += entry.bits();
            if entry.is_rare() {
                break if entry.is_end() { DecodeStop::EndOfBlock } else { DecodeStop::Damage };
            }
            let value = entry.value(bits);
            let copied = length + entry.length();
            if copied > 0 {
                let Some(from) = end.checked_sub(value) else { break DecodeStop::Damage };
                repeat(bytes, from, end, copied);
            }
            (end, length) = finish(bytes, end + copied, entry, value);
        };
        *next_bit = bit;
        self.end = end;
        self.length = length;
        stop
    }
}

/// Stores the literals of an entry, if it has any, at `end`. Gives the new end, and the length that waits for a
/// distance.
#[inline(always)]
fn finish(bytes: &mut Bytes, end: usize, entry: TableEntry, value: usize) -> (usize, usize) {
    bytes[end..end + 2].copy_from_slice(&(value as u16).to_le_bytes());
    (end + entry.literals(), select_unpredictable(entry.is_length(), value, 0))
}

/// Copies a match of any length, which may overlap its copy. It may write up to a [`PIECE`] more.
#[inline(always)]
fn repeat(bytes: &mut Bytes, from: usize, to: usize, length: usize) {
    if to - from >= PIECE {
        for done in (0..length).step_by(PIECE) {
            bytes.copy_within(from + done..from + done + PIECE, to + done);
        }
    } else {
        (0..length).for_each(|at| bytes[to + at] = bytes[from + at]);
    }
}
