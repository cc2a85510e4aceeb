//! A run over files on a cluster: the process that starts it, and its tasks.

use std::sync::Arc;

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use systole_config::Properties;
use systole_config::endpoint::Endpoint;
use systole_config::remote::Remote;
use systole_connectors::{Connectors, archive};
use systole_core::{Context, Error, Result, Split};
use systole_runtime::exchange::RemoteTask;
use systole_runtime::{Bounded, BoundedTask, SortOrder};
use systole_sql::cluster::ClusterClient;
use xxhash_rust::xxh3::xxh3_64;

use super::sinks::SinkFactory;
use super::{lookups, memory};
use crate::operator::SessionOperator;
use crate::settings::{Computation, VideoJob, VideoSettings, VideoSource};
use crate::wire::{RunCoverage, Wire};

/// What the tasks cannot tell from the settings.
#[derive(Serialize, Deserialize)]
struct VideoTaskSpec {
    scope: String,
    coverage: RunCoverage,
    /// The time in the name of the file of dead letters. Each bucket's files have a later one of their own.
    stamp: i64,
    /// Hashes of the look-up files and of the key of `redact`. Each executor loads those itself, and compares.
    digests: Vec<u64>,
    key_check: Option<String>,
}

/// `check` says whether the run has read anything usable, and so may publish its output.
pub(super) fn run(
    connectors: &Connectors,
    settings: &VideoSettings,
    mut remote: Remote,
    scope: String,
    splits: &[Arc<dyn Split>],
    coverage: RunCoverage,
    check: &(dyn Fn() -> Result<()> + Sync),
) -> Result<()> {
    remote.order.withheld.retain(|key| needs(&settings.work, key));
    let context = connectors.context();
    let cluster = ClusterClient::connect(context, &remote, &settings.machine)?;
    let mut spec = VideoTaskSpec { scope, coverage, stamp: context.now(), digests: Vec::new(), key_check: None };
    let sinks = SinkFactory::new(connectors, settings, spec.scope.clone(), false).stamped(spec.stamp);
    let budget = memory::budget(settings, 0)?;
    let run = Bounded::new(context, &budget, splits).checked_by(check);
    let (partitions, sinks) = match &settings.work {
        Computation::Sort(sort) => {
            let outputs = vec![connectors.bucket_files(&sort.target, sort.files, sort.level)?];
            (sort.files, systole_runtime::Sinks { outputs, dead_letters: sinks.dead_letters()? })
        }
        Computation::Stats(stats) => {
            lookups::load_and_inspect(connectors, &stats.lookups, |file| spec.digests.push(xxh3_64(file)))?;
            spec.key_check = stats.rules.redaction.key_check(&spec.stamp.to_string());
            (run.buckets(&cluster), sinks.targets(stats)?.into_sinks())
        }
    };
    run.spread(&cluster, partitions, &spec, &sinks, |_| Ok(()))
}

/// Whether the tasks use this secret. A group may well have those of sinks that this run does not write to.
fn needs(work: &Computation, key: &str) -> bool {
    let Computation::Stats(stats) = work else { return false };
    let mut sinks = [&stats.intervals].into_iter().chain(&stats.reports);
    match key.split('.').next() {
        Some("es") => sinks.any(|sink| matches!(sink, Endpoint::OpenSearch { .. })),
        Some("kafka") => sinks.any(|sink| matches!(sink, Endpoint::Kafka { .. })),
        _ => true,
    }
}

/// Does one task, on an executor.
pub fn work<'a>(
    context: &'a Context,
    job: VideoJob,
    properties: &Properties<'_>,
    remote_task: RemoteTask<'a>,
) -> Result<()> {
    let settings = VideoSettings::read(job, properties, 1)?;
    let VideoSource::Archive(files) = &settings.source else {
        return Err(Error::failed("a task cannot read a stream"));
    };
    let connectors = memory::connectors(context, &settings);
    let (VideoTaskSpec { scope, coverage, stamp, digests, key_check }, bounded_task) =
        BoundedTask::decode(context, remote_task)?;
    if let Computation::Stats(stats) = &settings.work
        && stats.rules.redaction.key_check(&stamp.to_string()) != key_check
    {
        return Err(Error::failed("its REDACT_KEY is not the job's `redact.key`"));
    }
    match (bounded_task, &settings.work) {
        (BoundedTask::Read(task), work) => {
            let format = Wire::new(coverage);
            let (format, layout) = match work {
                Computation::Sort(_) => (format, SortOrder::ByTime { buckets: task.partitions }),
                Computation::Stats(stats) => {
                    (format.with_labels(&stats.rules.custom_labels), SortOrder::ByKey { partitions: task.partitions })
                }
            };
            let store = connectors.source_store(&files.root)?;
            task.run(
                &memory::budget(&settings, 0)?,
                (&format, layout),
                |it| archive::decode_split(&store, it),
                |_| true,
            )
        }
        (BoundedTask::Merge(task), Computation::Sort(sort)) => {
            let target = connectors.bucket_files(&sort.target, sort.files, sort.level)?;
            task.sort(&Wire::new(coverage), &memory::budget(&settings, 0)?, &*target)
        }
        (BoundedTask::Merge(task), Computation::Stats(stats)) => {
            let mut own = Vec::new();
            let (enrichment, database_bytes) =
                lookups::load_and_inspect(&connectors, &stats.lookups, |file| own.push(xxh3_64(file)))?;
            for (lookup, (own, expected)) in lookups::each(&stats.lookups).zip(own.iter().zip(&digests)) {
                if own != expected {
                    let file = lookup.file;
                    return Err(Error::failed(format!("{file} is not the file that the job has read at its start")));
                }
            }
            let sinks = SinkFactory::new(&connectors, &settings, scope, false).stamped(stamp + 1 + task.bucket as i64);
            let sessions =
                SessionOperator::new(stats.rules.clone(), Arc::new(RwLock::new(enrichment)), stats.reports.is_some())
                    .within(coverage);
            let outputs = sinks.targets(stats)?.into_sinks().outputs;
            task.replay(&memory::budget(&settings, database_bytes)?, (sessions, stats.rules.lag), outputs)
        }
    }
}
