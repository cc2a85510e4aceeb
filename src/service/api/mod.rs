//! Every route of `systole serve`, behind one [`Guard`], and the OpenAPI document that describes them.

mod answer;
mod guard;
mod runs;
pub(crate) mod types;

use std::sync::Arc;

pub(crate) use answer::{Json, Refusal};
use axum::Router;
use axum::extract::{FromRequestParts, Path, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderName, HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
pub(crate) use guard::Guard;
use serde::de::DeserializeOwned;
use utoipa::OpenApi;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};

use super::{OPEN_METRICS, Service, dashboard, insight, metrics, ready_unless};

/// What every answer has, unless its route says otherwise. No page loads from elsewhere, or is framed.
const HEADERS: [(HeaderName, &str); 5] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'self'; img-src 'self' data:; style-src 'self' 'unsafe-inline'; frame-ancestors 'none'; \
         base-uri 'none'; form-action 'self'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CACHE_CONTROL, "no-store"),
    (header::REFERRER_POLICY, "same-origin"),
    (HeaderName::from_static("cross-origin-resource-policy"), "same-origin"),
];

#[derive(OpenApi)]
#[openapi(
    info(title = "Systole", description = "The jobs that `systole serve` hosts, and their runs."),
    paths(runs::list_jobs, runs::list_runs, runs::start_run, runs::get_run, runs::stop_run, health, readiness, scrape),
    security((), ("token" = [])),
)]
struct Document;

pub(crate) fn routes(service: &Service, guard: Guard, extra_page: Option<dashboard::ExtraPage>) -> Router {
    let unknown = async || Refusal::not_found("there is no such route; /api/v1/openapi.json lists them");
    let wrong_method = async || Refusal::new(StatusCode::METHOD_NOT_ALLOWED, "this route takes another method");
    Router::new()
        .route("/healthz", get(health))
        .route("/readyz", get(readiness))
        .route("/metrics", get(scrape))
        .route("/api/v1/openapi.json", get(async || Json(document())))
        .route("/api/v1/jobs", get(runs::list_jobs))
        .route("/api/v1/jobs/{group}/runs", get(runs::list_runs).post(runs::start_run))
        .route("/api/v1/runs/{id}", get(runs::get_run).delete(runs::stop_run))
        .merge(insight::routes())
        .merge(dashboard::routes(extra_page))
        .fallback(unknown)
        .method_not_allowed_fallback(wrong_method)
        .layer(middleware::from_fn_with_state(Arc::new(guard), guarded))
        .with_state(service.clone())
}

fn document() -> utoipa::openapi::OpenApi {
    let mut document = Document::openapi().merge_from(insight::document());
    let token = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document.components.get_or_insert_default().add_security_scheme("token", token);
    document
}

async fn guarded(State(guard): State<Arc<Guard>>, request: Request, next: Next) -> Response {
    let admitted = guard.admit(request.method(), request.uri().path(), request.headers());
    let mut response = match admitted {
        Ok(()) => next.run(request).await,
        Err(refusal) => refusal.into_response(),
    };
    // This makes a browser ask for the token.
    let challenge = (header::WWW_AUTHENTICATE, r#"Basic realm="Systole: any name, and http.token as the password""#);
    for (name, value) in HEADERS.into_iter().chain((response.status() == StatusCode::UNAUTHORIZED).then_some(challenge))
    {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

/// Whether the process answers.
#[utoipa::path(
    get, path = "/healthz", tag = "health", security(()),
    responses((status = 200, description = "It does", body = String)),
)]
async fn health() -> &'static str {
    "ok\n"
}

/// Whether every stream that should run is doing its work.
#[utoipa::path(
    get, path = "/readyz", tag = "health", security(()),
    responses(
        (status = 200, description = "They are", body = String),
        (status = 503, description = "A line for each trouble", body = String),
    ),
)]
async fn readiness(State(service): State<Service>) -> Result<impl IntoResponse, Refusal> {
    blocking(move || Ok(service.troubles())).await.map(ready_unless)
}

/// The metrics of every job, labelled by its group.
#[utoipa::path(
    get, path = "/metrics", tag = "health",
    responses((status = 200, description = "OpenMetrics text", body = String)),
)]
async fn scrape(State(service): State<Service>) -> Result<impl IntoResponse, Refusal> {
    let page = blocking(move || metrics::encode(service.metrics(), metrics::HOSTED).map_err(internal)).await?;
    Ok(([(header::CONTENT_TYPE, OPEN_METRICS)], page))
}

/// Runs `work` where it may wait for a lock or a disk without holding other requests up.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Refusal> + Send + 'static,
) -> Result<T, Refusal> {
    tokio::task::spawn_blocking(work).await.map_err(internal)?
}

fn internal(cause: impl std::fmt::Display) -> Refusal {
    Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, format_args!("a bug in Systole: {cause}"))
}

/// The variable parts of a route's path. It is [`Path`], but it refuses in JSON.
pub(crate) struct Segments<T>(pub T);

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for Segments<T> {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Refusal> {
        let path = Path::<T>::from_request_parts(parts, state).await;
        path.map(|Path(value)| Self(value)).map_err(|cause| Refusal::new(cause.status(), cause.body_text()))
    }
}
