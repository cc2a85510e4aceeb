//! What both a run and a remote task set up from the settings: the dictionaries and the memory budget.

use systole_codec::compression;
use systole_config::endpoint::{Endpoint, Location};
use systole_connectors::store::Object;
use systole_connectors::{Connectors, formats, parts};
use systole_core::{Budget, Error, Result};

use super::dictionaries::Dictionaries;
use super::settings::TaxiSettings;

pub(super) fn dictionaries(connectors: &Connectors, settings: &TaxiSettings) -> Result<Dictionaries> {
    let store = connectors.store(&settings.dimensions)?;
    let decompress = |key: &str, stored: Vec<u8>| {
        let place = store.locate(key);
        let unreadable = |cause: std::io::Error| Error::caused(format_args!("cannot read {place}"), &cause);
        let plain = compression::decompress_whole(stored).map_err(unreadable)?;
        formats::expect_lines(plain.as_slice()).map_err(unreadable)?;
        Ok((place, plain))
    };
    let read_part = |part: Object| {
        let stored = store.get(&part.key)?;
        let gone = || Error::failed(format!("cannot read {}: it was removed meanwhile", store.locate(&part.key)));
        decompress(&part.key, stored.ok_or_else(gone)?)
    };
    let read = |name: &str| match store.get(name) {
        // A single file takes no listing, and so no permission to list.
        Ok(Some(stored)) if !stored.is_empty() => Ok(vec![decompress(name, stored)?]),
        _ => parts::find(&*store, name)?.into_iter().map(read_part).collect(),
    };
    Dictionaries::load(read, &mut |warning| tracing::warn!("{warning}"))
}

pub(super) fn budget(settings: &TaxiSettings, dictionaries: &Dictionaries) -> Result<Budget> {
    let is_local = |folder: &Location| matches!(folder, Location::Local(_));
    let local = [&settings.dimensions, &settings.source, &settings.target].into_iter().all(is_local)
        && matches!(settings.dead_letters, Endpoint::Files(Location::Local(_)) | Endpoint::Dummy);
    // Whole megabytes, so that small dictionaries do not raise the least limit.
    settings.machine.budget("the dictionaries", dictionaries.memory() >> 20 << 20, local)
}
