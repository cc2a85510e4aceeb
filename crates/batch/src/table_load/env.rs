//! Where a table is stored, and the workers and connectors that a command uses on it.

use systole_config::endpoint::Location;
use systole_connectors::Connectors;
use systole_core::{Context, Result};
use systole_sql::{Storage, StoragePath};

use super::settings::TableTarget;
use super::tasks::TaskRunner;

/// About how much of the memory limit the program's own code takes.
const PROGRAM_MEMORY: usize = 40 << 20;

/// Where a table lies, and what works on it.
pub(super) struct TableEnv {
    pub(super) runner: TaskRunner,
    pub(super) storage: Storage,
    pub(super) place: StoragePath,
}

impl TableEnv {
    /// `others` are the further places that the run uses.
    pub(super) fn new(context: &Context, target: &TableTarget, others: &[&StoragePath]) -> Result<Self> {
        let TableTarget { place, machine } = target;
        let is_local = others.iter().chain([&place]).all(|it| matches!(it, StoragePath::Files(Location::Local(_))));
        let connectors = Connectors::on(context, machine);
        let program = machine.memory.saturating_sub(PROGRAM_MEMORY).min(PROGRAM_MEMORY);
        let runner =
            TaskRunner { context: context.clone(), budget: machine.budget("the program's code", program, is_local)? };
        Ok(Self { runner, storage: Storage::new(&connectors), place: place.clone() })
    }

    /// The name of the table's folder.
    pub(super) fn name(&self) -> String {
        self.place.resolve().split().map_or_else(|| "history".into(), |(_, name)| name)
    }
}
