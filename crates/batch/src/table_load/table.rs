//! A history table as it was when it was opened, and the one commit that changes it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use systole_config::endpoint::Location;
use systole_connectors::store::{Root, Store};
use systole_core::{Error, Result};
use systole_sql::StoragePath;
use systole_sql::delta::{DataFile, DeltaCommit, DeltaLog, ParquetFile, TableMetadata};
use tempfile::TempDir;

use super::attempt::{CommitAttempt, OWN_FOLDER, RECEIPT_PREFIX, tag_in};
use super::columns::{self, TableColumn};
use super::env::TableEnv;
use super::history::{Load, LoadHistory};
use super::kind::ColumnType;
use super::manifest;
use super::receipt::CommitReceipt;
use super::renames::Renames;
use super::row::Recipe;
use super::rules::{self, TableRules};
use super::settings::RequestedRules;

/// The version of what a table holds beyond Delta Lake's own: its properties and its load history.
const VERSION: u32 = 1;

/// The names of the table's properties.
const VERSION_KEY: &str = "systole.version";
const LEDGER_KEY: &str = "systole.ledger";
const RENAMES_KEY: &str = "systole.renames";

/// What a commit makes of a table.
pub(super) struct Revision {
    pub(super) columns: Vec<TableColumn>,
    pub(super) added: Vec<(DataFile, u64)>,
    pub(super) removed: Vec<DataFile>,
    pub(super) loads: Vec<Load>,
}

pub(super) struct HistoryTable<'a> {
    pub(super) env: &'a TableEnv,
    pub(super) rules: TableRules,
    /// The business columns.
    pub(super) columns: Vec<TableColumn>,
    /// The data files, in the order of their paths.
    pub(super) files: Vec<DataFile>,
    pub(super) history: LoadHistory,
    /// Whether the latest load is known to have its [`CommitReceipt`].
    pub(super) has_receipt: bool,
    /// The number of rows in each file, by its path, where the log says it.
    row_counts: BTreeMap<String, u64>,
    pub(super) log: DeltaLog,
    /// The folder of the files that a dry run has pretended to add, and their paths.
    dry_run_files: Option<(TempDir, BTreeSet<String>)>,
}

impl<'a> HistoryTable<'a> {
    /// Opens a table that must exist.
    pub(super) fn open(env: &'a TableEnv) -> Result<Self> {
        let log = DeltaLog::open(&env.runner.context, &env.storage, &env.place)?;
        let contents = log.contents()?.ok_or_else(|| Error::failed(format!("there is no table at {}", env.place)))?;
        Self::existing(env, log, contents)
    }

    /// Opens a table for writing, or starts a new one if there is none.
    pub(super) fn open_for(env: &'a TableEnv, requested: &RequestedRules, default_recipe: Recipe) -> Result<Self> {
        let log = DeltaLog::open(&env.runner.context, &env.storage, &env.place)?;
        log.check_writable()?;
        if let Some(contents) = log.contents()? {
            let table = Self::existing(env, log, contents)?;
            table.rules.confirm(requested)?;
            return Ok(table);
        }
        let rules = TableRules::new(requested, default_recipe)?;
        let is_stray = |key: &str| tag_in(key.rsplit('/').next().unwrap_or(key)).is_none_or(|(seq, _)| seq > 1);
        if let Some(stray) = log.store().list("")?.iter().find(|object| is_stray(&object.key)) {
            return Err(Error::failed(format!(
                "cannot make a table at {}: it has no Delta log, but files such as {}; choose an empty folder",
                env.place, stray.key
            )));
        }
        Ok(Self {
            env,
            rules,
            columns: Vec::new(),
            files: Vec::new(),
            history: LoadHistory::default(),
            has_receipt: false,
            row_counts: BTreeMap::new(),
            log,
            dry_run_files: None,
        })
    }

