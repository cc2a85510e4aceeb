//! A keyed job from any source to any sink: its settings, its run and its check.

use std::collections::BTreeMap;
use std::fmt::Display;

use systole_config::common::{Machine, record_sink};
use systole_config::endpoint::{Endpoint, Location, resolve};
use systole_config::{Properties, Property, PropertyTable, common};
use systole_connectors::ngsi::{RECEIVER, REPLIER, ReceiverOptions, RecordMode, ReplyOptions};
use systole_connectors::{
    Connectors, OutputLineage, RecordKind, Rerun, SinkOptions, StreamOptions, archive, cmcd, opensearch,
};
use systole_core::{Budget, Context, Error, Result};
use systole_runtime::live::{Control, Live, LiveOptions, OWNER};
use systole_runtime::{Bounded, LiveOperator, Sinks};
use xxhash_rust::xxh3::xxh3_64;

use super::format::{KeyedDecoder, PipelineFormat};
use super::resend::{self, Resend, ResendCounts};
use super::results::{ID, RESULTS_SINK, ResultWriter};
use super::settings::{ServiceSettings, StreamSettings, boolean, cluster};
use super::time::TimeSettings;
use super::{fingerprint, overlap, table};

/// The properties that every such job has.
pub const TABLE: PropertyTable = PropertyTable {
    command: "",
    default_groups: &[],
    sections: &[
        table::GENERAL,
        table::TIME,
        table::STREAMS,
        RECEIVER,
        REPLIER,
        cmcd::COLLECTOR,
        cmcd::JOURNAL,
        table::OPENSEARCH,
        table::SERVICES,
    ],
    silent: &[],
    unused: &[],
    // One group serves the job and the command that subscribes it.
    ignored: &["subscription.*"],
};

