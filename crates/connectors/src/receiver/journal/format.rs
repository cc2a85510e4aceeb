//! The bytes of a segment: a header, then a block for each sync, then zeros.
//!
//! | Part | Layout; fixed numbers are little-endian |
//! |---|---|
//! | Header | `systole journal\n`, the version (4 bytes), the journal's id (8) |
//! | Block | [`MAGIC`], the CRC-32 of the rest (4), its own offset (8), the length of its entries (8), the entries |
//! | Entry | the time; each field's number and value; 0; the body. See [`systole_core::binary`] |
//!
//! Fields 1 to 8 are NGSI's headers. Fields 9 to 11 are what the CMCD collector knows of a client.

use systole_core::binary::{Put, Reader};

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
pub(crate) struct JournalBlock(Vec<u8>);

impl Default for JournalBlock {
    fn default() -> Self {
        Self(vec![0; BLOCK_HEAD])
    }
}

impl JournalBlock {
    /// No field has the number 0.
    pub(crate) fn push<'a>(&mut self, stamp: i64, fields: impl IntoIterator<Item = (u64, &'a [u8])>, body: &[u8]) {
        self.0.put_i64(stamp);
        for (number, value) in fields {
            self.0.put_u64(number);
            self.0.put_bytes(value);
        }
        self.0.put_u64(0);
        self.0.put_bytes(body);
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = JournalEntry<'_>> {
        entries(&self.0)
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

pub(super) fn is_intact(block: &[u8]) -> bool {
    block[4..8] == crc32fast::hash(&block[8..]).to_le_bytes()
}

/// One request.
pub(crate) struct JournalEntry<'a> {
    pub stamp: i64,
    /// It stands at the first field.
    fields: Reader<'a>,
    pub body: &'a [u8],
}

impl<'a> JournalEntry<'a> {
    /// Each field's number and value, in the order in which they were stored.
    pub(crate) fn fields(&self) -> impl Iterator<Item = (u64, &'a [u8])> + use<'a> {
        let mut reader = self.fields;
        std::iter::from_fn(move || next_field(&mut reader))
    }
}

fn next_field<'a>(reader: &mut Reader<'a>) -> Option<(u64, &'a [u8])> {
    let number = reader.u64();
    (number != 0).then(|| (number, reader.bytes()))
}

/// The entries of an intact block.
pub(super) fn entries(block: &[u8]) -> impl Iterator<Item = JournalEntry<'_>> {
    let mut reader = Reader::new(&block[BLOCK_HEAD..]);
    std::iter::from_fn(move || {
        if reader.is_empty() {
            return None;
        }
        let stamp = reader.i64();
        let fields = reader;
        while next_field(&mut reader).is_some() {}
        Some(JournalEntry { stamp, fields, body: reader.bytes() })
    })
}
