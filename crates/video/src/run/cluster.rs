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

use super::sinks::Sinks;
use super::{bounded, lookups, memory};
use crate::operator::Sessions;
use crate::settings::{Archive, Computation, Source, VideoJob, VideoSettings};
use crate::wire::{Coverage, Wire};

/// What the tasks cannot tell from the settings.
#[derive(Serialize, Deserialize)]
struct Step {
    scope: String,
    coverage: Coverage,
    /// The time in the name of the file of dead letters. Each bucket's files have a later one of their own.
    stamp: i64,
    /// Of the look-up files and the key of `redact`, which each executor finds for itself.
    digests: Vec<u64>,
    key_check: Option<String>,
}

pub(super) fn run(
    connectors: &Connectors,
    settings: &VideoSettings,
    mut remote: Remote,
    archive: &Archive,
    splits: &[Arc<dyn Split>],
    coverage: Coverage,
) -> Result<()> {
    remote.order.withheld.retain(|key| needs(&settings.work, key));
    let context = connectors.context();
    let cluster = ClusterClient::connect(context, &remote, &settings.machine)?;
    let scope = bounded::scope(settings.job, archive);
    let mut step = Step { scope, coverage, stamp: context.now(), digests: Vec::new(), key_check: None };
    let sinks = Sinks::new(connectors, settings, step.scope.clone(), false).stamped(step.stamp);
    let budget = memory::budget(settings, 0)?;
    let check = || bounded::require_heartbeats(context.metrics(), settings, archive);
    let run = Bounded::new(context, &budget, splits).checked_by(&check);
    let (partitions, sinks) = match &settings.work {
        Computation::Sort(sort) => {
            let outputs = vec![connectors.bucket_files(&sort.target, sort.files, sort.level)?];
            (sort.files, systole_runtime::Sinks { outputs, dead_letters: sinks.dead_letters()? })
        }
        Computation::Stats(stats) => {
            lookups::load_and_show(connectors, &stats.lookups, |file| step.digests.push(xxh3_64(file)))?;
            step.key_check = stats.rules.redaction.key_check(&step.stamp.to_string());
            (run.buckets(&cluster), sinks.targets(stats)?.into_sinks())
        }
    };
    run.spread(&cluster, partitions, &step, &sinks, |_| Ok(()))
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
    let Source::Archive(files) = &settings.source else { return Err(Error::failed("a task cannot read a stream")) };
    let connectors = memory::connectors(context, &settings);
    let (Step { scope, coverage, stamp, digests, key_check }, bounded_task) =
        BoundedTask::decode(context, remote_task)?;
    if matches!(&settings.work, Computation::Stats(stats) if stats.rules.redaction.key_check(&stamp.to_string()) != key_check)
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
            let (enrichment, held) =
                lookups::load_and_show(&connectors, &stats.lookups, |file| own.push(xxh3_64(file)))?;
            if let Some((lookup, _)) =
                lookups::each(&stats.lookups).zip(own.iter().zip(&digests)).find(|(_, (a, b))| a != b)
            {
                return Err(Error::failed(format!(
                    "{} is not the file that the job has read at its start",
                    lookup.file
                )));
            }
            let sinks = Sinks::new(&connectors, &settings, scope, false).stamped(stamp + 1 + task.bucket as i64);
            let sessions =
                Sessions::new(stats.rules.clone(), Arc::new(RwLock::new(enrichment)), stats.reports.is_some())
                    .within(coverage);
            let outputs = sinks.targets(stats)?.into_sinks().outputs;
            task.replay(&memory::budget(&settings, held)?, (sessions, stats.rules.lag), outputs)
        }
    }
}
