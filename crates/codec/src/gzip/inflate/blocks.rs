//! The blocks of one member, and the headers that give their codes.

use std::io::{self, Read};
use std::sync::{Arc, LazyLock};

use super::codes::{BlockCodes, HuffmanCode};
use super::entry::TableEntry;
use super::errors::damaged;
use super::input::BitReader;
use super::symbols::{DecodeStop, OutputWindow};

/// The order in which a header gives the lengths of the code that the other lengths are written in.
const ORDER: [usize; 19] = [16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15];

/// The fixed codes, for a block that has no codes of its own. Such a block may be too short to be worth a table of its
/// own.
static FIXED: LazyLock<Option<Arc<BlockCodes>>> =
    LazyLock::new(|| BlockCodes::new(&[&[8; 144][..], &[9; 112], &[7; 24], &[8; 8]].concat(), &[5; 32]).map(Arc::new));

enum DeflateBlock {
    /// The next header is due.
    Ended,
    /// With the number of bytes that are left.
    Stored(usize),
    Coded(Arc<BlockCodes>),
}

pub(super) struct Blocks {
    window: OutputWindow,
    /// The bytes of the window that have been read.
    given: usize,
    block: DeflateBlock,
    is_last: bool,
}

impl Blocks {
    pub(super) fn new() -> Self {
        Self { window: OutputWindow::new(), given: 0, block: DeflateBlock::Ended, is_last: false }
    }

    /// Makes ready for a member.
    pub(super) fn restart(&mut self) {
        self.window.clear();
        self.given = 0;
        self.block = DeflateBlock::Ended;
        self.is_last = false;
    }

    /// The next plain bytes, up to `most`. There are none only after the last block.
    pub(super) fn read(&mut self, input: &mut BitReader<impl Read>, most: usize) -> io::Result<&[u8]> {
        while self.given == self.window.bytes().len() && !(self.is_last && matches!(self.block, DeflateBlock::Ended)) {
            let room = self.window.make_room();
            self.given = self.window.bytes().len();
            self.advance(input, room)?;
        }
        let unread = &self.window.bytes()[self.given..];
        let plain = &unread[..unread.len().min(most)];
        self.given += plain.len();
        Ok(plain)
    }

    fn advance(&mut self, input: &mut BitReader<impl Read>, room: usize) -> io::Result<()> {
        match &mut self.block {
            DeflateBlock::Ended => {
                let is_last = input.take(1)? == 1;
                self.block = header(input)?;
                self.is_last = is_last;
            }
            DeflateBlock::Stored(0) => self.block = DeflateBlock::Ended,
            DeflateBlock::Stored(left) => {
                let plain = input.bytes(room.min(*left))?;
                self.window.push(plain);
                *left -= plain.len();
            }
            DeflateBlock::Coded(codes) => {
                let limit = input.supply()?;
                let stop = self.window.decode(codes, &input.buffer, &mut input.bit, limit);
                input.check()?;
                match stop {
                    DecodeStop::Limit => {}
                    DecodeStop::EndOfBlock => self.block = DeflateBlock::Ended,
                    DecodeStop::Damage => return Err(damaged()),
                }
            }
        }
        Ok(())
    }
}

fn header(input: &mut BitReader<impl Read>) -> io::Result<DeflateBlock> {
    let codes = match input.take(2)? {
        0 => {
            input.align();
            let length = input.take(16)?;
            let inverse = input.take(16)?;
            return if length ^ inverse == 0xffff { Ok(DeflateBlock::Stored(length as usize)) } else { Err(damaged()) };
        }
        1 => FIXED.clone(),
        2 => {
            let literals = 257 + input.take(5)? as usize;
            let distances = 1 + input.take(5)? as usize;
            let lengths = lengths(input, literals + distances)?;
            BlockCodes::new(&lengths[..literals], &lengths[literals..]).map(Arc::new)
        }
        _ => None,
    };
    codes.map(DeflateBlock::Coded).ok_or_else(damaged)
}

/// Reads the lengths of `count` symbols, and before them the code that they are written in.
fn lengths(input: &mut BitReader<impl Read>, count: usize) -> io::Result<Vec<u8>> {
    let mut own_lengths = [0; ORDER.len()];
    let mut table = [TableEntry::default(); 1 << 7];
    for &symbol in &ORDER[..4 + input.take(4)? as usize] {
        own_lengths[symbol] = input.take(3)? as u8;
    }
    HuffmanCode::new(&own_lengths, TableEntry::plain).ok_or_else(damaged)?.spread(&mut table);
    let mut lengths = Vec::with_capacity(count);
    while lengths.len() < count {
        let entry = table[input.peek()? as usize % table.len()];
        input.take(entry.bits() as u32)?;
        let (length, times) = match entry.value(0) {
            _ if entry.is_rare() => return Err(damaged()),
            16 => (*lengths.last().ok_or_else(damaged)?, 3 + input.take(2)?),
            17 => (0, 3 + input.take(3)?),
            18 => (0, 11 + input.take(7)?),
            length => (length as u8, 1),
        };
        lengths.resize(lengths.len() + times as usize, length);
    }
    if lengths.len() == count { Ok(lengths) } else { Err(damaged()) }
}