    fn existing(
        env: &'a TableEnv,
        log: DeltaLog,
        (description, mut files): (TableMetadata, Vec<DataFile>),
    ) -> Result<Self> {
        let TableMetadata { columns, partitions, properties } = description;
        let unusable = |cause: String| Error::failed(format!("cannot use the table {}: {cause}", env.place));
        if let Some(version) = properties.get(VERSION_KEY).filter(|it| !it.parse().is_ok_and(|it: u32| it <= VERSION)) {
            return Err(unusable(format!("it has format version {version}, but this release reads up to {VERSION}")));
        }
        let renames = properties.get(RENAMES_KEY).map(|text| Renames::from_property(text));
        let renames = renames.transpose().map_err(unusable)?.unwrap_or_default();
        let (Some(rules), Some(history_key)) =
            (TableRules::from_properties(&properties, &partitions, renames), properties.get(LEDGER_KEY))
        else {
            return Err(unusable("it is a Delta table that `systole load` did not make".into()));
        };
        let column = |(name, kind): (String, String)| match kind.parse() {
            Ok(kind) => Ok(TableColumn { name, kind }),
            Err(cause) => Err(unusable(format!("the column `{name}`: {cause}"))),
        };
        let business = columns.into_iter().filter(|(name, _)| columns::is_business(name));
        let columns = business.map(column).collect::<Result<_>>()?;
        let history = LoadHistory::read(&**log.store(), history_key)?;
        files.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        let row_counts = log.row_counts()?;
        Ok(Self { env, rules, columns, files, history, has_receipt: false, row_counts, log, dry_run_files: None })
    }

    /// The load history of the table at another version.
    pub(super) fn history_of(&self, description: &TableMetadata) -> Result<LoadHistory> {
        LoadHistory::read(&**self.store(), description.properties.get(LEDGER_KEY).map_or("", String::as_str))
    }

    /// Each file with its number of rows. The footer is read only where another engine's commit leaves that out.
    pub(super) fn counted_files(&self) -> Result<Vec<(DataFile, u64)>> {
        self.env.runner.map(self.files.len(), |number| {
            let file = &self.files[number];
            let rows = match self.row_counts.get(&file.path) {
                Some(rows) => *rows,
                None => self.open_file(file)?.groups().sum(),
            };
            Ok((file.clone(), rows))
        })
    }

    /// Names that a source's header must have.
    pub(super) fn key_headings(&self) -> Vec<String> {
        self.rules.key_headings(self.history.loads.is_empty())
    }

    /// The table's folder.
    pub(super) fn store(&self) -> &Arc<dyn Store> {
        self.log.store()
    }

    pub(super) fn open_file(&self, file: &DataFile) -> Result<ParquetFile> {
        match self.dry_run_files.as_ref().filter(|(_, paths)| paths.contains(&file.path)) {
            Some((folder, _)) => ParquetFile::open(&self.env.storage.store(&place_of(folder))?, file),
            None => ParquetFile::open(self.store(), file),
        }
    }

    /// The key's columns, with the types that they have among `columns`.
    pub(super) fn key_columns(&self, columns: &[TableColumn]) -> Vec<TableColumn> {
        let kind =
            |key: &str| columns.iter().find(|column| column.name == key).map_or(ColumnType::String, |it| it.kind);
        self.rules.keys.iter().map(|key| TableColumn::new(key, kind(key))).collect()
    }

    /// The number of the next load.
    pub(super) fn next_seq(&self) -> u64 {
        self.history.loads.len() as u64 + 1
    }

