//! Jobs behind HTTP: the health and metrics of one that a command runs, and the [`Service`] that hosts many.
//!
//! A [`Task`] is a command with its settings, and runs alike from either.

pub(crate) mod api;
mod calendar;
mod dashboard;
mod group;
mod history;
pub(crate) mod insight;
mod metrics;
mod schedule;
mod server;
pub(crate) mod settings;
mod supervisor;
pub(crate) mod task;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
pub(crate) use dashboard::ExtraPage;
pub(crate) use group::{Group, Surroundings};
use parking_lot::RwLock;
pub(crate) use server::Server;
pub(crate) use supervisor::Service;
use systole_core::Context;
use systole_runtime::live::Control;
pub(crate) use task::Task;
use tokio::runtime::{Builder, Handle};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// The runtime only moves bytes; parsing and computing have threads of their own.
const MAX_IO_THREADS: usize = 8;

/// How long a live job that is told to stop may go on starting. It has nothing to save by then,
/// and may be waiting for a service that is down.
pub(crate) const START_GRACE: Duration = Duration::from_secs(2);

/// The cores that this process may use.
pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// The runtime for one job.
pub(crate) fn runtime() -> Builder {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(cores().min(MAX_IO_THREADS)).enable_all();
    builder
}

/// The jobs that a [`Server`] reports on, by the names of their groups. Clones share them.
#[derive(Clone, Default)]
pub(crate) struct Jobs(Arc<RwLock<BTreeMap<String, Job>>>);

#[derive(Clone)]
struct Job {
    context: Context,
    control: Control,
}

impl Jobs {
    /// Adds a job, in place of any other of this group.
    pub(crate) fn add(&self, group: &str, context: &Context, control: &Control) {
        context.metrics().gauge(metrics::START_TIME, "").set(context.now());
        self.0.write().insert(group.to_owned(), Job { context: context.clone(), control: control.clone() });
    }

    fn all(&self) -> BTreeMap<String, Job> {
        self.0.read().clone()
    }
}

impl Job {
    /// All that keeps the job from doing its work now.
    fn troubles(&self) -> Vec<String> {
        let outages = self.context.metrics().gauges().into_iter().filter(|gauge| gauge.value > 0);
        let outages = outages.filter_map(|gauge| match gauge.name {
            "source_down" => Some(format!("the source {} is failing", gauge.label)),
            "sink_down" => Some(format!("the sink {} is failing", gauge.label)),
            _ => None,
        });
        self.control.not_ready().map(String::from).into_iter().chain(outages).collect()
    }
}

impl Server {
    /// Serves the health and the metrics of `jobs`. It must not be called on the runtime.
    pub(crate) fn start(runtime: &Handle, address: SocketAddr, jobs: &Jobs) -> std::io::Result<Self> {
        let routes = Router::new()
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(readiness))
            .route("/metrics", get(scrape))
            .fallback(async || (StatusCode::NOT_FOUND, "the routes are /healthz, /readyz and /metrics\n"))
            .with_state(jobs.clone());
        Self::with_routes(runtime, Self::listen(runtime, address)?, routes)
    }
}

async fn readiness(State(jobs): State<Jobs>) -> (StatusCode, String) {
    ready_unless(jobs.all().into_iter().map(|(group, job)| (group, job.troubles())))
}

/// The answer of `/readyz`, given each group's troubles.
fn ready_unless(troubles: impl IntoIterator<Item = (String, Vec<String>)>) -> (StatusCode, String) {
    let lines = |(group, troubles): (String, Vec<_>)| troubles.into_iter().map(move |it| format!("{group}: {it}\n"));
    match troubles.into_iter().flat_map(lines).collect::<String>() {
        troubles if troubles.is_empty() => (StatusCode::OK, "ready\n".into()),
        troubles => (StatusCode::SERVICE_UNAVAILABLE, troubles),
    }
}

async fn scrape(State(jobs): State<Jobs>) -> Result<impl IntoResponse, StatusCode> {
    let page = metrics::page(&jobs).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(([(header::CONTENT_TYPE, OPEN_METRICS)], page))
}