/// Takes a property's key, and what was found at the place that it names.
pub type CheckReporter<'a> = &'a mut dyn FnMut(&'static str, Result<String>) -> Result<()>;

/// The settings of a keyed job with one source and one target, apart from its own rules.
pub struct Pipeline {
    pub command: &'static str,
    pub source: Endpoint,
    pub target: Endpoint,
    pub dead_letters: Endpoint,
    pub machine: Machine,
    pub timing: TimeSettings,
    /// The job's own settings that its state depends on, by their keys. A restart must keep them.
    pub depends_on: BTreeMap<String, String>,
    /// What else its results depend on, such as its query. A restart may change this.
    pub rules: String,
    streams: StreamSettings,
    watch: bool,
    services: ServiceSettings,
    receiver: Option<ReceiverOptions>,
    /// The file of certificate authorities to trust for OpenSearch.
    ca: Option<Location>,
}

impl Pipeline {
    /// `reads_ngsi` says that the job takes its records for notifications, and not for plain JSON.
    pub fn read(command: &'static str, properties: &Properties<'_>, cores: usize, reads_ngsi: bool) -> Result<Self> {
        let source = properties.get(&table::SOURCE, source)?;
        let target = properties.get(&table::TARGET, target)?;
        let streams = StreamSettings::read(properties, &table::CHECKPOINT_INTERVAL)?;
        let mut services = ServiceSettings::read(properties)?;
        let mut receiver = None;
        let mut ca = None;
        let listens = matches!(source, Endpoint::Ngsi { .. } | Endpoint::Cmcd { .. });
        if matches!(source, Endpoint::Ngsi { .. }) {
            let options = receiver.insert(ReceiverOptions::read(properties, &streams.checkpoints)?);
            if !reads_ngsi && properties.text(&Property::new("ngsi.mode", ""))?.is_none() {
                options.mode = RecordMode::Body;
            }
        }
        match target {
            Endpoint::Http { .. } => {
                services.sinks.reply = ReplyOptions::read(properties)?;
                // A denied request must not end a job that listens, or the notifications sent meanwhile are lost.
                services.sinks.reply.retries_denials = listens;
            }
            Endpoint::OpenSearch { .. } => {
                services.sinks.opensearch = cluster(properties, &table::INDEX, &table::STRAY_DAYS)?;
                ca = properties.optional(&table::CA, str::parse)?;
            }
            _ => {}
        }
        let pipeline = Self {
            command,
            dead_letters: properties.get(&table::DEAD_LETTERS, record_sink)?,
            machine: Machine::read(properties, common::parallelism(properties, cores)?.min(2 * cores))?,
            timing: TimeSettings::read(properties, listens)?,
            depends_on: BTreeMap::new(),
            rules: String::new(),
            watch: properties.get(&table::WATCH, boolean)?,
            source,
            target,
            streams,
            services,
            receiver,
            ca,
        };
        pipeline.refuse_overlap()?;
        Ok(pipeline)
    }

    /// The settings of the stream, unless the source is files that are read once.
    pub fn streams(&self) -> Option<&StreamSettings> {
        self.files().is_none().then_some(&self.streams)
    }

    /// Fails if the target could never take results with these members, in this order.
    pub fn check_columns(&self, columns: &[&str]) -> Result<()> {
        match &self.target {
            Endpoint::Http { url } => self.services.sinks.reply.check_columns(url, columns),
            _ if self.results().adds_id && columns.contains(&ID) => {
                Err(Error::settings(format!("`{}` is added to each result for {}", ID, self.target)))
            }
            _ => Ok(()),
        }
    }

    /// Names the types of the results' fields, for a target that is a search index.
    pub fn set_index_types(&mut self, types: Vec<(String, &'static str)>) {
        self.services.sinks.opensearch.field_types = types;
    }

    /// Its hash is in the names of files, so this text must not change between releases.
    pub fn scope(&self) -> Option<String> {
        self.files().map(|root| format!("{} {} {}", self.command, self.streams.group, resolve(root)))
    }

    pub fn results(&self) -> ResultWriter {
        ResultWriter::to(&self.target)
    }

    /// Runs the job to the end of its files or, on a stream, until `control` ends it.
    pub fn run<C: KeyedDecoder, O: LiveOperator<Format = PipelineFormat<C>>>(
        &self,
        context: &Context,
        control: &Control,
        decoder: C,
        new_operator: impl Fn() -> O,
    ) -> Result<()> {
        let connectors = self.services.connectors(context, &self.machine);
        let budget = self.budget()?;
        if let Some(root) = self.files() {
            let (splits, written): (Vec<_>, _) = connectors.dated_splits(root)?.into_iter().unzip();
            if splits.is_empty() {
                return Err(no_input(root));
            }
            let sinks = self.sinks(&connectors, self.scope().unwrap_or_default())?;
            let format = PipelineFormat::new(decoder, &self.timing, written);
            let check = || self.require_records(context, root);
            return Bounded::new(context, &budget, &splits).checked_by(&check).replay(&format, new_operator, 0, &sinks);
        }
        // The source is opened before anything else, because a context broker does not repeat a notification.
        let mut source = connectors.stream(&self.source, &self.stream_options())?;
        let options = self.options(budget);
        let place = &self.streams.checkpoints;
        let live = Live {
            context,
            options: &options,
            control,
            store: connectors.checkpoints(place)?,
            sinks: &|unit| self.sinks(&connectors, fingerprint::scope(&self.source, place, unit)),
            bootstrap: None,
        };
        tracing::info!("reading {}, with checkpoints in {place}", self.source);
        live.run(&mut *source, &PipelineFormat::new(decoder, &self.timing, Vec::new()), new_operator)
    }

    /// Sends the results that the target has refused to it again.
    pub fn resend(&self, context: &Context, redirect: bool) -> Result<ResendCounts> {
        let connectors = self.services.connectors(context, &self.machine);
        let outputs = vec![(self.target.clone(), self.sink_options(&connectors, String::new())?)];
        Resend { connectors: &connectors, outputs, redirect, identify: resend::identify_result }.run(&self.dead_letters)
    }

    /// Reports on each place in turn, and writes nothing.
    pub fn check(&self, context: &Context, report: CheckReporter<'_>) -> Result<()> {
        let connectors = self.services.connectors(context, &self.machine);
        let mut report = |property: Property, found| context.check().and_then(|()| report(property.name, found));
        let at = |place: &dyn Display, found: Result<String>| found.map(|found| format!("{place}: {found}"));
        if let Some(root) = self.files() {
            let files = connectors.store(root).and_then(|store| archive::find(&*store, &[]));
            let count = |count| if count == 0 { Err(no_input(root)) } else { Ok(format!("{count} files")) };
            report(table::SOURCE, at(root, files.and_then(|files| count(files.len()))))?;
            report(table::SPILL_DIR, self.machine.check_spill_dir())?;
        } else {
            report(table::SOURCE, at(&self.source, connectors.check_stream(&self.source, &self.stream_options())))?;
            let place = &self.streams.checkpoints;
            let found = super::resume::resumes(&connectors, place, &self.fingerprint()).map(|open| match open {
                Some(open) => format!("the job resumes, with {open} open keys"),
                None => "no checkpoint yet, so the job starts afresh".into(),
            });
            report(table::CHECKPOINTS, at(place, found))?;
        }
        let options = self.sink_options(&connectors, String::new());
        report(table::TARGET, at(&self.target, options.and_then(|it| connectors.check_sink(&self.target, &it))))?;
        let found = connectors.check_sink(&self.dead_letters, &self.services.sinks);
        report(table::DEAD_LETTERS, at(&self.dead_letters, found))
    }

    /// Fails if a run over files has found no usable record. To have filtered out every record is no failure.
    fn require_records(&self, context: &Context, root: &Location) -> Result<()> {
        let cause = match ["accepted", "filtered", "dead_letters"].map(|name| context.metrics().total(name)) {
            [0, 0, 0] => format!("the files in {root} hold no records"),
            [0, _, dead_letters] if dead_letters > 0 => format!("the reasons are in {}", self.dead_letters),
            _ => return Ok(()),
        };
        Err(Error::failed(format!("no record was usable, so the output is left as it was: {cause}")))
    }

    /// How later runs recognise the job's files. Indexes store the definition's hash, so its text must not change.
    fn lineage(&self) -> OutputLineage {
        let settings = self.depends_on.values().map(String::as_str);
        let definition: Vec<_> = [self.command, &self.rules].into_iter().chain(settings).collect();
        OutputLineage {
            records: RecordKind::Results { definition: xxh3_64(definition.join("\n").as_bytes()) },
            rerun: if self.timing.field.is_some() { Rerun::Files } else { Rerun::FirstLine },
            spill_dir: self.machine.spill_dir.clone(),
            ..OutputLineage::default()
        }
    }

    fn files(&self) -> Option<&Location> {
        match &self.source {
            Endpoint::Files(root) if !self.watch => Some(root),
            _ => None,
        }
    }

    fn budget(&self) -> Result<Budget> {
        self.machine.budget("tables", 0, false)
    }

    fn refuse_overlap(&self) -> Result<()> {
        let mut targets =
            vec![(table::TARGET.name, self.target.clone()), (table::DEAD_LETTERS.name, self.dead_letters.clone())];
        targets.extend(self.streams().map(|it| (table::CHECKPOINTS.name, Endpoint::Files(it.checkpoints.clone()))));
        overlap::refuse(&[("the source".into(), self.source.clone())], &[], &targets)
    }

    fn stream_options(&self) -> StreamOptions {
        StreamOptions { ngsi: self.receiver.clone(), ..self.streams.options(&self.services) }
    }

    fn options(&self, budget: Budget) -> LiveOptions {
        LiveOptions {
            budget,
            start: self.streams.start,
            lag: self.timing.lag,
            event_time: self.timing.event_time(),
            keyed: false,
            rewindable: !matches!(self.source, Endpoint::Sqs(_) | Endpoint::Ngsi { .. } | Endpoint::Cmcd { .. }),
            emit_interval: self.streams.emit_interval,
            flushes_are_staged: false,
            checkpoint_interval: self.streams.checkpoint_interval,
            fingerprint: self.fingerprint(),
        }
    }

    /// Checkpoints store this text, so it must not change between releases.
    fn fingerprint(&self) -> BTreeMap<String, String> {
        let shared = [
            (OWNER, self.command.to_owned()),
            (table::SOURCE.name, fingerprint::identity(&self.source)),
            (table::TARGET.name, fingerprint::sink(Some(&self.target))),
            (table::DEAD_LETTERS.name, fingerprint::sink(Some(&self.dead_letters))),
            (table::TIME_FIELD.name, self.timing.field.clone().unwrap_or_else(|| "not set".into())),
        ];
        shared.into_iter().map(|(key, value)| (key.to_owned(), value)).chain(self.depends_on.clone()).collect()
    }

    fn sink_options(&self, connectors: &Connectors, scope: String) -> Result<SinkOptions> {
        let common = &self.services.sinks;
        let ca = self.ca.as_ref().map(|file| connectors.read_file(file)).transpose()?;
        let opensearch = opensearch::OpenSearchOptions { ca, ..common.opensearch.clone() };
        let live = self.streams().is_some();
        let lineage = self.lineage();
        Ok(SinkOptions { name: RESULTS_SINK.into(), scope, live, lineage, opensearch, ..common.clone() })
    }

    fn sinks(&self, connectors: &Connectors, scope: String) -> Result<Sinks> {
        let options = self.sink_options(connectors, scope)?;
        let lineage = OutputLineage { records: RecordKind::DeadLetters, ..self.lineage() };
        Ok(Sinks {
            outputs: vec![connectors.sink(&self.target, &options)?],
            dead_letters: connectors
                .sink(&self.dead_letters, &SinkOptions { name: "dead-letters".into(), lineage, ..options })?,
        })
    }
}

fn no_input(root: &Location) -> Error {
    Error::failed(format!("no input: {root} has no files (names that begin with . or _ are skipped)"))
}

/// Reads `sourceEndpoint`.
pub fn source(text: &str) -> Result<Endpoint, String> {
    match Endpoint::parse_any(text)? {
        Endpoint::OpenSearch { .. } | Endpoint::Firehose(_) | Endpoint::Http { .. } | Endpoint::Dummy => {
            Err("expected a path, file://, s3://, ngsi://, cmcd://, kafka://, kinesis:// or sqs://".into())
        }
        endpoint => Ok(endpoint),
    }
}

fn target(text: &str) -> Result<Endpoint, String> {
    match Endpoint::parse_any(text)? {
        Endpoint::Sqs(_) | Endpoint::Ngsi { .. } | Endpoint::Cmcd { .. } => {
            Err("expected a path, file://, s3://, http://, https://, es://, ess://, kafka://, kinesis://, firehose:// \
                 or dummy://"
                .into())
        }
        endpoint => Ok(endpoint),
    }
}
