//! The files of a source, cut into splits of whole rows, and the snapshots that they hold.

mod avro;
mod avro_schema;
mod csv;
mod decoder;
mod file;
mod folders;
mod header;
mod open;
mod parquet;
mod quoting;
mod rows;
mod slice;
mod summary;
#[cfg(test)]
mod tests;
mod values;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

pub(super) use file::SourceFile;
use folders::base_name;
pub(super) use open::ReadOptions;
use quoting::EscapeEvidence;
pub(super) use rows::RowScan;
use serde::{Deserialize, Serialize};
pub(super) use slice::SnapshotSlice;
use summary::{CHUNK, FileContent};
use systole_connectors::archive;
use systole_connectors::store::{Object, Store};
use systole_core::{Budget, Counter, Error, Result};
use systole_sql::{Storage, StoragePath};
use xxhash_rust::xxh3::Xxh3;

use super::columns::{FILEDATE, SourceField};
use super::filedate::FileDate;
use super::history::Load;
use super::row::{self, Splitter};
use super::settings::{CsvDialect, Escape};
use super::tasks::TaskRunner;

const YEAR_MILLIS: i64 = 366 * 86_400_000;

pub(super) struct LoadSource {
    pub(super) files: Vec<SourceFile>,
    listed: Vec<ListedFile>,
    pub(super) splits: Vec<SourceSplit>,
    store: Arc<dyn Store>,
    /// A later date in a file's name is refused, since a delta table could never go back from it.
    latest_plausible_date: FileDate,
}

/// What is known of a file before it is read.
#[derive(Clone, Serialize, Deserialize)]
struct ListedFile {
    object: Object,
    /// Its path below the source, or its name if it is the source.
    path: String,
    /// The columns in its path.
    folders: Vec<folders::FolderColumn>,
}

/// What is known before a source is read. It helps to tell the folders that date a snapshot from column folders.
#[derive(Clone, Copy, Default)]
pub(super) struct PathHints<'a> {
    /// The setting of that name.
    pub(super) filedate: Option<FileDate>,
    /// The names of the table's columns.
    pub(super) columns: &'a [String],
}

/// The input of one task.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct SourceSplit {
    pub(super) file: usize,
    pub(super) range: Range<u64>,
}

/// The rows of one `filedate`.
pub(super) struct SourceSnapshot<'a> {
    pub(super) source: &'a LoadSource,
    pub(super) date: FileDate,
    /// The numbers of its files, in the order of their names.
    pub(super) files: BTreeSet<usize>,
    /// Its splits in order, each with whether it has rows of other dates too.
    pub(super) splits: Vec<(SourceSplit, bool)>,
    /// Whether this is also the date of the rows that name none.
    is_default: bool,
}

impl LoadSource {
    /// Reads the files that [`find`] finds, once.
    pub(super) fn open(
        options: ReadOptions<'_>,
        storage: &Storage,
        place: &StoragePath,
        others: &[&StoragePath],
        hints: PathHints<'_>,
    ) -> Result<Self> {
        let (store, objects) = find(storage, place, others)?;
        let runner = options.runner;
        let done = runner.context.metrics().begin_stage("checking", "bytes", objects.iter().map(|it| it.size).sum());
        // The workers share the files if there are many, and else the chunks of each.
        let outer = if objects.len() >= 4 * runner.budget.workers { runner.budget.workers } else { 1 };
        let [outer, inner] = [outer, runner.budget.workers / outer]
            .map(|workers| TaskRunner { budget: Budget { workers, ..runner.budget.clone() }, ..runner.clone() });
        let own_name = || place.split().map(|(_, name)| name).unwrap_or_default();
        let paths = objects.iter().map(|object| if object.key.is_empty() { own_name() } else { object.key.clone() });
        let folder_date = FileDate::parse(own_name().rsplit('=').next().unwrap_or_default().as_bytes());
        let paths: Vec<_> = paths.map(|path| with_date(path, folder_date)).collect();
        let dated_paths: Vec<_> = paths.iter().map(|path| with_date(path.clone(), hints.filedate)).collect();
        let folders = folders::columns(&dated_paths, &[options.keys, hints.columns].concat());
        let open = |index: usize, escape: Option<Escape>, done: &Counter| {
            let object = &objects[index];
            let options = ReadOptions { runner: &inner, dialect: CsvDialect { escape, ..options.dialect }, ..options };
            let place = if object.key.is_empty() { place.to_string() } else { store.locate(&object.key) };
            let content = FileContent::Stored(store.clone(), object.clone());
            SourceFile::open(options, place, &folders[index], content, CHUNK, done)
        };
        let mut files = outer.map(objects.len(), |index| open(index, options.dialect.escape, &done))?;
        for (index, escape) in settle_escapes(&files, &paths)? {
            files[index] = open(index, Some(escape), &Counter::default())?;
        }
        let splits = files
            .iter()
            .enumerate()
            .flat_map(|(file, it)| it.ranges.iter().map(move |range| SourceSplit { file, range: range.clone() }));
        let next_year = jiff::Timestamp::from_millisecond(runner.context.now() + YEAR_MILLIS).unwrap_or_default();
        let latest_plausible_date = FileDate::of_time(next_year);
        let listed = objects.into_iter().zip(paths).zip(folders);
        let listed = listed.map(|((object, path), folders)| ListedFile { object, path, folders }).collect();
        Ok(Self { latest_plausible_date, splits: splits.collect(), listed, files, store })
    }

