//! Looking at checkpoints without writing, also while a job runs on them.

use std::collections::BTreeMap;
use std::sync::Arc;

use systole_core::store::Store;
use systole_core::{Positions, Result};

use super::part::{self, Entry};
use super::{CheckpointFolder, Manifest, SortedEntries, Unusable};
use crate::{MemoryBlocks, Schedule};

/// Reads a job's checkpoints.
pub struct CheckpointInspector(Arc<dyn Store>);

/// One checkpoint of one scope.
#[derive(Clone, Debug)]
pub struct CheckpointSummary {
    /// The name of the checkpoint scope: `all`, or a partition's.
    pub unit: String,
    /// It rises by one with each checkpoint of the scope.
    pub number: u64,
    /// The path or URL of its manifest.
    pub location: String,
    /// Whether it is the one that a restart takes.
    pub newest: bool,
    /// What is wrong with it, naming the file. If that is its manifest, the fields below are empty.
    pub damage: Option<String>,
    /// In ms since the epoch.
    pub taken_at: Option<i64>,
    pub watermark: Option<i64>,
    /// If the job has several sources, the name of each partition follows that of its source and a slash.
    pub positions: Positions,
    /// The fingerprint.
    pub settings: BTreeMap<String, String>,
    pub keys: u64,
    pub open_keys: u64,
    /// The bytes of state that a restart reads.
    pub bytes: u64,
    /// The pieces of output that it publishes.
    pub staged: usize,
}

/// One key, as the newest checkpoint of a scope has it.
#[derive(Clone, Debug)]
pub struct SavedKey {
    pub key: Vec<u8>,
    pub unit: String,
    /// The checkpoint's number.
    pub number: u64,
    /// When something is next due.
    pub timer: i64,
    /// For [`State::load`](crate::State::load).
    pub state: Vec<u8>,
    pub blocks: MemoryBlocks,
}

impl CheckpointInspector {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self(store)
    }

    /// Every checkpoint, by scope and then from the oldest. Only manifests are read.
    pub fn list(&self) -> Result<Vec<CheckpointSummary>> {
        self.summaries(|_, _| Ok(()))
    }

    /// Like [`CheckpointInspector::list`], but all state is read too. It must match its checksums, and
    /// `load` must accept that of each key.
    pub fn verify(&self, load: impl Fn(&[u8]) -> Result<()>) -> Result<Vec<CheckpointSummary>> {
        self.summaries(|folder, manifest| {
            let mut refusal = None;
            folder.read(&manifest.parts, |bytes| {
                let fault = |(key, entry): (&[u8], Entry<'_>)| {
                    let Entry::State(saved) = entry else { return None };
                    let cause = load(saved.state).err()?;
                    Some(format!("the state of {} cannot be read: {cause}", String::from_utf8_lossy(key)))
                };
                if refusal.is_none() {
                    refusal = part::entries(&bytes).find_map(fault);
                }
                Ok(())
            })?;
            refusal.map_or(Ok(()), |refusal| Err(Unusable::Damaged(refusal)))
        })
    }

    /// The key in each scope that has it. That is one at most, unless keyed input was not keyed.
    pub fn find(&self, key: &[u8]) -> Result<Vec<SavedKey>> {
        self.find_all(&mut |other| other == key)
    }

    /// The same for every key that is `wanted`, in one reading of the state.
    pub fn find_all(&self, wanted: &mut dyn FnMut(&[u8]) -> bool) -> Result<Vec<SavedKey>> {
        let mut found = Vec::new();
        for folder in self.folders()? {
            while let Some(number) = folder.numbers()?.pop() {
                match find_in(&folder, number, wanted) {
                    Err(Unusable::Damaged(_)) if !folder.numbers()?.contains(&number) => continue,
                    outcome => found.extend(outcome?),
                }
                break;
            }
        }
        Ok(found)
    }

    fn folders(&self) -> Result<Vec<CheckpointFolder>> {
        Ok([vec![CheckpointFolder::new(&self.0, None)], CheckpointFolder::of_partitions(&self.0)?].concat())
    }

    fn summaries(
        &self,
        check: impl Fn(&CheckpointFolder, &Manifest) -> Result<(), Unusable>,
    ) -> Result<Vec<CheckpointSummary>> {
        let mut summaries = Vec::new();
        for folder in self.folders()? {
            let numbers = folder.numbers()?;
            for &number in &numbers {
                let (manifest, checked) = match folder.manifest(number) {
                    Ok(manifest) => (Some(manifest.clone()), check(&folder, &manifest)),
                    Err(unusable) => (None, Err(unusable)),
                };
                let damage = match checked {
                    Ok(()) => None,
                    Err(Unusable::Failed(failure)) => return Err(failure),
                    // A running job has cleaned it up meanwhile.
                    Err(Unusable::Damaged(_)) if !folder.numbers()?.contains(&number) => continue,
                    Err(Unusable::Damaged(damage)) => Some(damage),
                };
                let taken_at = manifest.as_ref().map(|it| it.taken_at);
                let manifest = manifest.unwrap_or_default();
                summaries.push(CheckpointSummary {
                    unit: folder.scope_name().to_owned(),
                    number,
                    location: folder.locate(number),
                    newest: numbers.last() == Some(&number),
                    damage,
                    taken_at,
                    watermark: manifest.watermark(),
                    bytes: manifest.size(),
                    positions: positions(&manifest),
                    settings: manifest.settings,
                    keys: manifest.keys,
                    open_keys: manifest.open_keys,
                    staged: manifest.staged.len(),
                });
            }
        }
        Ok(summaries)
    }
}

fn positions(manifest: &Manifest) -> Positions {
    let mut all = Positions::new();
    for (name, source) in &manifest.sources {
        let prefix = if manifest.sources.len() > 1 { format!("{name}/") } else { String::new() };
        all.extend(source.positions.iter().map(|(partition, at)| (format!("{prefix}{partition}"), at.clone())));
    }
    all
}

fn find_in(
    folder: &CheckpointFolder,
    number: u64,
    wanted: &mut dyn FnMut(&[u8]) -> bool,
) -> Result<Vec<SavedKey>, Unusable> {
    let mut entries = Vec::new();
    folder.read(&folder.manifest(number)?.parts, |bytes| {
        for (key, entry) in part::entries(&bytes).filter(|(key, _)| wanted(key)) {
            part::put(&mut entries, key, entry);
        }
        Ok(())
    })?;
    let mut found = Vec::new();
    SortedEntries::new([&*entries]).try_for_each(|folded| {
        found.extend(folded.states.last().map(|saved| SavedKey {
            key: folded.key.to_vec(),
            unit: folder.scope_name().to_owned(),
            number,
            timer: Schedule::decode(saved.schedule).next().unwrap_or_default(),
            state: saved.state.to_vec(),
            blocks: MemoryBlocks::restored(&folded.blocks, saved.next_block),
        }));
        Ok::<_, Unusable>(())
    })?;
    found.sort_by(|a, b| a.key.cmp(&b.key));
    Ok(found)
}
