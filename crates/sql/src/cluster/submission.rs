//! Submits a plan, polls its job until it ends, and fetches its results from the executors.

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

use super::MESSAGE_BYTES;
use super::codec::PlanCodec;
use super::connection::{SchedulerConnection, StageProgress};
use super::host::reported_failure;
use crate::failure;

/// How often a job is run whose results are lost with an executor before they are fetched.
const TRIES: usize = 3;

/// It leaves room in the message for the settings.
const PLAN_BYTES: usize = MESSAGE_BYTES as usize - (1 << 20);

/// The interval between two polls of a job grows with its age, within these limits.
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(10);
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(250);

/// How long a scheduler may be out of reach, or not know the job.
const MAX_OUTAGE: Duration = Duration::from_secs(10);

/// How long a plan may take to be submitted, and a batch of results to arrive.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(120);

/// What every plan is run with.
const SETTINGS: [(&str, &str); 4] = [
    (ballista::BALLISTA_SCHEDULER_MAX_PARTITIONS_PER_TASK, "1"),
    (ballista::BALLISTA_SHUFFLE_SORT_BASED_MEMORY_LIMIT_PER_TASK_BYTES, "67108864"),
    (ballista::BALLISTA_CLIENT_IO_RETRY_WAIT_TIME_MS, "500"),
    // So that a fetch from a machine that has vanished fails.
    (ballista::BALLISTA_CLIENT_GRPC_HTTP2_KEEPALIVE_INTERVAL_SECONDS, "20"),
];

impl SchedulerConnection {
    /// Runs a plan, and has `keep` put all its results in what `begin` makes.
    pub(super) fn execute<T>(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        mut settings: Vec<KeyValuePair>,
        progress: impl Fn(StageProgress),
        begin: impl Fn() -> Result<T>,
        keep: impl Fn(&mut T, RecordBatch) -> Result<()>,
    ) -> Result<T> {
        let plan = physical_plan_to_bytes_with_extension_codec(plan, &PlanCodec::new(|_, _| None));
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
            let mut results = begin()?;
            let job = self.context.wait(self.submit(plan.to_vec(), settings.clone()))?;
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
        let session_id = format!("{:032x}", fastrand::u128(..));
        let query = Some(Query::PhysicalPlan(plan));
        let query = ExecuteQueryParams { operation_id: session_id.clone(), session_id, settings, query };
        let mut request = tonic::Request::new(query);
        ballista_core::version::insert_version_header(request.metadata_mut());
        let answer = self.call_within(TRANSFER_TIMEOUT, self.grpc().execute_query(request)).await?;
        match answer.into_inner().result {
            Some(execute_query_result::Result::Success(accepted)) => Ok(accepted.job_id),
            other => Err(Error::failed(format!("the scheduler at {} refuses the plan: {other:?}", self.address))),
        }
    }

    /// Waits for a job to succeed, and gives the places of its results.
    async fn watch(&self, job: &str, progress: &impl Fn(StageProgress)) -> Result<Vec<PartitionLocation>> {
        let started = Instant::now();
        let mut last_answered = started;
        let mut last_had_slots = started;
        let mut executors = 0;
        loop {
            tokio::time::sleep((started.elapsed() / 100).clamp(MIN_POLL_INTERVAL, MAX_POLL_INTERVAL)).await;
            let poll = async {
                let status = self.status(Some(job)).await?;
                if status.stages.is_some() {
                    return Ok((status, None));
                }
                let answer = self.call(self.grpc().get_job_status(GetJobStatusParams { job_id: job.into() })).await?;
                let forgotten = || Error::failed(format!("the scheduler at {} has lost the run", self.address));
                Ok((status, Some(answer.into_inner().status.and_then(|it| it.status).ok_or_else(forgotten)?)))
            };
            let status = match poll.await {
                Ok((_, Some(job_status::Status::Successful(job)))) => return Ok(job.partition_location),
                Ok((_, Some(job_status::Status::Failed(job)))) => {
                    let other = || format!("the cluster has failed: {}", job.error.trim());
                    return Err(Error::failed(reported_failure(&job.error).unwrap_or_else(other)));
                }
                Ok((status, _)) => status,
                Err(error) if last_answered.elapsed() >= MAX_OUTAGE => return Err(error),
                Err(_) => continue,
            };
            last_answered = Instant::now();
            let has_lost_executor = status.executors < executors;
            executors = status.executors;
            if has_lost_executor {
                tracing::warn!("an executor is gone, and its tasks are run again; {executors} left");
            }
            if status.slots > 0 {
                last_had_slots = last_answered;
            } else if last_had_slots.elapsed().as_secs() >= status.executor_timeout_seconds {
                return Err(no_executors(self));
            }
            if let Some(stage) = status.stages.into_iter().flatten().min_by_key(|stage| stage.number) {
                progress(stage);
            }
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
            let layout = location.layout();
            let partition = location.partition_id?;
            Some((partition.partition_id, (partition, location.executor_meta?, location.file_id, layout)))
        });
        for (partition, executor, file, layout) in by_partition.collect::<BTreeMap<_, _>>().into_values() {
            let host = &executor.host;
            let port = executor.port as u16;
            let max_bytes = MESSAGE_BYTES as usize;
            let lost = |cause: String| {
                tracing::debug!("{cause}");
                Error::failed(format!("cannot fetch results from the executor at {host}:{port}"))
            };
            let opened = self.transfer(async {
                let mut client =
                    BallistaClient::try_new(host, port, max_bytes, false, None, 1, 0, 64 << 20, 16 << 20).await?;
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
            Ok(match tokio::time::timeout(TRANSFER_TIMEOUT, io).await {
                Ok(outcome) => outcome.map_err(|cause| cause.to_string()),
                Err(elapsed) => Err(elapsed.to_string()),
            })
        })
    }

    /// Has the executors stop a job and remove its data. It works after cancellation too.
    fn release(&self, job_id: String, has_ended: bool) {
        let mut grpc = self.grpc();
        let call = async {
            if has_ended {
                grpc.clean_job_data(CleanJobDataParams { job_id, remove_stage_ids: Vec::new() }).await.map(drop)
            } else {
                grpc.cancel_job(CancelJobParams { job_id }).await.map(drop)
            }
        };
        // The scheduler clears up by itself in the end.
        let _ = self.context.runtime().block_on(self.call_within(Duration::from_secs(2), call));
    }
}

pub(super) fn no_executors(SchedulerConnection { address, .. }: &SchedulerConnection) -> Error {
    Error::failed(format!(
        "the scheduler at {address} has no executors; start some with `systole cluster executor --scheduler {address}`"
    ))
}

pub(super) fn pairs(settings: &[(&str, &str)]) -> impl Iterator<Item = KeyValuePair> {
    settings.iter().map(|(key, value)| KeyValuePair { key: (*key).into(), value: Some((*value).into()) })
}
