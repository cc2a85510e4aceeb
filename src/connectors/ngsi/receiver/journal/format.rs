//! The bytes of a segment: a header, then a block for each sync, then zeros.
//!
//! | Part | Layout; fixed numbers are little-endian |
//! |---|---|
//! | Header | `systole journal\n`, the version (4 bytes), the journal's id (8) |
//! | Block | [`MAGIC`], the CRC-32 of the rest (4), its own offset (8), the length of its entries (8), the entries |
//! | Entry | the time; each header's number, from 1, and value; 0; the body. See [`crate::engine::codec`] |

use std::borrow::Cow;

use http::HeaderMap;

use crate::connectors::ngsi::notification::record::HEADERS;
use crate::engine::codec::{Put, Reader};

const TITLE: &[u8; 16] = b"systole journal\n";
const VERSION: u32 = 1;
pub(super) const HEADER: usize = 28;

/// No UTF-8 text holds it.
pub(super) const MAGIC: &[u8; 4] = b"\xffSJ\xfe";
pub(super) const BLOCK_HEAD: usize = 24;

pub(super) fn header(id: u64) -> Vec<u8> {
    [&TITLE[..], &VERSION.to_le_bytes(), &id.to_le_bytes()].concat()
}

/// The id in a segment's header.
pub(super) fn id(header: &[u8]) -> Result<u64, String> {
    let parts = || {
        let (version, rest) = header.strip_prefix(TITLE)?.split_first_chunk()?;
        Some((u32::from_le_bytes(*version), u64::from_le_bytes(*rest.first_chunk()?)))
    };
    match parts() {
        Some((VERSION, id)) => Ok(id),
        Some((other, _)) => Err(format!("it is of version {other}, but this release reads up to version {VERSION}")),
        None => Err("it does not begin as a journal does".into()),
    }
}

/// Requests that are to be synced together.
pub(crate) struct Block(Vec<u8>);

impl Default for Block {
    fn default() -> Self {
        Self(vec![0; BLOCK_HEAD])
    }
}

impl Block {
    pub(crate) fn push(&mut self, stamp: i64, headers: &HeaderMap, body: &[u8]) {
        self.0.put_i64(stamp);
        for (name, value) in headers {
            if let Some(index) = HEADERS.iter().position(|kept| *kept == name.as_str()) {
                self.0.put_u64(index as u64 + 1);
                self.0.put_bytes(value.as_bytes());
            }
        }
        self.0.put_u64(0);
        self.0.put_bytes(body);
    }

    /// Empties it, and gives back the memory that large bodies took.
    pub(crate) fn clear(&mut self) {
        self.0.truncate(BLOCK_HEAD);
        self.0.shrink_to(1 << 20);
    }

    /// The bytes to write at `offset`.
    pub(super) fn seal(&mut self, offset: u64) -> &[u8] {
        let length = (self.0.len() - BLOCK_HEAD) as u64;
        self.0[..4].copy_from_slice(MAGIC);
        self.0[8..16].copy_from_slice(&offset.to_le_bytes());
        self.0[16..24].copy_from_slice(&length.to_le_bytes());
        let checksum = crc32fast::hash(&self.0[8..]);
        self.0[4..8].copy_from_slice(&checksum.to_le_bytes());
        &self.0
    }
}

/// The whole size of the block that `bytes` begin with, if its head is that of one at `offset`.
pub(super) fn block_size(bytes: &[u8], offset: u64) -> Option<u64> {
    let number = |at: usize| Some(u64::from_le_bytes(*bytes.get(at..)?.first_chunk()?));
    (bytes.starts_with(MAGIC) && number(8)? == offset).then_some(number(16)?.checked_add(BLOCK_HEAD as u64)?)
}

pub(super) fn is_sound(block: &[u8]) -> bool {
    block[4..8] == crc32fast::hash(&block[8..]).to_le_bytes()
}

/// One request.
pub(crate) struct Entry<'a> {
    pub(crate) stamp: i64,
    headers: [Option<Cow<'a, [u8]>>; HEADERS.len()],
    pub(crate) body: &'a [u8],
}

impl Entry<'_> {
    pub(crate) fn headers(&self) -> impl Iterator<Item = (&str, &[u8])> {
        HEADERS.into_iter().zip(&self.headers).filter_map(|(name, value)| Some((name, value.as_deref()?)))
    }
}

/// The entries of a sound block. Of a header that is repeated the first counts, but links add up.
pub(super) fn entries(block: &[u8]) -> impl Iterator<Item = Entry<'_>> {
    let mut reader = Reader::new(&block[BLOCK_HEAD..]);
    std::iter::from_fn(move || {
        if reader.is_empty() {
            return None;
        }
        let mut entry = Entry { stamp: reader.i64(), headers: Default::default(), body: &[] };
        while let Some(index) = (reader.u64() as usize).checked_sub(1) {
            let value = reader.bytes();
            match entry.headers.get_mut(index) {
                Some(first @ None) => *first = Some(value.into()),
                Some(Some(links)) if HEADERS[index] == "link" => links.to_mut().extend(b", ".iter().chain(value)),
                _ => {}
            }
        }
        entry.body = reader.bytes();
        Some(entry)
    })
}
