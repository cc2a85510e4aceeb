//! A command with its settings, ready to run. The command line and the service both run jobs through it.

use std::net::SocketAddr;
use std::sync::Arc;

#[cfg(feature = "sql")]
use jiff::civil::Date;
#[cfg(feature = "sql")]
use systole_batch::rcse::{self, Regime, settings::RcseSettings};
#[cfg(feature = "sql")]
use systole_batch::table_load::{self, settings::LoadSettings};
use systole_batch::taxi::{self, settings::TaxiSettings};
use systole_config::endpoint::{Endpoint, Location, resolve};
use systole_config::{Environment, Layers, Properties, Property, PropertyTable, choice};
use systole_core::{Context, Result};
use systole_pipeline::settings::StreamSettings;
use systole_pipeline::{CheckReporter, Pipeline};
use systole_runtime::live::Control;
#[cfg(feature = "sql")]
use systole_sql::window::{self, settings::SqlSettings};
use systole_video::collect::{self, CollectSettings};
use systole_video::quality::Monitor;
use systole_video::settings::{Computation, VideoJob, VideoSettings, table};

/// What the `job` property names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum JobCommand {
    Heartbeats(VideoJob),
    Collect,
    Taxi,
    /// With the last day to process, if that is not the processing date.
    #[cfg(feature = "sql")]
    Rcse(&'static [Regime], Option<Date>),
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
    ("rcse", JobCommand::Rcse(&Regime::ALL, None)),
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
                let chosen = choice(regime, &regimes).map_err(|expected| format!("{expected} after `rcse`"))?;
                Ok(Self::Rcse(chosen, None))
            }
            #[cfg(not(feature = "sql"))]
            ["rcse" | "load" | "sql", ..] => Err("it needs the feature `sql`, which this build lacks".into()),
            _ => choice(text, COMMANDS),
        }
    }
}