    /// Commits what `work` writes, or else removes it. It never tries again over another writer's
    /// commit, since what it compared with is then out of date. A further commit needs the table opened anew.
    pub(super) fn commit(&mut self, work: impl FnOnce(&Self, &CommitAttempt<'_>) -> Result<Revision>) -> Result<()> {
        let env = self.env;
        let attempt = CommitAttempt::new(&env.storage, env.place.clone(), self.next_seq());
        let name = format!("ledger-{}.json", attempt.tag);
        let mut history = self.history.clone();
        let key = format!("{OWN_FOLDER}/{name}");
        let written = work(self, &attempt).and_then(|revision| {
            attempt.begin(OWN_FOLDER, &name)?.finish(&history.append(&key, &revision.loads)?)?;
            env.runner.context.check()?;
            Ok(revision)
        });
        let failure = match written {
            Ok(revision) => match self.log.commit(&self.change(&revision, &key)) {
                Ok(Some(entry)) => {
                    self.apply(revision);
                    self.history = history;
                    // If this fails, `clean_up` tries again and reports the error.
                    self.has_receipt = self.write_receipt().is_ok();
                    self.confirm_commit(&entry)?;
                    if let Err(error) = self.log.tidy() {
                        tracing::warn!("{error}; the load is committed");
                    }
                    return Ok(());
                }
                Ok(None) => None,
                // The files stay, since the commit may have arrived.
                Err(error) => return Err(error),
            },
            // Another writer's commit may be the cause, since its clean-up removes files that this attempt uses.
            Err(_) if self.log.has_moved_on().unwrap_or(false) => None,
            Err(error) => Some(error),
        };
        attempt.abandon();
        Err(failure.unwrap_or_else(|| self.another_writer()))
    }

    /// Fails if the log entry was overwritten before the receipt was written. Until then, the next load could not have
    /// noticed the loss.
    fn confirm_commit(&self, entry: &[u8]) -> Result<()> {
        let place = &self.env.place;
        match self.log.is_overwritten(entry) {
            Ok(false) => Ok(()),
            Ok(true) => Err(Error::failed(format!(
                "another engine has overwritten this load's commit; run `systole table repair {place}`, and then \
                 the load again"
            ))),
            Err(error) => {
                tracing::warn!("{error}; the load is committed");
                Ok(())
            }
        }
    }

    /// Writes the receipt of the latest load, in place of any that it has.
    pub(super) fn write_receipt(&self) -> Result<()> {
        let Some(load) = self.history.loads.last() else { return Ok(()) };
        CommitReceipt::new(load, self.description(), self.counted_files()?).write(self.env)
    }

    pub(super) fn another_writer(&self) -> Error {
        let place = &self.env.place;
        Error::failed(format!("another writer changed {place} meanwhile, so this run changed nothing; run it again"))
    }

    /// Like [`HistoryTable::commit`], but only this value changes. Files go to a temporary folder.
    pub(super) fn dry_run(&mut self, work: impl FnOnce(&Self, &CommitAttempt<'_>) -> Result<Revision>) -> Result<()> {
        let env = self.env;
        let folder = match &self.dry_run_files {
            Some((folder, _)) => place_of(folder),
            None => place_of(&self.dry_run_files.insert((env.runner.spill_folder()?, BTreeSet::new())).0),
        };
        let revision = work(self, &CommitAttempt::new(&env.storage, folder, self.next_seq()))?;
        if let Some((_, paths)) = &mut self.dry_run_files {
            paths.extend(revision.added.iter().map(|(file, _)| file.path.clone()));
        }
        self.history.loads.extend_from_slice(&revision.loads);
        self.apply(revision);
        Ok(())
    }

    pub(super) fn description(&self) -> TableMetadata {
        self.describe(&self.columns, self.history.latest_page())
    }

    /// The description with these business columns and this latest page of the load history.
    fn describe(&self, business: &[TableColumn], history: &str) -> TableMetadata {
        let partitions: Vec<_> = self.rules.partition_columns().iter().map(ToString::to_string).collect();
        let columns = columns::with_audit(business).into_iter().map(|it| (it.name, it.kind.to_string()));
        let columns = columns.chain(partitions.iter().map(|name| (name.clone(), "integer".into()))).collect();
        let mut properties = self.rules.to_properties();
        properties.extend([(VERSION_KEY.into(), VERSION.to_string()), (LEDGER_KEY.into(), history.into())]);
        if let Some(renames) = self.rules.renames.to_property() {
            properties.insert(RENAMES_KEY.into(), renames);
        }
        TableMetadata { columns, partitions, properties }
    }

    fn change<'r>(&self, Revision { columns, added, removed, loads }: &'r Revision, history: &str) -> DeltaCommit<'r> {
        let remark = loads.last().map(|load| format!("systole load {}, filedate {}", load.seq, load.filedate));
        DeltaCommit { description: self.describe(columns, history), added, removed, remark: remark.unwrap_or_default() }
    }

