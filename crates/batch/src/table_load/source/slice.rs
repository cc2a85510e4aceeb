//! A slice of a snapshot: the parts that are sent to one executor.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use systole_connectors::store::Store;
use systole_core::{Counter, Result};

use super::file::FileFormat;
use super::{CHUNK, FileContent, ListedFile, LoadSource, ReadOptions, SourceFile, SourceSnapshot, SourceSplit};
use crate::table_load::filedate::FileDate;
use crate::table_load::settings::{CsvDialect, Escape};

/// A snapshot of its own, whose parts are numbered from 0.
#[derive(Serialize, Deserialize)]
pub(crate) struct SnapshotSlice {
    date: FileDate,
    is_default: bool,
    files: Vec<SliceFile>,
    /// Each with whether it has rows of other dates too. They count the files of the slice.
    splits: Vec<(SourceSplit, bool)>,
}

/// What the process that runs the load has found out about a file.
#[derive(Serialize, Deserialize)]
struct SliceFile {
    listed: ListedFile,
    place: String,
    /// Whether its rows are read from the bytes as they are stored.
    is_plain: bool,
    escape: Option<Escape>,
    /// The names that its fields have in the table.
    names: Vec<String>,
}

impl SourceSnapshot<'_> {
    /// `parts` are in order.
    pub(crate) fn slice(&self, parts: impl Iterator<Item = usize>) -> SnapshotSlice {
        let mut files = Vec::new();
        let mut splits = Vec::new();
        let mut last = None;
        for (split, is_mixed) in parts.map(|part| &self.splits[part]) {
            if last.replace(split.file) != Some(split.file) {
                let file = &self.source.files[split.file];
                files.push(SliceFile {
                    listed: self.source.listed[split.file].clone(),
                    place: file.place.clone(),
                    is_plain: !matches!(file.content, FileContent::Spooled(..)),
                    escape: if let FileFormat::Csv(_, escape) = file.format { Some(escape) } else { None },
                    names: file.fields.iter().map(|field| field.name.clone()).collect(),
                });
            }
            splits.push((SourceSplit { file: files.len() - 1, range: split.range.clone() }, *is_mixed));
        }
        SnapshotSlice { date: self.date, is_default: self.is_default, files, splits }
    }
}

impl SnapshotSlice {
    /// Reads the header of each file. One that is compressed, or in another encoding, is converted whole.
    pub(crate) fn open(&self, options: ReadOptions<'_>, store: Arc<dyn Store>) -> Result<LoadSource> {
        let mut files = Vec::new();
        for SliceFile { listed, place, is_plain, escape, names } in &self.files {
            let content = if *is_plain { FileContent::Verified } else { FileContent::Stored };
            let content = content(store.clone(), listed.object.clone());
            let options = ReadOptions { dialect: CsvDialect { escape: *escape, ..options.dialect }, ..options };
            let mut file =
                SourceFile::open(options, place.clone(), &listed.folders, content, CHUNK, &Counter::default())?;
            for (field, name) in file.fields.iter_mut().zip(names) {
                field.name.clone_from(name);
            }
            files.push(file);
        }
        let listed = self.files.iter().map(|file| file.listed.clone()).collect();
        let splits = self.splits.iter().map(|(split, _)| split.clone()).collect();
        Ok(LoadSource { files, listed, splits, store, latest_plausible_date: self.date })
    }

    /// `source` is the one that it has opened.
    pub(crate) fn snapshot(self, source: &LoadSource) -> SourceSnapshot<'_> {
        let files = (0..self.files.len()).collect();
        SourceSnapshot { source, date: self.date, files, splits: self.splits, is_default: self.is_default }
    }
}
