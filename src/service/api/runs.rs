//! The routes of jobs and runs.

use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use futures_util::StreamExt;
use serde_json::{Map, Value};

use super::types::{Dates, JobList, Problem, Run, RunList};
use super::{ApiError, Json, Segments, blocking};
use crate::service::Service;

/// Far more than any dates need.
const MAX_BODY: usize = 4096;

const BODY_TIMEOUT: Duration = Duration::from_secs(10);

/// The jobs and their state.
#[utoipa::path(
    get, path = "/api/v1/jobs", tag = "jobs",
    responses((status = 200, description = "The jobs", body = JobList)),
)]
pub(super) async fn list_jobs(State(service): State<Service>) -> Result<Json<JobList>, ApiError> {
    blocking(move || Ok(service.jobs())).await.map(Json)
}

/// The history of one job.
#[utoipa::path(
    get, path = "/api/v1/jobs/{group}/runs", tag = "runs",
    params(("group" = String, Path, description = "The job's group")),
    responses(
        (status = 200, description = "Its runs", body = RunList),
        (status = 404, description = "No job has this name", body = Problem),
    ),
)]
pub(super) async fn list_runs(
    State(service): State<Service>,
    Segments(group): Segments<String>,
) -> Result<Json<RunList>, ApiError> {
    blocking(move || service.runs(&group)).await.map(|runs| Json(RunList { runs }))
}

/// Queues a run of a replay job, or starts a stream that is not running.
#[utoipa::path(
    post, path = "/api/v1/jobs/{group}/runs", tag = "runs",
    params(("group" = String, Path, description = "The job's group")),
    request_body(
        content = Option<std::collections::BTreeMap<String, String>>,
        description = "Any of the job's `dates`, each as 2020-02-24 or 20200224",
        example = json!({"startDate": "2020-02-24", "endDate": "2020-02-25"}),
    ),
    responses(
        (status = 202, description = "The new run", body = Run),
        (status = 400, description = "The body is not an object of this job's dates", body = Problem),
        (status = 404, description = "No job has this name", body = Problem),
        (status = 409, description = "The stream has a run already", body = Problem),
        (status = 413, description = "The body is over 4096 bytes", body = Problem),
        (status = 429, description = "100 runs of this job are waiting", body = Problem),
        (status = 503, description = "The service is stopping", body = Problem),
    ),
)]
pub(super) async fn start_run(
    State(service): State<Service>,
    Segments(group): Segments<String>,
    body: Body,
) -> Result<impl IntoResponse, ApiError> {
    let late = |_| ApiError::new(StatusCode::REQUEST_TIMEOUT, "the body did not arrive");
    let dates = dates(&tokio::time::timeout(BODY_TIMEOUT, read(body)).await.map_err(late)??)?;
    let run = blocking(move || service.request(&group, &dates)).await?;
    Ok((StatusCode::ACCEPTED, [(header::LOCATION, format!("/api/v1/runs/{}", run.id))], Json(run)))
}

/// One run: its state, progress, counts and error.
#[utoipa::path(
    get, path = "/api/v1/runs/{id}", tag = "runs",
    params(("id" = String, Path, description = "The run's id")),
    responses(
        (status = 200, description = "The run", body = Run),
        (status = 404, description = "No run has this id", body = Problem),
    ),
)]
pub(super) async fn get_run(
    State(service): State<Service>,
    Segments(id): Segments<String>,
) -> Result<Json<Run>, ApiError> {
    blocking(move || service.run(&id)).await.map(Json)
}

/// Stops a run cleanly.
///
/// A replay removes its unfinished output. A stream takes a last checkpoint; a second request gives that up.
#[utoipa::path(
    delete, path = "/api/v1/runs/{id}", tag = "runs",
    params(("id" = String, Path, description = "The run's id")),
    responses(
        (status = 202, description = "The run, which is stopped or `stopping`", body = Run),
        (status = 404, description = "No run has this id", body = Problem),
        (status = 409, description = "The run has ended already", body = Problem),
    ),
)]
pub(super) async fn stop_run(
    State(service): State<Service>,
    Segments(id): Segments<String>,
) -> Result<impl IntoResponse, ApiError> {
    blocking(move || service.stop(&id)).await.map(|run| (StatusCode::ACCEPTED, Json(run)))
}

/// A body that is too large is still read, and dropped: a client that is cut off while it sends sees no reason.
async fn read(body: Body) -> Result<Vec<u8>, ApiError> {
    let mut chunks = body.into_data_stream();
    let mut bytes = Vec::new();
    while let Some(chunk) = chunks.next().await {
        let chunk = chunk.map_err(|cause| ApiError::bad_request(format_args!("cannot read the body: {cause}")))?;
        bytes.extend(chunk.iter().take(MAX_BODY + 1 - bytes.len()));
    }
    let too_large = || ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, format_args!("the body is over {MAX_BODY} bytes"));
    if bytes.len() > MAX_BODY { Err(too_large()) } else { Ok(bytes) }
}

fn dates(body: &[u8]) -> Result<Dates, ApiError> {
    let text = systole_codec::text::decode(body).map_err(|_| ApiError::bad_request("the body is not text"))?;
    if text.trim().is_empty() {
        return Ok(Dates::new());
    }
    let fields: Map<String, Value> = serde_json::from_str(&text).map_err(|cause| {
        ApiError::bad_request(format_args!(r#"expected a JSON object such as {{"startDate": "2020-02-24"}}: {cause}"#))
    })?;
    // 20200224 may come as a number. Whatever else is not a string is no date either, and is refused as such.
    let text = |value: Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    Ok(fields.into_iter().map(|(key, value)| (key, text(value))).collect())
}
