//! What tells a file that has grown or been renamed from a new one.

use xxhash_rust::xxh3::xxh3_64;

use crate::store::Object;

/// The most plain bytes that a [`Head`] covers.
pub(super) const HEAD_BYTES: usize = 1024;

/// The hash of a file's key.
pub(super) type FileId = u64;

pub(super) fn file_id(key: &str) -> FileId {
    xxh3_64(key.as_bytes())
}

/// What a listing says of a file's content.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct FileVersion {
    pub(super) modified: i64,
    pub(super) size: u64,
    /// The checksum of S3's ETag. It is 0 for a local file, and in a position of version 1.
    pub(super) etag: u32,
}

impl FileVersion {
    pub(super) fn of(object: &Object) -> Self {
        let etag = object.etag.as_ref().map_or(0, |etag| crc32fast::hash(etag.as_bytes()));
        Self { modified: object.modified, size: object.size, etag }
    }

    pub(super) fn matches(self, object: &Object) -> bool {
        let listed = Self::of(object);
        self == listed || self == Self { etag: 0, ..listed }
    }
}

/// The hash of a file's first plain bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Head {
    /// From 1 to [`HEAD_BYTES`].
    pub(super) length: usize,
    pub(super) hash: u64,
}

impl Head {
    pub(super) fn of(start: &[u8]) -> Option<Self> {
        (!start.is_empty()).then(|| Self { length: start.len(), hash: xxh3_64(start) })
    }

    pub(super) fn is_prefix_of(self, start: &[u8]) -> bool {
        start.get(..self.length).and_then(Self::of) == Some(self)
    }

    /// Whether it is long enough that two files will not share it by chance.
    pub(super) fn is_full(self) -> bool {
        self.length == HEAD_BYTES
    }
}

/// The part of a file's plain bytes that has been read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct ReadProgress {
    /// Where the next record begins.
    pub(super) offset: u64,
    /// The number of bytes seen, and their checksum.
    pub(super) seen: u64,
    pub(super) crc: u32,
}

/// The part of a file that must not be handed over again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Consumed {
    Read(ReadProgress),
    /// The start position has passed over this many stored bytes. They have no checksum.
    Skipped(u64),
}

impl Consumed {
    pub(super) const NOTHING: Self = Self::Read(ReadProgress { offset: 0, seen: 0, crc: 0 });

    pub(super) fn bytes(self) -> u64 {
        match self {
            Self::Read(progress) => progress.seen,
            Self::Skipped(size) => size,
        }
    }
}
