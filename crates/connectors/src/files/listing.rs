//! The published files of one dataset, and the two ways in which they change: a file goes, or loses some lines.

use std::collections::HashMap;
use std::io::{BufWriter, Write};

use systole_core::{Error, Result};

use super::identity::{INDEX_ENTRY_BYTES, index_name, indexed_file, read_index, read_lines, write_index_header};
use super::names::{FileName, Marker, dataset_of, scope_hash};
use super::precedence::WriterId;
use super::{draft_removed, write_failure};
use crate::store::{DraftFile, Object, Store};

const USUAL_LINE_BYTES: u64 = 500;

/// A file of records, with the hidden files that belong to it.
pub(super) struct DatasetFile {
    pub(super) object: Object,
    /// The hash of its sink's name.
    pub(super) sink: u64,
    pub(super) time: i64,
    pub(super) scope: u64,
    pub(super) marker: Option<Marker>,
    /// More than one only after a crash.
    indexes: Vec<Object>,
}

pub(super) struct DatasetListing {
    pub(super) files: Vec<DatasetFile>,
    /// The markers and indexes of files that are not there, each with the time in its name.
    pub(super) orphans: Vec<(String, i64)>,
}

/// The markers of a dataset, each with the name of its file.
pub(super) fn markers(store: &dyn Store, dataset: &str) -> Result<Vec<(String, Marker)>> {
    let listed = store.list(&format!("_{dataset}-"))?;
    Ok(listed.iter().filter_map(|marker| Marker::parse(&marker.key)).collect())
}

pub(super) fn list(store: &dyn Store, dataset: &str) -> Result<DatasetListing> {
    let mut files = Vec::new();
    for object in store.list(&format!("{dataset}-"))? {
        if let Some(name) = FileName::parse(&object.key).filter(|name| dataset_of(name.sink) == dataset) {
            let FileName { sink, time, scope } = name;
            files.push(DatasetFile { sink: scope_hash(sink), time, scope, object, marker: None, indexes: Vec::new() });
        }
    }
    let mut by_name: HashMap<_, _> = files.iter_mut().map(|file| (file.object.key.clone(), file)).collect();
    let mut orphans = Vec::new();
    let mut note_orphan = |key: String, file: &str| {
        let name = FileName::parse(file).filter(|name| dataset_of(name.sink) == dataset);
        if let Some(name) = name {
            orphans.push((key, name.time));
        }
    };
    for (name, marker) in markers(store, dataset)? {
        match by_name.get_mut(&name) {
            Some(file) => file.marker = Some(marker),
            None => note_orphan(marker.name(&name), &name),
        }
    }
    for index in store.list(&format!(".{dataset}-"))? {
        let Some(name) = indexed_file(&index.key) else { continue };
        match by_name.get_mut(&name) {
            Some(file) => file.indexes.push(index),
            None => note_orphan(index.key, &name),
        }
    }
    Ok(DatasetListing { files, orphans })
}

impl DatasetFile {
    pub(super) fn name(&self) -> &str {
        &self.object.key
    }

    pub(super) fn writer(&self) -> WriterId {
        WriterId { scope: self.scope, run: self.marker.and_then(|marker| marker.run) }
    }

    /// The index that describes the file as it is now.
    pub(super) fn index(&self) -> Option<&Object> {
        let named = |size| self.indexes.iter().find(|index| index.key == index_name(self.name(), size));
        named(Some(self.object.size)).or_else(|| named(None))
    }

    pub(super) fn estimate_records(&self) -> u64 {
        self.index().map_or(self.object.size / USUAL_LINE_BYTES, |index| index.size / INDEX_ENTRY_BYTES as u64)
    }

    /// Removes the file, and then what belongs to it.
    pub(super) fn remove(&self, store: &dyn Store) -> Result<()> {
        store.delete(self.name())?;
        if let Some(marker) = self.marker {
            store.delete(&marker.name(self.name()))?;
        }
        for index in &self.indexes {
            store.delete(&index.key)?;
        }
        Ok(())
    }

    /// Replaces the file, in one step, with one that lacks these lines. `may_publish` is asked just before.
    pub(super) fn remove_lines(
        &self,
        store: &dyn Store,
        lines: &LineSet,
        may_publish: impl Fn() -> Result<()>,
    ) -> Result<()> {
        let mut draft = store.draft(self.name())?;
        draft.skip_cache();
        let mut draft = BufWriter::with_capacity(256 << 10, draft);
        let mut number = 0;
        let mut size = 0;
        read_lines(store, &self.object, |line| {
            if !lines.contains(number) {
                draft.write_all(line).map_err(write_failure)?;
                size += line.len() as u64;
            }
            number += 1;
            Ok(())
        })?;
        let new_index = index_name(self.name(), Some(size));
        if let Some(index) = self.index() {
            let mut draft = BufWriter::new(store.draft(&new_index)?);
            write_index_header(&mut draft, read_index(store, index, |_| Ok(()))?).map_err(write_failure)?;
            let mut number = 0;
            read_index(store, index, |entry| {
                let is_kept = !lines.contains(number);
                number += 1;
                if is_kept { draft.write_all(&entry).map_err(write_failure) } else { Ok(()) }
            })?;
            publish(store, draft, &may_publish)?;
        }
        publish(store, draft, &may_publish)?;
        for index in self.indexes.iter().filter(|index| index.key != new_index) {
            store.delete(&index.key)?;
        }
        Ok(())
    }
}

fn publish(
    store: &dyn Store,
    draft: BufWriter<Box<dyn DraftFile>>,
    may_publish: impl Fn() -> Result<()>,
) -> Result<()> {
    let draft = draft.into_inner().map_err(|cause| Error::caused("cannot write a file", cause.error()))?;
    let pending = draft.finish()?;
    may_publish()?;
    if store.publish(&pending)? { Ok(()) } else { Err(draft_removed(store, &pending)) }
}

/// A bit set of line numbers.
#[derive(Clone, Default)]
pub(super) struct LineSet(Vec<u64>);

impl LineSet {
    pub(super) fn insert(&mut self, line: u64) {
        let word = (line / 64) as usize;
        if word >= self.0.len() {
            self.0.resize(word + 1, 0);
        }
        self.0[word] |= 1 << (line % 64);
    }

    fn contains(&self, line: u64) -> bool {
        self.0.get((line / 64) as usize).is_some_and(|word| word & (1 << (line % 64)) != 0)
    }

    pub(super) fn count(&self) -> u64 {
        self.0.iter().map(|word| u64::from(word.count_ones())).sum()
    }
}
