//! Routes that look into a running job.

mod letters;

use std::sync::Arc;

use axum::Router;
use axum::extract::{RawQuery, State};
use axum::http::StatusCode;
use axum::routing::get;
use letters::DeadLetters;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use systole_core::{Context, SystemClock};
use systole_video::quality::{Filter, Monitor, Quality, SessionId, SessionTimeline};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use utoipa::{IntoParams, OpenApi, ToSchema};

use super::api::types::Problem;
use super::api::{Json, Refusal, Segments, blocking};
use super::{Service, Task};

/// One group's ways into its job.
#[derive(Default)]
pub(crate) struct Handles {
    /// Only `stats` on a stream has one.
    monitor: Option<Monitor>,
    look_ups: Turns,
    letters: Arc<Mutex<DeadLetters>>,
}

/// Only a few look-ups of sessions have a thread. The others wait without one, for as long as their clients do.
struct Turns(Arc<Semaphore>);

impl Default for Turns {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(4)))
    }
}

impl Handles {
    /// For a group whose runs are like `task`.
    pub(super) fn new(task: &Task) -> Self {
        let has_viewers = matches!(task, Task::Heartbeats(settings) if settings.streams().is_some());
        Self { monitor: has_viewers.then(Monitor::default), ..Self::default() }
    }

    /// Called on the run's thread, before each attempt.
    pub(super) fn attach(&self, task: &mut Task, context: &mut Context) {
        if let Task::Heartbeats(settings) = task {
            settings.monitor.clone_from(&self.monitor);
        }
        let (letters, has_phone_numbers) = (self.letters.clone(), matches!(task.command(), "taxi" | "rcse"));
        context.set_dead_letter_listener(Arc::new(move |letter, time| {
            letters.lock().add(letter, time, has_phone_numbers)
        }));
    }
}

#[derive(OpenApi)]
#[openapi(paths(quality, sessions, dead_letters))]
struct Document;

pub(super) fn routes() -> Router<Service> {
    Router::new()
        .route("/api/v1/jobs/{group}/quality", get(quality))
        .route("/api/v1/jobs/{group}/sessions", get(sessions))
        .route("/api/v1/jobs/{group}/dead-letters", get(dead_letters))
}

pub(super) fn document() -> utoipa::openapi::OpenApi {
    Document::openapi()
}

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
async fn quality(
    State(service): State<Service>,
    Segments(group): Segments<String>,
    query: RawQuery,
) -> Result<Json<Quality>, Refusal> {
    let (monitor, filter) = (monitor(&service, &group)?, parse::<Filter>(query)?);
    blocking(move || Ok(monitor.quality(&filter, service.now()))).await.map(Json)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Wanted {
    /// A `sid`, or `<sid>@<vid>`.
    id: String,
}

/// The sessions that have an id.
#[derive(Serialize, ToSchema)]
struct SessionList {
    /// Up to eight, the newest first.
    sessions: Vec<SessionTimeline>,
}

/// The sessions with an id, each with its states, bitrates and errors over time.
///
/// The first request for an id reads the newest checkpoint. The id is then followed for two minutes.
#[utoipa::path(
    get, path = "/api/v1/jobs/{group}/sessions", tag = "insight",
    params(("group" = String, Path, description = "The job's group"), Wanted),
    responses(
        (status = 200, description = "The sessions, if any", body = SessionList),
        (status = 400, description = "That is not an id", body = Problem),
        (status = 404, description = "No `stats` on a stream has this name", body = Problem),
        (status = 503, description = "The checkpoint cannot be read", body = Problem),
    ),
)]
async fn sessions(
    State(service): State<Service>,
    Segments(group): Segments<String>,
    query: RawQuery,
) -> Result<Json<SessionList>, Refusal> {
    let monitor = monitor(&service, &group)?;
    let id: SessionId = parse::<Wanted>(query)?.id.parse().map_err(Refusal::bad_request)?;
    // The run's own context ends with it, and a stopped stream's sessions can still be looked up.
    let context = Context::new(Handle::current(), Arc::new(SystemClock));
    let unreadable = |cause| Refusal::new(StatusCode::SERVICE_UNAVAILABLE, cause);
    let turn = service.handles(&group)?.look_ups.0.clone().acquire_owned().await;
    let look_up = move || {
        let _turn = turn;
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
async fn dead_letters(
    State(service): State<Service>,
    Segments(group): Segments<String>,
) -> Result<Json<DeadLetters>, Refusal> {
    let letters = service.handles(&group)?.letters.lock().clone();
    Ok(Json(letters))
}

fn monitor(service: &Service, group: &str) -> Result<Monitor, Refusal> {
    let none = || Refusal::not_found(format_args!("`{group}` is not `stats` on a stream, so it has no such view"));
    service.handles(group)?.monitor.clone().ok_or_else(none)
}

fn parse<T: DeserializeOwned>(RawQuery(query): RawQuery) -> Result<T, Refusal> {
    serde_urlencoded::from_str(&query.unwrap_or_default())
        .map_err(|cause| Refusal::bad_request(format_args!("in the query: {cause}")))
}
