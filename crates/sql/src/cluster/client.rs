//! The process that starts a run: it makes plans of queries and rounds, and keeps their results.

use std::io::{BufReader, BufWriter, Seek};
use std::path::PathBuf;
use std::sync::Arc;

use ballista_core::config as ballista;
use ballista_core::extension::SessionConfigHelperExt;
use ballista_core::serde::protobuf::KeyValuePair;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::SessionConfig;
use serde_json::value::RawValue;
use systole_config::common::{CLUSTER, Machine};
use systole_config::remote::{Remote, RemoteSettings};
use systole_core::spill::{cannot_spill, spool};
use systole_core::{Context, Result};
use systole_runtime::exchange;
use systole_runtime::exchange::{Cluster, TaskMessage, TaskResults, TaskSet};

use super::link::{Link, Stage, Status};
use super::submission::{no_executors, pairs};
use super::task::{SHARE, Spec};
use super::{node, stores};
use crate::{failure, forbid_dynamic_filters};

/// Shares of more bytes than this go in several plans, if no buckets tie them together.
const WAVE_BYTES: usize = 64 << 20;

/// A message is a large row, so few make a batch.
const ROUND_SETTINGS: [(&str, &str); 2] =
    [("datafusion.execution.batch_size", "4"), (ballista::BALLISTA_SHUFFLE_SORT_BASED_BATCH_SIZE, "4")];

/// One run's way to a cluster.
pub struct ClusterClient {
    pub(super) context: Context,
    pub(super) link: Link,
    order: RemoteSettings,
    slots: usize,
    spill_dir: PathBuf,
}

/// Reports on the cluster, if there is one.
pub fn check(
    context: &Context,
    remote: Option<&Remote>,
    report: &mut dyn FnMut(&'static str, Result<String>) -> Result<()>,
) -> Result<()> {
    let Some(remote) = remote else { return Ok(()) };
    report(CLUSTER.name, reach(context, remote).map(|(link, status)| describe(&link, &status)))
}

fn reach(context: &Context, remote: &Remote) -> Result<(Link, Status)> {
    let link = Link::new(context, &remote.address)?;
    let status = context.wait(link.status(None))?;
    if status.slots == 0 { Err(no_executors(&link)) } else { Ok((link, status)) }
}

fn describe(link: &Link, Status { executors, slots, .. }: &Status) -> String {
    let counted = |count: usize, what| format!("{count} {what}{}", if count == 1 { "" } else { "s" });
    format!("df://{}: {} with {}", link.address, counted(*executors, "executor"), counted(*slots, "slot"))
}

impl ClusterClient {
    /// Connects if the settings name a cluster.
    pub fn if_any(context: &Context, remote: Option<&Remote>, machine: &Machine) -> Result<Option<Self>> {
        remote.map(|remote| Self::connect(context, remote, machine)).transpose()
    }

    /// Fails unless there is a scheduler with executors.
    pub fn connect(context: &Context, remote: &Remote, machine: &Machine) -> Result<Self> {
        let (link, status) = reach(context, remote)?;
        tracing::info!("running on {}", describe(&link, &status));
        let (order, spill_dir) = (remote.order.clone(), machine.spill_dir.clone());
        Ok(Self { context: context.clone(), link, order, slots: status.slots, spill_dir })
    }

    /// Has a session plan its queries for the cluster.
    pub(crate) fn configure(&self, session: &mut SessionConfig) {
        let options = session.options_mut();
        options.execution.target_partitions = self.slots.max(2);
        // These pass rows or values from one partition to another, which only works within a process.
        options.optimizer.enable_round_robin_repartition = false;
        options.optimizer.enable_physical_uncorrelated_scalar_subquery = false;
        forbid_dynamic_filters(options);
    }

    /// Runs a query that `session` has planned, and gives its batches to `take`, in order.
    pub(crate) fn query(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        session: &SessionConfig,
        mut take: impl FnMut(RecordBatch) -> Result<()>,
    ) -> Result<()> {
        let (mut settings, schema) = (session.to_key_value_pairs(), plan.schema());
        settings.push(KeyValuePair { key: stores::REGION.into(), value: self.order.region().map(Into::into) });
        let cannot = |cause: ArrowError| cannot_spill(&self.spill_dir, &cause);
        let begin = || StreamWriter::try_new(BufWriter::new(spool(&self.spill_dir)?), &schema).map_err(cannot);
        let rows = self.execute(plan, settings, |_| {}, begin, |rows, batch| rows.write(&batch).map_err(cannot))?;
        let file = rows.into_inner().map_err(cannot)?.into_inner();
        let mut file = file.map_err(|cause| cannot_spill(&self.spill_dir, cause.error()))?;
        file.rewind().map_err(|cause| cannot_spill(&self.spill_dir, &cause))?;
        StreamReader::try_new(BufReader::new(file), None).map_err(cannot)?.try_for_each(|batch| {
            self.context.check()?;
            take(batch.map_err(cannot)?)
        })
    }

    /// Progress goes back when tasks are lost.
    fn show(&self, stage: &'static str, done: usize, tasks: usize) {
        let (metrics, done) = (self.context.metrics(), done as u64);
        match metrics.progress() {
            shown
                if shown.stage == stage
                    && (shown.unit, shown.total) == ("tasks", tasks as u64)
                    && shown.done.get() <= done =>
            {
                shown.done.add(done - shown.done.get());
            }
            _ => metrics.begin_stage(stage, "tasks", tasks as u64).add(done),
        }
    }
}

impl Cluster for ClusterClient {
    fn slots(&self) -> usize {
        self.slots
    }

    fn run(&self, TaskSet { step, shares, buckets, stages }: TaskSet) -> Result<TaskResults> {
        let (count, step) = (shares.len(), exchange::decode::<Box<RawValue>>(&step)?);
        let spec: Arc<[u8]> =
            exchange::encode(&Spec { order: self.order.clone(), step, shares: count, buckets })?.into();
        let message = |(bytes, from): (Vec<u8>, u32)| TaskMessage { from, to: None, channel: SHARE, bytes };
        let (mut shares, mut all) =
            (shares.into_iter().zip(0..).map(message).peekable(), TaskResults::new(&self.spill_dir)?);
        while let Some(first) = shares.peek().map(|share| share.from as usize) {
            let mut bytes = 0;
            let wave = std::iter::from_fn(|| {
                shares.next_if(|_| buckets > 0 || bytes < WAVE_BYTES).inspect(|share| bytes += share.bytes.len())
            });
            let plan = node::plan(spec.clone(), wave, buckets).map_err(|cause| failure("cannot plan tasks", cause))?;
            let progress = |stage: Stage| match stage.number {
                1 => self.show(stages[0], first + stage.done, count),
                _ => self.show(stages[1], stage.done, stage.tasks),
            };
            let keep = |returned: &mut TaskResults, batch| {
                let messages = node::messages_of(&batch).map_err(|cause| failure("cannot read results", cause))?;
                messages.iter().try_for_each(|message| returned.keep(message))
            };
            let settings = pairs(&ROUND_SETTINGS).collect();
            all.absorb(self.execute(plan, settings, progress, || TaskResults::new(&self.spill_dir), keep)?);
        }
        all.confirm(count + buckets).map(|()| all)
    }
}
