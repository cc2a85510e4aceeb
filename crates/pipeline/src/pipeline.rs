//! A job from any sources to any sink: its settings, its run and its check.

use std::collections::BTreeMap;

use systole_config::common::{Machine, record_sink};
use systole_config::endpoint::{Endpoint, Location, resolve};
use systole_config::{Properties, Property, PropertyTable, common};
use systole_connectors::ngsi::{RECEIVER, REPLIER, ReceiverOptions, RecordMode, ReplyOptions};
use systole_connectors::{
    Connectors, OutputLineage, RecordKind, Rerun, SinkOptions, StreamOptions, archive, cmcd, opensearch,
};
use systole_core::{Budget, Context, Error, Result};
use systole_runtime::live::Control;
use systole_runtime::{Bounded, Deployment, Graph, Sinks, SplitSource};
use systole_state::checkpoint::OWNER;
use xxhash_rust::xxh3::xxh3_64;

use super::resend::{self, Resend, ResendCounts};
use super::results::{ID, RESULTS_SINK, ResultWriter};
use super::scaling::Scaling;
use super::settings::{ServiceSettings, StreamSettings, boolean, cluster};
use super::source::{SourceDeclaration, SourceSettings};
use super::stream_job::{CheckReporter, StreamJob};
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

/// The settings of a job with one target, apart from its own rules.
pub struct Pipeline {
    pub command: &'static str,
    /// In the order of their declarations. There is at least one.
    pub sources: Vec<SourceSettings>,
    pub target: Endpoint,
    pub dead_letters: Endpoint,
    pub machine: Machine,
    /// The job's own settings that its state depends on, by their keys. A restart must keep them.
    pub depends_on: BTreeMap<String, String>,
    /// What else its results depend on, such as its query. A restart may change this.
    pub rules: String,
    streams: StreamSettings,
    scaling: Scaling,
    watch: bool,
    services: ServiceSettings,
    receiver: Option<ReceiverOptions>,
    /// The file of certificate authorities to trust for OpenSearch.
    ca: Option<Location>,
}

impl Pipeline {
    pub fn read(
        command: &'static str,
        properties: &Properties<'_>,
        cores: usize,
        sources: &[SourceDeclaration],
    ) -> Result<Self> {
        let sources = sources.iter().map(|&it| SourceSettings::read(properties, it)).collect::<Result<Vec<_>>>()?;
        let target = properties.get(&table::TARGET, target)?;
        let listener = sources.iter().find(|source| source.listens());
        let listener_property = listener.map_or(table::SOURCE, |source| source.places.endpoint_property);
        let streams = StreamSettings::read(properties, &listener_property, &table::CHECKPOINT_INTERVAL)?;
        let mut services = ServiceSettings::read(properties)?;
        let mut receiver = None;
        let mut ca = None;
        if let Some(source) = listener.filter(|source| matches!(source.places.endpoint, Endpoint::Ngsi { .. })) {
            let options = receiver.insert(ReceiverOptions::read(properties, &streams.checkpoints)?);
            if !source.declared.reads_ngsi && properties.text(&Property::new("ngsi.mode", ""))?.is_none() {
                options.mode = RecordMode::Body;
            }
        }
        match target {
            Endpoint::Http { .. } => {
                services.sinks.reply = ReplyOptions::read(properties)?;
                // A denied request must not end a job that listens, or the notifications sent meanwhile are lost.
                services.sinks.reply.retries_denials = listener.is_some();
            }
            Endpoint::OpenSearch { .. } => {
                services.sinks.opensearch = cluster(properties, &table::INDEX, &table::STRAY_DAYS)?;
                ca = properties.optional(&table::CA, str::parse)?;
            }
            _ => {}
        }
        let watch = properties.get(&table::WATCH, boolean)?;
        let is_live = watch || sources.iter().any(|source| source.folder().is_none());
        let most_workers = if is_live { common::most_stream_workers(cores) } else { 2 * cores };
        let pipeline = Self {
            command,
            dead_letters: properties.get(&table::DEAD_LETTERS, record_sink)?,
            machine: Machine::read(properties, common::parallelism(properties, cores)?.min(most_workers))?,
            depends_on: BTreeMap::new(),
            rules: String::new(),
            watch,
            scaling: Scaling::read(properties)?,
            sources,
            target,
            streams,
            services,
            receiver,
            ca,
        };
        pipeline.validate(properties)?;
        Ok(pipeline)
    }

