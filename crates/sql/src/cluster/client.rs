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

use super::connection::{ClusterStatus, SchedulerConnection, StageProgress};
use super::messages::messages_of;
use super::submission::{no_executors, pairs};
use super::task::{RoundSpec, SHARE};
use super::{node, stores};
use crate::failure;
use crate::spilling::forbid_dynamic_filters;

/// A round without a shuffle is split into several plans if its tasks' inputs have more bytes than this.
const WAVE_BYTES: usize = 64 << 20;

/// A message is a large row, so few make a batch.
const ROUND_SETTINGS: [(&str, &str); 2] =
    [("datafusion.execution.batch_size", "4"), (ballista::BALLISTA_SHUFFLE_SORT_BASED_BATCH_SIZE, "4")];

/// One run's connection to a cluster.
pub struct ClusterClient {
    connection: SchedulerConnection,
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
    report(CLUSTER.name, reach(context, remote).map(|(connection, status)| describe(&connection, &status)))
}

fn reach(context: &Context, remote: &Remote) -> Result<(SchedulerConnection, ClusterStatus)> {
    let connection = SchedulerConnection::new(context, &remote.address)?;
    let status = context.wait(connection.status(None))?;
    if status.slots == 0 { Err(no_executors(&connection)) } else { Ok((connection, status)) }
}

fn describe(connection: &SchedulerConnection, ClusterStatus { executors, slots, .. }: &ClusterStatus) -> String {
    let counted = |count: usize, what| format!("{count} {what}{}", if count == 1 { "" } else { "s" });
    format!("df://{}: {} with {}", connection.address, counted(*executors, "executor"), counted(*slots, "slot"))
}

impl ClusterClient {
    /// Connects if the settings name a cluster.
    pub fn if_any(context: &Context, remote: Option<&Remote>, machine: &Machine) -> Result<Option<Self>> {
        remote.map(|remote| Self::connect(context, remote, machine)).transpose()
    }

    /// Fails unless there is a scheduler with executors.
    pub fn connect(context: &Context, remote: &Remote, machine: &Machine) -> Result<Self> {
        let (connection, status) = reach(context, remote)?;
        tracing::info!("running on {}", describe(&connection, &status));
        Ok(Self { connection, order: remote.order.clone(), slots: status.slots, spill_dir: machine.spill_dir.clone() })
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
        let mut settings = session.to_key_value_pairs();
        let schema = plan.schema();
        settings.push(KeyValuePair { key: stores::REGION.into(), value: self.order.region().map(Into::into) });
        let cannot = |cause: ArrowError| cannot_spill(&self.spill_dir, &cause);
        let begin = || StreamWriter::try_new(BufWriter::new(spool(&self.spill_dir)?), &schema).map_err(cannot);
        let keep = |rows: &mut StreamWriter<_>, batch| rows.write(&batch).map_err(cannot);
        let rows = self.connection.execute(plan, settings, |_| {}, begin, keep)?;
        let file = rows.into_inner().map_err(cannot)?.into_inner();
        let mut file = file.map_err(|cause| cannot_spill(&self.spill_dir, cause.error()))?;
        file.rewind().map_err(|cause| cannot_spill(&self.spill_dir, &cause))?;
        for batch in StreamReader::try_new(BufReader::new(file), None).map_err(cannot)? {
            self.connection.context.check()?;
            take(batch.map_err(cannot)?)?;
        }
        Ok(())
    }

    /// Reports a stage's progress. It begins anew if it has gone back, as it does when tasks are lost.
    fn show(&self, stage: &'static str, done: usize, tasks: usize) {
        let metrics = self.connection.context.metrics();
        let done = done as u64;
        let shown = metrics.progress();
        let is_same_stage = shown.stage == stage && shown.unit == "tasks" && shown.total == tasks as u64;
        if is_same_stage && shown.done.get() <= done {
            shown.done.add(done - shown.done.get());
        } else {
            metrics.begin_stage(stage, "tasks", tasks as u64).add(done);
        }
    }
}

impl Cluster for ClusterClient {
    fn slots(&self) -> usize {
        self.slots
    }

    fn run(&self, TaskSet { step, shares, buckets, stages }: TaskSet) -> Result<TaskResults> {
        let count = shares.len();
        let step = exchange::decode::<Box<RawValue>>(&step)?;
        let spec: Arc<[u8]> =
            exchange::encode(&RoundSpec { order: self.order.clone(), step, shares: count, buckets })?.into();
        let message = |(bytes, from): (Vec<u8>, u32)| TaskMessage { from, to: None, channel: SHARE, bytes };
        let mut shares = shares.into_iter().zip(0..).map(message).peekable();
        let mut all = TaskResults::new(&self.spill_dir)?;
        while let Some(first) = shares.peek().map(|share| share.from as usize) {
            let mut bytes = 0;
            let wave = std::iter::from_fn(|| {
                shares.next_if(|_| buckets > 0 || bytes < WAVE_BYTES).inspect(|share| bytes += share.bytes.len())
            });
            let plan = node::plan(spec.clone(), wave, buckets).map_err(|cause| failure("cannot plan tasks", cause))?;
            let progress = |stage: StageProgress| match stage.number {
                1 => self.show(stages[0], first + stage.done, count),
                _ => self.show(stages[1], stage.done, stage.tasks),
            };
            let keep = |returned: &mut TaskResults, batch| {
                let messages = messages_of(&batch).map_err(|cause| failure("cannot read results", cause))?;
                messages.iter().try_for_each(|message| returned.keep(message))
            };
            let settings = pairs(&ROUND_SETTINGS).collect();
            let begin = || TaskResults::new(&self.spill_dir);
            all.absorb(self.connection.execute(plan, settings, progress, begin, keep)?);
        }
        all.confirm(count + buckets).map(|()| all)
    }
}
