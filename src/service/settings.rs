//! The properties of `serve`, and which groups it hosts.

use std::net::SocketAddr;
use std::path::PathBuf;

use systole_config::common::local_folder;
use systole_config::{Layers, Properties, Property, PropertyTable, hosting, section};
use systole_core::{Error, Result};

use super::api::Guard;

/// The group that is for the service itself.
const OWN_GROUP: &str = "Service";

section!(SERVICE, "The service, in the group `Service` or with -D", {
    ADDRESS = Property { help: "where to listen", ..systole_pipeline::table::HTTP_ADDRESS };
    TOKEN = Property::new("http.token", "secret that requests must have; needed off loopback").secret();
    HOSTS = Property::new("http.hosts", "names that the service is reached by, with commas between them");
    HISTORY = Property::new("history.dir", "folder for the history of runs").default("./runs");
    REPLAY_MEMORY = Property::new("replay.memory.limit.mb", "memory of all running replays together").default("2048");
});

pub(crate) const TABLE: PropertyTable = PropertyTable {
    command: "serve",
    default_groups: &[],
    sections: &[SERVICE, hosting::HOSTING],
    silent: &[],
    unused: &[],
    ignored: &[],
};

pub(crate) struct ServeSettings {
    pub address: SocketAddr,
    pub guard: Guard,
    pub history: PathBuf,
    /// In bytes.
    pub replay_memory: usize,
}

impl ServeSettings {
    pub(crate) fn read(properties: &Properties<'_>) -> Result<Self> {
        let address = systole_pipeline::settings::http_address(properties)?;
        let token = properties.optional(&TOKEN, token)?;
        let loopback = address.ip().to_canonical().is_loopback();
        if token.is_none() && properties.has(&TOKEN) {
            return Err(properties.invalid(&TOKEN, "its variable is empty"));
        }
        if token.is_none() && !loopback {
            return Err(properties.invalid(&ADDRESS, "other machines could reach it, so `http.token` must be set"));
        }
        Ok(Self {
            address,
            guard: Guard { token, loopback, hosts: properties.optional(&HOSTS, hosts)?.unwrap_or_default() },
            history: properties.get(&HISTORY, local_folder)?,
            replay_memory: (properties.integer(&REPLAY_MEMORY, 8..=i64::MAX)? as usize).saturating_mul(1 << 20),
        })
    }
}

/// Sorts the groups of a property file into the jobs to host and the service's own settings. `chosen` narrows
/// the jobs down, and `define` lays the command line over each.
///
/// The service's keys may stand in any group, as `http.address` does for `stats`; [`OWN_GROUP`] wins.
pub(crate) fn split_groups(
    groups: Vec<Layers>,
    chosen: &[String],
    define: impl Fn(Layers) -> Result<Layers>,
) -> Result<(Vec<Layers>, Layers)> {
    let (jobs, others): (Vec<_>, Vec<_>) = groups.into_iter().partition(|group| group.has(&hosting::JOB));
    if let Some(name) = chosen.iter().find(|name| !jobs.iter().any(|job| job.group() == *name)) {
        return Err(Error::settings(format!("no group with a `job` property is named `{name}`")));
    }
    if jobs.is_empty() {
        return Err(Error::settings("no group has a `job` property, such as \"job\": \"stats\"; see `serve --help`"));
    }
    let mut jobs = jobs.into_iter().map(define).collect::<Result<Vec<_>>>()?;
    let (mut own, mut others): (Vec<_>, Vec<_>) = others.into_iter().partition(|group| group.group() == OWN_GROUP);
    for group in &others {
        tracing::info!("the group `{}` has no `job`, so it is not hosted", group.group());
    }
    let mut service = Layers::named(OWN_GROUP);
    for group in others.iter_mut().chain(&mut jobs) {
        service.take_from(group, |key| SERVICE.properties.iter().any(|property| property.name == key));
    }
    for group in &mut own {
        service.take_from(group, |_| true);
    }
    // The jobs are narrowed down last, since a group that is left out may hold the token.
    jobs.retain(|job| chosen.is_empty() || chosen.iter().any(|name| name == job.group()));
    Ok((jobs, service))
}

/// A token read from a file may end in a line break, which no header could carry.
fn token(text: &str) -> Result<String, &'static str> {
    let text = text.trim();
    let fits = text.bytes().all(|byte| byte.is_ascii_graphic());
    if fits { Ok(text.to_owned()) } else { Err("expected ASCII letters, digits and signs, without spaces") }
}

fn hosts(text: &str) -> Result<Vec<String>, &'static str> {
    let names: Vec<_> = text.split(',').map(str::trim).filter(|name| !name.is_empty()).map(str::to_lowercase).collect();
    let fits = names.iter().flat_map(|name| name.bytes()).all(|it| it.is_ascii_alphanumeric() || b".-_".contains(&it));
    if fits { Ok(names) } else { Err("expected host names without scheme or port, as in systole.example.com") }
}
