//! The routes `/healthz`, `/readyz` and `/metrics` of a stream that a command runs by itself.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::{fmt, io};

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use parking_lot::RwLock;
use systole_core::Context;
use systole_runtime::live::Control;
use tokio::runtime::Handle;

use super::metrics::{self, JobMetrics, OPEN_METRICS};
use super::server::HttpServer;

/// The jobs that a [`HttpServer`] reports on, by the names of their groups. Clones share them.
#[derive(Clone, Default)]
pub(crate) struct RunningJobs(Arc<RwLock<BTreeMap<String, RunningJob>>>);

#[derive(Clone)]
pub(super) struct RunningJob {
    pub context: Context,
    pub control: Control,
}

impl RunningJobs {
    /// Adds a job, in place of any other of this group.
    pub(crate) fn add(&self, group: &str, context: &Context, control: &Control) {
        context.metrics().gauge(metrics::START_TIME, "").set(context.now());
        self.0.write().insert(group.to_owned(), RunningJob { context: context.clone(), control: control.clone() });
    }

    pub(super) fn all(&self) -> BTreeMap<String, RunningJob> {
        self.0.read().clone()
    }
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
}

/// Serves the health and the metrics of `jobs`. It must not be called on the runtime.
pub(crate) fn serve(runtime: &Handle, address: SocketAddr, jobs: &RunningJobs) -> io::Result<HttpServer> {
    let routes = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(scrape))
        .fallback(async || (StatusCode::NOT_FOUND, "the routes are /healthz, /readyz and /metrics\n"))
        .with_state(jobs.clone());
    HttpServer::with_routes(runtime, HttpServer::listen(runtime, address)?, routes)
}

async fn readiness(State(jobs): State<RunningJobs>) -> (StatusCode, String) {
    ready_unless(jobs.all().into_iter().map(|(group, job)| (group, job.troubles())))
}

/// The answer of `/readyz`, given each group's troubles.
pub(super) fn ready_unless(troubles: impl IntoIterator<Item = (String, Vec<String>)>) -> (StatusCode, String) {
    let lines = |(group, troubles): (String, Vec<_>)| troubles.into_iter().map(move |it| format!("{group}: {it}\n"));
    match troubles.into_iter().flat_map(lines).collect::<String>() {
        troubles if troubles.is_empty() => (StatusCode::OK, "ready\n".into()),
        troubles => (StatusCode::SERVICE_UNAVAILABLE, troubles),
    }
}

async fn scrape(State(jobs): State<RunningJobs>) -> Result<impl IntoResponse, StatusCode> {
    let page = page(&jobs).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(([(header::CONTENT_TYPE, OPEN_METRICS)], page))
}

/// The metrics of all the jobs, as OpenMetrics text.
pub(super) fn page(jobs: &RunningJobs) -> Result<String, fmt::Error> {
    let snapshots = jobs.all().into_iter().map(|(group, job)| {
        let metrics = job.context.metrics();
        let ready = job.troubles().is_empty();
        JobMetrics { group, ready, counters: metrics.counters(), gauges: metrics.gauges() }
    });
    metrics::encode(snapshots.collect(), &[])
}
