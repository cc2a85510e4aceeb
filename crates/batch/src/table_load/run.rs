//! Wires loads to settings and places.

use systole_core::{Context, Error, Result};
use systole_sql::cluster::ClusterClient;
use systole_sql::{StoragePath, cluster};

use super::attempt::Attempt;
use super::changed_keys::Examples;
use super::control::{self, Incoming};
use super::layout::Stamp;
use super::ledger::{Counts, Load};
use super::load::{self, Writes};
use super::row::Recipe;
use super::settings::{self, Mode, Settings};
use super::source::{self, Reading, Snapshot, Source};
use super::table::{Site, Table};
use super::{import, integrity, renaming};

/// The counter of the rows that a run has added to the table.
pub const APPENDED: &str = "appended";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Committed,
    /// The table has had this snapshot already.
    Rerun,
    DryRun,
}

/// What became of one snapshot.
pub struct Report<'a> {
    pub load: &'a Load,
    pub fate: Fate,
    /// Where its control figures were written.
    pub control: Option<String>,
    /// Only a dry run has any.
    pub examples: Examples,
}

/// Is told of each snapshot as soon as it is done with.
pub type Observer<'a> = &'a mut dyn FnMut(&Report<'_>) -> Result<()>;

/// [`observed`] by the log.
pub fn run(context: &Context, settings: &Settings) -> Result<()> {
    observed(context, settings, &mut |Report { load, fate, .. }| {
        if *fate == Fate::Committed {
            tracing::info!("load {} of {} has appended {} rows", load.seq, load.filedate, load.counts.appended());
        }
        Ok(())
    })
}

/// Loads each snapshot of the source, oldest first, in a commit of its own. The counts go to the
/// context's metrics.
pub fn observed(context: &Context, settings: &Settings, observer: Observer<'_>) -> Result<()> {
    let site = site(context, settings)?;
    let remote = settings.remote.as_ref().filter(|_| !settings.dry_run);
    let cluster = ClusterClient::if_any(context, remote, &settings.target.machine)?;
    let open = || open_table(&site, settings, Recipe::Framed);
    let mut table = open()?;
    let control_target = settings.control_target.as_ref().filter(|_| !settings.dry_run);
    for place in control_target.into_iter().chain((!settings.dry_run).then_some(&site.place)) {
        site.storage.store(place)?.check_writable()?;
    }
    let incoming = settings.control_source.as_ref().map(|place| incoming(&site, settings, place)).transpose()?;
    let mut source = source(&table, settings)?;
    let renames = renaming::rename(&mut source, &table, settings, false)?;
    table.rules.set_renames(renames.clone());
    source.files.iter().try_for_each(|file| table.rules.find_keys(file))?;
    let snapshots = source.snapshots(&site.crew, settings.filedate)?;
    if snapshots.is_empty() {
        let what = format!("{} has no rows and no date", settings.source);
        if table.rules.mode == Mode::Delta {
            return Err(Error::failed(format!(
                "{what}; to delete every record, set `filedate` and `allow_empty=true`"
            )));
        }
        tracing::warn!("{what}, so no load is recorded; set `filedate` to have one");
    }
    let is_new = |snapshot: &&Snapshot<'_>| snapshot.position_in(&table.ledger.loads).is_none();
    let (is_only, mut is_stale) = (snapshots.iter().filter(is_new).count() == 1, false);
    for (index, snapshot) in snapshots.iter().enumerate() {
        if std::mem::take(&mut is_stale) {
            table = open()?;
            if !renames.includes(&table.rules.renames) {
                return Err(table.another_writer());
            }
            table.rules.set_renames(renames.clone());
        }
        let (earlier, mut examples) = (snapshot.position_in(&table.ledger.loads), Examples::new());
        let fate = if earlier.is_some() {
            Fate::Rerun
        } else {
            let record = incoming.as_ref().map(|it| it.of(settings, snapshot.date, is_only)).transpose()?.flatten();
            let (input, stamp) = ((snapshot, record.as_deref()), stamp(context, settings, snapshot, table.next_seq()));
            let writes = match settings.dry_run {
                false => Writes::All,
                true if index + 1 < snapshots.len() => Writes::Rows,
                true => Writes::Nothing,
            };
            let work = |table: &Table<'_>, attempt: &Attempt<'_>| {
                load::prepare((table, attempt), input, stamp, (writes, cluster.as_ref()), &mut examples)
            };
            is_stale = !settings.dry_run;
            if settings.dry_run {
                table.rehearse(work).map(|()| Fate::DryRun)?
            } else {
                table.commit(work).map(|()| Fate::Committed)?
            }
        };
        let load = &table.ledger.loads[earlier.unwrap_or(table.ledger.loads.len() - 1)];
        count(context, load, fate);
        let is_latest = load.seq + 1 == table.next_seq();
        let tidied = if is_latest && !settings.dry_run { table.tidy() } else { Ok(()) };
        let write = |folder| control::write(&site, folder, load, is_latest);
        let control = tidied.and_then(|()| control_target.map(write).transpose());
        let control = control.map_err(|error| after_commit(context, load, &error))?;
        observer(&Report { load, fate, control, examples })?;
    }
    Ok(())
}

/// Makes a new table of the history at the source.
pub fn import(context: &Context, settings: &Settings, observer: Observer<'_>) -> Result<()> {
    let site = site(context, settings)?;
    let mut table = open_table(&site, settings, Recipe::Legacy)?;
    let mut source = source(&table, settings)?;
    let renames = renaming::rename(&mut source, &table, settings, true)?;
    table.rules.set_renames(renames);
    import::rename(&mut source, settings);
    source.files.iter().try_for_each(|file| table.rules.find_keys(file))?;
    let snapshots = source.snapshots(&site.crew, settings.filedate)?;
    if snapshots.is_empty() {
        return Err(Error::failed(format!("cannot import {}: it has no rows", settings.source)));
    }
    let stamp = |snapshot: &Snapshot<'_>, seq| Stamp { is_import: true, ..stamp(context, settings, snapshot, seq) };
    let imported = table.ledger.loads.iter().filter(|load| load.imported).map(|load| load.digest.clone());
    let fate = if imported.eq(snapshots.iter().map(Snapshot::digest)) {
        Fate::Rerun
    } else if !table.ledger.loads.is_empty() {
        return Err(Error::failed(format!("cannot import into {}: the table exists; name a new one", site.place)));
    } else if settings.dry_run {
        table.rehearse(|table, attempt| import::prepare((table, attempt), &snapshots, stamp, false))?;
        Fate::DryRun
    } else {
        table.commit(|table, attempt| import::prepare((table, attempt), &snapshots, stamp, true))?;
        Fate::Committed
    };
    let loads = &table.ledger.loads[..snapshots.len()];
    if let Some(last) = loads.last().filter(|_| !settings.dry_run) {
        table.tidy().map_err(|error| after_commit(context, last, &error))?;
    }
    loads.iter().try_for_each(|load| {
        count(context, load, fate);
        observer(&Report { load, fate, control: None, examples: Examples::new() })
    })
}

/// Reports on each place in turn, by its property's key. It writes nothing.
pub fn check(
    context: &Context,
    settings: &Settings,
    report: &mut dyn FnMut(&'static str, Result<String>) -> Result<()>,
) -> Result<()> {
    let mut report = |key, outcome| context.check().and_then(|()| report(key, outcome));
    let site = site(context, settings)?;
    let writable = |place: &StoragePath| site.storage.store(place)?.check_writable();
    let files = source::find(&site.storage, &settings.source, &settings.outputs());
    report(settings::SOURCE.name, files.map(|(_, files)| format!("{}: {} files", settings.source, files.len())))?;
    let table = open_table(&site, settings, Recipe::Framed).and_then(|table| {
        let [(_, mode), ..] = table.rules.settings();
        let state = match table.ledger.loads.last() {
            Some(last) => format!("whose latest load is number {}, of {}", last.seq, last.filedate),
            None => "made by the first load".into(),
        };
        writable(&site.place).map(|()| format!("{}: a table in {mode} mode, {state}", site.place))
    });
    report(settings::TARGET.name, table)?;
    if let Some(place) = &settings.control_source {
        let records = incoming(&site, settings, place).map(|it| format!("{place}: {} records", it.records.len()));
        report(settings::CONTROL_SOURCE.name, records)?;
    }
    if let Some(place) = &settings.control_target {
        report(settings::CONTROL_TARGET.name, writable(place).map(|()| format!("{place} is writable")))?;
    }
    report(settings::SPILL_DIR.name, settings.target.machine.check_spill_dir())?;
    cluster::check(context, settings.remote.as_ref(), &mut report)
}

pub(super) fn site(context: &Context, settings: &Settings) -> Result<Site> {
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
    for name in Counts::default().named().map(|(name, _)| name).into_iter().chain([APPENDED, "loads", "reruns"]) {
        context.metrics().counter(name, "");
    }
    Site::new(context, &settings.target, &[&settings.outputs()[..], &[&settings.source]].concat())
}

fn open_table<'a>(site: &'a Site, settings: &Settings, default_recipe: Recipe) -> Result<Table<'a>> {
    integrity::open_whole(|| Table::open_for(site, &settings.wishes, default_recipe))
}

