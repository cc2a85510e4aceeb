//! Every route of `systole serve`, behind one [`Guard`], and the OpenAPI document that describes them.

mod guard;
mod request;
mod response;
mod runs;
pub(crate) mod types;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::{HeaderName, HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
pub(crate) use guard::Guard;
use request::internal;
pub(crate) use request::{Segments, blocking};
pub(crate) use response::{ApiError, Json};
use utoipa::OpenApi;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};

use super::health::ready_unless;
use super::metrics::OPEN_METRICS;
use super::{Service, dashboard, insight, metrics};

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
    paths(
        runs::list_jobs, runs::list_runs, runs::start_run, runs::get_run, runs::stop_run,
        insight::quality, insight::sessions, insight::dead_letters,
        health, readiness, scrape,
    ),
    security((), ("token" = [])),
)]
struct ApiDocument;

pub(crate) fn routes(service: &Service, guard: Guard, extra_page: Option<dashboard::ExtraPage>) -> Router {
    let unknown = async || ApiError::not_found("there is no such route; /api/v1/openapi.json lists them");
    let wrong_method = async || ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "this route takes another method");
    Router::new()
        .route("/healthz", get(health))
        .route("/readyz", get(readiness))
        .route("/metrics", get(scrape))
        .route("/api/v1/openapi.json", get(async || Json(document())))
        .route("/api/v1/jobs", get(runs::list_jobs))
        .route("/api/v1/jobs/{group}/runs", get(runs::list_runs).post(runs::start_run))
        .route("/api/v1/runs/{id}", get(runs::get_run).delete(runs::stop_run))
        .route("/api/v1/jobs/{group}/quality", get(insight::quality))
        .route("/api/v1/jobs/{group}/sessions", get(insight::sessions))
        .route("/api/v1/jobs/{group}/dead-letters", get(insight::dead_letters))
        .merge(dashboard::routes(extra_page))
        .fallback(unknown)
        .method_not_allowed_fallback(wrong_method)
        .layer(middleware::from_fn_with_state(Arc::new(guard), guarded))
        .with_state(service.clone())
}

fn document() -> utoipa::openapi::OpenApi {
    let mut document = ApiDocument::openapi();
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
    for (name, value) in HEADERS {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    if response.status() == StatusCode::UNAUTHORIZED {
        // This makes a browser ask for the token.
        let challenge = r#"Basic realm="Systole: any name, and http.token as the password""#;
        response.headers_mut().entry(header::WWW_AUTHENTICATE).or_insert(HeaderValue::from_static(challenge));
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
async fn readiness(State(service): State<Service>) -> Result<impl IntoResponse, ApiError> {
    blocking(move || Ok(service.troubles())).await.map(ready_unless)
}

/// The metrics of every job, labelled by its group.
#[utoipa::path(
    get, path = "/metrics", tag = "health",
    responses((status = 200, description = "OpenMetrics text", body = String)),
)]
async fn scrape(State(service): State<Service>) -> Result<impl IntoResponse, ApiError> {
    let page = blocking(move || metrics::encode(service.metrics(), metrics::HOSTED).map_err(internal)).await?;
    Ok(([(header::CONTENT_TYPE, OPEN_METRICS)], page))
}