    fn apply(&mut self, revision: Revision) {
        let removed: BTreeSet<_> = revision.removed.iter().map(|file| &file.path).collect();
        self.files.retain(|file| !removed.contains(&file.path));
        self.row_counts.extend(revision.added.iter().map(|(file, rows)| (file.path.clone(), *rows)));
        self.files.extend(revision.added.into_iter().map(|(file, _)| file));
        self.files.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        self.columns = revision.columns;
    }

    /// The files of each partition, by its folder.
    pub(super) fn folders(&self) -> BTreeMap<String, Vec<&DataFile>> {
        let mut folders = BTreeMap::<_, Vec<_>>::new();
        for file in &self.files {
            folders.entry(rules::folder(&file.partition)).or_default().push(file);
        }
        folders
    }

    /// The folders that the loads from number `first` on may have written to.
    fn folders_since(&self, first: u64) -> BTreeSet<String> {
        let loads = self.history.loads.iter().filter(|load| load.seq >= first);
        let is_all = loads.clone().any(|load| load.imported || !load.evolution.retyped.is_empty());
        let mut folders: BTreeSet<_> = loads.map(|load| rules::folder(&self.rules.partition(load.filedate))).collect();
        if is_all {
            folders.extend(self.folders().into_keys());
        }
        folders
    }

    /// Runs after a commit, and may be repeated. It updates the manifests, and removes old indexes, old receipts and
    /// the files of attempts that can no longer commit. It covers the load before the latest too, which may have been
    /// killed before it got here.
    pub(super) fn clean_up(&self) -> Result<()> {
        if !self.has_receipt {
            self.write_receipt()?;
        }
        let first = self.next_seq().saturating_sub(2);
        let mut is_due = manifest::exists(&**self.store())?;
        while is_due {
            let now = Self::open(self.env)?;
            let mut folders = now.folders();
            let written = now.folders_since(first);
            folders.retain(|folder, _| written.contains(folder));
            manifest::write(self.env, &folders)?;
            // If a later load has committed, its manifests may just have been overwritten with older ones.
            is_due = now.log.has_moved_on()?;
        }
        let committed: BTreeSet<_> = self.history.loads.iter().map(|load| load.attempt.as_str()).collect();
        let latest = self.history.loads.last().map(|load| load.attempt.as_str());
        let is_obsolete = |name: &str| {
            let is_replaceable = name.starts_with("index-") || name.starts_with(RECEIPT_PREFIX);
            let is_unused = |tag| !committed.contains(tag) || (is_replaceable && Some(tag) != latest);
            tag_in(name).is_some_and(|(seq, tag)| seq < self.next_seq() && is_unused(tag))
        };
        for folder in self.folders_since(first).into_iter().chain([OWN_FOLDER.into()]) {
            let store = self.env.storage.store(&self.env.place.join(&folder))?;
            let swept = store.sweep(&is_obsolete).and_then(|()| match store.root()? {
                Root::Folder => {
                    store.list("")?.iter().filter(|it| is_obsolete(&it.key)).try_for_each(|it| store.delete(&it.key))
                }
                _ => Ok(()),
            });
            if let Err(error) = swept {
                tracing::warn!("{error}; it is no part of the table");
            }
        }
        Ok(())
    }
}

fn place_of(folder: &TempDir) -> StoragePath {
    StoragePath::Files(Location::Local(folder.path().into()))
}
