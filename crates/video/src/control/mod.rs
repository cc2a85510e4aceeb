//! Applies the commands that reload maps and databases while a stream runs. They are the job's broadcast input.
//!
//! No command can stop the job: one that fails is logged and counted, and the data in use stays.

mod command;

use std::collections::{BTreeMap, BTreeSet};

use command::Reload;
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use systole_config::endpoint::Location;
use systole_connectors::Connectors;
use systole_core::{Error, Result, ResultExt};
use systole_runtime::live::{BroadcastRecord, BroadcastState};

use super::enrich::Enrichment;
use super::run::lookups;
use super::settings::Lookups;

pub(super) struct Commands<'a> {
    connectors: &'a Connectors,
    configured: &'a Lookups,
    enrichment: &'a RwLock<Enrichment>,
    /// The files that commands have loaded, by the property that names them. Checkpoints store it.
    reloaded: Mutex<BTreeMap<String, ReloadedFile>>,
}

#[derive(Serialize, Deserialize)]
struct ReloadedFile {
    /// The property's value at the time. Once that is changed, the property counts again.
    from: Option<String>,
    to: String,
}

impl<'a> Commands<'a> {
    pub(super) fn new(connectors: &'a Connectors, configured: &'a Lookups, enrichment: &'a RwLock<Enrichment>) -> Self {
        Self { connectors, configured, enrichment, reloaded: Mutex::default() }
    }

    fn reload(&self, Reload { key, from }: &Reload) -> Result<()> {
        let configured = self.place(key);
        let file = from.as_ref().or(configured);
        let file = file.ok_or_else(|| Error::failed(format!("it has no `arg`, and `{key}` is not set")))?;
        self.load(key, file)?;
        tracing::info!("reloaded `{key}` from {file}");
        let reloaded = ReloadedFile { from: configured.map(ToString::to_string), to: file.to_string() };
        self.reloaded.lock().insert((*key).to_owned(), reloaded);
        Ok(())
    }

    /// The workers go on with the old data until the new is parsed.
    fn load(&self, key: &str, file: &Location) -> Result<()> {
        let lookup =
            lookups::named(key, file).ok_or_else(|| Error::failed(format!("`{key}` names no look-up file")))?;
        let mut next = self.enrichment.read().clone();
        lookup.load_into(self.connectors, &mut next)?;
        std::mem::swap(&mut *self.enrichment.write(), &mut next);
        Ok(())
    }

    /// Where the settings say that a file is.
    fn place(&self, key: &str) -> Option<&'a Location> {
        lookups::each(self.configured).find(|lookup| lookup.key == key).map(|lookup| lookup.file)
    }
}

impl BroadcastState for Commands<'_> {
    /// Even a file in its configured place is loaded again. Another copy of the job may have applied a command for it
    /// since this one read the file, and this one then goes on after that command.
    fn restore(&self, saved: &Value) -> Result<()> {
        let mut reloaded = BTreeMap::<String, ReloadedFile>::deserialize(saved)
            .context("cannot restore what control commands have done")?;
        reloaded.retain(|key, file| file.from == self.place(key).map(ToString::to_string));
        for (key, ReloadedFile { to, .. }) in &reloaded {
            match to.parse().map_err(Error::failed).and_then(|file| self.load(key, &file)) {
                Ok(()) => tracing::info!("`{key}` is loaded from {to}, as a control command asked"),
                Err(error) => tracing::warn!("{error}; `{key}` is as the settings have it, and not as a command asked"),
            }
        }
        *self.reloaded.lock() = reloaded;
        Ok(())
    }

    /// It goes from the newest command back, so that a backlog loads each file once.
    fn apply(&self, records: Vec<BroadcastRecord>) -> Value {
        let mut loaded = BTreeSet::new();
        for (origin, text) in records.into_iter().rev() {
            let outcome = match text.and_then(|text| command::parse(&text)) {
                Ok(None) => Ok("ignored"),
                Ok(Some(reload)) if loaded.contains(reload.key) => Ok("superseded"),
                Ok(Some(reload)) => self.reload(&reload).map(|()| {
                    loaded.insert(reload.key);
                    "applied"
                }),
                Err(fault) => Err(Error::failed(fault)),
            };
            let outcome = outcome.unwrap_or_else(|error| {
                tracing::warn!("the control command at {origin} changes nothing: {error}");
                "failed"
            });
            self.connectors.context().metrics().counter("control_commands", outcome).add(1);
        }
        serde_json::json!(*self.reloaded.lock())
    }
}