impl JobCommand {
    pub(crate) fn name(self) -> &'static str {
        self.table().command
    }

    pub(crate) fn table(self) -> &'static PropertyTable {
        match self {
            Self::Heartbeats(job) => job.table(),
            Self::Collect => &collect::TABLE,
            Self::Taxi => &taxi::settings::TABLE,
            #[cfg(feature = "sql")]
            Self::Rcse(..) => &rcse::settings::table::RCSE,
            #[cfg(feature = "sql")]
            Self::Load => &table_load::settings::TABLE,
            #[cfg(feature = "sql")]
            Self::Sql => &window::settings::TABLE,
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
            Self::Rcse(..) => {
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
#[derive(Clone)]
pub(crate) struct OutputDescription {
    pub what: &'static str,
    pub counter: &'static str,
    pub place: String,
}

/// Where a job that runs until it is stopped can be found.
pub(crate) struct StreamAddresses {
    /// The job's name in metrics.
    pub group: String,
    pub http_address: SocketAddr,
    /// In canonical form. Only a stream with state has any.
    pub checkpoints: Option<Location>,
}

type RunFn = dyn Fn(&Context, &Control) -> Result<()> + Send + Sync;
type CheckFn = dyn Fn(&Context, CheckReporter<'_>) -> Result<()> + Send + Sync;

/// A command with its settings, and what its host needs to know of them.
pub(crate) struct JobTask {
    /// The command, or the program that is built on the library.
    pub name: &'static str,
    /// Whether its keys are viewing sessions, in which it drops duplicate heartbeats.
    pub has_sessions: bool,
    /// Runs to the end of the input or, on a stream, until the control ends the run. The counts are in the context's
    /// metrics.
    pub run: Box<RunFn>,
    /// Reaches each place that a run would use, and reports how that went.
    pub check: Box<CheckFn>,
    /// None if it reads files to their end.
    pub stream: Option<StreamAddresses>,
    /// In bytes.
    pub memory: usize,
    /// A load keeps none: it takes every row, or fails.
    pub dead_letters: Option<Endpoint>,
    pub outputs: Vec<OutputDescription>,
    /// Names the files that it would take for an earlier run's, and remove. Runs that share any must not overlap.
    pub written_files: Vec<String>,
}

impl JobTask {
    /// The settings of `command` on a machine with this many cores. It warns of keys that it has no use for.
    ///
    /// `monitor` is shown what `stats` writes on a stream.
    pub(crate) fn read(
        command: JobCommand,
        layers: &Layers,
        environment: Environment<'_>,
        cores: usize,
        monitor: Option<&Monitor>,
    ) -> Result<Self> {
        let properties = || Properties::new(layers, environment).warned(command.table());
        Ok(match command {
            JobCommand::Heartbeats(job) => {
                let mut settings = VideoSettings::read(job, &properties(), cores)?;
                systole_video::run::validate(&settings)?;
                settings.monitor = monitor.filter(|_| settings.streams().is_some()).cloned();
                Self::heartbeats(settings)
            }
            JobCommand::Collect => Self::collect(CollectSettings::read(&properties())?),
            JobCommand::Taxi => Self::taxi(TaxiSettings::read(&properties(), cores)?),
            #[cfg(feature = "sql")]
            JobCommand::Rcse(regimes, through) => {
                Self::rcse(command, RcseSettings::read(regimes, through, layers, environment, cores)?)
            }
            #[cfg(feature = "sql")]
            JobCommand::Load => Self::load(LoadSettings::read(&properties(), cores)?),
            #[cfg(feature = "sql")]
            JobCommand::Sql => Self::sql(SqlSettings::read(&properties(), cores)?),
        })
    }

    /// A task that calls `run` and `check` with `settings`. The caller fills in the other fields.
    fn new<S: Send + Sync + 'static>(
        name: &'static str,
        settings: S,
        run: fn(&Context, &Control, &S) -> Result<()>,
        check: impl Fn(&Context, &S, CheckReporter<'_>) -> Result<()> + Send + Sync + 'static,
    ) -> Self {
        let settings = Arc::new(settings);
        let checked = settings.clone();
        Self {
            name,
            has_sessions: false,
            run: Box::new(move |context, control| run(context, control, &settings)),
            check: Box::new(move |context, report| check(context, &checked, report)),
            stream: None,
            memory: 0,
            dead_letters: None,
            outputs: Vec::new(),
            written_files: Vec::new(),
        }
    }

    fn heartbeats(settings: VideoSettings) -> Self {
        let mut outputs = Vec::new();
        let mut sinks = vec![&settings.dead_letters];
        let mut folder = None;
        match &settings.work {
            Computation::Sort(sort) => {
                let files = if sort.files == 1 { "1.gz".to_owned() } else { format!("1.gz to {}.gz", sort.files) };
                outputs.push(output("sorted heartbeats", "accepted", format!("{}, {files}", sort.target)));
                folder = Some(resolve(&sort.target).to_string());
            }
            Computation::Stats(stats) => {
                outputs.push(output("interval documents", "intervals", &stats.intervals));
                outputs.extend(stats.reports.iter().map(|place| output("session reports", "reports", place)));
                sinks.push(&stats.intervals);
                sinks.extend(&stats.reports);
            }
        }
        Self {
            has_sessions: true,
            stream: settings.streams().map(stream_addresses),
            memory: settings.machine.memory,
            dead_letters: Some(settings.dead_letters.clone()),
            outputs,
            written_files: written_files(systole_video::run::scope(&settings), &sinks, folder),
            ..Self::new(settings.job.table().command, settings, systole_video::run::run, systole_video::check::check)
        }
    }

    fn collect(settings: CollectSettings) -> Self {
        let group = settings.group.clone();
        Self {
            stream: Some(StreamAddresses { group, http_address: settings.http_address, checkpoints: None }),
            memory: settings.machine.memory,
            dead_letters: Some(settings.dead_letters.clone()),
            outputs: vec![output("stored reports", "accepted", &settings.target)],
            ..Self::new(JobCommand::Collect.name(), settings, collect::run, collect::check)
        }
    }

    fn taxi(settings: TaxiSettings) -> Self {
        use taxi::run::{STAGE_1, STAGE_2, STAGE_3, check, run, scope};
        let folder = resolve(&settings.target).to_string();
        Self {
            memory: settings.machine.memory,
            dead_letters: Some(settings.dead_letters.clone()),
            outputs: vec![
                output("events", "accepted", settings.target.join(STAGE_1)),
                output("groups", "groups", settings.target.join(STAGE_2)),
                output("totals", "totals", settings.target.join(STAGE_3)),
            ],
            written_files: written_files(Some(scope(&settings)), &[&settings.dead_letters], [folder]),
            ..Self::new(JobCommand::Taxi.name(), settings, |context, _, settings| run(context, settings), check)
        }
    }

    /// A task that calls `run` with `settings`, and knows all else from their pipeline.
    pub(crate) fn pipeline<S: Send + Sync + 'static>(
        settings: S,
        pipeline_of: fn(&S) -> &Pipeline,
        run: fn(&Context, &Control, &S) -> Result<()>,
    ) -> Self {
        let pipeline = pipeline_of(&settings);
        Self {
            stream: pipeline.streams().map(stream_addresses),
            memory: pipeline.machine.memory,
            dead_letters: Some(pipeline.dead_letters.clone()),
            outputs: vec![output("results", systole_pipeline::results::RESULTS, &pipeline.target)],
            written_files: written_files(pipeline.scope(), &[&pipeline.dead_letters, &pipeline.target], None),
            ..Self::new(pipeline.command, settings, run, move |context, settings, report| {
                pipeline_of(settings).check(context, report)
            })
        }
    }
}

#[cfg(feature = "sql")]
impl JobTask {
    fn rcse(command: JobCommand, settings: RcseSettings) -> Self {
        let stage = settings.stage_path.iter().map(|place| output("stage rows", "stage_rows", place));
        let results = settings.output_path.iter().map(|place| output("output rows", "output_rows", place));
        let folders = settings.folders().map(|folder| folder.resolve().to_string());
        Self {
            memory: settings.machine.memory,
            dead_letters: Some(settings.dead_letters.clone()),
            outputs: stage.chain(results).collect(),
            written_files: written_files(Some(command.name().to_owned()), &[&settings.dead_letters], folders),
            ..Self::new(command.name(), settings, |context, _, settings| rcse::run(context, settings), rcse::check)
        }
    }

    fn load(settings: LoadSettings) -> Self {
        use table_load::run::{APPENDED, check, run};
        Self {
            memory: settings.target.machine.memory,
            outputs: vec![output("rows appended", APPENDED, &settings.target.place)],
            written_files: vec![settings.target.place.resolve().to_string()],
            ..Self::new(JobCommand::Load.name(), settings, |context, _, settings| run(context, settings), check)
        }
    }

    fn sql(settings: SqlSettings) -> Self {
        let mut task = Self::pipeline(settings, |settings| &settings.pipeline, window::run::run);
        task.outputs.insert(0, output("windows", window::operator::WINDOWS, ""));
        task
    }
}

fn output(what: &'static str, counter: &'static str, place: impl ToString) -> OutputDescription {
    OutputDescription { what, counter, place: place.to_string() }
}

fn stream_addresses(streams: &StreamSettings) -> StreamAddresses {
    let checkpoints = Some(resolve(&streams.checkpoints));
    StreamAddresses { group: streams.group.clone(), http_address: streams.http_address, checkpoints }
}

/// The files of `sinks` carry their run's `scope` in their names. Other files have one of `folders` to themselves.
fn written_files(scope: Option<String>, sinks: &[&Endpoint], folders: impl IntoIterator<Item = String>) -> Vec<String> {
    let scoped = sinks.iter().filter_map(|sink| match sink {
        Endpoint::Files(folder) => Some(format!("{} {}", scope.as_ref()?, resolve(folder))),
        _ => None,
    });
    scoped.chain(folders).collect()
}
