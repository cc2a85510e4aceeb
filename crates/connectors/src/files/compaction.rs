//! Removes from a dataset the records that newer files replace.
//!
//! A file is *new* until it has a marker. New files are compared with the files that may hold the same data, as far
//! as markers tell; no other file is read. Each step leaves a folder from which a repeat comes to the same end.

use std::collections::{HashMap, HashSet};

use systole_core::Result;
use xxhash_rust::xxh3::xxh3_64;

use super::commit::Commit;
use super::dataset::Dataset;
use super::entries::SpilledEntries;
use super::identity::{RecordIdentity, RecordKind, indexed_file, read_index, read_lines};
use super::listing::{self, DatasetFile, DatasetListing, LineSet};
use super::lock::Lock;
use super::names::{InputDigest, Marker, Span};
use super::precedence::{FileOrigin, HOUR, RecordEntry, RunCoverage, WriterId, remove_absorbed, remove_outranked};

/// How far apart the times in two files may be, for their records to be of one session.
const MARGIN: i64 = HOUR;

impl Dataset {
    /// Removes the markers and indexes of files that a reader has taken.
    pub(super) fn remove_orphans(&self, orphans: &[(String, i64)]) -> Result<()> {
        // An index is published just before its file.
        let is_due = |key: &str, time: i64| key.starts_with('_') || time < self.context.now() - HOUR;
        for (key, time) in orphans {
            if is_due(key, *time) {
                self.store.delete(key)?;
            }
        }
        Ok(())
    }

    /// Whether a compaction may look at a file of another writer.
    fn may_change(&self, file: &DatasetFile, commit: Option<&Commit>) -> bool {
        if !matches!(self.records, RecordKind::DeadLetters) {
            return true;
        }
        // A dead letter names the place that it was read from, so only runs on the same source can repeat it.
        let is_related = commit.is_some_and(|commit| {
            file.scope == commit.scope || file.writer().run.is_some_and(|run| run.source == commit.run.source)
        });
        is_related && !self.shared.inputs.has_file_named(file.name())
    }
}

/// Compacts the dataset after `commit` has been published, or else after a live job's files have.
///
/// Gives the inputs of those earlier runs of the commit's scope of which nothing is left.
pub(super) fn compact(dataset: &Dataset, lock: &Lock, commit: Option<&Commit>) -> Result<Vec<Option<InputDigest>>> {
    let store = &*dataset.store;
    let DatasetListing { mut files, orphans } = listing::list(store, &dataset.name)?;
    dataset.remove_orphans(&orphans)?;
    let own_markers: HashMap<_, _> = commit.into_iter().flat_map(Commit::markers).collect();
    let mut is_new = Vec::new();
    files.retain(|file| own_markers.contains_key(file.name()) || dataset.may_change(file, commit));
    for file in &mut files {
        let own_marker = own_markers.get(file.name()).copied();
        // A run on a cluster may have used the name of an earlier run's file.
        if let Some(earlier) = file.marker.filter(|marker| own_marker.is_some_and(|own| own != *marker)) {
            store.delete(&earlier.name(file.name()))?;
        }
        is_new.push(own_marker.is_some() || file.marker.is_none());
        file.marker = own_marker.or(file.marker);
    }
    let mut compaction = Compaction { dataset, lock, commit, is_removed: vec![false; files.len()], files, is_new };
    compaction.remove_repeated_runs()?;
    compaction.remove_replaced_records()?;
    compaction.mark_new_files()?;
    Ok(compaction.vanished_runs())
}

struct Compaction<'a> {
    dataset: &'a Dataset,
    lock: &'a Lock,
    commit: Option<&'a Commit>,
    files: Vec<DatasetFile>,
    is_new: Vec<bool>,
    is_removed: Vec<bool>,
}

/// What reading the files has shown.
struct CompactionScan<'a> {
    entries: SpilledEntries<'a>,
    origins: Vec<FileOrigin>,
    /// For each file that was read, its number of lines.
    lines: HashMap<usize, u64>,
}

