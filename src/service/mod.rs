//! Health and metrics over HTTP, for any number of jobs in one process.

pub(crate) mod api;
mod metrics;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use parking_lot::RwLock;
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use crate::engine::Context;
use crate::engine::live::Control;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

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
    pub fn add(&self, group: &str, context: &Context, control: &Control) {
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

/// Listens until it is dropped.
pub(crate) struct Server {
    /// With the port that the system chose, if 0 was asked for.
    pub address: SocketAddr,
    task: JoinHandle<()>,
}

impl Server {
    /// It must not be called on the runtime.
    pub fn start(runtime: &Handle, address: SocketAddr, jobs: &Jobs) -> std::io::Result<Self> {
        let listener = runtime.block_on(TcpListener::bind(address))?;
        let address = listener.local_addr()?;
        let routes = Router::new()
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(readiness))
            .route("/metrics", get(scrape))
            .fallback(async || (StatusCode::NOT_FOUND, "the routes are /healthz, /readyz and /metrics\n"))
            .with_state(jobs.clone());
        // `serve` never returns: it waits out a failure to accept.
        let task = runtime.spawn(async { drop(axum::serve(listener, routes).await) });
        Ok(Self { address, task })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn readiness(State(jobs): State<Jobs>) -> (StatusCode, String) {
    let lines = |(group, job): (String, Job)| job.troubles().into_iter().map(move |it| format!("{group}: {it}\n"));
    match jobs.all().into_iter().flat_map(lines).collect::<String>() {
        troubles if troubles.is_empty() => (StatusCode::OK, "ready\n".into()),
        troubles => (StatusCode::SERVICE_UNAVAILABLE, troubles),
    }
}

async fn scrape(State(jobs): State<Jobs>) -> Result<impl IntoResponse, StatusCode> {
    let page = metrics::page(&jobs).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(([(header::CONTENT_TYPE, OPEN_METRICS)], page))
}
