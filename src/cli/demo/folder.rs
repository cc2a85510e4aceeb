//! The demo's folder: the sample goes in, and the documents are read back.

use std::fs::{self, File, TryLockError};
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use jiff::Timestamp;
use systole_codec::gzip::{Deflater, Level};
use systole_core::{Error, Result, ResultExt};
use systole_video::sample;
use systole_video::sample::SampleRecord;

use super::figures::IntervalFields;

pub(super) const ARCHIVE: &str = "archive";
pub(super) const CDN_MAP: &str = "cdn.csv";
pub(super) const INTERVALS: &str = "intervals";
pub(super) const REPORTS: &str = "reports";
pub(super) const DEAD_LETTERS: &str = "dead-letters";

/// Holds all that only `--live` makes.
pub(super) const LIVE: &str = "live";

/// The file by which the demo knows a folder for its own.
const MARK: &str = ".systole-demo";

/// How much time each object of the archive covers, in ms.
const OBJECT_SPAN: i64 = 15 * 60_000;

/// A folder that the demo may write in.
pub(super) struct DemoFolder {
    /// As text, since it goes into settings.
    root: String,
    /// The mark, locked for as long as this demo runs.
    _lock: File,
}

impl DemoFolder {
    /// Takes a new or empty folder, or removes an earlier demo's files from one that has its mark.
    pub(super) fn claim(path: &Path) -> Result<Self> {
        let refuse = |why: &str| Error::settings(format!("{} {why}; choose another folder with --dir", path.display()));
        let text = path.to_str().filter(|text| !text.contains("://") && text.trim() == *text);
        let root = text.ok_or_else(|| refuse("is not a plain local path"))?.trim_end_matches('/').to_owned();
        if path.exists() && !path.is_dir() {
            return Err(refuse("is a file"));
        }
        let cannot_use = |cause: io::Error| Error::caused(format!("cannot use {}", path.display()), &cause);
        fs::create_dir_all(path).map_err(cannot_use)?;
        if !path.join(MARK).is_file() && fs::read_dir(path).map_err(cannot_use)?.next().is_some() {
            return Err(refuse("holds files that the demo did not make"));
        }
        let mut mark = File::options().create(true).append(true).open(path.join(MARK)).map_err(cannot_use)?;
        if let Err(TryLockError::WouldBlock) = mark.try_lock() {
            return Err(refuse("is in use by another demo"));
        }
        let note = b"Made by `systole demo`, which replaces its files here.\n";
        mark.set_len(0).and_then(|()| mark.write_all(note)).map_err(cannot_use)?;
        for old in [ARCHIVE, INTERVALS, REPORTS, DEAD_LETTERS, LIVE].map(|name| path.join(name)) {
            if old.exists() {
                fs::remove_dir_all(old).map_err(cannot_use)?;
            }
        }
        Ok(Self { root, _lock: mark })
    }

    pub(super) fn path(&self, name: &str) -> String {
        format!("{}/{name}", self.root)
    }

    /// Writes the CDN map, and the records as Firehose would: in gzip objects, under their day.
    pub(super) fn write_archive(&self, arrivals: &[SampleRecord]) -> Result<()> {
        let map = self.path(CDN_MAP);
        fs::write(&map, sample::cdn_map()).map_err(|cause| cannot_write(&map, cause))?;
        for object in arrivals.chunk_by(|a, b| a.time / OBJECT_SPAN == b.time / OBJECT_SPAN) {
            let start = Timestamp::from_millisecond(object[0].time / OBJECT_SPAN * OBJECT_SPAN)
                .map_err(|cause| Error::failed(format!("cannot name an object of the sample: {cause}")))?;
            let day = format!("{}/{}", self.path(ARCHIVE), start.strftime("year=%Y/month=%m/day=%d"));
            let path = format!("{day}/{}", start.strftime("heartbeats-%Y-%m-%d-%H-%M.gz"));
            fs::create_dir_all(day)
                .and_then(|()| write_gzip(&path, object))
                .map_err(|cause| cannot_write(&path, cause))?;
        }
        Ok(())
    }

    /// Makes a file appear whole, as if it had been written at `time`.
    pub(super) fn put(&self, name: &str, text: &str, time: i64) -> Result<()> {
        let path = self.path(name);
        let draft = self.path(&format!("{LIVE}/.next"));
        let write = || {
            Path::new(&path).parent().map_or(Ok(()), fs::create_dir_all)?;
            let mut file = File::create(&draft)?;
            file.write_all(text.as_bytes())?;
            file.set_modified(UNIX_EPOCH + Duration::from_millis(time.max(0) as u64))?;
            fs::rename(&draft, &path)
        };
        write().map_err(|cause| cannot_write(&path, cause))
    }

    /// The interval documents that the backfill wrote.
    pub(super) fn read_documents(&self) -> Result<Vec<IntervalFields>> {
        let folder = self.path(INTERVALS);
        let read = || -> io::Result<_> {
            let mut documents = Vec::new();
            for entry in fs::read_dir(&folder)? {
                let entry = entry?;
                if !entry.file_name().to_string_lossy().starts_with(['.', '_']) {
                    for line in fs::read_to_string(entry.path())?.lines() {
                        documents.push(serde_json::from_str(line)?);
                    }
                }
            }
            Ok(documents)
        };
        read().context(format_args!("cannot read {folder}"))
    }
}

fn cannot_write(path: &str, cause: io::Error) -> Error {
    Error::caused(format!("cannot write {path}"), &cause)
}

fn write_gzip(path: &str, arrivals: &[SampleRecord]) -> io::Result<()> {
    let mut file = BufWriter::new(Deflater::new(File::create(path)?, Level::Fast));
    for arrival in arrivals {
        writeln!(file, "{}", arrival.text)?;
    }
    file.into_inner()?.finish().map(drop)
}