impl<'a> Compaction<'a> {
    /// The committing run, if all its files were published. Only then does it stand in for earlier runs.
    fn complete_commit(&self) -> Option<&'a Commit> {
        self.commit.filter(|commit| commit.is_complete)
    }

    fn remaining(&self) -> impl Iterator<Item = usize> {
        (0..self.files.len()).filter(|&file| !self.is_removed[file])
    }

    fn remove(&mut self, file: usize) -> Result<()> {
        self.lock.check()?;
        self.is_removed[file] = true;
        self.files[file].remove(&*self.dataset.store)
    }

    /// Removes, unread, the files of the runs that the commit repeats.
    fn remove_repeated_runs(&mut self) -> Result<()> {
        let Some(commit) = self.complete_commit() else { return Ok(()) };
        let repeats_unindexed = self.repeats_unindexed_results(commit)?;
        for number in 0..self.files.len() {
            let writer = self.files[number].writer();
            let input = writer.run.map(|run| run.input);
            let is_repeated = commit.repeats.contains(&input) || (input.is_none() && repeats_unindexed);
            if writer.scope == commit.scope && writer != commit.writer() && is_repeated {
                self.remove(number)?;
            }
        }
        Ok(())
    }

    /// Results of release 7887262 have no index. A run of their scope repeats them if it shares a line with them.
    fn repeats_unindexed_results(&self, commit: &Commit) -> Result<bool> {
        if !matches!(self.dataset.records, RecordKind::Results { .. }) {
            return Ok(false);
        }
        let store = &*self.dataset.store;
        let written_by = |writer| self.files.iter().filter(move |file| file.writer() == writer);
        let earlier = WriterId { scope: commit.scope, run: None };
        let Some(first) = written_by(earlier).next() else { return Ok(false) };
        let mut earlier_lines = HashSet::new();
        for file in written_by(earlier) {
            read_lines(store, &file.object, |line| {
                earlier_lines.insert(xxh3_64(line));
                Ok(())
            })?;
        }
        let mut shares_a_line = false;
        for file in written_by(commit.writer()) {
            read_lines(store, &file.object, |line| {
                shares_a_line |= earlier_lines.contains(&xxh3_64(line));
                Ok(())
            })?;
        }
        if !shares_a_line && first.marker.is_none() {
            tracing::warn!(
                "{} and the like are kept, since they share no result with this run; remove them if it replaces them",
                store.locate(first.name())
            );
        }
        Ok(shares_a_line)
    }

    fn remove_replaced_records(&mut self) -> Result<()> {
        let unknown: Vec<_> = self.remaining().filter(|&file| self.files[file].marker.is_none()).collect();
        if unknown.is_empty() && self.files_to_compare().is_empty() {
            return Ok(());
        }
        let records = self.remaining().map(|file| self.files[file].estimate_records()).sum();
        let origins = self.files.iter().map(|file| self.origin(file)).collect();
        let mut scan = CompactionScan {
            entries: SpilledEntries::new(&self.dataset.lineage.spill_dir, records)?,
            origins,
            lines: HashMap::new(),
        };
        for file in unknown {
            let span = self.read(file, &mut scan)?;
            self.files[file].marker = Some(Marker { span, run: None });
        }
        for file in self.files_to_compare() {
            if !scan.lines.contains_key(&file) {
                self.read(file, &mut scan)?;
            }
        }
        let replaced = self.replaced_lines(&mut scan)?;
        let store = &*self.dataset.store;
        for (&file, lines) in &replaced {
            if scan.lines.get(&file) == Some(&lines.count()) {
                self.remove(file)?;
            } else {
                self.dataset.context.check()?;
                self.files[file].remove_lines(store, lines, || self.lock.check())?;
            }
        }
        if replaced.is_empty() {
            return Ok(());
        }
        let count: u64 = replaced.values().map(LineSet::count).sum();
        tracing::info!("{count} {} in {} were there twice, or are replaced", self.dataset.name, store.locate(""));
        // A compaction that was killed has left drafts of the same files.
        let changed: HashSet<_> = replaced.keys().map(|&file| self.files[file].name()).collect();
        store.sweep(&|name| changed.contains(indexed_file(name).as_deref().unwrap_or(name)))
    }

    fn origin(&self, file: &DatasetFile) -> FileOrigin {
        let writer = file.writer();
        let is_own = self.commit.is_some_and(|commit| commit.writer() == writer);
        FileOrigin { writer, sink: file.sink, written: if is_own { i64::MAX } else { file.time }, definition: None }
    }

    /// The new files that may hold the same data as another writer's, and those others.
    fn files_to_compare(&self) -> Vec<usize> {
        let mut groups = HashMap::<_, Vec<_>>::new();
        for file in self.remaining() {
            groups.entry((self.files[file].writer(), self.is_new[file])).or_default().push(file);
        }
        let mut chosen = HashSet::new();
        for ((writer, _), new_files) in groups.iter().filter(|((_, is_new), _)| *is_new) {
            for ((other_writer, is_other_new), others) in &groups {
                // New files of live jobs are read in any case, and there may be a great many.
                let are_read = writer.run.is_none() && other_writer.run.is_none() && *is_other_new;
                if writer == other_writer || are_read {
                    continue;
                }
                for &new in new_files {
                    for &other in others.iter().filter(|&&it| self.may_overlap(&self.files[new], &self.files[it])) {
                        chosen.extend([new, other]);
                    }
                }
            }
        }
        // Runs of the commit's scope are compared as wholes.
        for ((writer, _), files) in &groups {
            let is_of_scope = self.commit.is_some_and(|commit| commit.scope == writer.scope);
            if is_of_scope && files.iter().any(|file| chosen.contains(file)) {
                chosen.extend(files.iter().copied());
            }
        }
        chosen.into_iter().collect()
    }

    fn may_overlap(&self, a: &DatasetFile, b: &DatasetFile) -> bool {
        let span = |file: &DatasetFile| file.marker.map_or(Span::ALL, |marker| marker.span);
        a.writer().dates_overlap(b.writer()).unwrap_or_else(|| span(a).meets(span(b), MARGIN))
    }

    /// Adds a file's records to `scan`, and gives the span of their times.
    fn read(&mut self, number: usize, scan: &mut CompactionScan<'_>) -> Result<Span> {
        self.dataset.context.check()?;
        let store = &*self.dataset.store;
        let file = &self.files[number];
        let mut span = Span::EMPTY;
        let mut line = 0;
        let mut note = |identity: Option<RecordIdentity>| {
            if let Some(identity) = identity {
                span = span.including(identity.time);
                scan.entries.push(RecordEntry { file: number, line, identity })?;
            }
            line += 1;
            Ok(())
        };
        let outcome = match (self.dataset.records, file.index()) {
            (RecordKind::DeadLetters, _) => {
                read_lines(store, &file.object, |it| note(RecordIdentity::of_dead_letter(it)))
            }
            (RecordKind::Sessions(identify), _) => read_lines(store, &file.object, |it| note(identify(it))),
            (RecordKind::Results { .. }, Some(index)) => {
                let definition = read_index(store, index, |entry| note(Some(RecordIdentity::of_index_entry(entry))));
                definition.map(|definition| scan.origins[number].definition = Some(definition))
            }
            (RecordKind::Results { .. }, None) => Ok(()),
        };
        if let Err(failure) = outcome {
            // A downstream reader may have deleted the file. That is an error only if part of it was read.
            if line > 0 || !store.list(file.name())?.is_empty() {
                return Err(failure);
            }
            self.is_removed[number] = true;
        }
        scan.lines.insert(number, line);
        Ok(if matches!(self.dataset.records, RecordKind::DeadLetters) { Span::ALL } else { span })
    }

    /// The lines that must go, by file.
    fn replaced_lines(
        &self,
        CompactionScan { entries, origins, .. }: &mut CompactionScan<'_>,
    ) -> Result<HashMap<usize, LineSet>> {
        // Dead letters have no time of their own.
        let commit = self.complete_commit().filter(|_| !matches!(self.dataset.records, RecordKind::DeadLetters));
        let mut coverage = commit.map(|commit| RunCoverage::new(commit.writer()));
        if let Some(coverage) = &mut coverage {
            entries.for_each_partition(|entries| coverage.observe(&entries, origins))?;
        }
        let is_covered = coverage.map(RunCoverage::into_test);
        let mut replaced = HashMap::<usize, LineSet>::new();
        let mut remove = |entry: &RecordEntry| replaced.entry(entry.file).or_default().insert(entry.line);
        entries.for_each_partition(|mut entries| {
            if let Some(is_covered) = &is_covered {
                for entry in entries.extract_if(.., |entry| is_covered(origins[entry.file].writer, &entry.identity)) {
                    remove(&entry);
                }
            }
            remove_absorbed(&mut entries, origins, &mut remove);
            remove_outranked(&mut entries, origins, &mut remove);
        })?;
        Ok(replaced)
    }

    /// The removals are made durable first, since a marker says that they have been done.
    fn mark_new_files(&self) -> Result<()> {
        let store = &*self.dataset.store;
        store.sync()?;
        for file in self.remaining().filter(|&file| self.is_new[file]).map(|file| &self.files[file]) {
            if let Some(marker) = file.marker {
                store.touch(&marker.name(file.name()))?;
            }
        }
        Ok(())
    }

    fn vanished_runs(&self) -> Vec<Option<InputDigest>> {
        let Some(commit) = self.complete_commit() else { return Vec::new() };
        let remaining: HashSet<_> = self.remaining().map(|file| self.files[file].writer()).collect();
        let writers = self.files.iter().map(DatasetFile::writer);
        let vanished =
            writers.filter(|it| it.scope == commit.scope && *it != commit.writer() && !remaining.contains(it));
        vanished.map(|writer| writer.run.map(|run| run.input)).collect()
    }
}