fn incoming(site: &Site, settings: &Settings, place: &StoragePath) -> Result<Incoming> {
    Incoming::read(site, place, settings.control_target.as_ref())
}

fn source(table: &Table<'_>, settings: &Settings) -> Result<Source> {
    let untyped = &table.ledger.columns_of_first_reader(&table.columns);
    let reading = Reading { crew: &table.site.crew, dialect: settings.dialect, keys: &table.key_headings(), untyped };
    Source::open(reading, &table.site.storage, &settings.source, &settings.outputs())
}

fn stamp<'a>(context: &Context, settings: &'a Settings, snapshot: &Snapshot<'_>, seq: u64) -> Stamp<'a> {
    let now = jiff::Timestamp::from_millisecond(context.now()).unwrap_or_default();
    Stamp { settings, date: snapshot.date, seq, now, is_import: false }
}

fn count(context: &Context, Load { counts, .. }: &Load, fate: Fate) {
    let is_committed = u64::from(fate == Fate::Committed);
    let general = [
        ("read", counts.read),
        ("accepted", counts.insert + counts.update + counts.unchanged),
        ("duplicates", counts.duplicate),
        ("filtered", counts.rejected),
        (APPENDED, is_committed * counts.appended()),
        ("loads", is_committed),
        ("reruns", u64::from(fate == Fate::Rerun)),
    ];
    counts.named().into_iter().chain(general).for_each(|(name, count)| context.metrics().counter(name, "").add(count));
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
