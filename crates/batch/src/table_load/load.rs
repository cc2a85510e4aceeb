//! The load of one snapshot, up to its commit.

use systole_core::thread::inherit;
use systole_core::{Error, Result};
use systole_sql::cluster::ClusterClient;
use systole_sql::delta::DataFile;

use super::append::{self, Files};
use super::attempt::CommitAttempt;
use super::changed_keys::{ChangedKeys, Examples};
use super::cluster::client;
use super::entries::{BucketPool, Bucketed};
use super::history::{ControlField, LoadCounts};
use super::index::{self, Half, KeyIndex};
use super::layout::AuditValues;
use super::plan::{self, LoadPlan, PartStats};
use super::settings::LoadMode;
use super::source::SourceSnapshot;
use super::stored::StoredFiles;
use super::table::{HistoryTable, Revision};
use super::{changes, columns, control, output};

/// What a load writes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Writes {
    All,
    /// Only the rows that it appends, for the dry run of a later snapshot to compare with.
    Rows,
    Nothing,
}

struct PendingLoad<'a> {
    table: &'a HistoryTable<'a>,
    attempt: &'a CommitAttempt<'a>,
    plan: LoadPlan<'a>,
    incoming: Option<&'a [ControlField]>,
    writes: Writes,
}

/// `incoming` is the control record that came with the snapshot. A dry run fills `examples`.
pub(super) fn prepare(
    (table, attempt): (&HistoryTable<'_>, &CommitAttempt<'_>),
    (snapshot, incoming): (&SourceSnapshot<'_>, Option<&[ControlField]>),
    audit_values: AuditValues<'_>,
    (writes, cluster): (Writes, Option<&ClusterClient>),
    examples: &mut Examples,
) -> Result<Revision> {
    let latest = table.history.loads.iter().map(|load| load.filedate).max();
    if table.rules.mode == LoadMode::Delta
        && let Some(latest) = latest
        && snapshot.date < latest
    {
        return Err(Error::failed(format!(
            "the snapshot of {} is older than the table's latest, of {latest}, and is not one that was loaded before; \
             a delta load cannot go back",
            snapshot.date
        )));
    }
    let evolved = columns::evolve(&table.columns, snapshot.fields());
    let mut plan = LoadPlan::new(&table.env.runner, &table.rules, snapshot, audit_values, evolved);
    plan.cluster = cluster;
    let work = PendingLoad { table, attempt, plan, incoming, writes };
    let (part_stats, counts, added) =
        if table.rules.mode == LoadMode::Delta { work.delta(examples) } else { work.full() }?;
    snapshot.source.confirm_unchanged()?;
    let mut load = work.plan.record(&attempt.tag, &part_stats, counts);
    if let Some(incoming) = incoming {
        load.control = incoming.to_vec();
    }
    let removed = if work.rewrites() { table.files.clone() } else { Vec::new() };
    Ok(Revision { columns: work.plan.business().to_vec(), added, removed, loads: vec![load] })
}

impl PendingLoad<'_> {
    fn full(&self) -> Result<(Vec<PartStats>, LoadCounts, Files)> {
        let part_stats = match self.plan.cluster {
            Some(cluster) => client::read(&self.plan, cluster, None)?.0,
            None => self.plan.count_rows()?,
        };
        let read = self.confirm_count(&part_stats)?;
        self.warn_if_shrunk(read);
        let mut added = self.rewrite()?;
        if self.writes == Writes::All {
            added.extend(append::all(&self.plan, self.attempt, &part_stats, |_, _| append::FULL)?);
        }
        Ok((part_stats, LoadCounts { read, insert: read, ..LoadCounts::default() }, added))
    }

    fn delta(&self, examples: &mut Examples) -> Result<(Vec<PartStats>, LoadCounts, Files)> {
        let Self { table, attempt, ref plan, writes, .. } = *self;
        let pool = BucketPool::new(plan.runner);
        let index = KeyIndex::open(table, &plan.compared, &plan.evolution)?;
        let seed = index.as_ref().map_or_else(|| fastrand::u64(..), |index| index.seed);
        let (snapshot, part_stats) = changes::read(plan, &pool, seed)?;
        self.confirm_count(&part_stats)?;

        let files: Vec<DataFile> = index.as_ref().map_or(&table.files, |index| &index.files).clone();
        let stored = StoredFiles { table, files: &files };
        let kept = index::IndexWriter::new(attempt, Half::Kept);
        let changes = {
            if index.is_none() {
                tracing::debug!("no index fits, so {} stored files are read", files.len());
            }
            let versions: Box<dyn Bucketed + '_> = match index {
                Some(index) if index.has_compared_columns => Box::new(index),
                index => Box::new(index::rebuild(stored, index.as_ref(), &pool, &plan.compared, seed)?),
            };
            let kept = (writes == Writes::All).then_some(&kept);
            changes::compare(plan, &pool, (snapshot, &*versions), kept)?
        };
        let keys = ChangedKeys { plan, changes: &changes, stored };
        keys.check_for_misreading()?;
        self.limit_deletes(changes.counts)?;
        if writes != Writes::All {
            *examples = keys.examples()?;
        }
        if writes == Writes::Nothing {
            return Ok((part_stats, changes.counts, Files::new()));
        }
        // A rewrite keeps the order of files and of rows, so the addresses that were found hold for the new files.
        let mut added = self.rewrite()?;
        let files = if self.rewrites() { added.iter().map(|(file, _)| file.clone()).collect() } else { files };
        let stored = StoredFiles { table, files: &files };
        // The larger half of the index reaches the disk while the rows are being encoded.
        let (kept, appended) = std::thread::scope(|threads| {
            let kept = threads.spawn(inherit(|| kept.finish()));
            let appended = append::changes(plan, attempt, (&changes, &part_stats), stored, &pool);
            (kept.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), appended)
        });
        let (new_files, placed) = appended?;
        if writes == Writes::All {
            let files = files.iter().chain(new_files.iter().map(|(file, _)| file));
            index::complete(attempt, (kept?, &placed), (seed, &plan.compared), files)?;
        }
        added.extend(new_files);
        Ok((part_stats, changes.counts, added))
    }

    /// Fails if the snapshot deletes more of the live records than is allowed, as one that was cut off does.
    fn limit_deletes(&self, counts: LoadCounts) -> Result<()> {
        let AuditValues { settings, date, .. } = self.plan.audit_values;
        let live = counts.update + counts.unchanged + counts.delete;
        let is_meant = settings.allow_empty && counts.read == counts.rejected;
        if is_meant || 100 * counts.delete <= settings.max_delete_percent * live {
            return Ok(());
        }
        Err(Error::failed(format!(
            "the snapshot of {date} in {} would delete {} of the {live} live records, which is more than {}%; it may \
             be incomplete, or its keys may have changed. If that is meant, set `max_delete_percent={}`",
            settings.source,
            counts.delete,
            settings.max_delete_percent,
            (100 * counts.delete).div_ceil(live)
        )))
    }

    /// A full load deletes nothing, but readers take the latest snapshot for the current one.
    fn warn_if_shrunk(&self, read: u64) {
        let AuditValues { settings, date, .. } = self.plan.audit_values;
        let Some(latest) = self.table.history.loads.iter().max_by_key(|load| (load.filedate, load.seq)) else { return };
        let before = latest.counts.read;
        if date >= latest.filedate && 100 * before.saturating_sub(read) > settings.max_delete_percent * before {
            tracing::warn!("the snapshot of {date} has {read} rows, and the one before it had {before}");
        }
    }

    /// Returns the number of rows, after checking it against the incoming control record.
    fn confirm_count(&self, part_stats: &[PartStats]) -> Result<u64> {
        let read = plan::rows_in(part_stats);
        let audit_values = &self.plan.audit_values;
        if let Some(expected) = self.incoming.and_then(control::rows_processed)
            && expected != read
        {
            control::mismatch(
                audit_values.settings,
                format_args!("the snapshot of {} has {read} rows, but `rowprocessed` is {expected}", audit_values.date),
            )?;
        }
        Ok(read)
    }

    /// Whether the stored files are rewritten, which is the only way to change a column's type in Delta Lake.
    fn rewrites(&self) -> bool {
        self.writes == Writes::All && !self.plan.evolution.retyped.is_empty()
    }

    fn rewrite(&self) -> Result<Files> {
        let stored = StoredFiles { table: self.table, files: &self.table.files };
        if self.rewrites() { output::rewrite(stored, self.attempt, &self.plan.columns) } else { Ok(Vec::new()) }
    }
}