    /// Fails if a file was written to while it was being read, as one that is still arriving is.
    pub(super) fn confirm_unchanged(&self) -> Result<()> {
        let now = archive::find(&*self.store, &[])?;
        let is_same = |then: &Object| now.binary_search_by(|it| it.key.cmp(&then.key)).is_ok_and(|at| now[at] == *then);
        match self.listed.iter().position(|file| !is_same(&file.object)) {
            Some(file) => Err(self.files[file].unreadable("it has changed meanwhile; load it when it is complete")),
            None => Ok(()),
        }
    }

    pub(super) fn name(&self, file: usize) -> &str {
        base_name(&self.listed[file].path)
    }

    fn size(&self, split: &SourceSplit) -> u64 {
        self.files[split.file].size_of(&split.range)
    }

    /// The snapshots, oldest first. A row's date is that in its column `filedate`, else `default`, else
    /// that in its file's name. A file that has neither rows nor a date is in none.
    pub(super) fn snapshots(&self, runner: &TaskRunner, default: Option<FileDate>) -> Result<Vec<SourceSnapshot<'_>>> {
        if let Some(date) = default {
            self.check_dates_in_names(date)?;
        }
        let done =
            runner.context.metrics().begin_stage("dating", "bytes", self.splits.iter().map(|it| self.size(it)).sum());
        let dates_of = |split: &SourceSplit| self.dates(split, default).inspect(|_| done.add(self.size(split)));
        let dates = runner.map(self.splits.len(), |number| dates_of(&self.splits[number]))?;
        let mut found: BTreeMap<FileDate, (BTreeSet<usize>, Vec<_>)> = BTreeMap::new();
        let mut dated = vec![false; self.files.len()];
        for (split, dates) in self.splits.iter().zip(&dates) {
            for date in dates {
                let (files, splits) = found.entry(*date).or_default();
                files.insert(split.file);
                splits.push((split.clone(), dates.len() > 1));
                dated[split.file] = true;
            }
        }
        let date_of = |file: usize| default.or_else(|| self.date_in_name(file).ok());
        let filled: BTreeSet<_> = (0..self.files.len()).filter(|file| dated[*file]).map(date_of).collect();
        for file in (0..self.files.len()).filter(|file| !dated[*file]) {
            match date_of(file) {
                // An empty part of a delivery whose rows have dates of their own is no empty snapshot.
                date if filled.contains(&date) && date.is_none_or(|date| !found.contains_key(&date)) => {}
                Some(date) => found.entry(date).or_default().0.extend([file]),
                None => tracing::warn!("{} has no rows and no date, and is passed over", self.files[file].place),
            }
        }
        let snapshot = |(date, (files, splits))| SourceSnapshot {
            source: self,
            date,
            files,
            splits,
            is_default: default == Some(date),
        };
        Ok(found.into_iter().map(snapshot).collect())
    }

    /// Fails if `date` would make one snapshot of files that are named for different days.
    fn check_dates_in_names(&self, date: FileDate) -> Result<()> {
        let undated = (0..self.files.len()).filter(|file| self.files[*file].position(FILEDATE).is_none());
        let named: BTreeMap<_, _> = undated.filter_map(|file| Some((self.date_in_name(file).ok()?, file))).collect();
        let mut named = named.into_iter().map(|(date, file)| (date, &self.files[file].place));
        match (named.next(), named.next()) {
            (Some((_, one)), Some((_, other))) => Err(Error::failed(format!(
                "`filedate` would make one snapshot of {one} and {other}, whose names have different dates; leave \
                 `filedate` out, or name one file"
            ))),
            (Some((own, place)), None) if own != date => {
                tracing::warn!("{place} is loaded as of {date}, as `filedate` says, and not as of {own}");
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn dates(&self, split: &SourceSplit, default: Option<FileDate>) -> Result<BTreeSet<FileDate>> {
        let file = &self.files[split.file];
        let mut dates = BTreeSet::new();
        let mut splitter = Splitter::default();
        let mut last = None;
        let Some(column) = file.position(FILEDATE) else {
            return default.map_or_else(|| self.date_in_name(split.file), Ok).map(|date| [date].into());
        };
        file.rows(RowScan::all(&split.range), &mut |position, row| {
            let cell = splitter.split(row, column + 1).get(column);
            if last.as_deref() != Some(cell) {
                let date = if cell.is_empty() { default } else { FileDate::parse(cell) };
                dates.insert(date.ok_or_else(|| {
                    let place = file.locate(&split.range, position);
                    let cell = row::masked(cell);
                    Error::failed(format!(
                        "cannot read {place}: its filedate is {cell}; expected a real date as yyyyMMdd. If the column \
                         does not date the snapshot, set `audit_columns=none`"
                    ))
                })?);
                last = Some(cell.to_vec());
            }
            Ok(())
        })?;
        Ok(dates)
    }

    /// The one date in a file's name, or else in the folders between it and the source.
    fn date_in_name(&self, file: usize) -> Result<FileDate> {
        let dates = dates_in(&self.listed[file].path);
        let problem = match (dates.first(), dates.len()) {
            (Some(date), 1) if *date > self.latest_plausible_date => "a date more than a year ahead",
            (Some(date), 1) => return Ok(*date),
            (None, _) => "no date as yyyyMMdd or yyyy-MM-dd",
            _ => "several dates",
        };
        Err(self.files[file]
            .unreadable(format_args!("it has no filedate column, and its name has {problem}; set `filedate`")))
    }
}

impl SourceSnapshot<'_> {
    /// The fields of all its files. Files without rows are left out, unless no file has rows.
    pub(super) fn fields(&self) -> impl Iterator<Item = &SourceField> {
        let files = self.files.iter().map(|file| &self.source.files[*file]);
        files.filter(|file| !file.is_empty() || self.splits.is_empty()).flat_map(|file| &file.fields)
    }

    /// A digest of its date and of the names, bytes and folder columns of its files. It identifies a rerun.
    pub(super) fn digest(&self) -> String {
        self.digest_with(true)
    }

    /// Which of the `loads` had this snapshot.
    pub(super) fn position_in(&self, loads: &[Load]) -> Option<usize> {
        let digest = self.digest();
        let first_readers = self.digest_with(false);
        loads.iter().position(|load| {
            let expected = if load.is_of_first_reader() { &first_readers } else { &digest };
            load.digest == *expected
        })
    }

    fn digest_with(&self, has_folders: bool) -> String {
        let mut digest = Xxh3::new();
        digest.update(self.date.to_string().as_bytes());
        for number in &self.files {
            let file = &self.source.files[*number];
            digest.update(format!("/{}/{:032x}", self.source.name(*number), file.digest).as_bytes());
            for folder in file.folder_columns.iter().filter(|_| has_folders) {
                digest.update(format!("/{}={}:{}", folder.heading, folder.value.len(), folder.value).as_bytes());
            }
        }
        format!("{:032x}", digest.digest128())
    }

    /// Gives the rows of the snapshot's `part`th split, each with its position: all, or those at the
    /// `wanted` positions. The floats of `wide` cells become doubles.
    pub(super) fn rows(
        &self,
        part: usize,
        wanted: Option<&[u64]>,
        wide: &[bool],
        mut visit: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let (SourceSplit { file, ref range }, is_mixed) = self.splits[part];
        let file = &self.source.files[file];
        let scan = RowScan { range, wanted, wide };
        let mut splitter = Splitter::default();
        let Some(column) = file.position(FILEDATE).filter(|_| is_mixed) else { return file.rows(scan, &mut visit) };
        file.rows(scan, &mut |position, row| {
            let cell = splitter.split(row, column + 1).get(column);
            let is_own = if cell.is_empty() { self.is_default } else { FileDate::parse(cell) == Some(self.date) };
            if is_own { visit(position, row) } else { Ok(()) }
        })
    }

    /// The file that a part is of.
    pub(super) fn file(&self, part: usize) -> usize {
        self.splits[part].0.file
    }

    pub(super) fn size(&self, part: usize) -> u64 {
        self.source.size(&self.splits[part].0)
    }

    pub(super) fn locate(&self, part: usize, position: u64) -> String {
        self.source.files[self.file(part)].locate(&self.splits[part].0.range, position)
    }
}

/// The file at `place`, or those in the folder that lie in none of the `others` below it.
pub(super) fn find(
    storage: &Storage,
    place: &StoragePath,
    others: &[&StoragePath],
) -> Result<(Arc<dyn Store>, Vec<Object>)> {
    let store = storage.store(place)?;
    let root = format!("{}/", place.resolve());
    let below = |other: &&StoragePath| Some(format!("{}/", other.resolve().to_string().strip_prefix(&root)?));
    let mut objects = archive::find(&*store, &[])?;
    let others = others.iter().filter_map(below).collect::<Vec<_>>();
    objects.retain(|Object { key, .. }| {
        // Excel's lock on a workbook that is open begins with `~$`.
        !base_name(key).starts_with("~$") && !others.iter().any(|other| format!("{key}/").starts_with(other))
    });
    if objects.is_empty() {
        Err(Error::failed(format!("cannot read {place}: the folder has no files")))
    } else {
        Ok((store, objects))
    }
}

/// The fields of one line of CSV, unless it is malformed.
pub(super) fn cells_of(line: &str) -> Option<Vec<Vec<u8>>> {
    let mut row = Vec::new();
    let is_whole = csv::record(line.as_bytes(), b',', Escape::Quote, &mut row).is_ok_and(|it| it.length == line.len());
    is_whole.then(|| row.split(|byte| *byte == row::BREAK).map(<[u8]>::to_vec).collect())
}

/// The dates in a file's name, else in its plain folders, else in those like `dt=20240101`.
fn dates_in(path: &str) -> BTreeSet<FileDate> {
    let plain = without_columns(path);
    let found = [base_name(path), &plain, path].into_iter().map(FileDate::all_in).find(|dates| !dates.is_empty());
    found.unwrap_or_default()
}

/// The path below a folder for `date`, unless its name or its plain folders have a date.
fn with_date(path: String, date: Option<FileDate>) -> String {
    match date {
        Some(date) if FileDate::all_in(&without_columns(&path)).is_empty() => format!("{date}/{path}"),
        _ => path,
    }
}

fn without_columns(path: &str) -> String {
    path.split('/').filter(|folder| !folder.contains('=')).collect::<Vec<_>>().join("/")
}

/// The files whose escape is ambiguous, each with the one that the other parts of its date show.
fn settle_escapes(files: &[SourceFile], paths: &[String]) -> Result<Vec<(usize, Escape)>> {
    let mut shown: BTreeMap<_, Vec<Escape>> = BTreeMap::new();
    for (file, path) in files.iter().zip(paths) {
        if let EscapeEvidence::Shows(escape) = file.evidence {
            shown.entry(dates_in(path)).or_default().push(escape);
        }
    }
    let mut settled = Vec::new();
    for (index, (file, path)) in files.iter().zip(paths).enumerate() {
        let EscapeEvidence::Ambiguous(offset) = file.evidence else { continue };
        match shown.get(&dates_in(path)).filter(|escapes| escapes.iter().all(|escape| *escape == escapes[0])) {
            Some(escapes) => settled.push((index, escapes[0])),
            None => {
                let cause = "a backslash within quotes may be an escape, as Spark writes it, or part of the value; \
                             set `escape=backslash` or `escape=quote`";
                return Err(file.error_at(&(offset..offset), 0, &cause));
            }
        }
    }
    Ok(settled)
}