    /// Fails if the settings, each valid, cannot serve together.
    fn validate(&self, properties: &Properties<'_>) -> Result<()> {
        if let Some(roots) = self.files() {
            let input = |root: &Location| ("the source".to_owned(), Endpoint::Files(root.clone()));
            return overlap::refuse(&roots.into_iter().map(input).collect::<Vec<_>>(), &[], &self.targets());
        }
        if let Some(second) = self.sources.iter().filter(|source| source.listens()).nth(1) {
            return Err(properties.invalid(&second.places.endpoint_property, "only one source of a job can listen"));
        }
        let archived = self.sources.iter().map(|source| &source.places).find(|places| places.archive.is_some());
        for SourceSettings { places, .. } in &self.sources {
            self.scaling.validate(properties, &places.endpoint, archived.is_some())?;
        }
        // A source that listens has nothing from before its start. But no other source can be read ahead beside it.
        let cannot_read_ahead = |source: &SourceSettings| {
            matches!(source.places.endpoint, Endpoint::Sqs(_)) || (source.listens() && self.sources.len() > 1)
        };
        if let Some((archived, source)) = archived.zip(self.sources.iter().find(|source| cannot_read_ahead(source))) {
            let stream = &source.places.endpoint;
            let cause = format!("{stream} cannot be read ahead, so records that are in both would count twice");
            return Err(properties.invalid(&archived.archive_property, cause));
        }
        self.stream_job().refuse_overlap(Vec::new())
    }

    /// Fails if `graph` cannot run as the settings say.
    pub fn check_graph(&self, graph: &Graph<'_>) -> Result<()> {
        if self.streams().is_none() {
            return Ok(());
        }
        graph.check(Deployment {
            is_keyed: self.scaling.keyed,
            repartitions: self.scaling.repartition.is_some(),
            has_archive: self.sources.iter().any(|source| source.places.archive.is_some()),
        })
    }

