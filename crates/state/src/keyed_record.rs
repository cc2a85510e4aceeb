//! The layout of the records that decoders make. Checkpoints store those that wait for the watermark.

use std::cmp::Ordering;

use systole_core::binary::{Put, Reader};

const FIRST: u8 = 1;
const RETRACTION: u8 = 2;
const FROM_STAGE: u8 = 4;

/// A record with its key and its time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KeyedRecord<'a> {
    /// The key whose state it belongs to.
    pub key: &'a [u8],
    /// In ms since the epoch.
    pub time: i64,
    /// The number of the stage's input that it has come through.
    pub input: usize,
    /// Whether it is the first record of a source's text. Only that one is counted, so that each text counts once.
    pub is_first: bool,
    /// Whether it takes back an earlier record with the same body.
    pub is_retraction: bool,
    /// Whether a stage has sent it, and not a source.
    pub is_from_stage: bool,
    /// Who made it: the key that sent it, or the number of its file. It orders records of one time.
    pub sender: &'a [u8],
    /// Its place among the records of that sender.
    pub sequence: u64,
    /// The job's own bytes.
    pub body: &'a [u8],
}

impl<'a> KeyedRecord<'a> {
    /// Appends the record. The body comes last, so more may be appended to it.
    #[inline]
    pub fn encode(&self, out: &mut Vec<u8>) {
        let flag = |is_set: bool, flag: u8| if is_set { flag } else { 0 };
        out.put_bytes(self.key);
        out.put_i64(self.time);
        out.put_u64(self.input as u64);
        out.push(
            flag(self.is_first, FIRST) | flag(self.is_retraction, RETRACTION) | flag(self.is_from_stage, FROM_STAGE),
        );
        out.put_bytes(self.sender);
        out.put_u64(self.sequence);
        out.extend_from_slice(self.body);
    }

    /// Reads what [`KeyedRecord::encode`] wrote.
    #[inline]
    pub fn decode(bytes: &'a [u8]) -> Self {
        let mut reader = Reader::new(bytes);
        let key = reader.bytes();
        let time = reader.i64();
        let input = reader.usize();
        let flags = reader.u8();
        Self {
            key,
            time,
            input,
            is_first: flags & FIRST != 0,
            is_retraction: flags & RETRACTION != 0,
            is_from_stage: flags & FROM_STAGE != 0,
            sender: reader.bytes(),
            sequence: reader.u64(),
            body: reader.rest(),
        }
    }

    /// The order of two records of one time. It is the same live and in a bounded run.
    pub fn break_tie(&self, other: &Self) -> Ordering {
        let rank = |it: &Self| (it.key, it.input, it.sender, it.sequence, it.body);
        rank(self).cmp(&rank(other))
    }
}
