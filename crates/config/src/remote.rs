//! What the property `cluster` asks for, and the settings that travel to its executors.

use serde::{Deserialize, Serialize};
use systole_core::{Error, Result};

use super::common::{CLUSTER, DEAD_LETTERS, MEMORY, PARALLELISM, REGION, SPILL_DIR, variable_of};
use super::endpoint::{Location, is_host, resolve};
use super::{Environment, Layers, Properties, Property, PropertyTable, escape};

/// All processes of a cluster must agree on it.
pub const RELEASE: &str = env!("CARGO_PKG_VERSION");

/// These concern only the process that starts a run, so executors are not sent them.
const LOCAL_ONLY: [Property; 5] = [CLUSTER, DEAD_LETTERS, MEMORY, PARALLELISM, SPILL_DIR];

/// A cluster, and the settings to send to its executors.
#[derive(Clone)]
pub struct Remote {
    /// The scheduler's `host:port`.
    pub address: String,
    pub order: RemoteSettings,
}

/// A job's settings as they travel. It holds no secret.
#[derive(Clone, Serialize, Deserialize)]
pub struct RemoteSettings {
    release: String,
    pub command: String,
    values: Vec<(String, String)>,
    /// The keys of the secrets that are set. An executor must have a value of its own for each.
    pub withheld: Vec<String>,
}

impl Remote {
    /// None unless `cluster` is set. The properties of `table` travel, with their variables filled in.
    pub fn read(properties: &Properties<'_>, table: &PropertyTable) -> Result<Option<Self>> {
        let Some(address) = properties.optional(&CLUSTER, scheduler)? else { return Ok(None) };
        let mut values = Vec::new();
        let mut withheld = Vec::new();
        let all = table.sections.iter().flat_map(|section| section.properties);
        for property in all.filter(|it| LOCAL_ONLY.iter().all(|local| local.name != it.name)) {
            if let Some(start) = property.name.strip_suffix('*') {
                withheld.extend(properties.family(property)?.into_keys().map(|rest| format!("{start}{rest}")));
            // A value that cannot be filled in is one that the job does not read, or the job has failed already.
            } else if let Ok(Some(value)) = properties.text(property) {
                if property.secret {
                    withheld.push(property.name.to_owned());
                } else {
                    values.push((property.name.to_owned(), with_absolute_path(property.name, value)));
                }
            }
        }
        let order = RemoteSettings { release: RELEASE.into(), command: table.command.into(), values, withheld };
        Ok(Some(Self { address, order }))
    }
}

impl RemoteSettings {
    pub fn region(&self) -> Option<&str> {
        self.values.iter().find(|(key, _)| key == REGION.name).map(|(_, region)| region.as_str())
    }

    /// The settings of a task on one thread, with the secrets of the executor's `environment`.
    pub fn layers(&self, environment: Environment<'_>, megabytes: usize, spill_dir: &str) -> Result<Layers> {
        if self.release != RELEASE {
            return Err(Error::failed(format!("it is of release {RELEASE}, and the job of {}", self.release)));
        }
        let mut layers = Layers::default();
        let mut set = |key: &str, value: &str, origin: &str| layers.set(key, &escape(value), origin);
        for (key, value) in &self.values {
            set(key, value, "the job");
        }
        for key in &self.withheld {
            let variable = variable_of(key);
            let value = environment(&variable).filter(|value| !value.trim().is_empty()).ok_or_else(|| {
                Error::failed(format!(
                    "`{key}` is never sent to an executor; set {variable} in the environment of each"
                ))
            })?;
            set(key, &value, &variable);
        }
        set(MEMORY.name, &megabytes.to_string(), "--memory-mb, for each slot");
        for (property, value) in [(SPILL_DIR, spill_dir), (PARALLELISM, "1"), (DEAD_LETTERS, "dummy://")] {
            set(property.name, value, "the executor");
        }
        Ok(layers)
    }
}

