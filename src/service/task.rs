//! A command with its settings, ready to run. The command line and the service both run jobs through it.

#[cfg(feature = "sql")]
use systole_batch::rcse::{self, Regime};
#[cfg(feature = "sql")]
use systole_batch::table_load;
use systole_batch::taxi;
use systole_config::common::Machine;
use systole_config::endpoint::{Endpoint, Location, resolve};
use systole_config::{Environment, Layers, Properties, Property, choice};
use systole_core::{Context, ErrorKind, Result};
use systole_pipeline::settings::StreamSettings;
use systole_runtime::live::Control;
#[cfg(feature = "sql")]
use systole_sql::window as window_sql;
use systole_video::collect;
use systole_video::settings::{Computation, VideoJob, table};

/// What the `job` property names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum JobCommand {
    Heartbeats(VideoJob),
    Collect,
    Taxi,
    #[cfg(feature = "sql")]
    Rcse(&'static [Regime]),
    #[cfg(feature = "sql")]
    Load,
    #[cfg(feature = "sql")]
    Sql,
}

const COMMANDS: &[(&str, JobCommand)] = &[
    ("stats", JobCommand::Heartbeats(VideoJob::Stats)),
    ("sort", JobCommand::Heartbeats(VideoJob::Sort)),
    ("backfill", JobCommand::Heartbeats(VideoJob::Backfill)),
    ("collect", JobCommand::Collect),
    ("taxi", JobCommand::Taxi),
    #[cfg(feature = "sql")]
    ("rcse", JobCommand::Rcse(&Regime::ALL)),
    #[cfg(feature = "sql")]
    ("load", JobCommand::Load),
    #[cfg(feature = "sql")]
    ("sql", JobCommand::Sql),
];

impl std::str::FromStr for JobCommand {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.split_whitespace().collect::<Vec<_>>()[..] {
            #[cfg(feature = "sql")]
            ["rcse", regime] => {
                let all: &'static [Regime] = &Regime::ALL;
                let regimes: Vec<_> = all.chunks(1).map(|one| (one[0].name(), one)).chain([("all", all)]).collect();
                choice(regime, &regimes).map(Self::Rcse).map_err(|expected| format!("{expected} after `rcse`"))
            }
            #[cfg(not(feature = "sql"))]
            ["rcse" | "load" | "sql", ..] => Err("it needs the feature `sql`, which this build lacks".into()),
            _ => choice(text, COMMANDS),
        }
    }
}

impl JobCommand {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Heartbeats(job) => job.table().command,
            Self::Collect => collect::TABLE.command,
            Self::Taxi => taxi::settings::TABLE.command,
            #[cfg(feature = "sql")]
            Self::Rcse(_) => rcse::settings::table::RCSE.command,
            #[cfg(feature = "sql")]
            Self::Load => table_load::settings::TABLE.command,
            #[cfg(feature = "sql")]
            Self::Sql => window_sql::settings::TABLE.command,
        }
    }

    /// The properties that say which days a run is about. The first gives the first day.
    pub(crate) fn dates(self) -> &'static [Property] {
        match self {
            Self::Heartbeats(VideoJob::Stats) | Self::Collect => &[],
            #[cfg(feature = "sql")]
            Self::Sql => &[],
            Self::Heartbeats(_) => &[table::START_DATE, table::END_DATE],
            Self::Taxi => &[taxi::settings::DATE],
            #[cfg(feature = "sql")]
            Self::Rcse(_) => {
                const DATE: Property = rcse::settings::table::DATE.aliases(&["processingDate"]);
                &[DATE]
            }
            #[cfg(feature = "sql")]
            Self::Load => &[table_load::settings::FILEDATE],
        }
    }

    /// Whether it can take its date from its source.
    pub(crate) fn finds_its_date(self) -> bool {
        self.name() == "load"
    }

    /// Whether a run fails unless it is given its date.
    pub(crate) fn needs_a_date(self) -> bool {
        self.has_compact_dates() && !self.finds_its_date()
    }

    /// Whether it writes a date as `20200224`, and not as `2020-02-24`.
    pub(crate) fn has_compact_dates(self) -> bool {
        !matches!(self, Self::Heartbeats(_)) && !self.dates().is_empty()
    }
}

/// One kind of output: its name in words, its counter, and where it went.
pub(crate) struct OutputDescription {
    pub what: &'static str,
    pub counter: &'static str,
    pub place: String,
}

/// A command with its typed settings.
pub(crate) enum JobTask {
    Heartbeats(Box<systole_video::settings::VideoSettings>),
    Collect(Box<collect::CollectSettings>),
    Taxi(Box<taxi::settings::TaxiSettings>),
    #[cfg(feature = "sql")]
    Rcse(Box<rcse::settings::RcseSettings>),
    #[cfg(feature = "sql")]
    Load(Box<table_load::settings::LoadSettings>),
    #[cfg(feature = "sql")]
    Sql(Box<window_sql::settings::SqlSettings>),
}

