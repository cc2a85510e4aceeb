//! The entries of a table's live records, so that a load need not read every stored row.
//!
//! Each load writes all of them anew, and so costs the same however many came before. The index is only a cache: one
//! that is missing, or does not fit the table or the snapshot, is made again from stored rows.
//!
//! It is two files of blocks of entries: the records that the load left unchanged, and those that it
//! added. The second ends with a [`Footer`] as JSON, and then its length and checksum, little-endian.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use systole_connectors::store::{Object, Store};
use systole_core::{Error, Result, ResultExt};
use systole_sql::delta::DataFile;
use xxhash_rust::xxh3::xxh3_64;

use super::attempt::{CommitAttempt, NewFile, OWN_FOLDER};

use super::columns::{Evolution, LOAD_SEQ, STATUS, TableColumn};
use super::entries::{
    self, BucketPool, Bucketed, Buckets, BucketsBuilder, Fingerprints, KEY_BUCKETS, RowAddress, RowEntry, STRETCH_BITS,
};
use super::kind::ColumnType;
use super::row::{self, BREAK};
use super::stored::{StoredFiles, StoredRow};
use super::table::HistoryTable;

const VERSION: u32 = 1;

const BLOCK_BYTES: usize = 16_384 * RowEntry::BYTES;

/// A file up to this size is fetched in one piece.
const SMALL_FILE: u64 = 4 << 20;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Half {
    Kept,
    Added,
}

