//! A connection to a scheduler: Ballista's calls, and the status that Ballista has no call for.

use std::error::Error as StdError;
use std::time::Duration;

use ballista_core::serde::protobuf::scheduler_grpc_client::SchedulerGrpcClient;
use http_body_util::BodyExt;
use serde::{Deserialize, Serialize};
use systole_config::remote::RELEASE;
use systole_core::{Context, Error, Result, ResultExt};
use tonic::client::GrpcService;
use tonic::transport::{Channel, Endpoint};

use super::MESSAGE_BYTES;

/// How long a small call may take.
const CALL_TIMEOUT: Duration = Duration::from_secs(10);

/// The answer to `GET /status`, and to `GET /status/JOB`.
#[derive(Serialize, Deserialize)]
pub(super) struct ClusterStatus {
    pub(super) release: String,
    pub(super) executors: usize,
    pub(super) slots: usize,
    pub(super) executor_timeout_seconds: u64,
    /// The stages that are under way, if the job is.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) stages: Option<Vec<StageProgress>>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct StageProgress {
    /// From 1.
    pub(super) number: usize,
    pub(super) done: usize,
    pub(super) tasks: usize,
}

/// It connects at the first call, and again after a failure.
#[derive(Clone)]
pub(super) struct SchedulerConnection {
    pub(super) context: Context,
    pub(super) address: String,
    channel: Channel,
}

impl SchedulerConnection {
    pub(super) fn new(context: &Context, address: &str) -> Result<Self> {
        let endpoint = Endpoint::from_shared(format!("http://{address}"));
        let endpoint = endpoint.map_err(|_| Error::settings(format!("{address} is no address of a scheduler")))?;
        let _entered = context.runtime().enter();
        let channel = endpoint.connect_timeout(CALL_TIMEOUT).connect_lazy();
        Ok(Self { context: context.clone(), address: address.into(), channel })
    }

    pub(super) fn grpc(&self) -> SchedulerGrpcClient<Channel> {
        let max_bytes = MESSAGE_BYTES as usize;
        SchedulerGrpcClient::new(self.channel.clone())
            .max_encoding_message_size(max_bytes)
            .max_decoding_message_size(max_bytes)
    }

    /// Waits for a small call.
    pub(super) async fn call<T, E: StdError + 'static>(&self, call: impl Future<Output = Result<T, E>>) -> Result<T> {
        self.call_within(CALL_TIMEOUT, call).await
    }

    pub(super) async fn call_within<T, E>(&self, time: Duration, call: impl Future<Output = Result<T, E>>) -> Result<T>
    where
        E: StdError + 'static,
    {
        let cause = match tokio::time::timeout(time, call).await {
            Ok(Ok(answer)) => return Ok(answer),
            Ok(Err(error)) => root_cause(&error),
            Err(_) => format!("no answer within {} s", time.as_secs()),
        };
        Err(Error::failed(format!("cannot reach the scheduler at {}: {cause}", self.address)))
    }

    /// Fails unless a scheduler of this release answers.
    pub(super) async fn status(&self, job: Option<&str>) -> Result<ClusterStatus> {
        let mut channel = self.channel.clone();
        let address = &self.address;
        let path = job.map_or("/status".into(), |job| format!("/status/{job}"));
        let request = http::Request::get(path).body(tonic::body::Body::empty()).context("cannot ask for a job")?;
        let sent = async move {
            std::future::poll_fn(|waker| GrpcService::poll_ready(&mut channel, waker)).await?;
            GrpcService::call(&mut channel, request).await
        };
        let body = self.call(sent).await?.into_body();
        let text = self.call(body.collect()).await?.to_bytes();
        match serde_json::from_slice::<ClusterStatus>(&text) {
            Ok(status) if status.release == RELEASE => Ok(status),
            Ok(ClusterStatus { release, .. }) => {
                Err(Error::failed(format!("the scheduler at {address} is of release {release}, and this is {RELEASE}")))
            }
            Err(_) => Err(Error::failed(format!("what answers at {address} is no `systole cluster scheduler`"))),
        }
    }
}

/// The innermost cause. The errors that wrap it say only "transport error".
fn root_cause(error: &(dyn StdError + 'static)) -> String {
    let root = std::iter::successors(Some(error), |&cause| cause.source()).last().unwrap_or(error);
    root.downcast_ref::<tonic::Status>().map_or_else(|| root.to_string(), |status| status.message().into())
}
