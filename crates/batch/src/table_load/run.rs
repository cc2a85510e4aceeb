//! The entry points of `load`, `table import` and their check.

use systole_config::common::SPILL_DIR;
use systole_core::{Context, Error, Result};
use systole_sql::cluster::ClusterClient;
use systole_sql::{StoragePath, cluster};

use super::attempt::CommitAttempt;
use super::changed_keys::Examples;
use super::control::{self, IncomingControl};
use super::env::TableEnv;
use super::history::{Load, LoadCounts};
use super::layout::AuditValues;
use super::load::{self, Writes};
use super::row::Recipe;
use super::settings::{self, LoadMode, LoadSettings};
use super::source::{self, LoadSource, PathHints, ReadOptions, SourceSnapshot};
use super::table::HistoryTable;
use super::{import, integrity, renaming};
use crate::job::Report;

/// The counter of the rows that a run has added to the table.
pub const APPENDED: &str = "appended";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LoadOutcome {
    Committed,
    /// The table has had this snapshot already.
    Rerun,
    DryRun,
}

/// What became of one snapshot.
pub struct LoadReport<'a> {
    pub load: &'a Load,
    pub outcome: LoadOutcome,
    /// Where its control figures were written.
    pub control: Option<String>,
    /// Only a dry run has any.
    pub examples: Examples,
}