impl JobTask {
    /// The settings of `command` on a machine with this many cores. It warns of keys that it has no use for.
    pub(crate) fn read(
        command: JobCommand,
        layers: &Layers,
        environment: Environment<'_>,
        cores: usize,
    ) -> Result<Self> {
        let properties = Properties::new(layers, environment);
        Ok(match command {
            JobCommand::Heartbeats(job) => {
                let settings =
                    systole_video::settings::VideoSettings::read(job, &properties.warned(job.table()), cores)?;
                systole_video::run::validate(&settings)?;
                Self::Heartbeats(settings.into())
            }
            JobCommand::Collect => {
                Self::Collect(collect::CollectSettings::read(&properties.warned(&collect::TABLE))?.into())
            }
            JobCommand::Taxi => Self::Taxi(
                taxi::settings::TaxiSettings::read(&properties.warned(&taxi::settings::TABLE), cores)?.into(),
            ),
            #[cfg(feature = "sql")]
            JobCommand::Rcse(regimes) => {
                Self::Rcse(rcse::settings::RcseSettings::read(regimes, None, layers, environment, cores)?.into())
            }
            #[cfg(feature = "sql")]
            JobCommand::Load => {
                let properties = properties.warned(&table_load::settings::TABLE);
                Self::Load(table_load::settings::LoadSettings::read(&properties, cores)?.into())
            }
            #[cfg(feature = "sql")]
            JobCommand::Sql => {
                let properties = properties.warned(&window_sql::settings::TABLE);
                Self::Sql(window_sql::settings::SqlSettings::read(&properties, cores)?.into())
            }
        })
    }

    /// Runs to the end of the input or, on a stream, until `control` ends the run. The counts are in
    /// the context's metrics.
    pub(crate) fn run(&self, context: &Context, control: &Control) -> Result<()> {
        let outcome = match self {
            Self::Heartbeats(settings) => systole_video::run::run(context, control, settings),
            Self::Collect(settings) => collect::run(context, control, settings),
            Self::Taxi(settings) => taxi::run::run(context, settings),
            #[cfg(feature = "sql")]
            Self::Rcse(settings) => rcse::run(context, settings),
            #[cfg(feature = "sql")]
            Self::Load(settings) => table_load::run::run(context, settings),
            #[cfg(feature = "sql")]
            Self::Sql(settings) => window_sql::run::run(context, control, settings),
        };
        match outcome {
            // It was stopped before it could take a checkpoint, and those that it has are whole.
            Err(error) if error.kind() == ErrorKind::Cancelled && control.is_stopping() => Ok(()),
            outcome => outcome,
        }
    }

    /// Reaches each place that a run would use, and tells `report` how that went.
    pub(crate) fn check(
        &self,
        context: &Context,
        report: &mut dyn FnMut(&'static str, Result<String>) -> Result<()>,
    ) -> Result<()> {
        match self {
            Self::Heartbeats(settings) => systole_video::check::check(context, settings, report),
            Self::Collect(settings) => collect::check(context, settings, report),
            Self::Taxi(settings) => taxi::run::check(context, settings, report),
            #[cfg(feature = "sql")]
            Self::Rcse(settings) => rcse::check(context, settings, report),
            #[cfg(feature = "sql")]
            Self::Load(settings) => table_load::run::check(context, settings, report),
            #[cfg(feature = "sql")]
            Self::Sql(settings) => settings.pipeline.check(context, report),
        }
    }

    pub(crate) fn command(&self) -> &'static str {
        match self {
            Self::Heartbeats(settings) => settings.job.table().command,
            Self::Collect(_) => JobCommand::Collect.name(),
            Self::Taxi(_) => JobCommand::Taxi.name(),
            #[cfg(feature = "sql")]
            Self::Load(_) => JobCommand::Load.name(),
            #[cfg(feature = "sql")]
            Self::Sql(settings) => settings.pipeline.command,
            #[cfg(feature = "sql")]
            Self::Rcse(_) => rcse::settings::table::RCSE.command,
        }
    }

    /// Whether it runs until it is stopped.
    pub(crate) fn is_stream(&self) -> bool {
        self.streams().is_some() || matches!(self, Self::Collect(_))
    }

    /// Where its checkpoints are. Only a stream with state has any.
    pub(crate) fn checkpoints(&self) -> Option<&Location> {
        self.streams().map(|streams| &streams.checkpoints)
    }

    /// The settings of its stream, unless it reads files to their end.
    pub(crate) fn streams(&self) -> Option<&StreamSettings> {
        match self {
            Self::Heartbeats(settings) => settings.streams(),
            #[cfg(feature = "sql")]
            Self::Sql(settings) => settings.pipeline.streams(),
            _ => None,
        }
    }

