//! How a checkpoint names the places that it depends on. The text is stored, so it must not change between releases.

use std::path::{Component, PathBuf};

use systole_config::endpoint::{Endpoint, Location, resolve};

/// The scope of a unit's files. Jobs may share an output folder, and none may sweep away another's unfinished files.
pub fn scope(source: &Endpoint, checkpoints: &Location, unit: &str) -> String {
    format!("live {} {} {unit}", identity(source), resolve(checkpoints))
}

/// A checkpoint may hold files that wait to be published in a sink's folder, so the folder must stay the same.
/// One service may take the place of another.
pub fn sink(endpoint: Option<&Endpoint>) -> String {
    match endpoint {
        None => "none".to_owned(),
        Some(Endpoint::Files(folder)) => plain(folder),
        Some(_) => "a service".to_owned(),
    }
}

/// What a stream is known by. A cluster's brokers come and go, so they are no part of it.
pub fn identity(source: &Endpoint) -> String {
    match source {
        Endpoint::Kafka { topic, .. } => format!("kafka://*/{topic}"),
        // Positions refer to the journal, so the listening address may change.
        Endpoint::Ngsi { .. } => "ngsi://*".into(),
        Endpoint::Cmcd { .. } => "cmcd://*".into(),
        Endpoint::Files(folder) => plain(folder),
        other => other.to_string(),
    }
}

/// A relative path stays relative, so that a working directory can be moved as a whole.
fn plain(folder: &Location) -> String {
    let Location::Local(path) = folder else { return folder.to_string() };
    path.components().filter(|part| *part != Component::CurDir).collect::<PathBuf>().display().to_string()
}
