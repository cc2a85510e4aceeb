//! How a checkpoint names the places that it depends on. The text is stored, so it must not change between releases.

use std::collections::BTreeMap;
use std::path::{Component, PathBuf};

use crate::config::endpoint::{Endpoint, Location, resolve};
use crate::connectors::Connectors;
use crate::engine::live::{Checkpoints, OWNER};
use crate::engine::{Error, Result};

/// The open keys that a start would resume with, if `place` has a checkpoint. It fails if that
/// was written with other settings than `wanted`, or none could be written.
pub(crate) fn resumes(
    connectors: &Connectors,
    place: &Location,
    wanted: &BTreeMap<String, String>,
) -> Result<Option<u64>> {
    connectors.store(place)?.check_writable()?;
    let mut open = None;
    for newest in Checkpoints::new(connectors.checkpoints(place)?).list()?.into_iter().filter(|it| it.newest) {
        newest.damage.map_or(Ok(()), |damage| Err(Error::failed(damage)))?;
        if newest.settings.get(OWNER) != wanted.get(OWNER) {
            return Err(Error::settings(format!("{place} has the checkpoints of another kind of job")));
        }
        let differs = |(key, was): (&String, &String)| {
            let is = wanted.get(key).filter(|is| *is != was)?;
            Some(Error::settings(format!("{place} was written with `{key}` = `{was}`, which is now `{is}`")))
        };
        newest.settings.iter().find_map(differs).map_or(Ok(()), Err)?;
        *open.get_or_insert(0) += newest.open_keys;
    }
    Ok(open)
}

/// The scope of a unit's files. Jobs may share an output folder, and none may sweep away another's unfinished files.
pub(crate) fn scope(source: &Endpoint, checkpoints: &Location, unit: &str) -> String {
    format!("live {} {} {unit}", identity(source), resolve(checkpoints))
}

/// A sink counts as far as a checkpoint may hold files that wait to be published there. So one
/// service can take the place of another, but a folder must stay.
pub(crate) fn sink(endpoint: Option<&Endpoint>) -> String {
    match endpoint {
        None => "none".to_owned(),
        Some(Endpoint::Files(folder)) => plain(folder),
        Some(_) => "a service".to_owned(),
    }
}

/// What a stream is known by. A cluster's brokers come and go, so they are no part of it.
pub(crate) fn identity(source: &Endpoint) -> String {
    match source {
        Endpoint::Kafka { topic, .. } => format!("kafka://*/{topic}"),
        // The journal is what a position is in, whichever address fills it.
        Endpoint::Ngsi { .. } => "ngsi://*".into(),
        Endpoint::Files(folder) => plain(folder),
        other => other.to_string(),
    }
}

/// A relative path stays so, and a working directory can move as a whole.
fn plain(folder: &Location) -> String {
    let Location::Local(path) = folder else { return folder.to_string() };
    path.components().filter(|part| *part != Component::CurDir).collect::<PathBuf>().display().to_string()
}