/// Is called for each snapshot as soon as it is finished.
pub type Observer<'a> = &'a mut dyn FnMut(&LoadReport<'_>) -> Result<()>;

/// Runs [`observed`], and logs each commit.
pub fn run(context: &Context, settings: &LoadSettings) -> Result<()> {
    observed(context, settings, &mut |LoadReport { load, outcome, .. }| {
        if *outcome == LoadOutcome::Committed {
            tracing::info!("load {} of {} has appended {} rows", load.seq, load.filedate, load.counts.appended());
        }
        Ok(())
    })
}

/// Loads each snapshot of the source, oldest first, in a commit of its own. The counts go to the
/// context's metrics.
pub fn observed(context: &Context, settings: &LoadSettings, observer: Observer<'_>) -> Result<()> {
    let env = table_env(context, settings)?;
    let remote = settings.remote.as_ref().filter(|_| !settings.dry_run);
    let cluster = ClusterClient::if_any(context, remote, &settings.target.machine)?;
    let open = || open_table(&env, settings, Recipe::Framed);
    let mut table = open()?;
    let control_target = settings.control_target.as_ref().filter(|_| !settings.dry_run);
    if let Some(place) = control_target {
        env.storage.store(place)?.check_writable()?;
    }
    if !settings.dry_run {
        env.storage.store(&env.place)?.check_writable()?;
    }
    let incoming =
        settings.control_source.as_ref().map(|place| IncomingControl::read(&env, settings, place)).transpose()?;
    let source = open_source(&mut table, settings, false)?;
    let renames = table.rules.renames.clone();
    let snapshots = source.snapshots(&env.runner, settings.filedate)?;
    if snapshots.is_empty() {
        let what = format!("{} has no rows and no date", settings.source);
        if table.rules.mode == LoadMode::Delta {
            return Err(Error::failed(format!(
                "{what}; to delete every record, set `filedate` and `allow_empty=true`"
            )));
        }
        tracing::warn!("{what}, so no load is recorded; set `filedate` to have one");
    }
    let is_new = |snapshot: &&SourceSnapshot<'_>| snapshot.position_in(&table.history.loads).is_none();
    let is_only = snapshots.iter().filter(is_new).count() == 1;
    let mut is_stale = false;
    for (index, snapshot) in snapshots.iter().enumerate() {
        if std::mem::take(&mut is_stale) {
            table = open()?;
            if !renames.includes(&table.rules.renames) {
                return Err(table.another_writer());
            }
            table.rules.set_renames(renames.clone());
        }
        let earlier = snapshot.position_in(&table.history.loads);
        let mut examples = Examples::new();
        let outcome = if earlier.is_some() {
            LoadOutcome::Rerun
        } else {
            let record = incoming.as_ref().map(|it| it.of(settings, snapshot.date, is_only)).transpose()?.flatten();
            let input = (snapshot, record.as_deref());
            let audit_values = audit_values(context, settings, snapshot, table.next_seq());
            let writes = match settings.dry_run {
                false => Writes::All,
                true if index + 1 < snapshots.len() => Writes::Rows,
                true => Writes::Nothing,
            };
            let work = |table: &HistoryTable<'_>, attempt: &CommitAttempt<'_>| {
                load::prepare((table, attempt), input, audit_values, (writes, cluster.as_ref()), &mut examples)
            };
            is_stale = !settings.dry_run;
            if settings.dry_run {
                table.dry_run(work)?;
                LoadOutcome::DryRun
            } else {
                table.commit(work)?;
                LoadOutcome::Committed
            }
        };
        let load = &table.history.loads[earlier.unwrap_or(table.history.loads.len() - 1)];
        count(context, load, outcome);
        let is_latest = load.seq + 1 == table.next_seq();
        let cleaned = if is_latest && !settings.dry_run { table.clean_up() } else { Ok(()) };
        let write = |folder| control::write(&env, folder, load, is_latest);
        let control = cleaned.and_then(|()| control_target.map(write).transpose());
        let control = control.map_err(|error| after_commit(context, load, &error))?;
        observer(&LoadReport { load, outcome, control, examples })?;
    }
    Ok(())
}

/// Makes a new table of the history at the source.
pub fn import(context: &Context, settings: &LoadSettings, observer: Observer<'_>) -> Result<()> {
    let env = table_env(context, settings)?;
    let mut table = open_table(&env, settings, Recipe::Legacy)?;
    let source = open_source(&mut table, settings, true)?;
    let snapshots = source.snapshots(&env.runner, settings.filedate)?;
    if snapshots.is_empty() {
        return Err(Error::failed(format!("cannot import {}: it has no rows", settings.source)));
    }
    let audit_values = |snapshot: &SourceSnapshot<'_>, seq| AuditValues {
        is_import: true,
        ..audit_values(context, settings, snapshot, seq)
    };
    let imported = table.history.loads.iter().filter(|load| load.imported).map(|load| load.digest.clone());
    let outcome = if imported.eq(snapshots.iter().map(SourceSnapshot::digest)) {
        LoadOutcome::Rerun
    } else if !table.history.loads.is_empty() {
        return Err(Error::failed(format!("cannot import into {}: the table exists; name a new one", env.place)));
    } else if settings.dry_run {
        table.dry_run(|table, attempt| import::prepare((table, attempt), &snapshots, audit_values, false))?;
        LoadOutcome::DryRun
    } else {
        table.commit(|table, attempt| import::prepare((table, attempt), &snapshots, audit_values, true))?;
        LoadOutcome::Committed
    };
    let loads = &table.history.loads[..snapshots.len()];
    if !settings.dry_run
        && let Some(last) = loads.last()
    {
        table.clean_up().map_err(|error| after_commit(context, last, &error))?;
    }
    for load in loads {
        count(context, load, outcome);
        observer(&LoadReport { load, outcome, control: None, examples: Examples::new() })?;
    }
    Ok(())
}

/// Reports on each place in turn, by its property's key. It writes nothing.
pub fn check(context: &Context, settings: &LoadSettings, report: Report<'_>) -> Result<()> {
    let env = table_env(context, settings)?;
    let writable = |place: &StoragePath| env.storage.store(place)?.check_writable();
    let files = source::find(&env.storage, &settings.source, &settings.outputs());
    report(settings::SOURCE.name, files.map(|(_, files)| format!("{}: {} files", settings.source, files.len())))?;
    let table = open_table(&env, settings, Recipe::Framed).and_then(|table| {
        let [(_, mode), ..] = table.rules.settings();
        let state = match table.history.loads.last() {
            Some(last) => format!("whose latest load is number {}, of {}", last.seq, last.filedate),
            None => "made by the first load".into(),
        };
        writable(&env.place).map(|()| format!("{}: a table in {mode} mode, {state}", env.place))
    });
    report(settings::TARGET.name, table)?;
    if let Some(place) = &settings.control_source {
        let records =
            IncomingControl::read(&env, settings, place).map(|it| format!("{place}: {} records", it.records.len()));
        report(settings::CONTROL_SOURCE.name, records)?;
    }
    if let Some(place) = &settings.control_target {
        report(settings::CONTROL_TARGET.name, writable(place).map(|()| format!("{place} is writable")))?;
    }
    report(SPILL_DIR.name, settings.target.machine.check_spill_dir())?;
    cluster::check(context, settings.remote.as_ref(), report)
}

