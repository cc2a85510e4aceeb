//! The typed settings of `sort`, `stats` and `backfill`. Reading them does no I/O.

mod stats;
mod streams;
pub mod table;
#[cfg(test)]
mod tests;

pub use stats::{Lookups, Stats};
pub use streams::CheckpointSettings;
use systole_codec::gzip;
use systole_config::common::{Machine, record_sink};
use systole_config::endpoint::{Endpoint, Location};
use systole_config::remote::Remote;
use systole_config::{Layers, Properties, PropertyTable, common, integer};
use systole_core::Result;
use systole_pipeline::settings::ServiceSettings;
pub use systole_pipeline::settings::StreamSettings;
use table::MAX_HOURS;

use super::dates::{ArchiveFolder, ArchiveLayout, Dates, HOUR, MINUTE};
use super::quality::Monitor;

/// One of the commands that work on heartbeats.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VideoJob {
    Sort,
    Stats,
    Backfill,
}

impl VideoJob {
    #[cfg(test)]
    pub const ALL: [Self; 3] = [Self::Sort, Self::Stats, Self::Backfill];

    pub fn table(self) -> &'static PropertyTable {
        match self {
            Self::Sort => &table::SORT,
            Self::Stats => &table::STATS,
            Self::Backfill => &table::BACKFILL,
        }
    }

    /// The job that these properties seem to be written for.
    pub fn fitting(layers: &Layers) -> Self {
        let any = |properties: &[_]| properties.iter().any(|property| layers.has(property));
        let reads_archive = any(&[table::TARGET, table::START_DATE, table::END_DATE]);
        let computes_stats = any(&[table::INTERVALS, table::INTERVAL_LENGTH]);
        match (reads_archive, computes_stats) {
            (true, true) => Self::Backfill,
            (true, false) => Self::Sort,
            (false, _) => Self::Stats,
        }
    }
}

/// The settings of one run.
pub struct VideoSettings {
    pub job: VideoJob,
    pub source: VideoSource,
    pub work: Computation,
    pub dead_letters: Endpoint,
    pub machine: Machine,
    pub remote: Option<Remote>,
    pub services: ServiceSettings,
    /// Who is shown what the run writes. Only the service sets one.
    pub monitor: Option<Monitor>,
}

/// Where the heartbeats come from.
pub enum VideoSource {
    Archive(Box<Archive>),
    /// Only `stats` has one.
    Stream(Endpoint),
}

/// Files to read, and the sessions to take from them.
pub struct Archive {
    pub root: Location,
    pub dates: Dates,
    /// Without one, everything under `root` is read.
    pub layout: Option<ArchiveLayout>,
    /// Those that every run reads. None at all means everything under `root`.
    pub folders: Vec<ArchiveFolder>,
}

/// What is made of the heartbeats.
pub enum Computation {
    Sort(Sort),
    Stats(Box<Stats>),
}

/// The sorter's output.
pub struct Sort {
    pub target: Location,
    pub files: usize,
    pub level: gzip::Level,
}

impl VideoSettings {
    /// The settings of `job` on a machine with this many cores.
    pub fn read(job: VideoJob, properties: &Properties<'_>, cores: usize) -> Result<Self> {
        let parallelism = common::parallelism(properties, cores)?;
        let stream = if job == VideoJob::Stats { streams::stream(properties)? } else { None };
        let most_workers = match job {
            VideoJob::Stats if stream.is_some() => common::most_stream_workers(cores),
            VideoJob::Stats => 2 * cores,
            // The sorter's `parallelism` counts files, so a large one does not ask for more threads.
            VideoJob::Sort | VideoJob::Backfill => cores,
        };
        let settings = Self {
            job,
            monitor: None,
            remote: if stream.is_some() { None } else { Remote::read(properties, job.table())? },
            source: match stream {
                Some(stream) => VideoSource::Stream(stream),
                None => VideoSource::Archive(Box::new(Archive::read(job, properties)?)),
            },
            work: match job {
                VideoJob::Sort => Computation::Sort(Sort {
                    target: properties.get(&table::TARGET, str::parse)?,
                    files: parallelism,
                    level: properties.get(&table::GZIP_LEVEL, |text| {
                        text.parse().map_err(|allowed| format!("expected {allowed}"))
                    })?,
                }),
                VideoJob::Stats | VideoJob::Backfill => Computation::Stats(Box::new(Stats::read(properties)?)),
            },
            dead_letters: properties.get(&table::DEAD_LETTERS, record_sink)?,
            machine: Machine::read(properties, parallelism.min(most_workers))?,
            services: ServiceSettings::read(properties)?,
        };
        if let (VideoSource::Stream(stream), Computation::Stats(stats)) = (&settings.source, &settings.work) {
            stats.inputs.validate(stream, properties)?;
        }
        Ok(settings)
    }

    /// The settings of the stream, if the source is one.
    pub fn streams(&self) -> Option<&StreamSettings> {
        match (&self.source, &self.work) {
            (VideoSource::Stream(_), Computation::Stats(stats)) => Some(&stats.streams),
            _ => None,
        }
    }

    /// Every place that the run writes to, with the key that names it.
    pub fn targets(&self) -> Vec<(&'static str, Endpoint)> {
        let mut targets = Vec::new();
        match &self.work {
            Computation::Sort(sort) => targets.push((table::TARGET.name, Endpoint::Files(sort.target.clone()))),
            Computation::Stats(stats) => {
                targets.push((table::INTERVALS.name, stats.intervals.clone()));
                targets.extend(stats.reports.clone().map(|reports| (table::REPORTS.name, reports)));
            }
        }
        targets.push((table::DEAD_LETTERS.name, self.dead_letters.clone()));
        targets
    }
}

impl Archive {
    fn read(job: VideoJob, properties: &Properties<'_>) -> Result<Self> {
        let root = properties.get(&table::SOURCE, |text| match text.parse()? {
            Endpoint::Files(root) => Ok(root),
            _ => Err(format!("`{}` reads files; expected a path, file:// or s3://", job.table().command)),
        })?;
        if job == VideoJob::Stats {
            return Ok(Self { root, dates: Dates::default(), layout: None, folders: Vec::new() });
        }
        let start = properties.optional(&table::START_DATE, str::parse)?;
        let end = properties.optional(&table::END_DATE, str::parse)?;
        let bound = properties.optional(&table::SESSION_TTL, |text| integer(text, 0..=MAX_HOURS))?;
        let Some(dates) = Dates::new(start, end, bound.map(|hours| hours * HOUR)) else {
            let end = properties.text(&table::END_DATE)?.unwrap_or_default();
            return Err(properties.invalid(&table::START_DATE, format_args!("it is after the end date, {end}")));
        };
        let layout = ArchiveLayout {
            template: properties.get(&table::PATH_PREFIX, str::parse)?,
            zone: properties.get(&table::PATH_ZONE, common::time_zone)?,
            look_back: properties.integer(&table::LOOK_BACK, 0..=MAX_HOURS * 60)? * MINUTE,
        };
        let folders = dates.folders(&layout).map_err(|cause| properties.invalid(&table::END_DATE, cause))?;
        Ok(Self { root, dates, layout: Some(layout), folders })
    }

    pub fn prefixes(&self) -> Vec<String> {
        self.folders.iter().map(|folder| folder.prefix.clone()).collect()
    }
}
