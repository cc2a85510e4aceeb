//! The settings that every job has: its share of the machine, its dead letters and its AWS region.

use std::path::{Path, PathBuf};

use jiff::tz::TimeZone;
use systole_core::{Budget, Error, Result};

use super::endpoint::{Endpoint, Location};
use super::{Properties, Property, integer};

pub const DEAD_LETTERS: Property =
    Property::new("deadLetterEndpoint", "where unusable records are kept").default("./dead-letters");
pub const REGION: Property = Property::new("region", "AWS region; else that of the environment, else us-west-2");
pub const PARALLELISM: Property = Property::new("parallelism", "workers; 0 or less is one a core").default("-1");
pub const MEMORY: Property =
    Property::new("memory.limit.mb", "memory of the job; records and state beyond it go to disk").default("1024");
pub const SPILL_DIR: Property = Property::new("spill.dir", "folder to spill to; else the system's temporary folder");
pub const CLUSTER: Property =
    Property::new("cluster", "df://HOST:PORT of a scheduler, whose executors do a run over files");

const MAX_PARALLELISM: i64 = 32_768;

/// The least memory that a run works in, and the least that each worker needs.
const MIN_MEMORY: usize = 8 << 20;
const WORKER_MEMORY: usize = 4 << 20;

// The memory that these shares leave over is for the program itself, its stacks and the allocator's slack.
// A run that reaches a service also needs some for TLS and the clients.
const ENGINE_PERCENT_IF_LOCAL: usize = 80;
const ENGINE_PERCENT: usize = 65;
const CONNECTORS_PERCENT: usize = 15;

/// A run's share of this machine, and the AWS region that it works in.
pub struct Machine {
    pub workers: usize,
    /// Bytes, for the whole process.
    pub memory: usize,
    pub spill_dir: PathBuf,
    pub region: Option<String>,
}

impl Machine {
    /// It has fewer than `workers` if the memory is too little for them.
    pub fn read(properties: &Properties<'_>, workers: usize) -> Result<Self> {
        let megabytes = properties.integer(&MEMORY, (MIN_MEMORY >> 20) as i64..=i64::MAX)?;
        let memory = (megabytes as usize).saturating_mul(1 << 20);
        Ok(Self {
            workers: workers.min(memory / WORKER_MEMORY),
            memory,
            spill_dir: properties.optional(&SPILL_DIR, local_folder)?.unwrap_or_else(std::env::temp_dir),
            region: properties.optional(&REGION, region)?,
        })
    }

    /// The bytes for the buffers of all connectors together.
    pub fn connector_memory(&self) -> usize {
        self.memory / 100 * CONNECTORS_PERCENT
    }

    /// The engine's share, once the `held` bytes of the job's `tables` are taken off the top.
    /// `local` says that the run reaches no service.
    pub fn budget(&self, tables: &str, held: usize, local: bool) -> Result<Budget> {
        let Some(free) = self.memory.checked_sub(held).filter(|free| *free >= MIN_MEMORY) else {
            return Err(Error::settings(format!(
                "`{}` = `{}`: {tables} take {} MB of it; expected at least {}",
                MEMORY.name,
                self.memory >> 20,
                held.div_ceil(1 << 20),
                (held + MIN_MEMORY).div_ceil(1 << 20),
            )));
        };
        let percent = if local { ENGINE_PERCENT_IF_LOCAL } else { ENGINE_PERCENT };
        Ok(Budget { workers: self.workers, memory: free / 100 * percent, spill_dir: self.spill_dir.clone() })
    }

    /// Makes a file without a name in the spill folder, or in the nearest one above it that exists.
    pub fn check_spill_dir(&self) -> Result<String> {
        let folder = &self.spill_dir;
        let existing = folder.ancestors().find(|folder| folder.exists()).unwrap_or(Path::new("."));
        match tempfile::tempfile_in(existing) {
            Ok(_) if existing == folder => Ok(format!("{} is writable", folder.display())),
            Ok(_) => Ok(format!("{} can be created", folder.display())),
            Err(cause) => Err(Error::failed(format!("cannot spill to {}: {}", folder.display(), cause.kind()))),
        }
    }
}

/// The most workers of a job on a stream. More than that would only wait for the cores.
pub fn most_stream_workers(cores: usize) -> usize {
    (2 * cores).max(16)
}

/// What `parallelism` asks for on a machine with this many cores.
pub fn parallelism(properties: &Properties<'_>, cores: usize) -> Result<usize> {
    let asked = properties.get(&PARALLELISM, |text| integer(text, i64::MIN..=MAX_PARALLELISM))?;
    Ok(if asked > 0 { asked as usize } else { cores })
}

/// A sink for records that have no index, such as dead letters.
pub fn record_sink(text: &str) -> Result<Endpoint, String> {
    match text.parse()? {
        Endpoint::OpenSearch { .. } | Endpoint::Sqs(_) => {
            Err("expected a path, file://, s3://, firehose://, kinesis://, kafka:// or dummy://".into())
        }
        endpoint => Ok(endpoint),
    }
}

/// A region becomes part of a host name, so it must be one label.
pub fn region(text: &str) -> Result<String, &'static str> {
    let is_label = text.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-');
    if is_label { Ok(text.into()) } else { Err("expected a region such as us-west-2") }
}

/// The environment variable that stands for a key: `ES_PASSWORD` for `es.password`.
pub fn variable_of(key: &str) -> String {
    key.to_uppercase().replace(|it: char| !it.is_ascii_alphanumeric(), "_")
}

pub fn time_zone(name: &str) -> Result<TimeZone, &'static str> {
    let known = TimeZone::get(name).ok().filter(|zone| !zone.is_unknown());
    known.ok_or("expected the IANA name of a zone, such as Europe/Moscow or UTC")
}

pub fn local_folder(text: &str) -> Result<PathBuf, &'static str> {
    match text.parse() {
        Ok(Location::Local(path)) => Ok(path),
        _ => Err("expected the path of a folder on this machine"),
    }
}
