//! One plan's way: it is submitted and watched, and its results are fetched from the executors.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ballista_core::client::BallistaClient;
use ballista_core::config as ballista;
use ballista_core::serde::protobuf::execute_query_params::Query;
use ballista_core::serde::protobuf::{
    CancelJobParams, CleanJobDataParams, ExecuteQueryParams, GetJobStatusParams, KeyValuePair, PartitionLocation,
    execute_query_result, job_status,
};
use datafusion::arrow::array::RecordBatch;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::bytes::physical_plan_to_bytes_with_extension_codec;
use futures_util::StreamExt;
use systole_core::{Error, Result};

use super::codec::Codec;
use super::link::{Link, Stage};
use super::task::unwrapped;
use super::{ClusterClient, MESSAGE_BYTES};
use crate::failure;

/// How often a job is run whose results are lost with an executor before they are fetched.
const TRIES: usize = 3;

/// It leaves room in the message for the settings.
const PLAN_BYTES: usize = MESSAGE_BYTES as usize - (1 << 20);

/// The rest between two looks at a job grows with its age, within these limits.
const SHORTEST_REST: Duration = Duration::from_millis(10);
const LONGEST_REST: Duration = Duration::from_millis(250);

/// How long a scheduler may be out of reach, or not know the job.
const OUTAGE: Duration = Duration::from_secs(10);

/// How long a plan may take to be submitted, and a batch of results to arrive.
const TRANSFER: Duration = Duration::from_secs(120);

/// What every plan is run with.
const SETTINGS: [(&str, &str); 4] = [
    (ballista::BALLISTA_SCHEDULER_MAX_PARTITIONS_PER_TASK, "1"),
    (ballista::BALLISTA_SHUFFLE_SORT_BASED_MEMORY_LIMIT_PER_TASK_BYTES, "67108864"),
    (ballista::BALLISTA_CLIENT_IO_RETRY_WAIT_TIME_MS, "500"),
    // So that a fetch from a machine that has vanished fails.
    (ballista::BALLISTA_CLIENT_GRPC_HTTP2_KEEPALIVE_INTERVAL_SECONDS, "20"),
];

impl ClusterClient {
    /// Runs a plan, and has `keep` put all its results in what `begin` makes.
    pub(super) fn execute<T>(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        mut settings: Vec<KeyValuePair>,
        progress: impl Fn(Stage),
        begin: impl Fn() -> Result<T>,
        keep: impl Fn(&mut T, RecordBatch) -> Result<()>,
    ) -> Result<T> {
        let plan = physical_plan_to_bytes_with_extension_codec(plan, &Codec::new(|_, _| None));
        let plan = plan.map_err(|cause| failure("cannot send a plan to the cluster", cause))?;
        if plan.len() > PLAN_BYTES {
            return Err(Error::failed(format!(
                "the plan, which lists the input's files, has over {} MiB; run a part at a time, such as a range of dates",
                PLAN_BYTES >> 20
            )));
        }
        settings.extend(pairs(&SETTINGS));
        let mut tries = 1;
        loop {
            let (mut results, job) = (begin()?, self.context.wait(self.submit(plan.to_vec(), settings.clone()))?);
            let locations = self.context.wait(self.watch(&job, &progress));
            let has_ended = locations.is_ok();
            let fetched = locations.and_then(|all| self.fetch(all, |batch| keep(&mut results, batch)));
            self.release(job, has_ended);
            match fetched? {
                Ok(()) => return Ok(results),
                Err(lost) if tries == TRIES => return Err(lost),
                Err(lost) => tracing::warn!("{lost}; its tasks are run again"),
            }
            tries += 1;
        }
    }

    async fn submit(&self, plan: Vec<u8>, settings: Vec<KeyValuePair>) -> Result<String> {
        let (session_id, query) = (format!("{:032x}", fastrand::u128(..)), Some(Query::PhysicalPlan(plan)));
        let query = ExecuteQueryParams { operation_id: session_id.clone(), session_id, settings, query };
        let mut request = tonic::Request::new(query);
        ballista_core::version::insert_version_header(request.metadata_mut());
        match self.link.ask_within(TRANSFER, self.link.calls().execute_query(request)).await?.into_inner().result {
            Some(execute_query_result::Result::Success(accepted)) => Ok(accepted.job_id),
            other => Err(Error::failed(format!("the scheduler at {} refuses the plan: {other:?}", self.link.address))),
        }
    }

