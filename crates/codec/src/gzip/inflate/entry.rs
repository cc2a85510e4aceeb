//! What some bits of input stand for: one or two literals, a whole match, or the length or the distance of one.

/// The bits by which the table looks a distance up, and those for the *others*: literals, lengths and the end.
pub(super) const DISTANCE_BITS: u32 = 9;
pub(super) const OTHER_BITS: u32 = 11;

/// The most bits of input that one entry consumes. So the 57 bits of one load hold two entries and the index of a
/// third.
const MOST_BITS: usize = 23;

const END_OF_BLOCK: u16 = 256;

// Where each field begins. The lowest byte is the number of bits that the entry takes.
const LITERALS: u32 = 8;
/// How many of its bits are codes. The rest are a number to add to the base.
const CODE_BITS: u32 = 16;
/// The length of a whole match.
const LENGTH: u32 = 24;
/// The literals, a length or a distance.
const BASE: u32 = 32;
/// The mask that selects the bits by which the next entry is looked up.
const MASK: u32 = 64 - OTHER_BITS;

/// Where the table has the others, in bytes. An entry has this bit unless a distance follows it.
const OTHERS_OFFSET: u64 = 8 << DISTANCE_BITS;
const THEN_OTHER: u64 = ((1 << OTHER_BITS) - 1) << MASK | OTHERS_OFFSET;
const THEN_DISTANCE: u64 = ((1 << DISTANCE_BITS) - 1) << MASK;

/// The length of an entry that needs a closer look.
const RARE: usize = 0xff;

/// One word, laid out so that the next entry is found in two instructions. That look-up is the loop's critical path.
#[derive(Clone, Copy, Default)]
pub(super) struct TableEntry(u64);

impl TableEntry {
    /// A code that is too long for the table, or is none.
    pub(super) const UNKNOWN: Self = Self::new(0, 0, 0, (RARE as u64) << LENGTH);

    const fn new(base: u16, code_bits: u32, extra_bits: u16, more: u64) -> Self {
        Self((base as u64) << BASE | (code_bits as u64) << CODE_BITS | (code_bits as u64 + extra_bits as u64) | more)
    }

    /// A symbol that stands for itself, and whose code has these `bits`.
    pub(super) fn plain(symbol: u16, bits: u32) -> Self {
        Self::new(symbol, bits, 0, THEN_OTHER)
    }

    pub(super) fn literal_or_length(symbol: u16, bits: u32) -> Self {
        let length = |base, extra_bits| Self::new(base, bits, extra_bits, THEN_DISTANCE);
        match symbol {
            ..END_OF_BLOCK => Self::new(symbol, bits, 0, 1 << LITERALS | THEN_OTHER),
            END_OF_BLOCK => Self::new(symbol, bits, 0, Self::UNKNOWN.0),
            257..261 => length(symbol - 254, 0),
            261..285 => length(3 + ((4 + (symbol - 261) % 4) << ((symbol - 261) / 4)), (symbol - 261) / 4),
            285 => length(258, 0),
            _ => Self::UNKNOWN,
        }
    }

    pub(super) fn distance(symbol: u16, bits: u32) -> Self {
        match symbol {
            ..2 => Self::plain(1 + symbol, bits),
            2..30 => Self::new(1 + ((2 + symbol % 2) << (symbol / 2 - 1)), bits, symbol / 2 - 1, THEN_OTHER),
            _ => Self::UNKNOWN,
        }
    }

    #[inline(always)]
    pub(super) fn bits(self) -> usize {
        (self.0 as u8).into()
    }

    #[inline(always)]
    pub(super) fn literals(self) -> usize {
        (self.0 >> LITERALS & 3) as usize
    }

    /// The length of a whole match. That of a rare entry is more than any step copies.
    #[inline(always)]
    pub(super) fn length(self) -> usize {
        (self.0 as u32 >> LENGTH) as usize
    }

    /// Whether it is a length alone, whose distance comes next. Of a rare entry this says nothing.
    #[inline(always)]
    pub(super) fn is_length(self) -> bool {
        self.0 & OTHERS_OFFSET == 0
    }

    /// Whether it is [`TableEntry::UNKNOWN`] or the end of the block.
    #[inline(always)]
    pub(super) fn is_rare(self) -> bool {
        self.length() == RARE
    }

    pub(super) fn is_end(self) -> bool {
        self.is_rare() && self.base() == u64::from(END_OF_BLOCK)
    }

    /// What follows it in `input`, which begins with it.
    #[inline(always)]
    pub(super) fn pass(self, input: u64) -> u64 {
        input.wrapping_shr(self.0 as u32)
    }

    /// The literals, length or distance, given the `input` that begins with it.
    #[inline(always)]
    pub(super) fn value(self, input: u64) -> usize {
        let own = input ^ self.pass(input).wrapping_shl(self.0 as u32);
        (self.base() + own.wrapping_shr((self.0 >> CODE_BITS) as u32)) as usize
    }

    /// Where the table has the next entry: the start of its part, and its index there.
    #[inline(always)]
    pub(super) fn next(self, input: u64) -> (usize, usize) {
        ((self.0 & OTHERS_OFFSET) as usize / size_of::<Self>(), (self.pass(input) & self.0 >> MASK) as usize)
    }

    /// This literal, and the `next` entry if that is one too and the table can hold both.
    #[inline(always)]
    pub(super) fn with_literal(self, next: Self) -> Self {
        let both = self.0 + (next.0 & !THEN_OTHER & u64::from(u32::MAX)) + (next.base() << (BASE + 8));
        if next.literals() == 1 && self.bits() + next.bits() <= OTHER_BITS as usize { Self(both) } else { self }
    }

    /// This length, whose value is given, and its `distance` if the table can hold both.
    #[inline(always)]
    pub(super) fn with_distance(self, length: usize, distance: Self) -> Self {
        let both = Self(distance.0 + self.bits() as u64 * (1 << CODE_BITS | 1) + ((length as u64) << LENGTH));
        let fits = u32::from((both.0 >> CODE_BITS) as u8) <= OTHER_BITS && both.bits() <= MOST_BITS;
        if fits && length < RARE && !distance.is_rare() { both } else { self }
    }

    #[inline(always)]
    fn base(self) -> u64 {
        (self.0 >> BASE) & 0xffff
    }
}
