//! Choosing the checkpoint that a scope goes on from. Nothing is written.

use std::collections::BTreeMap;

use systole_core::{Error, Result};

use super::folder::{CheckpointFolder, KEPT};
use super::manifest::Manifest;
use super::unusable::Unusable;

/// The setting that names the kind of job. A checkpoint and the job that restores it must have the same value, or
/// both have none.
pub const OWNER: &str = "job";

/// What a run needs of the checkpoint that it goes on from.
#[derive(Clone, Copy)]
pub struct Expected<'a> {
    pub settings: &'a BTreeMap<String, String>,
    pub keyed: bool,
    /// Whether the sources can go back to the positions of an older checkpoint.
    pub rewindable: bool,
}

/// A checkpoint to go on from.
pub struct Recovered<S> {
    /// The number of the scope's newest checkpoint, which this one is unless that is damaged.
    pub newest: u64,
    pub manifest: Manifest,
    pub state: S,
}

pub enum Recovery<S> {
    /// The scope has no checkpoint.
    Empty,
    Found(Box<Recovered<S>>),
    /// Another run removed the checkpoint while it was being read.
    Overtaken,
}

/// Finds the newest checkpoint that is sound as far as `load` reads it.
///
/// Going back to an older one is safe only if the source can go back too, and no output was
/// written in between. Otherwise the choice is the operator's.
pub fn recover<S>(
    folder: &CheckpointFolder,
    expected: Expected<'_>,
    load: impl Fn(&Manifest) -> Result<S, Unusable>,
) -> Result<Recovery<S>> {
    let numbers = folder.numbers()?;
    let Some(&newest) = numbers.last() else { return Ok(Recovery::Empty) };
    let mut first_damage = None;
    let mut safe = expected.rewindable;
    // A run that was overtaken may have left a manifest among the older numbers.
    for number in (1..=newest).rev().take(KEPT as usize) {
        let mut wrote_output = true;
        let read = folder.manifest(number).and_then(|manifest| {
            expected.check(folder, &manifest)?;
            wrote_output = manifest.wrote_output;
            let state = load(&manifest)?;
            Ok(Recovered { newest, manifest, state })
        });
        match (read, &first_damage) {
            (Err(Unusable::Failed(failure)), _) => return Err(failure),
            (Err(Unusable::Damaged(_)), _) if folder.numbers()?.last() != Some(&newest) => {
                return Ok(Recovery::Overtaken);
            }
            (Err(Unusable::Damaged(damage)), _) => {
                first_damage.get_or_insert(damage);
                if wrote_output {
                    safe = false;
                }
            }
            (Ok(found), None) => return Ok(Recovery::Found(found.into())),
            (Ok(found), Some(damage)) if safe => {
                tracing::warn!("{damage}; going on from checkpoint {number}, which loses and repeats nothing");
                return Ok(Recovery::Found(found.into()));
            }
            (Ok(_), Some(damage)) => {
                let later: Vec<_> = numbers.iter().filter(|&&it| it > number).map(|&it| folder.locate(it)).collect();
                let loss = if expected.rewindable { "" } else { ", and the records that were read since are lost" };
                return Err(Error::failed(format!(
                    "cannot resume from checkpoint {newest}: {damage}. Put the file back from a copy, or delete {} to \
                     go on from checkpoint {number}; output that was written since may then be written again{loss}",
                    later.join(" and ")
                )));
            }
        }
    }
    Err(Error::failed(format!(
        "cannot resume from checkpoint {newest}: {}, and no earlier checkpoint is sound. Put the file back from a \
         copy, or delete {} to start afresh, without the state and the positions",
        first_damage.unwrap_or_default(),
        folder.store.locate("")
    )))
}

impl Expected<'_> {
    /// Fails if `manifest` was taken with other settings.
    pub fn check(self, folder: &CheckpointFolder, manifest: &Manifest) -> Result<()> {
        let place = folder.store.locate("");
        compare_settings(&place, &manifest.settings, self.settings)?;
        if manifest.keyed == self.keyed {
            return Ok(());
        }
        let mode = |keyed| if keyed { "keyed input" } else { "input that is not keyed" };
        Err(changed(&place, &format!("the job is set for {}", mode(self.keyed)), mode(manifest.keyed)))
    }
}

/// Fails if the checkpoints in `place` were taken with other settings. A setting that only one side has comes from
/// another release, and is ignored.
pub fn compare_settings(
    place: &str,
    taken: &BTreeMap<String, String>,
    wanted: &BTreeMap<String, String>,
) -> Result<()> {
    if taken.get(OWNER) != wanted.get(OWNER) {
        return Err(Error::settings(format!(
            "the checkpoints in {place} are those of another kind of job; give this one a place of its own for them"
        )));
    }
    let differs = |(name, now): (&String, &String)| {
        let then = taken.get(name).filter(|then| *then != now)?;
        Some(changed(place, &format!("{name} is `{now}`"), &format!("`{then}`")))
    };
    wanted.iter().find_map(differs).map_or(Ok(()), Err)
}

fn changed(place: &str, now: &str, then: &str) -> Error {
    Error::settings(format!(
        "{now}, but the checkpoints in {place} were taken with {then}; set it back, or give the job another place for \
         its checkpoints to start afresh"
    ))
}