/// Reads `HOST:PORT`.
pub fn address(text: &str) -> Result<String, &'static str> {
    match text.rsplit_once(':') {
        Some((host, port)) if is_host(host) && port.parse::<std::num::NonZeroU16>().is_ok() => Ok(text.into()),
        _ => Err("expected HOST:PORT, as in 127.0.0.1:50050"),
    }
}

fn scheduler(text: &str) -> Result<String, &'static str> {
    if !cfg!(feature = "sql") {
        return Err("it needs the feature `sql`, which this build lacks; build it with `cargo build --release`");
    }
    let found = text.strip_prefix("df://").and_then(|rest| address(rest.trim_end_matches('/')).ok());
    found.ok_or("expected df://HOST:PORT, as in df://127.0.0.1:50050")
}

/// The value with a path made absolute, since an executor has a working folder of its own.
fn with_absolute_path(key: &str, value: String) -> String {
    match value.parse() {
        Ok(path @ Location::Local(_)) if key.ends_with("Endpoint") || key.ends_with(".location") => {
            resolve(&path).to_string()
        }
        _ => value,
    }
}

#[cfg(all(test, feature = "sql"))]
mod tests {
    use super::*;
    use crate::Section;

    const SOURCE: Property = Property::new("sourceEndpoint", "");
    const LABEL: Property = Property::new("label", "");
    const PASSWORD: Property = Property::new("es.password", "").secret();
    const KAFKA: Property = Property::new("kafka.*", "").secret();

    fn remote(values: &[(&str, &str)]) -> Result<Option<Remote>> {
        let sections = &[Section { title: "", properties: &[SOURCE, LABEL, PASSWORD, KAFKA, MEMORY] }];
        let table =
            PropertyTable { command: "job", default_groups: &[], sections, silent: &[], unused: &[], ignored: &[] };
        let mut layers = Layers::default();
        values.iter().for_each(|(key, value)| layers.set(key, value, "-D"));
        Remote::read(&Properties::new(&layers, &|_| Some("${x}".into())), &table)
    }

    #[test]
    fn values_travel_as_they_were_read_and_secrets_stay() {
        let values = [("cluster", "df://h:1"), ("sourceEndpoint", "in"), ("label", "${DAY}"), ("memory.limit.mb", "9")];
        let secrets = [("es.password", "hush"), ("kafka.sasl.password", "hush")];
        let order = remote(&[&values[..], &secrets].concat()).unwrap().unwrap().order;
        assert!(!serde_json::to_string(&order).unwrap().contains("hush"));

        let layers = order.layers(&|name| Some(format!("own {name}")), 64, "/work").unwrap();
        let properties = Properties::new(&layers, &|_| None);
        let source = std::env::current_dir().unwrap().canonicalize().unwrap().join("in").display().to_string();
        let read = [SOURCE, LABEL, PASSWORD, MEMORY].map(|it| properties.text(&it).unwrap().unwrap());
        assert_eq!(read, [&source, "${x}", "own ES_PASSWORD", "64"]);
        assert_eq!(properties.family(&KAFKA).unwrap()["sasl.password"], "own KAFKA_SASL_PASSWORD");

        let lacking = order.layers(&|_| None, 64, "/work").err().unwrap().to_string();
        assert!(lacking.contains("set ES_PASSWORD"), "{lacking}");
        let older = RemoteSettings { release: "0.0.1".into(), ..order }.layers(&|_| Some("x".into()), 64, "/work");
        assert!(older.err().unwrap().to_string().ends_with("and the job of 0.0.1"));
    }

    #[test]
    fn only_a_scheduler_with_its_port_is_a_cluster() {
        assert!(remote(&[("cluster", " ")]).unwrap().is_none());
        assert_eq!(remote(&[("cluster", "df://[::1]:50050/")]).unwrap().unwrap().address, "[::1]:50050");
        for text in ["h:1", "df://h", "df://h:0", "df://:1", "http://h:1", "df://u:p@h:1", "df://h:1/x"] {
            assert!(remote(&[("cluster", text)]).err().unwrap().to_string().contains("df://HOST:PORT"), "{text}");
        }
    }
}
