//! Adding to a scope's checkpoints, which only one run at a time can do.
//!
//! Whoever creates the manifest after the newest owns the scope. A run that has been overtaken
//! finds its next number taken or, if that has been cleaned up since, finds a higher one.

use std::collections::HashSet;

use systole_core::{Result, task_pool};
use systole_state::Changelog;
use systole_state::checkpoint::part::StatePart;
use systole_state::checkpoint::{CheckpointFolder, IO_THREADS, KEPT, Manifest, StateWriter, Unusable};

use super::job::LiveJob;
use super::metric;

pub(super) struct CheckpointChain {
    pub folder: CheckpointFolder,
    /// The number of the newest checkpoint; 0 if there is none.
    newest: u64,
}

impl CheckpointChain {
    pub(super) fn new(folder: CheckpointFolder, newest: u64) -> Self {
        Self { folder, newest }
    }

    /// Stores the changes of the stage with this name, and gives its parts in the next checkpoint. `parts` are those of
    /// the last one. See [`StateWriter::may_compact`].
    pub(super) fn write_state(
        &self,
        job: &LiveJob<'_>,
        stage: &str,
        parts: &[StatePart],
        changes: Vec<Changelog>,
        may_compact: bool,
    ) -> Result<Vec<StatePart>> {
        let writer = StateWriter {
            folder: &self.folder,
            backend: &job.process.state,
            stage,
            new_name: &|| CheckpointFolder::part_name(self.newest + 1, &job.writer, job.serial()),
            retry: &|step| job.context.check().and_then(|()| job.retry(step)),
            may_compact,
            written: &job.context.metrics().counter(metric::CHECKPOINT_WRITTEN, ""),
        };
        writer.write(parts, changes)
    }

    /// Makes the next checkpoint valid. Gives `false` if another run owns the scope, and then the
    /// caller must neither publish nor remove anything.
    pub(super) fn append(&mut self, job: &LiveJob<'_>, manifest: &Manifest) -> Result<bool> {
        let store = &self.folder.store;
        let key = self.folder.manifest_key(self.newest + 1);
        let bytes = manifest.encode()?;
        // If the same manifest exists, that is from an attempt whose response was lost.
        if !job.retry(|| Ok(store.create(&key, &bytes)? || store.get(&key)?.as_ref() == Some(&bytes)))? {
            return Ok(false);
        }
        self.newest += 1;
        job.retry(|| self.is_owner())
    }

    /// Whether no other run has added a checkpoint.
    pub(super) fn is_owner(&self) -> Result<bool> {
        Ok(self.folder.numbers()?.last().is_none_or(|&newest| newest <= self.newest))
    }

    /// Removes all but the last few checkpoints, and then the parts that none of those has.
    /// `newest` is what was last appended. It may be cut short anywhere.
    pub(super) fn clean_up(&self, newest: &Manifest) -> Result<()> {
        self.keep(KEPT, newest)
    }

    /// The same, with `count` checkpoints left.
    pub(super) fn keep(&self, count: u64, newest: &Manifest) -> Result<()> {
        let folder = &self.folder;
        let mut needed = newest.parts.clone();
        for number in folder.numbers()?.into_iter().filter(|&number| number < self.newest) {
            if number + count <= self.newest {
                folder.store.delete(&folder.manifest_key(number))?;
                continue;
            }
            match folder.manifest(number) {
                Ok(kept) => needed.extend(kept.parts),
                Err(Unusable::Damaged(_)) => {}
                Err(Unusable::Failed(failure)) => return Err(failure),
            }
        }
        let needed: HashSet<_> = needed.iter().map(|part| &part.name).collect();
        let mut parts = folder.parts()?;
        // Those of later checkpoints may be a successor's.
        parts.retain(|(name, number)| *number <= self.newest && !needed.contains(name));
        task_pool::map(IO_THREADS, parts, |(name, _)| folder.store.delete(&folder.part_key(&name)))
            .into_iter()
            .collect()
    }
}
