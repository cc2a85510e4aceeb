//! A slice of a snapshot: the parts that are sent to one executor.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use systole_connectors::store::{Object, Store};
use systole_core::{Counter, Result};

use super::folders::FolderColumn;
use super::{CHUNK, FileContent, LoadSource, ReadOptions, SourceFile, SourceSnapshot, SourceSplit};
use crate::table_load::filedate::FileDate;
use crate::table_load::settings::{CsvDialect, Escape};

/// A snapshot of its own, whose parts are numbered from 0.
#[derive(Serialize, Deserialize)]
pub(crate) struct SnapshotSlice {
    date: FileDate,
    is_default: bool,
    files: Vec<Listed>,
    /// Each part's file among those, its bytes, and whether it has rows of other dates too.
    parts: Vec<(usize, Range<u64>, bool)>,
}

#[derive(Serialize, Deserialize)]
struct Listed {
    object: Object,
    path: String,
    place: String,
    folders: Vec<FolderColumn>,
    is_plain: bool,
    escape: Option<Escape>,
}

impl SourceSnapshot<'_> {
    /// `parts` are in order.
    pub(crate) fn slice(&self, parts: impl Iterator<Item = usize>) -> SnapshotSlice {
        let mut slice =
            SnapshotSlice { date: self.date, is_default: self.is_default, files: Vec::new(), parts: Vec::new() };
        let LoadSource { files, paths, folders, splits, objects, .. } = self.source;
        let mut last = None;
        for (split, is_mixed) in parts.map(|part| self.splits[part]) {
            let SourceSplit { file, ref range } = splits[split];
            if last.replace(file) != Some(file) {
                let object = objects[file].clone();
                let path = paths[file].clone();
                let place = files[file].place.clone();
                let is_plain = files[file].is_plain();
                let escape = files[file].escape();
                slice.files.push(Listed { object, path, place, folders: folders[file].clone(), is_plain, escape });
            }
            slice.parts.push((slice.files.len() - 1, range.clone(), is_mixed));
        }
        slice
    }
}

impl SnapshotSlice {
    /// Reads the header of each file. One that is compressed, or in another encoding, is converted whole.
    pub(crate) fn open(&self, options: ReadOptions<'_>, store: Arc<dyn Store>) -> Result<LoadSource> {
        let open = |Listed { object, place, folders, is_plain, escape, .. }: &Listed| {
            let content = if *is_plain { FileContent::Verified } else { FileContent::Stored };
            let content = content(store.clone(), object.clone());
            let options = ReadOptions { dialect: CsvDialect { escape: *escape, ..options.dialect }, ..options };
            SourceFile::open(options, place.clone(), folders, content, CHUNK, &Counter::default())
        };
        Ok(LoadSource {
            files: self.files.iter().map(open).collect::<Result<_>>()?,
            paths: self.files.iter().map(|file| file.path.clone()).collect(),
            folders: self.files.iter().map(|file| file.folders.clone()).collect(),
            splits: self
                .parts
                .iter()
                .map(|(file, range, _)| SourceSplit { file: *file, range: range.clone() })
                .collect(),
            objects: self.files.iter().map(|file| file.object.clone()).collect(),
            store,
            latest_plausible_date: self.date,
        })
    }

    /// `source` is the one that it has opened.
    pub(crate) fn snapshot<'a>(&self, source: &'a LoadSource) -> SourceSnapshot<'a> {
        let splits = self.parts.iter().map(|(.., is_mixed)| *is_mixed).enumerate().collect();
        SourceSnapshot {
            source,
            date: self.date,
            files: (0..self.files.len()).collect(),
            splits,
            is_default: self.is_default,
        }
    }
}
