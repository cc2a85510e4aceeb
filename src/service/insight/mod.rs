//! Routes that look into a running job.

mod dead_letters;
mod handles;

use std::sync::Arc;

use axum::extract::{RawQuery, State};
use axum::http::StatusCode;
use dead_letters::DeadLetters;
pub(crate) use handles::InsightHandles;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use systole_core::{Context, SystemClock};
use systole_video::quality::{Filter, Monitor, Quality, SessionId, SessionTimeline};
use tokio::runtime::Handle;
use utoipa::{IntoParams, ToSchema};

use super::Service;
use super::api::types::{JobKind, Problem};
use super::api::{ApiError, Json, Segments, blocking};

/// Viewing quality over the last 120 intervals, by CDN and by platform.
#[utoipa::path(
    get, path = "/api/v1/jobs/{group}/quality", tag = "insight",
    params(("group" = String, Path, description = "The job's group"), Filter),
    responses(
        (status = 200, description = "The sums", body = Quality),
        (status = 400, description = "The query has an unknown key", body = Problem),
        (status = 404, description = "No `stats` on a stream has this name", body = Problem),
    ),
)]
pub(super) async fn quality(
    State(service): State<Service>,
    Segments(group): Segments<String>,
    query: RawQuery,
) -> Result<Json<Quality>, ApiError> {
    let monitor = monitor(&service, &group)?;
    let filter = parse(query)?;
    blocking(move || Ok(monitor.quality(&filter, service.now()))).await.map(Json)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct SessionQuery {
    /// A `sid`, or `<sid>@<vid>`.
    id: String,
}

/// The sessions that have an id.
#[derive(Serialize, ToSchema)]
pub(super) struct SessionList {
    /// Up to eight, the newest first.
    sessions: Vec<SessionTimeline>,
}

/// The sessions with an id, each with its states, bitrates and errors over time.
///
/// The first request for an id reads the newest checkpoint. The id is then followed for two minutes.
#[utoipa::path(
    get, path = "/api/v1/jobs/{group}/sessions", tag = "insight",
    params(("group" = String, Path, description = "The job's group"), SessionQuery),
    responses(
        (status = 200, description = "The sessions, if any", body = SessionList),
        (status = 400, description = "That is not an id", body = Problem),
        (status = 404, description = "No `stats` on a stream has this name", body = Problem),
        (status = 503, description = "The checkpoint cannot be read", body = Problem),
    ),
)]
pub(super) async fn sessions(
    State(service): State<Service>,
    Segments(group): Segments<String>,
    query: RawQuery,
) -> Result<Json<SessionList>, ApiError> {
    let monitor = monitor(&service, &group)?;
    let id: SessionId = parse::<SessionQuery>(query)?.id.parse().map_err(ApiError::bad_request)?;
    // The run's own context ends with it, and a stopped stream's sessions can still be looked up.
    let context = Context::new(Handle::current(), Arc::new(SystemClock));
    let unreadable = |cause| ApiError::new(StatusCode::SERVICE_UNAVAILABLE, cause);
    let permit = service.group(&group)?.handles.look_ups.clone().acquire_owned().await;
    let look_up = move || {
        let _permit = permit;
        monitor.sessions(&context, &id, service.now()).map_err(unreadable)
    };
    Ok(Json(SessionList { sessions: blocking(look_up).await? }))
}

/// Samples of a job's dead letters. `/api/v1/jobs` has their counts.
#[utoipa::path(
    get, path = "/api/v1/jobs/{group}/dead-letters", tag = "insight",
    params(("group" = String, Path, description = "The job's group")),
    responses(
        (status = 200, description = "The samples", body = DeadLetters),
        (status = 404, description = "No job has this name", body = Problem),
    ),
)]
pub(super) async fn dead_letters(
    State(service): State<Service>,
    Segments(group): Segments<String>,
) -> Result<Json<DeadLetters>, ApiError> {
    let samples = service.group(&group)?.handles.dead_letters.lock().clone();
    Ok(Json(samples))
}

fn monitor(service: &Service, name: &str) -> Result<Monitor, ApiError> {
    let group = service.group(name)?;
    if group.command.name() != "stats" || group.kind() != JobKind::Stream {
        return Err(ApiError::not_found(format_args!("`{name}` is not `stats` on a stream, so it has no such view")));
    }
    Ok(group.handles.monitor.clone())
}

fn parse<T: DeserializeOwned>(RawQuery(query): RawQuery) -> Result<T, ApiError> {
    serde_urlencoded::from_str(&query.unwrap_or_default())
        .map_err(|cause| ApiError::bad_request(format_args!("in the query: {cause}")))
}