impl Half {
    fn name(self, tag: &str) -> String {
        format!("index-{tag}-{}.bin", if self == Self::Kept { "kept" } else { "added" })
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct IndexBlock {
    half: Half,
    bucket: u64,
    start: u64,
    length: u64,
    checksum: u64,
}

#[derive(Serialize, Deserialize)]
struct Footer {
    version: u32,
    seed: u64,
    /// The columns that the fingerprints of values are of.
    compared: Vec<String>,
    /// The paths of the data files, in the order that addresses count them.
    files: Vec<String>,
    /// In the order of their buckets.
    blocks: Vec<IndexBlock>,
}

/// One of the two files, with all its bytes if it is small.
struct IndexFile {
    object: Object,
    bytes: Option<Vec<u8>>,
}

pub(super) struct KeyIndex {
    store: Arc<dyn Store>,
    kept: Option<IndexFile>,
    added: IndexFile,
    blocks: Vec<IndexBlock>,
    pub(super) seed: u64,
    /// Whether it has fingerprints of the columns to be compared. If not, it still knows where the live rows are.
    pub(super) has_compared_columns: bool,
    /// The table's data files, in the order that addresses count them.
    pub(super) files: Vec<DataFile>,
}

impl KeyIndex {
    /// The latest load's index, if it fits the table's files.
    pub(super) fn open(
        table: &HistoryTable<'_>,
        compared: &[TableColumn],
        evolution: &Evolution,
    ) -> Result<Option<Self>> {
        let Some(load) = table.history.loads.last().filter(|_| evolution.retyped.is_empty()) else { return Ok(None) };
        let store = table.store().clone();
        let listed = store.list(&format!("{OWN_FOLDER}/index-{}", load.attempt))?;
        let part = |half: Half| {
            let Some(object) = listed.iter().find(|it| it.key.ends_with(&half.name(&load.attempt))) else {
                return Ok(None);
            };
            let bytes = (object.size <= SMALL_FILE).then(|| store.read_range(object, 0..object.size)).transpose()?;
            Ok::<_, Error>(Some(IndexFile { object: object.clone(), bytes }))
        };
        let kept = part(Half::Kept)?;
        let Some(added) = part(Half::Added)? else { return Ok(None) };
        let Some(footer) = added.footer(&*store)?.filter(|footer| footer.version == VERSION) else { return Ok(None) };

        // A new column is null in every stored row, and nulls at the end change no fingerprint.
        let known = compared.iter().map(|column| &column.name).filter(|name| !evolution.added.contains(name));
        let by_path: BTreeMap<_, _> = table.files.iter().map(|file| (&file.path, file)).collect();
        let files: Vec<_> = footer.files.iter().filter_map(|path| by_path.get(path).copied().cloned()).collect();
        let has_compared_columns = known.eq(&footer.compared);
        let fits = files.len() == footer.files.len() && files.len() == table.files.len();
        let is_whole = kept.is_some() || footer.blocks.iter().all(|block| block.half == Half::Added);
        let Footer { blocks, seed, .. } = footer;
        Ok((fits && is_whole).then_some(Self { store, kept, added, blocks, seed, has_compared_columns, files }))
    }

    fn blocks_of(&self, bucket: u64) -> impl Iterator<Item = &IndexBlock> {
        let first = self.blocks.partition_point(|block| block.bucket < bucket);
        self.blocks[first..].iter().take_while(move |block| block.bucket == bucket)
    }
}

impl IndexFile {
    /// None if the range reaches past the end of the file.
    fn read(&self, store: &dyn Store, start: u64, length: u64) -> Result<Option<Vec<u8>>> {
        let Some(end) = start.checked_add(length).filter(|end| *end <= self.object.size) else { return Ok(None) };
        match &self.bytes {
            Some(bytes) => Ok(Some(bytes[start as usize..end as usize].to_vec())),
            None => store.read_range(&self.object, start..end).map(Some),
        }
    }

    fn footer(&self, store: &dyn Store) -> Result<Option<Footer>> {
        let end = self.object.size.saturating_sub(16);
        let Some(trailer) = self.read(store, end, 16)? else { return Ok(None) };
        let [length, checksum] = [0, 1].map(|at| u64::from_le_bytes(trailer.as_chunks().0[at]));
        let Some(start) = end.checked_sub(length) else { return Ok(None) };
        let text = self.read(store, start, length)?.filter(|text| xxh3_64(text) == checksum);
        Ok(text.and_then(|text| serde_json::from_slice(&text).ok()))
    }
}

impl Bucketed for KeyIndex {
    fn len(&self, bucket: u64) -> usize {
        self.blocks_of(bucket).map(|block| block.length as usize).sum::<usize>() / RowEntry::BYTES
    }

    fn blocks(&self, bucket: u64, visit: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        for block in self.blocks_of(bucket) {
            let file = match &self.kept {
                Some(kept) if block.half == Half::Kept => kept,
                _ => &self.added,
            };
            let bytes = file.read(&*self.store, block.start, block.length)?;
            let Some(bytes) = bytes.filter(|bytes| xxh3_64(bytes) == block.checksum) else {
                let place = self.store.locate(&file.object.key);
                let message = format!("cannot read {place}: it is damaged; remove it, and the load does without");
                return Err(Error::failed(message));
            };
            visit(&bytes)?;
        }
        Ok(())
    }
}

/// An entry for each row that the `old` index has, or else for every stored version, by key. Rows whose key is all null
/// are left out.
pub(super) fn rebuild<'r>(
    stored: StoredFiles<'_>,
    old: Option<&KeyIndex>,
    pool: &'r BucketPool<'r>,
    compared: &[TableColumn],
    seed: u64,
) -> Result<Buckets<'r>> {
    let keys = stored.table.key_columns(compared);
    let version = [TableColumn::new(LOAD_SEQ, ColumnType::Long), TableColumn::new(STATUS, ColumnType::String)];
    let columns = [compared, &keys, &version].concat();
    let runner = &stored.table.env.runner;
    let builder = BucketsBuilder::new(pool);
    let seq_at = compared.len() + keys.len();
    let enter = || {
        let mut writer = builder.writer();
        let mut key = Vec::new();
        let mut values = Vec::new();
        move |at: RowAddress, row: StoredRow<'_>| {
            row::join(&mut key, row.cells(compared.len()..seq_at));
            if key.iter().all(|byte| *byte == BREAK) {
                return Ok(());
            }
            row::join(&mut values, row.cells(0..compared.len()));
            let rank = RowEntry::rank(row.number(seq_at), row.cell(seq_at + 1) != b"delete");
            let entry = RowEntry { fingerprints: Fingerprints::of(seed, &key, &values), rank, at };
            writer.push(entry.key_bucket(), entry)
        }
    };
    let Some(old) = old else {
        stored.scan("indexing", |file, group| file.read(group, None, &columns, enter()))?;
        return builder.finish();
    };
    let live = BucketsBuilder::new(pool);
    runner.map(KEY_BUCKETS, |bucket| {
        let mut writer = live.writer();
        old.blocks(bucket as u64, &mut |block| {
            entries::of_block(block).try_for_each(|entry| writer.push(entry.at.0 >> STRETCH_BITS, entry))
        })
    })?;
    let live = live.finish()?;
    let stretches = Vec::from_iter(live.numbers());
    let rows = stretches.iter().map(|stretch| live.len(*stretch) as u64).sum();
    let done = runner.context.metrics().begin_stage("indexing", "records", rows);
    runner.map(stretches.len(), |task| {
        let addresses: Vec<_> = live.in_order(&[stretches[task]])?.iter().map(|entry| entry.at).collect();
        stored.fetch(&addresses, &columns, enter())?;
        done.add(addresses.len() as u64);
        Ok(())
    })?;
    builder.finish()
}

/// One file of the next index, which all workers write to. It is made when the first block comes.
pub(super) struct IndexWriter<'a> {
    attempt: &'a CommitAttempt<'a>,
    half: Half,
    state: Mutex<(Option<NewFile>, Vec<IndexBlock>)>,
}

impl<'a> IndexWriter<'a> {
    pub(super) fn new(attempt: &'a CommitAttempt<'a>, half: Half) -> Self {
        Self { attempt, half, state: Mutex::default() }
    }

