//! The stored form of [`KnownFiles`]. `docs/internals/checkpoints.md` describes it.

use std::collections::BTreeSet;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde::{Deserialize, Serialize};
use systole_core::binary::{Put, Reader};
use systole_core::{Error, Result, ResultExt};

use super::fingerprint::{Consumed, FileId, FileVersion, HEAD_BYTES, Head, ReadProgress, file_id};
use super::known::KnownFiles;
use super::known_file::{FileState, KnownFile};
use crate::store::Object;
use crate::streams::position;

const VERSION: u32 = 2;

/// The bits of a file's flags. The lowest two are its state.
const STATE: u8 = 0b11;
const SKIPPED: u8 = 1 << 2;
const HAS_HEAD: u8 = 1 << 3;
const GONE: u8 = 1 << 4;

#[derive(Serialize, Deserialize)]
struct PositionV2 {
    read_until: Option<i64>,
    unlistable: BTreeSet<FileId>,
    /// One row after another, in Base64.
    files: String,
}

/// It names the newest 20,000 files, and only counts the others.
#[derive(Deserialize)]
struct PositionV1 {
    objects: Vec<RowV1>,
    /// This many files that are not named were modified at or before this time, and are read.
    #[serde(default)]
    older: Option<(usize, i64)>,
}

/// A file's id, time, size and state, and the fields of its [`ReadProgress`].
#[derive(Deserialize)]
struct RowV1(FileId, i64, u64, FileState, (u64, u64, u32));

/// More old files than a position of version 1 has counted. It cannot tell which of them are new.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Uncounted {
    pub(super) count: usize,
    pub(super) modified_until: i64,
}

pub(super) fn encode(known: &KnownFiles) -> String {
    let mut files: Vec<_> = known.files.iter().collect();
    files.sort_unstable_by_key(|(id, _)| **id);
    let mut rows = Vec::new();
    for (id, file) in files {
        put_row(*id, file, &mut rows);
    }
    let position =
        PositionV2 { read_until: known.read_until, unlistable: known.unlistable.clone(), files: BASE64.encode(rows) };
    position::encode_as(VERSION, &position)
}

/// Reads a position of any version. `listing` is the folder as it is now.
pub(super) fn decode(folder: &str, text: &str, listing: &[Object]) -> Result<(KnownFiles, Option<Uncounted>)> {
    if text.starts_with("1:") {
        return Ok(migrate(position::decode(folder, text)?, listing));
    }
    let action = format!("cannot read the checkpoint's position in {folder}");
    let position: PositionV2 = position::decode_up_to(VERSION, folder, text)?;
    let rows = BASE64.decode(position.files).context(&action)?;

    let mut known = KnownFiles::default();
    known.read_until = position.read_until;
    known.unlistable = position.unlistable;
    let mut reader = Reader::new(&rows);
    while !reader.is_empty() {
        let (id, file) = read_row(&mut reader);
        if reader.overran() || file.head.is_some_and(|head| !(1..=HEAD_BYTES).contains(&head.length)) {
            return Err(Error::failed(format!("{action}: its list of files is damaged")));
        }
        known.files.insert(id, file);
    }
    Ok((known, None))
}

fn put_row(id: FileId, file: &KnownFile, out: &mut Vec<u8>) {
    let state = file.state as u8;
    let flag = |bit: u8, is_set: bool| if is_set { bit } else { 0 };
    let skipped = flag(SKIPPED, matches!(file.consumed, Consumed::Skipped(_)));
    out.extend(id.to_le_bytes());
    out.push(state | skipped | flag(HAS_HEAD, file.head.is_some()) | flag(GONE, file.gone_since.is_some()));
    out.put_i64(file.version.modified);
    out.put_u64(file.version.size);
    out.put_u64(file.version.etag.into());
    match file.consumed {
        Consumed::Skipped(size) => out.put_u64(size),
        Consumed::Read(ReadProgress { offset, seen, crc }) => {
            out.put_u64(offset);
            out.put_u64(seen);
            out.put_u64(crc.into());
        }
    }
    if let Some(head) = file.head {
        out.put_u64(head.length as u64);
        out.extend(head.hash.to_le_bytes());
    }
    if let Some(since) = file.gone_since {
        out.put_i64(since);
    }
}