    /// The settings of the stream, unless all sources are files that are read once.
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
        let roots: Vec<_> = self.files()?.into_iter().map(|root| resolve(root).to_string()).collect();
        Some(format!("{} {} {}", self.command, self.streams.group, roots.join(" ")))
    }

    pub fn results(&self) -> ResultWriter {
        ResultWriter::to(&self.target)
    }

    /// Runs `graph` to the end of its files or, on streams, until `control` ends it.
    pub fn run(&self, context: &Context, control: &Control, graph: &Graph<'_>) -> Result<()> {
        let connectors = self.services.connectors(context, &self.machine);
        let budget = self.machine.budget("tables", 0, false)?;
        if let Some(roots) = self.files() {
            return self.run_on_files(&connectors, &budget, graph, &roots);
        }
        let job = self.stream_job();
        let source = &self.sources[0].places.endpoint;
        let checkpointing = Some(self.streams.checkpointing(control));
        let options = SinkOptions { checkpointing, ..self.sink_options(&connectors, String::new())? };
        let sinks = |unit: &str| {
            let scope = fingerprint::scope(source, &self.streams.checkpoints, unit);
            self.sinks(&connectors, SinkOptions { scope, ..options.clone() })
        };
        job.run(&connectors, control, (graph, &job.options(budget)), &sinks, None)
    }

    fn run_on_files(
        &self,
        connectors: &Connectors,
        budget: &Budget,
        graph: &Graph<'_>,
        roots: &[&Location],
    ) -> Result<()> {
        let mut splits = Vec::new();
        let mut sources = Vec::new();
        for (source, root) in roots.iter().enumerate() {
            let files = connectors.dated_splits(root)?;
            if files.is_empty() {
                return Err(no_input(root));
            }
            for (split, written) in files {
                splits.push(split);
                sources.push(SplitSource { source, written });
            }
        }
        let sinks = self.sinks(connectors, self.sink_options(connectors, self.scope().unwrap_or_default())?)?;
        let context = connectors.context();
        let check = || self.require_records(context, roots);
        Bounded::new(context, budget, &splits).checked_by(&check).run(graph, &sources, &sinks)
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
        if let Some(roots) = self.files() {
            for (source, root) in self.sources.iter().zip(roots) {
                let files = connectors.store(root).and_then(|store| archive::find(&*store, &[]));
                let count = |count| if count == 0 { Err(no_input(root)) } else { Ok(format!("{root}: {count} files")) };
                report(source.places.endpoint_property.name, files.and_then(|files| count(files.len())))?;
            }
            report(table::SPILL_DIR.name, self.machine.check_spill_dir())?;
        } else {
            self.stream_job().check(&connectors, "keys", report)?;
        }
        let options = self.sink_options(&connectors, String::new());
        report(table::TARGET.name, options.and_then(|it| connectors.check_sink(&self.target, &it)))?;
        report(table::DEAD_LETTERS.name, connectors.check_sink(&self.dead_letters, &self.services.sinks))
    }

    /// Fails if a run over files has found no usable record. To have filtered out every record is no failure.
    fn require_records(&self, context: &Context, roots: &[&Location]) -> Result<()> {
        let roots: Vec<_> = roots.iter().map(ToString::to_string).collect();
        let cause = match ["accepted", "filtered", "dead_letters"].map(|name| context.metrics().total(name)) {
            [0, 0, 0] => format!("the files in {} hold no records", roots.join(" and ")),
            [0, _, dead_letters] if dead_letters > 0 => format!("the reasons are in {}", self.dead_letters),
            _ => return Ok(()),
        };
        Err(Error::failed(format!("no record was usable, so the output is left as it was: {cause}")))
    }

    /// How later runs recognise the job's files. Indexes store the definition's hash, so its text must not change.
    fn lineage(&self) -> OutputLineage {
        let settings = self.depends_on.values().map(String::as_str);
        let definition: Vec<_> = [self.command, &self.rules].into_iter().chain(settings).collect();
        let by_event_time = self.sources.iter().all(|source| source.timing.field.is_some());
        OutputLineage {
            records: RecordKind::Results { definition: xxh3_64(definition.join("\n").as_bytes()) },
            rerun: if by_event_time { Rerun::Files } else { Rerun::FirstLine },
            spill_dir: self.machine.spill_dir.clone(),
            ..OutputLineage::default()
        }
    }

    /// Each source's folder, if the job runs over files. If any source is a stream, the folders are watched.
    fn files(&self) -> Option<Vec<&Location>> {
        self.sources.iter().map(|source| source.folder().filter(|_| !self.watch)).collect()
    }

    fn targets(&self) -> Vec<(&'static str, Endpoint)> {
        vec![(table::TARGET.name, self.target.clone()), (table::DEAD_LETTERS.name, self.dead_letters.clone())]
    }

    fn stream_job(&self) -> StreamJob<'_> {
        // Checkpoints store this text, so it must not change between releases.
        let mut depends_on = self.depends_on.clone();
        depends_on.insert(OWNER.into(), self.command.into());
        depends_on.extend(self.targets().iter().map(|(key, sink)| ((*key).into(), fingerprint::sink(Some(sink)))));
        depends_on.extend(self.sources.iter().flat_map(SourceSettings::fingerprint));
        StreamJob {
            inputs: self.sources.iter().map(|source| source.places.clone()).collect(),
            streams: &self.streams,
            scaling: &self.scaling,
            stream_options: StreamOptions { ngsi: self.receiver.clone(), ..self.streams.options(&self.services) },
            sink_options: &self.services.sinks,
            targets: self.targets(),
            depends_on,
        }
    }

    fn sink_options(&self, connectors: &Connectors, scope: String) -> Result<SinkOptions> {
        let common = &self.services.sinks;
        let ca = self.ca.as_ref().map(|file| connectors.read_file(file)).transpose()?;
        let opensearch = opensearch::OpenSearchOptions { ca, ..common.opensearch.clone() };
        let live = self.streams().is_some();
        let lineage = self.lineage();
        Ok(SinkOptions { name: RESULTS_SINK.into(), scope, live, lineage, opensearch, ..common.clone() })
    }

    fn sinks(&self, connectors: &Connectors, options: SinkOptions) -> Result<Sinks> {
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
