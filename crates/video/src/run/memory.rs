//! How `memory.limit.mb` is shared out.

use systole_config::endpoint::{Endpoint, Location};
use systole_connectors::Connectors;
use systole_core::{Budget, Context, Result};

use crate::settings::{VideoSettings, VideoSource};

/// The run's connectors, with their share.
pub(crate) fn connectors(context: &Context, settings: &VideoSettings) -> Connectors {
    settings.services.connectors(context, &settings.machine)
}

/// The engine's share, after the bytes that the MaxMind databases take.
pub(crate) fn budget(settings: &VideoSettings, database_bytes: usize) -> Result<Budget> {
    settings.machine.budget("the MaxMind databases", database_bytes, is_local(settings))
}

fn is_local(settings: &VideoSettings) -> bool {
    let local = |endpoint: &Endpoint| matches!(endpoint, Endpoint::Files(Location::Local(_)) | Endpoint::Dummy);
    matches!(&settings.source, VideoSource::Archive(archive) if matches!(archive.root, Location::Local(_)))
        && settings.targets().iter().all(|(_, target)| local(target))
}
