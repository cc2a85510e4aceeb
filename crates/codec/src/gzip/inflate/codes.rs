//! A block's Huffman codes, and the table that looks them up.

use super::entry::{DISTANCE_BITS, OTHER_BITS, TableEntry};
use super::heap::boxed_array;

const DISTANCES: usize = 1 << DISTANCE_BITS;
const OTHERS: usize = 1 << OTHER_BITS;

const LONGEST: usize = 15;
const MOST_SYMBOLS: usize = 288;

/// A canonical Huffman code.
pub(super) struct HuffmanCode {
    /// How many symbols have each length.
    counts: [usize; LONGEST + 1],
    /// By length, and so in the order of their codes.
    entries: [TableEntry; MOST_SYMBOLS],
}

impl HuffmanCode {
    /// The code whose symbols have these `lengths`, unless there are too many short ones.
    pub(super) fn new(lengths: &[u8], entry: impl Fn(u16, u32) -> TableEntry) -> Option<Self> {
        let used = || (0..).zip(lengths).filter(|(_, length)| **length > 0);
        let mut counts = [0; _];
        let mut next = [0; LONGEST + 1];
        let mut entries = [TableEntry::default(); _];
        for (_, &length) in used() {
            counts[usize::from(length)] += 1;
        }
        counts[1..].iter().try_fold(1, |free: usize, &count| (2 * free).checked_sub(count))?;
        for length in 1..LONGEST {
            next[length + 1] = next[length] + counts[length];
        }
        for (symbol, &length) in used() {
            let place = &mut next[usize::from(length)];
            entries[*place] = entry(symbol, length.into());
            *place += 1;
        }
        Some(Self { counts, entries })
    }

    /// Puts each entry at every index that begins with its code. The table's size is a power of two.
    pub(super) fn spread(&self, table: &mut [TableEntry]) {
        let mut filled = 1;
        table[0] = TableEntry::UNKNOWN;
        self.each(table.len().ilog2(), |code, bits, entry| {
            filled = repeat(table, filled, 1 << bits);
            table[code] = entry;
        });
        repeat(table, filled, table.len());
    }

    /// Gives `visit` each code of up to `most` bits as it stands in the input, with its length and its entry.
    #[inline(always)]
    fn each(&self, most: u32, mut visit: impl FnMut(usize, u32, TableEntry)) {
        let mut code = 0_u32;
        let mut entries = self.entries.iter();
        for bits in 1..=most {
            code *= 2;
            for &entry in entries.by_ref().take(self.counts[bits as usize]) {
                visit((code.reverse_bits() >> (32 - bits)) as usize, bits, entry);
                code += 1;
            }
        }
    }

    /// What `input` begins with, found a bit at a time.
    fn search(&self, input: u64) -> TableEntry {
        // How far the bits so far lie past the codes that are shorter, and how many of those there are.
        let mut rank = 0;
        let mut shorter = 0;
        for (bit, &count) in self.counts[1..].iter().enumerate() {
            rank = 2 * rank + (input >> bit & 1) as usize;
            if rank < count {
                return self.entries[shorter + rank];
            }
            rank -= count;
            shorter += count;
        }
        TableEntry::UNKNOWN
    }
}

/// Doubles the `filled` start of a table until it has the `wanted` size, and gives that.
#[inline(always)]
fn repeat(table: &mut [TableEntry], mut filled: usize, wanted: usize) -> usize {
    while filled < wanted {
        table.copy_within(..filled, filled);
        filled *= 2;
    }
    filled
}

/// The two codes of a block.
pub(super) struct BlockCodes {
    table: Box<[TableEntry; DISTANCES + OTHERS]>,
    distances: HuffmanCode,
    others: HuffmanCode,
}

impl BlockCodes {
    /// Builds both from the code lengths of their symbols.
    pub(super) fn new(others: &[u8], distances: &[u8]) -> Option<Self> {
        let others = HuffmanCode::new(others, TableEntry::literal_or_length)?;
        let distances = HuffmanCode::new(distances, TableEntry::distance)?;
        let mut table: Box<[_; _]> = boxed_array(TableEntry::UNKNOWN);
        let (of_distances, joined) = table.split_at_mut(DISTANCES);
        let mut single = [TableEntry::UNKNOWN; OTHERS / 2];
        distances.spread(of_distances);
        others.spread(&mut single);
        others.each(OTHER_BITS, |code, bits, first| {
            let indices = (0..OTHERS >> bits).map(|rest| (code | rest << bits) % OTHERS);
            if first.literals() == 1 {
                indices.zip(&single).for_each(|(index, next)| joined[index] = first.with_literal(*next));
            } else if first.is_rare() {
                indices.for_each(|index| joined[index] = first);
            } else {
                for index in indices {
                    let distance = of_distances[first.pass(index as u64) as usize % DISTANCES];
                    joined[index] = first.with_distance(first.value(index as u64), distance);
                }
            }
        });
        Some(Self { table, distances, others })
    }

    /// What `input` begins with.
    #[inline(always)]
    pub(super) fn first(&self, is_distance: bool, input: u64) -> TableEntry {
        self.table[if is_distance { input as usize % DISTANCES } else { DISTANCES + input as usize % OTHERS }]
    }

    /// What follows the `entry` that `input` begins with.
    #[inline(always)]
    pub(super) fn after(&self, entry: TableEntry, input: u64) -> TableEntry {
        let (part, index) = entry.next(input);
        self.table[part..][..OTHERS][index]
    }

    /// Like [`BlockCodes::first`], where that has given a rare entry.
    pub(super) fn search(&self, is_distance: bool, input: u64) -> TableEntry {
        if is_distance { self.distances.search(input) } else { self.others.search(input) }
    }
}
