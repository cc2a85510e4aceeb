//! Connects any graph to its streams, its archive, its checkpoints and its group, and checks those places.

use std::collections::BTreeMap;

use systole_config::Property;
use systole_config::endpoint::{Endpoint, Location};
use systole_connectors::{Connectors, GROUP_ID, SinkOptions, StreamOptions, archive};
use systole_core::store::Object;
use systole_core::{Budget, Context, Error, Result, Share};
use systole_runtime::live::group::WorkerGroup;
use systole_runtime::live::{Archive, BroadcastInput, Control, Decoding, Live, LiveOptions, OpenArchive, OpenSinks};
use systole_runtime::{Graph, SplitSource};
use systole_state::checkpoint::{CheckpointInspector, compare_settings};

use super::scaling::Scaling;
use super::settings::StreamSettings;
use super::{overlap, table};

/// Takes a property's key, and what was found at the place that it names.
pub type CheckReporter<'a> = &'a mut dyn FnMut(&'static str, Result<String>) -> Result<()>;

/// The places of one source, with the properties that name them.
#[derive(Clone)]
pub struct StreamInput {
    pub endpoint: Endpoint,
    pub endpoint_property: Property,
    /// What is replayed first.
    pub archive: Option<Location>,
    pub archive_property: Property,
}

/// The settings that a graph runs on streams with.
pub struct StreamJob<'a> {
    /// One for each source of the graph.
    pub inputs: Vec<StreamInput>,
    pub streams: &'a StreamSettings,
    pub scaling: &'a Scaling,
    pub stream_options: StreamOptions,
    pub sink_options: &'a SinkOptions,
    /// Every sink, with its key.
    pub targets: Vec<(&'static str, Endpoint)>,
    /// The settings that its checkpoints depend on, besides `scaling`.
    pub depends_on: BTreeMap<String, String>,
}

impl StreamJob<'_> {
    /// The options of a job that does not drop repeats, and writes its results as they come.
    pub fn options(&self, budget: Budget) -> LiveOptions {
        let is_queue =
            |it: &StreamInput| matches!(it.endpoint, Endpoint::Sqs(_) | Endpoint::Ngsi { .. } | Endpoint::Cmcd { .. });
        LiveOptions {
            // Reading and decoding are at most half of the work.
            readers: budget.workers.div_ceil(2),
            decoding: Decoding::for_workers(budget.workers),
            budget,
            start: self.streams.start,
            keyed: self.scaling.keyed,
            key_name: "the job's key",
            deduplication_horizon: None,
            rewindable: !self.inputs.iter().any(is_queue),
            emit_interval: self.streams.emit_interval,
            flushes_are_staged: false,
            checkpoint_interval: self.streams.checkpoint_interval,
            fingerprint: self.scaling.fingerprint(&self.depends_on),
        }
    }

    /// Runs `graph` until `control` ends the run.
    pub fn run(
        &self,
        connectors: &Connectors,
        control: &Control,
        (graph, options): (&Graph<'_>, &LiveOptions),
        sinks: OpenSinks<'_>,
        broadcast: Option<BroadcastInput<'_>>,
    ) -> Result<()> {
        let mut source_options = self.stream_options.clone();
        if let Some(group) = &self.scaling.group {
            source_options = source_options.with_separate_group(group, "source");
        }
        let open_source = |context: &Context, source: usize, share: Share| {
            connectors.share(context, &self.inputs[source].endpoint, &source_options, share)
        };
        let open_archive = || {
            let archive = self.archive(connectors)?;
            tracing::info!("replaying {} files of the archive before the stream", archive.splits.len());
            Ok(archive)
        };
        let has_archive = self.inputs.iter().any(|input| input.archive.is_some());
        let live = Live {
            context: connectors.context(),
            options,
            control,
            graph,
            store: connectors.store(&self.streams.checkpoints)?,
            sources: &open_source,
            sinks,
            archive: has_archive.then_some(&open_archive as OpenArchive<'_>),
            broadcast,
        };
        let sources: Vec<_> = self.inputs.iter().map(|input| input.endpoint.to_string()).collect();
        tracing::info!("reading {}, with checkpoints in {}", sources.join(" and "), self.streams.checkpoints);
        if let Some(name) = &self.scaling.group {
            return self.run_in_group(connectors, live, name, &source_options);
        }
        if self.stream_options.kafka.contains_key(GROUP_ID) {
            tracing::warn!(
                "copies share the work only with `source.keyed` or `repartitionEndpoint`; this one does it all"
            );
        }
        live.run()
    }

    fn run_in_group(
        &self,
        connectors: &Connectors,
        live: Live<'_>,
        name: &str,
        source_options: &StreamOptions,
    ) -> Result<()> {
        self.warn_of_folders();
        let repartition = self.scaling.repartition.as_ref();
        let topic = repartition.unwrap_or(&self.inputs[0].endpoint);
        let log = connectors.shared_log(topic, &self.stream_options, repartition.is_some())?;
        let producer = repartition.map(|topic| connectors.log_producer(topic, self.sink_options)).transpose()?;
        let undivided = Scaling::UNDIVIDED.fingerprint(&self.depends_on);
        let inputs = &|context: &Context, source: usize| {
            connectors.shared_consumer(context, &self.inputs[source].endpoint, source_options)
        };
        live.run_in(&WorkerGroup { name, log: &*log, producer: producer.as_deref(), inputs, undivided })
    }

    /// Nothing shows whether a folder is on a disk that the machines share.
    fn warn_of_folders(&self) {
        if let Location::Local(_) = self.streams.checkpoints {
            let key = table::CHECKPOINTS.name;
            tracing::warn!("`{key}` is a folder; a copy that does not see the same one would read the stream again");
        }
        for (key, _) in self.targets.iter().filter(|(_, sink)| matches!(sink, Endpoint::Files(Location::Local(_)))) {
            tracing::warn!("`{key}` is a folder; unless every copy sees the same one, a crash may lose a file there");
        }
    }

    /// The files of every source's archive.
    fn archive(&self, connectors: &Connectors) -> Result<Archive> {
        let mut all = Archive { delay: self.streams.watch_delay.as_millis() as i64, ..Archive::default() };
        for (source, input) in self.inputs.iter().enumerate() {
            let Some(root) = &input.archive else { continue };
            let store = connectors.store(root)?;
            for file in archived_files(connectors, input, root)? {
                all.sources.push(SplitSource { source, written: file.modified });
                all.splits.push(archive::split(&store, file));
            }
        }
        Ok(all)
    }

    /// Fails if this run or the next would take this run's output for input. `others` are further inputs, each with
    /// its name in words.
    pub fn refuse_overlap(&self, mut others: Vec<(String, Endpoint)>) -> Result<()> {
        let mut inputs = Vec::new();
        for input in &self.inputs {
            inputs.push(("the source".to_owned(), input.endpoint.clone()));
            let archive = input.archive.clone().map(Endpoint::Files);
            inputs.extend(archive.map(|archive| (format!("`{}`", input.archive_property.name), archive)));
        }
        inputs.append(&mut others);
        let mut targets = self.targets.clone();
        targets.push((table::CHECKPOINTS.name, Endpoint::Files(self.streams.checkpoints.clone())));
        if let Some(topic) = &self.scaling.repartition {
            overlap::refuse(&[(format!("`{}`", table::REPARTITION.name), topic.clone())], &[], &targets)?;
            targets.push((table::REPARTITION.name, topic.clone()));
        }
        overlap::refuse(&inputs, &[], &targets)
    }

    /// Reports on the streams, the checkpoints and the archives, and writes nothing. `keys` is what the job calls them.
    pub fn check(&self, connectors: &Connectors, keys: &str, report: CheckReporter<'_>) -> Result<()> {
        let reach =
            |endpoint| connectors.check_stream(endpoint, &self.stream_options).map(|it| format!("{endpoint}: {it}"));
        for input in &self.inputs {
            report(input.endpoint_property.name, reach(&input.endpoint))?;
        }
        if let Some(topic) = &self.scaling.repartition {
            report(table::REPARTITION.name, reach(topic))?;
        }
        // A group takes over the job of one process.
        let resumes = self.resumes(connectors, self.scaling).or_else(|failure| match self.scaling.group {
            Some(_) => self.resumes(connectors, &Scaling::UNDIVIDED).map_err(|_| failure),
            None => Err(failure),
        });
        let is_fresh = !matches!(resumes, Ok(Some(_)));
        let place = &self.streams.checkpoints;
        let found = resumes.map(|open| match open {
            Some(open) => format!("{place}: the job resumes, with {open} open {keys}"),
            None => format!("{place}: no checkpoint yet, so the job starts afresh"),
        });
        report(table::CHECKPOINTS.name, found)?;
        for input in &self.inputs {
            if let Some(root) = input.archive.as_ref().filter(|_| is_fresh) {
                let files = archived_files(connectors, input, root);
                report(input.archive_property.name, files.map(|files| format!("{root}: {} files", files.len())))?;
            }
        }
        Ok(())
    }

    /// The open keys that a start with `scaling` would resume with, if there is a checkpoint. It fails if that
    /// was written with other settings, or none could be written.
    fn resumes(&self, connectors: &Connectors, scaling: &Scaling) -> Result<Option<u64>> {
        let place = &self.streams.checkpoints;
        let store = connectors.store(place)?;
        store.check_writable()?;
        let mut open = None;
        for newest in CheckpointInspector::new(store).list()?.into_iter().filter(|it| it.newest) {
            if let Some(damage) = newest.damage {
                return Err(Error::failed(damage));
            }
            compare_settings(&place.to_string(), &newest.settings, &scaling.fingerprint(&self.depends_on))?;
            *open.get_or_insert(0) += newest.open_keys;
        }
        Ok(open)
    }
}

fn archived_files(connectors: &Connectors, input: &StreamInput, root: &Location) -> Result<Vec<Object>> {
    let files = archive::find(&*connectors.store(root)?, &[])?;
    if files.is_empty() {
        return Err(Error::failed(format!("`{}`: {root} has no files", input.archive_property.name)));
    }
    Ok(files)
}