pub(super) fn table_env(context: &Context, settings: &LoadSettings) -> Result<TableEnv> {
    let places = [
        (settings::SOURCE.name, Some(&settings.source)),
        (settings::TARGET.name, Some(&settings.target.place)),
        (settings::CONTROL_SOURCE.name, settings.control_source.as_ref()),
        (settings::CONTROL_TARGET.name, settings.control_target.as_ref()),
    ];
    let places: Vec<_> = places.into_iter().filter_map(|(key, place)| Some((key, place?.resolve()))).collect();
    for (index, (key, place)) in places.iter().enumerate() {
        if let Some((other, _)) = places[..index].iter().find(|(_, known)| known == place) {
            return Err(Error::settings(format!(
                "`{other}` and `{key}` are both {place}; give each a place of its own"
            )));
        }
    }
    // These are in every summary, even if they stay 0.
    for name in LoadCounts::default().named().map(|(name, _)| name).into_iter().chain([APPENDED, "loads", "reruns"]) {
        context.metrics().counter(name, "");
    }
    TableEnv::new(context, &settings.target, &[&settings.outputs()[..], &[&settings.source]].concat())
}

fn open_table<'a>(env: &'a TableEnv, settings: &LoadSettings, default_recipe: Recipe) -> Result<HistoryTable<'a>> {
    integrity::open_intact(|| HistoryTable::open_for(env, &settings.requested, default_recipe))
}

/// Reads the source, gives its columns their names in the table, and adds any new renames to the table's rules.
fn open_source(table: &mut HistoryTable<'_>, settings: &LoadSettings, is_import: bool) -> Result<LoadSource> {
    let untyped = &table.history.columns_of_first_reader(&table.columns);
    let options =
        ReadOptions { runner: &table.env.runner, dialect: settings.dialect, keys: &table.key_headings(), untyped };
    let columns: Vec<_> = table.columns.iter().map(|column| column.name.clone()).collect();
    let hints = PathHints { filedate: settings.filedate, columns: &columns };
    let mut source = LoadSource::open(options, &table.env.storage, &settings.source, &settings.outputs(), hints)?;
    let renames = renaming::rename(&mut source, table, settings, is_import)?;
    table.rules.set_renames(renames);
    if is_import {
        import::rename(&mut source, settings);
    }
    for file in &source.files {
        table.rules.require_keys(file)?;
    }
    Ok(source)
}

fn audit_values<'a>(
    context: &Context,
    settings: &'a LoadSettings,
    snapshot: &SourceSnapshot<'_>,
    seq: u64,
) -> AuditValues<'a> {
    let now = jiff::Timestamp::from_millisecond(context.now()).unwrap_or_default();
    AuditValues { settings, date: snapshot.date, seq, now, is_import: false }
}

fn count(context: &Context, Load { counts, .. }: &Load, outcome: LoadOutcome) {
    let (appended, loads, reruns) = match outcome {
        LoadOutcome::Committed => (counts.appended(), 1, 0),
        LoadOutcome::Rerun => (0, 0, 1),
        LoadOutcome::DryRun => (0, 0, 0),
    };
    let general = [
        ("read", counts.read),
        ("accepted", counts.insert + counts.update + counts.unchanged),
        ("duplicates", counts.duplicate),
        ("filtered", counts.rejected),
        (APPENDED, appended),
        ("loads", loads),
        ("reruns", reruns),
    ];
    for (name, count) in counts.named().into_iter().chain(general) {
        context.metrics().counter(name, "").add(count);
    }
}

fn after_commit(context: &Context, load: &Load, error: &Error) -> Error {
    let note = format!("load {} is committed, and running it again completes what is left", load.seq);
    match context.check() {
        Ok(()) => Error::failed(format!("{error}; {note}")),
        Err(cancelled) => {
            tracing::warn!("{note}");
            cancelled
        }
    }
}
