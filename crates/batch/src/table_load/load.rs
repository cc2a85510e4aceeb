//! The load of one snapshot, up to its commit.

use systole_core::thread::inherit;
use systole_core::{Error, Result};
use systole_sql::cluster::ClusterClient;
use systole_sql::delta::DataFile;

use super::append::{self, Files};
use super::attempt::Attempt;
use super::changed_keys::{ChangedKeys, Examples};
use super::control::{self, Figure};
use super::entries::{Bucketed, Room};
use super::index::{self, Half, Index};
use super::layout::Stamp;
use super::ledger::Counts;
use super::plan::{self, Plan, Tally};
use super::settings::Mode;
use super::source::Snapshot;
use super::stored::Stored;
use super::table::{Revision, Table};
use super::{changes, cluster, output};

/// What a load writes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Writes {
    All,
    /// Only the rows that it appends, for the dry run of a later snapshot to compare with.
    Rows,
    Nothing,
}

struct Work<'a> {
    table: &'a Table<'a>,
    attempt: &'a Attempt<'a>,
    plan: Plan<'a>,
    incoming: Option<&'a [Figure]>,
    writes: Writes,
}

/// `incoming` is the control record that came with the snapshot. A dry run fills `examples`.
pub(super) fn prepare(
    (table, attempt): (&Table<'_>, &Attempt<'_>),
    (snapshot, incoming): (&Snapshot<'_>, Option<&[Figure]>),
    stamp: Stamp<'_>,
    (writes, cluster): (Writes, Option<&ClusterClient>),
    examples: &mut Examples,
) -> Result<Revision> {
    let latest = table.ledger.loads.iter().map(|load| load.filedate).max();
    if let Some(latest) = latest.filter(|latest| table.rules.mode == Mode::Delta && snapshot.date < *latest) {
        return Err(Error::failed(format!(
            "the snapshot of {} is older than the table's latest, of {latest}, and is not one that was loaded before; \
             a delta load cannot go back",
            snapshot.date
        )));
    }
    let mut plan = Plan::new(&table.site.crew, &table.rules, &table.columns, snapshot, stamp);
    plan.cluster = cluster;
    let work = Work { table, attempt, plan, incoming, writes };
    let (tallies, counts, added) = if table.rules.mode == Mode::Delta { work.delta(examples) } else { work.full() }?;
    snapshot.source.confirm_unchanged()?;
    let mut load = work.plan.record(&attempt.tag, &tallies, counts);
    if let Some(incoming) = incoming {
        load.control = incoming.to_vec();
    }
    let removed = if work.rewrites() { table.files.clone() } else { Vec::new() };
    Ok(Revision { columns: work.plan.business().to_vec(), added, removed, loads: vec![load] })
}

impl Work<'_> {
    fn full(&self) -> Result<(Vec<Tally>, Counts, Files)> {
        let tallies = match self.plan.cluster {
            Some(client) => cluster::read(&self.plan, client, None)?.0,
            None => self.plan.tally()?,
        };
        let read = self.confirm_count(&tallies)?;
        self.warn_if_shrunk(read);
        let mut added = self.rewrite()?;
        if self.writes == Writes::All {
            added.extend(match self.plan.cluster {
                Some(client) => cluster::append_all(&self.plan, client, self.attempt, &tallies)?,
                None => append::all(&self.plan, self.attempt, &tallies, |_, _| append::FULL)?,
            });
        }
        Ok((tallies, Counts { read, insert: read, ..Counts::default() }, added))
    }

    fn delta(&self, examples: &mut Examples) -> Result<(Vec<Tally>, Counts, Files)> {
        let Self { table, attempt, ref plan, writes, .. } = *self;
        let (room, index) = (Room::new(plan.crew), Index::open(table, &plan.compared, &plan.evolution)?);
        let seed = index.as_ref().map_or_else(|| fastrand::u64(..), |index| index.seed);
        let (snapshot, tallies) = changes::read(plan, &room, seed)?;
        self.confirm_count(&tallies)?;

        let files: Vec<DataFile> = index.as_ref().map_or(&table.files, |index| &index.files).clone();
        let (stored, kept) = (Stored { table, files: &files }, index::Writer::new(attempt, Half::Kept));
        let changes = {
            let versions: Box<dyn Bucketed + '_> = match index {
                Some(index) if index.is_of_compared => Box::new(index),
                Some(index) => Box::new(index::rebuild(stored, Some(&index), &room, &plan.compared, seed)?),
                None => {
                    tracing::debug!("no index fits, so {} stored files are read", files.len());
                    Box::new(index::rebuild(stored, None, &room, &plan.compared, seed)?)
                }
            };
            changes::compare(plan, &room, (snapshot, &*versions), Some(&kept).filter(|_| writes == Writes::All))?
        };
        let keys = ChangedKeys { plan, changes: &changes, stored };
        keys.vet()?;
        self.limit_deletes(changes.counts)?;
        if writes != Writes::All {
            *examples = keys.examples()?;
        }
        if writes == Writes::Nothing {
            return Ok((tallies, changes.counts, Files::new()));
        }
        // A rewrite keeps the order of files and of rows, so the addresses that were found hold for the new files.
        let mut added = self.rewrite()?;
        let files = if self.rewrites() { added.iter().map(|(file, _)| file.clone()).collect() } else { files };
        let stored = Stored { table, files: &files };
        // The larger half of the index reaches the disk while the rows are being encoded.
        let (kept, appended) = std::thread::scope(|threads| {
            let kept = threads.spawn(inherit(|| kept.finish()));
            let appended = append::changes(plan, attempt, (&changes, &tallies), stored, &room);
            (kept.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), appended)
        });
        let (new_files, placed) = appended?;
        if writes == Writes::All {
            let files = files.iter().chain(new_files.iter().map(|(file, _)| file));
            index::complete(attempt, (kept?, &placed), (seed, &plan.compared), files)?;
        }
        added.extend(new_files);
        Ok((tallies, changes.counts, added))
    }

    /// Fails if the snapshot deletes more of the live records than is allowed, as one that was cut off does.
    fn limit_deletes(&self, counts: Counts) -> Result<()> {
        let Stamp { settings, date, .. } = self.plan.stamp;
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
        let Stamp { settings, date, .. } = self.plan.stamp;
        let Some(latest) = self.table.ledger.loads.iter().max_by_key(|load| (load.filedate, load.seq)) else { return };
        let before = latest.counts.read;
        if date >= latest.filedate && 100 * before.saturating_sub(read) > settings.max_delete_percent * before {
            tracing::warn!("the snapshot of {date} has {read} rows, and the one before it had {before}");
        }
    }

    /// Gives the number of rows, once it is held against the incoming control record.
    fn confirm_count(&self, tallies: &[Tally]) -> Result<u64> {
        let (read, stamp) = (plan::rows_in(tallies), &self.plan.stamp);
        match self.incoming.and_then(control::rows_processed).filter(|expected| *expected != read) {
            Some(expected) => control::mismatch(
                stamp.settings,
                format_args!("the snapshot of {} has {read} rows, but `rowprocessed` is {expected}", stamp.date),
            ),
            None => Ok(()),
        }
        .map(|()| read)
    }

    /// Whether the stored files are replaced: Delta Lake lets no column change its type otherwise.
    fn rewrites(&self) -> bool {
        self.writes == Writes::All && !self.plan.evolution.retyped.is_empty()
    }

    fn rewrite(&self) -> Result<Files> {
        let stored = Stored { table: self.table, files: &self.table.files };
        if self.rewrites() { output::rewrite(stored, self.attempt, &self.plan.columns) } else { Ok(Vec::new()) }
    }
}