    /// Waits for a job to succeed, and gives the places of its results.
    async fn watch(&self, job: &str, progress: &impl Fn(Stage)) -> Result<Vec<PartitionLocation>> {
        let (link, started) = (&self.link, Instant::now());
        let (mut known, mut staffed, mut executors) = (started, started, 0);
        loop {
            tokio::time::sleep((started.elapsed() / 100).clamp(SHORTEST_REST, LONGEST_REST)).await;
            let look = async {
                let status = link.status(Some(job)).await?;
                if status.stages.is_some() {
                    return Ok((status, None));
                }
                let answer = link.ask(link.calls().get_job_status(GetJobStatusParams { job_id: job.into() })).await?;
                let forgotten = || Error::failed(format!("the scheduler at {} has lost the run", link.address));
                Ok((status, Some(answer.into_inner().status.and_then(|it| it.status).ok_or_else(forgotten)?)))
            };
            let status = match look.await {
                Ok((_, Some(job_status::Status::Successful(job)))) => return Ok(job.partition_location),
                Ok((_, Some(job_status::Status::Failed(job)))) => {
                    let other = || format!("the cluster has failed: {}", job.error.trim());
                    return Err(Error::failed(unwrapped(&job.error).unwrap_or_else(other)));
                }
                Ok((status, _)) => status,
                Err(error) if known.elapsed() >= OUTAGE => return Err(error),
                Err(_) => continue,
            };
            known = Instant::now();
            if std::mem::replace(&mut executors, status.executors) > status.executors {
                tracing::warn!("an executor is gone, and its tasks are run again; {executors} left");
            }
            if status.slots > 0 {
                staffed = known;
            } else if staffed.elapsed().as_secs() >= status.executor_timeout_seconds {
                return Err(no_executors(link));
            }
            status.stages.into_iter().flatten().min_by_key(|stage| stage.number).into_iter().for_each(progress);
        }
    }

    /// Gives all batches to `take`. The inner error is that of an executor that does not hand them over.
    fn fetch(
        &self,
        locations: Vec<PartitionLocation>,
        mut take: impl FnMut(RecordBatch) -> Result<()>,
    ) -> Result<Result<()>> {
        // Ballista lists every try that has succeeded, even if its executor has gone since. The last one counts.
        let by_partition = locations.into_iter().filter_map(|location| {
            let (layout, partition) = (location.layout(), location.partition_id?);
            Some((partition.partition_id, (partition, location.executor_meta?, location.file_id, layout)))
        });
        for (partition, executor, file, layout) in by_partition.collect::<BTreeMap<_, _>>().into_values() {
            let (host, port, most) = (&executor.host, executor.port as u16, MESSAGE_BYTES as usize);
            let lost = |cause: String| {
                tracing::debug!("{cause}");
                Error::failed(format!("cannot fetch results from the executor at {host}:{port}"))
            };
            let opened = self.transfer(async {
                let mut client =
                    BallistaClient::try_new(host, port, most, false, None, 1, 0, 64 << 20, 16 << 20).await?;
                client.fetch_partition(&executor.id, &partition.into(), file, layout, false).await
            });
            let mut batches = match opened? {
                Ok(batches) => batches,
                Err(cause) => return Ok(Err(lost(cause))),
            };
            loop {
                match self.transfer(async { batches.next().await.transpose() })? {
                    Ok(Some(batch)) => take(batch)?,
                    Ok(None) => break,
                    Err(cause) => return Ok(Err(lost(cause))),
                }
            }
        }
        Ok(Ok(()))
    }

    /// The outer error is cancellation.
    fn transfer<T, E: ToString>(&self, io: impl Future<Output = Result<T, E>>) -> Result<Result<T, String>> {
        self.context.wait(async {
            Ok(match tokio::time::timeout(TRANSFER, io).await {
                Ok(outcome) => outcome.map_err(|cause| cause.to_string()),
                Err(elapsed) => Err(elapsed.to_string()),
            })
        })
    }

    /// Has the executors stop a job and remove its data. It works after cancellation too.
    fn release(&self, job_id: String, has_ended: bool) {
        let mut calls = self.link.calls();
        let call = async {
            match has_ended {
                true => {
                    calls.clean_job_data(CleanJobDataParams { job_id, remove_stage_ids: Vec::new() }).await.map(drop)
                }
                false => calls.cancel_job(CancelJobParams { job_id }).await.map(drop),
            }
        };
        // The scheduler clears up by itself in the end.
        let _ = self.context.runtime().block_on(self.link.ask_within(Duration::from_secs(2), call));
    }
}

pub(super) fn no_executors(Link { address, .. }: &Link) -> Error {
    Error::failed(format!(
        "the scheduler at {address} has no executors; start some with `systole cluster executor --scheduler {address}`"
    ))
}

pub(super) fn pairs(settings: &[(&str, &str)]) -> impl Iterator<Item = KeyValuePair> {
    settings.iter().map(|(key, value)| KeyValuePair { key: (*key).into(), value: Some((*value).into()) })
}