fn read_row(row: &mut Reader<'_>) -> (FileId, KnownFile) {
    let id = row.word();
    let flags = row.u8();
    let state = match flags & STATE {
        0 => FileState::Begun,
        1 => FileState::Waiting,
        2 => FileState::Done,
        _ => FileState::Unreadable,
    };
    let version = FileVersion { modified: row.i64(), size: row.u64(), etag: row.u64() as u32 };
    let consumed = if flags & SKIPPED != 0 {
        Consumed::Skipped(row.u64())
    } else {
        Consumed::Read(ReadProgress { offset: row.u64(), seen: row.u64(), crc: row.u64() as u32 })
    };
    let head = (flags & HAS_HEAD != 0).then(|| Head { length: row.usize(), hash: row.word() });
    let gone_since = (flags & GONE != 0).then(|| row.i64());
    (id, KnownFile { version, state, consumed, head, gone_since })
}

fn migrate(position: PositionV1, listing: &[Object]) -> (KnownFiles, Option<Uncounted>) {
    let mut known = KnownFiles::default();
    for RowV1(id, modified, size, state, (offset, seen, crc)) in position.objects {
        let was_skipped = state == FileState::Done && seen == 0;
        let consumed =
            if was_skipped { Consumed::Skipped(size) } else { Consumed::Read(ReadProgress { offset, seen, crc }) };
        let version = FileVersion { modified, size, etag: 0 };
        known.files.insert(id, KnownFile { version, state, consumed, head: None, gone_since: None });
    }
    let Some((counted, modified_until)) = position.older else { return (known, None) };

    let named = known.files.len();
    for object in listing.iter().filter(|object| object.modified <= modified_until) {
        known.files.entry(file_id(&object.key)).or_insert_with(|| KnownFile::skipped(object));
    }
    let count = (known.files.len() - named).saturating_sub(counted);
    (known, (count > 0).then_some(Uncounted { count, modified_until }))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::streams::testing;

    /// A file in each state, one that was skipped and one that is gone.
    const FIXTURE: &str = include_str!("../../../../tests/fixtures/watch-position-v2.txt");

    #[test]
    fn version_2_is_read_and_written() {
        let (known, _) = decode(".", FIXTURE, &[]).unwrap();
        let version = FileVersion { modified: 1000, size: 8, etag: 77 };
        let consumed = Consumed::Read(ReadProgress { offset: 4, seen: 8, crc: 9 });
        let head = Some(Head { length: 8, hash: 0xfeed });
        let file = KnownFile { version, state: FileState::Begun, consumed, head, gone_since: None };
        let expected = [
            (1, file),
            (2, KnownFile { state: FileState::Waiting, head: None, ..file }),
            (3, KnownFile { state: FileState::Done, consumed: Consumed::Skipped(8), ..file }),
            (4, KnownFile { state: FileState::Unreadable, gone_since: Some(2000), ..file }),
        ];
        assert_eq!(known.files, expected.into());
        assert_eq!((known.read_until, &known.unlistable), (Some(3000), &[5].into()));
        assert_eq!(encode(&known), FIXTURE.trim_end());
    }

    #[test]
    fn a_later_version_is_refused() {
        let error = decode(".", &FIXTURE.replacen("2:", "3:", 1), &[]).err().unwrap();
        assert!(error.to_string().contains("a later release"), "{error}");
    }

    #[test]
    fn fuzz_positions() {
        let counted = r#"1:{"objects":[[7,1000,8,"begun",[4,8,1]],[8,9000,8,"done",[8,8,2]]],"older":[3,500]}"#;
        systole_testkit::fuzz::run_on_text([&testing::stored("watch")["folder"], counted, FIXTURE], |text| {
            let Ok((known, _)) = decode(".", text, &[]) else { return };
            assert_eq!(decode(".", &encode(&known), &[]).unwrap().0.files, known.files);
        });
    }
}
