//! How a run over files publishes to its dataset.
//!
//! A run over files holds the lock of its scope from start to end, so equal runs take turns. It commits under the
//! lock of the whole dataset, in four steps:
//!
//! 1. It writes a *commit file*, which lists its drafts.
//! 2. It publishes the drafts.
//! 3. It removes the records that they replace ([`compact`]).
//! 4. It removes the commit file. Whoever else finds that file under the lock repeats steps 2 to 4.

use std::collections::{HashMap, HashSet};

use systole_core::{Error, Result, ResultExt};
use xxhash_rust::xxh3::xxh3_64;

use super::commit::{Commit, VERSION};
use super::compaction::compact;
use super::dataset::Dataset;
use super::identity::RecordKind;
use super::lineage::OutputLineage;
use super::lock::Lock;
use super::names::{BatchRun, FileName, InputDigest};
use super::{StagedFile, draft_removed, listing};

impl Dataset {
    /// Takes the lock of the run's scope, and repairs what killed runs of any scope have left.
    pub(super) fn begin(&self) -> Result<()> {
        let mut state = self.state.lock();
        if state.scope_lock.is_some() {
            return Ok(());
        }
        let prefix = format!("{}-", self.name);
        let own_lock = Lock::acquire(&self.context, &self.store, &format!("{prefix}{:012x}", self.scope))?;
        let mut abandoned = HashMap::new();
        for name in Lock::names(&*self.store, &prefix)? {
            let scope = u64::from_str_radix(&name[prefix.len()..], 16).ok();
            if let Some(scope) = scope
                && scope != self.scope
                && let Some(lock) = Lock::try_acquire(&self.store, &name)?
            {
                abandoned.insert(scope, lock);
            }
        }
        if self.store.get(&self.commit_file())?.is_some() {
            self.lock_and_recover()?;
        }
        state.scope_lock = Some(own_lock);
        self.store.sweep(&|name| self.scope_of(name).is_some_and(|it| it == self.scope || abandoned.contains_key(&it)))
    }

    /// Removes the run's drafts.
    pub(super) fn sweep(&self) -> Result<()> {
        let state = self.state.lock();
        // Without the lock, the drafts of this scope are another run's.
        match &state.scope_lock {
            Some(lock) if !state.is_committing => {
                self.store.sweep(&|name| self.scope_of(name) == Some(self.scope) && lock.check().is_ok())
            }
            _ => Ok(()),
        }
    }

    /// Adds files to the next commit.
    pub(super) fn stage(&self, files: Vec<StagedFile>) {
        self.state.lock().staged.extend(files);
    }

    /// Publishes the staged files. If the run `is_complete`, it also replaces the runs that it repeats.
    pub(super) fn commit(&self, is_complete: bool) -> Result<()> {
        let mut state = self.state.lock();
        if state.is_complete {
            return Ok(());
        }
        let files = std::mem::take(&mut state.staged);
        let repeats = if is_complete { self.repeated_runs(state.run)? } else { HashSet::new() };
        if files.is_empty() && repeats.is_empty() {
            return Ok(());
        }
        if files.is_empty() && !matches!(self.records, RecordKind::DeadLetters) {
            return Err(Error::failed(format!(
                "this run has no {}, so those of an earlier run on the same input are kept in {}",
                self.name,
                self.store.locate("")
            )));
        }
        let run = match state.run {
            Some(run) => run,
            None => *state.run.insert(self.new_run()?),
        };
        let mut commit = Commit { version: VERSION, scope: self.scope, run, files, is_complete, repeats };
        let text = serde_json::to_vec(&commit).context("cannot describe a commit")?;

        let lock = self.lock_and_recover()?;
        if let Some(scope_lock) = &state.scope_lock {
            scope_lock.check()?;
        }
        state.is_committing = true;
        if !self.store.create(&self.commit_file(), &text)? {
            return Err(Error::failed(format!("another run is committing to {}", self.store.locate(""))));
        }
        let missing = self.finish(&mut commit, &lock)?;
        state.is_committing = false;
        state.is_complete = is_complete;
        if let Some(failure) = missing {
            return Err(failure);
        }
        for staged_file in &commit.files {
            let sink = FileName::parse(&staged_file.file.key).map_or(self.name.as_str(), |name| name.sink);
            self.context.metrics().counter("delivered", sink).add(staged_file.records);
        }
        Ok(())
    }

    /// Compares a live job's files with those of runs over files, if the folder has any.
    pub(super) fn compact_live_files(&self) -> Result<()> {
        if listing::markers(&*self.store, &self.name)?.iter().any(|(_, marker)| marker.run.is_some()) {
            compact(self, &self.lock_and_recover()?, None)?;
        }
        Ok(())
    }

    /// Takes the lock of the dataset, and finishes a commit that was cut off.
    fn lock_and_recover(&self) -> Result<Lock> {
        let lock = Lock::acquire(&self.context, &self.store, &self.name)?;
        let commit_file = self.commit_file();
        self.store.sweep(&|name| name == commit_file)?;
        let Some(text) = self.store.get(&commit_file)? else { return Ok(lock) };
        let place = self.store.locate(&commit_file);
        let mut commit: Commit = serde_json::from_slice(&text).context(format_args!("cannot read {place}"))?;
        if commit.version > VERSION {
            return Err(Error::failed(format!("{place} is of a later release, which must finish its commit")));
        }
        tracing::info!("finishing the commit of a run that was cut off: {place}");
        self.finish(&mut commit, &lock)?;
        Ok(lock)
    }

    /// Steps 2 to 4. Gives the failure of a file that is missing; the commit then replaces only what it has.
    fn finish(&self, commit: &mut Commit, lock: &Lock) -> Result<Option<Error>> {
        let mut missing = None;
        for staged_file in &commit.files {
            lock.check()?;
            if !staged_file.publish(&*self.store)? {
                missing = Some(draft_removed(&*self.store, &staged_file.file));
            }
        }
        commit.is_complete &= missing.is_none();
        let vanished = compact(self, lock, Some(commit))?;
        self.shared.replaced.lock().entry(commit.scope).or_default().extend(vanished);
        lock.check()?;
        self.store.delete(&self.commit_file())?;
        Ok(missing)
    }

    /// The inputs of the runs of this scope, other than `own`, that this run replaces as a whole.
    fn repeated_runs(&self, own: Option<BatchRun>) -> Result<HashSet<Option<InputDigest>>> {
        let files = listing::list(&*self.store, &self.name)?.files;
        let runs = files.iter().filter(|file| file.scope == self.scope).map(|file| file.writer().run);
        let inputs: HashSet<_> =
            runs.filter(|run| run.is_none() || *run != own).map(|run| run.map(|run| run.input)).collect();
        // Dead letters go with the results of their run.
        let replaced = match self.records {
            RecordKind::DeadLetters => self.shared.replaced.lock().get(&self.scope).cloned().unwrap_or_default(),
            _ => HashSet::new(),
        };
        let mut repeated = HashSet::new();
        for input in inputs {
            if replaced.contains(&input) || self.shared.inputs.include(input, self.lineage.rerun)? {
                repeated.insert(input);
            }
        }
        Ok(repeated)
    }

    fn new_run(&self) -> Result<BatchRun> {
        let OutputLineage { source, rerun, dates, .. } = &self.lineage;
        let source = if source.is_empty() { self.scope } else { xxh3_64(source.as_bytes()) };
        Ok(BatchRun { id: fastrand::u64(..), source, input: self.shared.inputs.digest(*rerun)?, dates: *dates })
    }

    fn commit_file(&self) -> String {
        format!(".{}.commit", self.name)
    }
}