    pub(crate) fn machine(&self) -> &Machine {
        match self {
            Self::Heartbeats(settings) => &settings.machine,
            Self::Collect(settings) => &settings.machine,
            Self::Taxi(settings) => &settings.machine,
            #[cfg(feature = "sql")]
            Self::Rcse(settings) => &settings.machine,
            #[cfg(feature = "sql")]
            Self::Load(settings) => &settings.target.machine,
            #[cfg(feature = "sql")]
            Self::Sql(settings) => &settings.pipeline.machine,
        }
    }

    /// A load keeps none: it takes every row, or fails.
    pub(crate) fn dead_letters(&self) -> Option<&Endpoint> {
        Some(match self {
            Self::Heartbeats(settings) => &settings.dead_letters,
            Self::Collect(settings) => &settings.dead_letters,
            Self::Taxi(settings) => &settings.dead_letters,
            #[cfg(feature = "sql")]
            Self::Rcse(settings) => &settings.dead_letters,
            #[cfg(feature = "sql")]
            Self::Load(_) => return None,
            #[cfg(feature = "sql")]
            Self::Sql(settings) => &settings.pipeline.dead_letters,
        })
    }

    /// Names the files that it would take for an earlier run's, and remove. Runs that share any must not overlap.
    pub(crate) fn written_files(&self) -> Vec<String> {
        // Files of lines carry their run's scope in their names. Other files have their folder to themselves.
        let mut sinks = Vec::from_iter(self.dead_letters());
        let mut folders = Vec::new();
        let scope = match self {
            Self::Heartbeats(settings) => {
                match &settings.work {
                    Computation::Sort(sort) => folders.push(resolve(&sort.target).to_string()),
                    Computation::Stats(stats) => sinks.extend([&stats.intervals].into_iter().chain(&stats.reports)),
                }
                systole_video::run::scope(settings)
            }
            Self::Collect(_) => None,
            Self::Taxi(settings) => {
                folders.push(resolve(&settings.target).to_string());
                Some(taxi::run::scope(settings))
            }
            #[cfg(feature = "sql")]
            Self::Rcse(settings) => {
                folders.extend(settings.folders().map(|folder| folder.resolve().to_string()));
                Some(self.command().to_owned())
            }
            #[cfg(feature = "sql")]
            Self::Load(settings) => {
                folders.push(settings.target.place.resolve().to_string());
                None
            }
            #[cfg(feature = "sql")]
            Self::Sql(settings) => {
                sinks.push(&settings.pipeline.target);
                settings.pipeline.scope()
            }
        };
        let lines = |sink: &Endpoint| match sink {
            Endpoint::Files(folder) => Some(format!("{} {}", scope.as_ref()?, resolve(folder))),
            _ => None,
        };
        sinks.into_iter().filter_map(lines).chain(folders).collect()
    }

    pub(crate) fn outputs(&self) -> Vec<OutputDescription> {
        let places: Vec<(_, _, Option<String>)> = match self {
            Self::Heartbeats(settings) => match &settings.work {
                Computation::Sort(sort) => {
                    let files = if sort.files == 1 { "1.gz".to_owned() } else { format!("1.gz to {}.gz", sort.files) };
                    vec![("sorted heartbeats", "accepted", Some(format!("{}, {files}", sort.target)))]
                }
                Computation::Stats(stats) => vec![
                    ("interval documents", "intervals", Some(stats.intervals.to_string())),
                    ("session reports", "reports", stats.reports.as_ref().map(ToString::to_string)),
                ],
            },
            Self::Collect(settings) => vec![("stored reports", "accepted", Some(settings.target.to_string()))],
            Self::Taxi(settings) => {
                let file = |name| Some(settings.target.join(name).to_string());
                vec![
                    ("events", "accepted", file(taxi::run::STAGE_1)),
                    ("groups", "groups", file(taxi::run::STAGE_2)),
                    ("totals", "totals", file(taxi::run::STAGE_3)),
                ]
            }
            #[cfg(feature = "sql")]
            Self::Rcse(settings) => vec![
                ("stage rows", "stage_rows", settings.stage_path.clone()),
                ("output rows", "output_rows", settings.output_path.clone()),
            ],
            #[cfg(feature = "sql")]
            Self::Load(settings) => {
                vec![("rows appended", table_load::run::APPENDED, Some(settings.target.place.to_string()))]
            }
            #[cfg(feature = "sql")]
            Self::Sql(settings) => {
                vec![("results", systole_pipeline::results::RESULTS, Some(settings.pipeline.target.to_string()))]
            }
        };
        places
            .into_iter()
            .filter_map(|(what, counter, place)| Some(OutputDescription { what, counter, place: place? }))
            .collect()
    }
}