    /// Adds entries of one bucket to `open`, and writes that as a block if it is full.
    #[inline]
    pub(super) fn push(&self, bucket: u64, open: &mut Vec<u8>, entries: &[u8]) -> Result<()> {
        open.extend_from_slice(entries);
        if open.len() >= BLOCK_BYTES { self.close(bucket, open) } else { Ok(()) }
    }

    /// Writes what is left in `open`.
    pub(super) fn close(&self, bucket: u64, open: &mut Vec<u8>) -> Result<()> {
        if open.is_empty() {
            return Ok(());
        }
        let checksum = xxh3_64(open);
        let (slot, blocks) = &mut *self.state.lock();
        let known = slot.take().map_or_else(|| self.begin(), Ok)?;
        let file = slot.insert(known);
        blocks.push(IndexBlock { half: self.half, bucket, start: file.size, length: open.len() as u64, checksum });
        file.put(open)?;
        open.clear();
        Ok(())
    }

    fn begin(&self) -> Result<NewFile> {
        self.attempt.begin(OWN_FOLDER, &self.half.name(&self.attempt.tag))
    }

    /// Ends the file of the records that are kept.
    pub(super) fn finish(self) -> Result<Vec<IndexBlock>> {
        let (file, blocks) = self.state.into_inner();
        if let Some(file) = file {
            file.finish(&[])?;
        }
        Ok(blocks)
    }
}

/// Writes the file of the `added` records, which completes the index.
pub(super) fn complete<'f>(
    attempt: &CommitAttempt<'_>,
    (mut blocks, added): (Vec<IndexBlock>, &Buckets<'_>),
    (seed, compared): (u64, &[TableColumn]),
    files: impl Iterator<Item = &'f DataFile>,
) -> Result<()> {
    let writer = IndexWriter::new(attempt, Half::Added);
    let mut open = Vec::new();
    for bucket in 0..KEY_BUCKETS as u64 {
        added.blocks(bucket, &mut |entries| writer.push(bucket, &mut open, entries))?;
        writer.close(bucket, &mut open)?;
    }
    let (file, own) = std::mem::take(&mut *writer.state.lock());
    blocks.extend(own);
    blocks.sort_by_key(|block| block.bucket);
    let compared = compared.iter().map(|column| column.name.clone()).collect();
    let footer = Footer { version: VERSION, seed, compared, files: files.map(|it| it.path.clone()).collect(), blocks };
    let mut text = serde_json::to_vec(&footer).context("cannot write the index")?;
    text.extend([text.len() as u64, xxh3_64(&text)].into_iter().flat_map(u64::to_le_bytes));
    file.map_or_else(|| writer.begin(), Ok)?.finish(&text).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::table_load::history::LoadHistory;
    use crate::table_load::tasks::TaskRunner;

    /// The input is taken for a page of the load history, for an index, and for a footer whose checksum fits.
    #[test]
    fn fuzz_indexes_and_ledgers() {
        let (runtime, folder) = (tokio::runtime::Runtime::new().unwrap(), tempfile::tempdir().unwrap());
        let connectors = systole_connectors::Connectors::new(&TaskRunner::for_test(&runtime, 0).context, None, 0, 1);
        let store = connectors.store(&systole_config::endpoint::Location::Local(folder.path().into())).unwrap();
        let file = |name: &str| systole_testkit::fuzz::file(&format!("tests/fixtures/table-v1/{OWN_FOLDER}/{name}"));
        let index = file("index-000002-ca6d7462c34b456c-added.bin");
        let footer = index[memchr::memmem::find(&index, b"{\"version").unwrap()..index.len() - 16].to_vec();
        systole_testkit::fuzz::run([index, footer, file("ledger-000002-ca6d7462c34b456c.json")], |bytes| {
            let framed = [bytes, &bytes.len().to_le_bytes(), &xxh3_64(bytes).to_le_bytes()].concat();
            for bytes in [framed, bytes.to_vec()] {
                std::fs::write(folder.path().join("file"), &bytes).unwrap();
                let added = IndexFile { object: store.list("").unwrap().remove(0), bytes: Some(bytes) };
                let Some(Footer { blocks, seed, .. }) = added.footer(&*store).unwrap() else { continue };
                let (store, files) = (store.clone(), Vec::new());
                let index = KeyIndex { store, kept: None, added, blocks, seed, has_compared_columns: true, files };
                for bucket in index.blocks.iter().map(|block| block.bucket) {
                    let mut count = 0;
                    assert!(entries::visit(&index, bucket, |_| count += 1).is_err() || count <= index.len(bucket));
                }
            }
            for load in LoadHistory::read(&*store, "file").map(|history| history.loads).unwrap_or_default() {
                assert_eq!(load.figures().count(), load.control.len() + load.counts.named().len());
            }
        });
    }
}
