//! How `memory.limit.mb` is shared out.
//!
//! What is left after the shares below is for the program itself, its stacks and the allocator's
//! slack, and, once a service is involved, for TLS and the clients.

use crate::config::endpoint::{Endpoint, Location};
use crate::connectors::Connectors;
use crate::engine::{Budget, Context, Error, Result};
use crate::jobs::heartbeats::settings::{MIN_MEMORY, Settings, Source, table};

const ENGINE_PERCENT_IF_LOCAL: usize = 80;
const ENGINE_PERCENT: usize = 65;
const CONNECTORS_PERCENT: usize = 15;

/// The run's connectors, with their share.
pub(crate) fn connectors(context: &Context, settings: &Settings) -> Connectors {
    let memory = settings.machine.memory / 100 * CONNECTORS_PERCENT;
    Connectors::new(context, settings.services.region.as_deref(), memory, settings.machine.workers)
        .with_retry(settings.services.sinks.retry)
}

/// The engine's share, once `held` bytes of databases are taken off the top.
pub(crate) fn budget(settings: &Settings, held: usize) -> Result<Budget> {
    let machine = &settings.machine;
    let Some(free) = machine.memory.checked_sub(held).filter(|free| *free >= MIN_MEMORY) else {
        return Err(Error::settings(format!(
            "`{}` = `{}`: the MaxMind databases take {} MB of it; expected at least {}",
            table::MEMORY.name,
            machine.memory >> 20,
            held.div_ceil(1 << 20),
            (held + MIN_MEMORY).div_ceil(1 << 20),
        )));
    };
    let percent = if is_local(settings) { ENGINE_PERCENT_IF_LOCAL } else { ENGINE_PERCENT };
    Ok(Budget { workers: machine.workers, memory: free / 100 * percent, spill_dir: machine.spill_dir.clone() })
}

fn is_local(settings: &Settings) -> bool {
    let local = |endpoint: &Endpoint| matches!(endpoint, Endpoint::Files(Location::Local(_)) | Endpoint::Dummy);
    matches!(&settings.source, Source::Archive(archive) if matches!(archive.root, Location::Local(_)))
        && settings.targets().iter().all(|(_, target)| local(target))
}
