//! The durable side of a unit: its checkpoints, and the output that they publish.

use std::collections::BTreeMap;

use systole_core::{Positions, Result};

use super::checkpoint::part::Part;
use super::checkpoint::{Chain, Folder, Manifest};
use super::file_clock::FileClock;
use super::job::Job;
use super::sample::Sample;
use super::snapshot::Report;
use crate::Sinks;
use crate::output::{Output, Stage, first_version, publish};

/// More records than one task writes between a checkpoint and a crash. It is four seconds' worth of
/// versions, so a restart does not put them far ahead of the clock, by which a backfill goes.
const VERSION_HEADROOM: u64 = 1 << 32;

/// Where a unit's input stood at a barrier.
pub(super) struct Cut {
    pub(super) positions: Positions,
    pub(super) watermark: Option<i64>,
    pub(super) clocks: BTreeMap<String, i64>,
    pub(super) file_clock: Option<FileClock>,
}

/// What one shard has stored for a checkpoint.
pub(super) struct Stored {
    pub(super) parts: Vec<Part>,
    pub(super) report: Report,
}

pub(super) struct Unit {
    pub(super) chain: Chain,
    pub(super) sinks: Sinks,
    pub(super) first_version: u64,
    /// The newest checkpoint.
    pub(super) manifest: Manifest,
    /// The parts that each shard has in it.
    parts: Vec<Vec<Part>>,
    /// What a bootstrap has staged, for the first checkpoint after it.
    pub(super) history: Stage,
    /// Keeps the records that a sink refuses after a shard has sealed its output.
    refusals: Output,
}

impl Unit {
    /// Takes a unit over from whoever wrote `last`, unless another run gets in first. `newest` is
    /// the highest number in its folder.
    pub(super) fn claim(job: &Job<'_>, folder: Folder, newest: u64, last: Manifest) -> Result<Option<Self>> {
        let sinks = (job.sinks)(folder.unit())?;
        // What a valid checkpoint covers may be published by anyone.
        job.persist(|| publish(&sinks, &last.staged))?;
        let first_version = first_version(job.context.now()).max(last.version_floor);
        let manifest = Manifest {
            writer: job.writer.clone(),
            settings: job.options.fingerprint.clone(),
            version_floor: first_version + VERSION_HEADROOM,
            wrote_output: false,
            staged: Stage::new(),
            ..last
        };
        let mut chain = Chain::new(folder, newest);
        if !chain.append(job, &manifest)? {
            return Ok(None);
        }
        // A successor claims before it stages. So what is found before this run has seen itself
        // to be the owner is not a successor's, however long the run was held up in between.
        job.persist(|| sinks.all().try_for_each(|sink| sink.sweep_while(&|| chain.is_owner().unwrap_or(false))))?;
        job.persist(|| chain.folder.remove_temporary_files())?;
        let refusals = job.output(&sinks, first_version);
        let unit = Self { chain, sinks, first_version, manifest, parts: Vec::new(), history: Stage::new(), refusals };
        unit.clean_up();
        Ok(Some(unit))
    }

    /// Begins a unit that has no checkpoint, at `positions`.
    pub(super) fn found(job: &Job<'_>, folder: Folder, positions: Positions, bootstrapping: bool) -> Result<Self> {
        let (taken_at, keyed) = (job.context.now(), job.options.keyed);
        let first = Manifest { taken_at, keyed, positions, bootstrapping, ..Manifest::default() };
        Self::claim(job, folder, 0, first)?.ok_or_else(|| job.fenced())
    }

    /// Completes a checkpoint that began at `taken_at`, of which `shards` have stored their state.
    pub(super) fn commit(&mut self, job: &Job<'_>, taken_at: i64, cut: Cut, shards: Vec<Stored>) -> Result<()> {
        let mut manifest = Manifest {
            writer: job.writer.clone(),
            taken_at,
            keyed: job.options.keyed,
            settings: job.options.fingerprint.clone(),
            positions: cut.positions,
            clocks: cut.clocks,
            watermark: cut.watermark,
            file_clock: cut.file_clock,
            wrote_output: self.manifest.bootstrapping,
            staged: std::mem::take(&mut self.history),
            ..Manifest::default()
        };
        let (mut seals, mut next_version) = (Vec::new(), self.first_version);
        self.parts.resize(shards.len(), Vec::new());
        for (own, Stored { parts, report }) in self.parts.iter_mut().zip(shards) {
            if report.full {
                own.clear();
            }
            own.extend(parts);
            seals.extend(report.seals);
            next_version = next_version.max(report.next_version);
            manifest.wrote_output |= report.wrote_output;
            manifest.keys += report.keys;
            manifest.open_keys += report.open_keys;
            manifest.sample.extend(report.sample.into_iter().flat_map(Sample::into_keys));
        }
        manifest.staged.extend(self.refusals.settle(seals)?);
        manifest.version_floor = next_version + VERSION_HEADROOM;
        manifest.parts = self.parts.concat();
        if !self.chain.append(job, &manifest)? {
            return Err(job.fenced());
        }
        self.manifest = manifest;
        job.persist(|| publish(&self.sinks, &self.manifest.staged))
    }

    /// What it cannot remove now goes after the next checkpoint.
    pub(super) fn clean_up(&self) {
        if let Err(failure) = self.chain.clean_up(&self.manifest) {
            tracing::warn!("old checkpoints stay for now: {failure}");
        }
    }
}
