//! The stored form of a chunk, and what a manifest says of it.

use serde::{Deserialize, Serialize};
use systole_core::binary::{Put, Reader};
use systole_core::{Error, Item, Result, ResultExt, Staged};
use xxhash_rust::xxh3::xxh3_64;

const VERSION: u32 = 1;

/// What a [`Staged`] of a service holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct StagedChunk {
    version: u32,
    pub(crate) name: String,
    /// Whoever publishes the chunk exactly once must do so under this id.
    pub(crate) transactional_id: String,
    pub(crate) records: u64,
    pub(crate) size: usize,
    checksum: u64,
}

impl StagedChunk {
    pub(super) fn new(owner: &str, transactional_id: &str, records: u64, bytes: &[u8]) -> Self {
        Self {
            version: VERSION,
            name: format!("{owner}-{:016x}", fastrand::u64(..)),
            transactional_id: transactional_id.to_owned(),
            records,
            size: bytes.len(),
            checksum: xxh3_64(bytes),
        }
    }

    pub(crate) fn from_staged(staged: &Staged) -> Result<Self> {
        let chunk: Self = serde_json::from_str(&staged.0).context("unreadable note of staged output")?;
        if chunk.version > VERSION {
            return Err(Error::failed(format!(
                "staged output is noted in version {}, but this release reads up to version {VERSION}",
                chunk.version
            )));
        }
        Ok(chunk)
    }

    pub(super) fn to_staged(&self) -> Result<Staged> {
        serde_json::to_string(self).map(Staged).context("cannot note staged output")
    }

    pub(super) fn owner(&self) -> &str {
        self.name.split_once('-').map_or(&self.name, |(owner, _)| owner)
    }

    pub(super) fn matches(&self, bytes: &[u8]) -> bool {
        bytes.len() == self.size && xxh3_64(bytes) == self.checksum
    }

    /// Appends a record to the bytes of a chunk.
    pub(super) fn encode(item: &Item<'_>, bytes: &mut Vec<u8>) {
        bytes.put_bytes(item.id.as_bytes());
        bytes.put_u64(item.key.len() as u64);
        bytes.put_i64(item.time);
        bytes.put_u64(item.version);
        bytes.put_bytes(item.line);
    }

    /// The records in the bytes of this chunk.
    pub(crate) fn items<'a>(&'a self, bytes: &'a [u8]) -> impl Iterator<Item = Result<Item<'a>>> {
        let mut reader = Reader::new(bytes);
        let mut next = move || {
            let id = str::from_utf8(reader.bytes()).ok()?;
            let key = id.get(..reader.usize())?;
            let time = reader.i64();
            let version = reader.u64();
            let line = reader.bytes();
            (!reader.overran()).then(|| Item::new(line, id, key.len(), time, version))
        };
        let unreadable = || Error::failed(format!("the staged output {} cannot be read", self.name));
        (0..self.records).map(move |_| next().ok_or_else(unreadable))
    }
}
