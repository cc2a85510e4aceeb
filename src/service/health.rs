//! The routes `/healthz`, `/readyz` and `/metrics` of a stream that a command runs by itself.

use std::io;
use std::net::SocketAddr;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use systole_core::Context;
use systole_runtime::live::Control;

use super::metrics::{self, JobMetrics, OPEN_METRICS};
use super::server::HttpServer;

/// A job that is under way, and the name of its group.
#[derive(Clone)]
pub(crate) struct RunningJob {
    pub group: String,
    pub context: Context,
    pub control: Control,
}

impl RunningJob {
    /// All that keeps the job from doing its work now.
    pub(super) fn troubles(&self) -> Vec<String> {
        let outages = self.context.metrics().gauges().into_iter().filter(|gauge| gauge.value > 0);
        let outages = outages.filter_map(|gauge| match gauge.name {
            "source_down" => Some(format!("the source {} is failing", gauge.label)),
            "sink_down" => Some(format!("the sink {} is failing", gauge.label)),
            _ => None,
        });
        self.control.not_ready().map(String::from).into_iter().chain(outages).collect()
    }

    pub(super) fn metrics(&self) -> JobMetrics {
        let metrics = self.context.metrics();
        let ready = self.troubles().is_empty();
        JobMetrics { group: self.group.clone(), ready, counters: metrics.counters(), gauges: metrics.gauges() }
    }
}

/// Serves the health and the metrics of `job`. It must not be called on the runtime.
pub(crate) fn serve(job: RunningJob, address: SocketAddr) -> io::Result<HttpServer> {
    job.context.metrics().gauge(metrics::START_TIME, "").set(job.context.now());
    let runtime = job.context.runtime().clone();
    let routes = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(scrape))
        .fallback(async || (StatusCode::NOT_FOUND, "the routes are /healthz, /readyz and /metrics\n"))
        .with_state(job);
    HttpServer::with_routes(&runtime, HttpServer::listen(&runtime, address)?, routes)
}

async fn readiness(State(job): State<RunningJob>) -> (StatusCode, String) {
    ready_unless([(job.group.clone(), job.troubles())])
}

/// The answer of `/readyz`, given each group's troubles.
pub(super) fn ready_unless(troubles: impl IntoIterator<Item = (String, Vec<String>)>) -> (StatusCode, String) {
    let lines = |(group, troubles): (String, Vec<_>)| troubles.into_iter().map(move |it| format!("{group}: {it}\n"));
    match troubles.into_iter().flat_map(lines).collect::<String>() {
        troubles if troubles.is_empty() => (StatusCode::OK, "ready\n".into()),
        troubles => (StatusCode::SERVICE_UNAVAILABLE, troubles),
    }
}

async fn scrape(State(job): State<RunningJob>) -> Result<impl IntoResponse, StatusCode> {
    let page = metrics::encode(vec![job.metrics()], &[]).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(([(header::CONTENT_TYPE, OPEN_METRICS)], page))
}
