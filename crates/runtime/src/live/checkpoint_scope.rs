//! A checkpoint scope: a chain of checkpoints, and the output that they publish.

use std::collections::BTreeMap;

use systole_core::Result;
use systole_state::checkpoint::{BroadcastSnapshot, CheckpointFolder, Manifest, SourceSnapshot};

use super::chain::CheckpointChain;
use super::job::LiveJob;
use super::shard_state::KeyCounts;
use super::snapshot::{ShardId, ShardSnapshot};
use crate::Sinks;
use crate::output::{Output, StagedOutput, first_version, publish};

/// More records than one task writes between a checkpoint and a crash. It is four seconds' worth of
/// versions, so a restart does not put them far ahead of the clock, by which a backfill goes.
const VERSION_HEADROOM: u64 = 1 << 32;

/// A scope as it was at the barriers of a checkpoint.
pub(super) struct ScopeSnapshot {
    pub(super) taken_at: i64,
    pub(super) sources: BTreeMap<String, SourceSnapshot>,
    pub(super) broadcast: Option<BroadcastSnapshot>,
    pub(super) shards: BTreeMap<ShardId, ShardSnapshot>,
}

pub(super) struct CheckpointScope {
    pub(super) chain: CheckpointChain,
    pub(super) sinks: Sinks,
    pub(super) first_version: u64,
    /// The newest checkpoint.
    pub(super) manifest: Manifest,
    /// Whether some of the state that the run began with may be unread, and so may yet turn out to be damaged.
    is_restoring: bool,
    /// What a bootstrap has staged, for the first checkpoint after it.
    pub(super) history: StagedOutput,
    /// Keeps the records that a sink refuses after a shard has sealed its output.
    refusals: Output,
}

impl CheckpointScope {
    /// Takes a scope over from whoever wrote `last`, unless another run gets in first. `newest` is
    /// the highest number in its folder.
    pub(super) fn claim(
        job: &LiveJob<'_>,
        folder: CheckpointFolder,
        newest: u64,
        last: Manifest,
    ) -> Result<Option<Self>> {
        let sinks = (job.parts.sinks)(folder.scope_name())?;
        // What a valid checkpoint covers may be published by anyone.
        job.retry(|| publish(&sinks, &last.staged))?;
        let first_version = first_version(job.context.now()).max(last.version_floor);
        let manifest = Manifest {
            writer: job.writer.clone(),
            settings: job.options.fingerprint.clone(),
            broadcast: job.process.broadcast.lock().snapshot.clone(),
            version_floor: first_version + VERSION_HEADROOM,
            wrote_output: false,
            staged: StagedOutput::new(),
            ..last
        };
        let mut chain = CheckpointChain::new(folder, newest);
        if !chain.append(job, &manifest)? {
            return Ok(None);
        }
        // A successor claims before it stages. So output is removed only if this run is still the owner
        // after finding it. Then it cannot be a successor's, however long this run was held up.
        job.retry(|| sinks.all().try_for_each(|sink| sink.sweep_while(&|| chain.is_owner().unwrap_or(false))))?;
        job.retry(|| chain.folder.remove_temporary_files())?;
        let refusals = job.output(&sinks, first_version);
        let scope = Self {
            chain,
            sinks,
            first_version,
            is_restoring: !manifest.parts.is_empty(),
            manifest,
            history: StagedOutput::new(),
            refusals,
        };
        scope.clean_up();
        Ok(Some(scope))
    }

    /// Begins a scope that has no checkpoint, from `first`.
    pub(super) fn create(job: &LiveJob<'_>, folder: CheckpointFolder, first: Manifest) -> Result<Self> {
        let first = Manifest { taken_at: job.context.now(), keyed: job.options.keyed, ..first };
        Self::claim(job, folder, 0, first)?.ok_or_else(|| job.fenced())
    }

    /// Completes a checkpoint, whose shards have saved their changes.
    pub(super) fn commit(&mut self, job: &LiveJob<'_>, snapshot: ScopeSnapshot) -> Result<()> {
        let ScopeSnapshot { taken_at, sources, broadcast, shards } = snapshot;
        let mut manifest = Manifest {
            job_id: self.manifest.job_id,
            writer: job.writer.clone(),
            taken_at,
            keyed: job.options.keyed,
            settings: job.options.fingerprint.clone(),
            sources,
            broadcast,
            wrote_output: self.manifest.bootstrapping,
            staged: std::mem::take(&mut self.history),
            ..Manifest::default()
        };
        let mut seals = Vec::new();
        let mut next_version = self.first_version;
        let mut counts = KeyCounts::default();
        let mut changes_by_stage: Vec<_> = job.parts.graph.stages.iter().map(|_| Vec::new()).collect();
        self.is_restoring = shards.values().any(|shard| shard.report.is_restoring);
        for (shard, ShardSnapshot { changes, report }) in shards {
            changes_by_stage[shard.stage].push(changes);
            seals.extend(report.seals);
            next_version = next_version.max(report.next_version);
            manifest.wrote_output |= report.wrote_output;
            counts.all += report.counts.all;
            counts.open += report.counts.open;
            manifest.sample.extend(report.sample);
        }
        manifest.keys = counts.all.max(0) as u64;
        manifest.open_keys = counts.open.max(0) as u64;
        for (stage, changes) in job.parts.graph.stages.iter().zip(changes_by_stage) {
            let parts = self.chain.write_state(job, &stage.name, &self.manifest.parts, changes, !self.is_restoring)?;
            manifest.parts.extend(parts);
        }
        manifest.staged.extend(self.refusals.settle(seals)?);
        manifest.version_floor = next_version + VERSION_HEADROOM;
        if !self.chain.append(job, &manifest)? {
            return Err(job.fenced());
        }
        self.manifest = manifest;
        job.retry(|| publish(&self.sinks, &self.manifest.staged))
    }

    /// Removes old checkpoints. Whatever cannot be removed now is tried again after the next checkpoint.
    ///
    /// They stay while state is being restored. If that is damaged, one of them may be the last that is sound.
    pub(super) fn clean_up(&self) {
        if !self.is_restoring
            && let Err(failure) = self.chain.clean_up(&self.manifest)
        {
            tracing::warn!("old checkpoints stay for now: {failure}");
        }
    }
}
