//! Ballista's executor, with our plan node and functions. It keeps joining its scheduler until it is stopped.

use std::fs::DirBuilder;
use std::net::{SocketAddr, TcpListener};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ballista_core::config::TaskSchedulingPolicy;
use ballista_core::error::BallistaError;
use ballista_core::serde::protobuf::ExecutorStoppedParams;
use ballista_executor::executor_process::{ExecutorProcessConfig, start_executor_process};
use ballista_executor::health::ExecutorHealth;
use datafusion::prelude::SessionConfig;
use systole_config::Properties;
use systole_core::{Context, Error, Result};
use systole_runtime::exchange::RemoteTask;
use tokio::time::sleep;

use super::codec::Codec;
use super::engine::Engine;
use super::link::Link;
use super::stores::{self, Stores};
use super::{Functions, MESSAGE_BYTES};
use crate::session;

/// How often a waiting executor tries the scheduler, and a task asks whether its job is still running.
pub(super) const REST: Duration = Duration::from_millis(500);

/// Ballista rests for 50 ms after a call that has failed, so this is often enough to see each.
const GLANCE: Duration = Duration::from_millis(20);

/// What a program gives its executor.
#[derive(Clone, Copy)]
pub struct Jobs {
    /// Does one task of the command with this name.
    pub work: for<'a> fn(&'a Context, &str, &Properties<'_>, RemoteTask<'a>) -> Result<()>,
    pub functions: Functions,
    pub environment: fn(&str) -> Option<String>,
}

pub struct Options {
    /// `host:port`.
    pub scheduler: String,
    pub bind: SocketAddr,
    pub advertise: Option<String>,
    pub slots: usize,
    pub slot_megabytes: usize,
    pub work_dir: PathBuf,
}

/// What all tasks of an executor share.
pub(super) struct Host {
    pub(super) context: Context,
    pub(super) jobs: Jobs,
    /// For people.
    pub(super) name: String,
    pub(super) slot_megabytes: usize,
    /// For shuffled and spilled data.
    pub(super) folder: String,
    pub(super) link: Link,
}

/// Works for the scheduler until the context is cancelled.
pub fn run(context: &Context, mut options: Options, jobs: Jobs) -> Result<()> {
    let free = TcpListener::bind(options.bind).and_then(|listener| listener.local_addr());
    options.bind = free.map_err(|cause| Error::caused(format_args!("cannot listen on {}", options.bind), &cause))?;
    let (own, port) = (host_of(options.bind), options.bind.port());
    options.advertise = options.advertise.take().or_else(|| (!options.bind.ip().is_unspecified()).then(|| own.clone()));
    let machine = options.advertise.clone().or_else(|| (jobs.environment)("HOSTNAME")).unwrap_or(own);
    // The name stays, so a restart clears away what a killed executor has left.
    let folder = format!("systole-executor-{}-{port}", machine.replace('/', "_"));
    let folder = std::path::absolute(&options.work_dir).unwrap_or_default().join(folder);
    let host = Arc::new(Host {
        context: context.clone(),
        jobs,
        name: format!("{machine}:{port}"),
        slot_megabytes: options.slot_megabytes,
        folder: folder.display().to_string(),
        link: Link::new(context, &options.scheduler)?,
    });
    let cannot_use = |cause| Error::caused(format_args!("cannot work in {}", folder.display()), &cause);
    let mut former = None;
    let outcome = loop {
        let _ = std::fs::remove_dir_all(&folder);
        let made =
            std::fs::create_dir_all(&options.work_dir).and_then(|()| DirBuilder::new().mode(0o700).create(&folder));
        if let Err(error) = made.map_err(cannot_use).and_then(|()| context.wait(wait_for_scheduler(&host.link))) {
            break error;
        }
        let id = format!("{}-{:08x}", host.name, fastrand::u32(..));
        leave(&host, former.replace(id.clone()));
        match serve(&host, &options, id) {
            Ok(()) => tracing::warn!("a call to the scheduler has failed, so all tasks are given up"),
            Err(error) => break error,
        }
    };
    leave(&host, former);
    let _ = std::fs::remove_dir_all(&folder);
    if context.check().is_err() { Ok(()) } else { Err(outcome) }
}

fn host_of(address: SocketAddr) -> String {
    if address.is_ipv6() { format!("[{}]", address.ip()) } else { address.ip().to_string() }
}

async fn wait_for_scheduler(link: &Link) -> Result<()> {
    let mut last = String::new();
    while let Err(error) = link.status(None).await {
        if std::mem::replace(&mut last, error.to_string()) != last {
            tracing::warn!("{error}; trying again");
        }
        sleep(REST).await;
    }
    Ok(())
}

/// Spares the scheduler the wait for an executor that will not be heard from again.
fn leave(host: &Host, id: Option<String>) {
    let Some(executor_id) = id else { return };
    let (mut calls, stopped) = (host.link.calls(), ExecutorStoppedParams { executor_id, reason: String::new() });
    let _ = host.context.runtime().block_on(host.link.ask_within(4 * REST, calls.executor_stopped(stopped)));
}

/// Is a member under `id` until a call to the scheduler fails. Such a call may have carried the outcome of a task,
/// which Ballista does not send again, so the member must go for its tasks to be done anew.
fn serve(host: &Arc<Host>, options: &Options, id: String) -> Result<()> {
    let cannot_start = |cause: &(dyn std::error::Error + 'static)| Error::caused("cannot start the executor", cause);
    // A runtime of its own, since Ballista has no other way to be stopped.
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(options.slots.min(4)).enable_all().build();
    let runtime = runtime.map_err(|cause| cannot_start(&cause))?;
    let (membership, health) = (host.context.cancellation().child_token(), ExecutorHealth::new());
    let config = configuration(host, options, Engine { host: host.clone(), membership: membership.clone() });
    let config = ExecutorProcessConfig { executor_id: id, health: health.clone(), ..config };
    let ballista = runtime.spawn(start_executor_process(Arc::new(config)));
    let watch = async {
        while !health.is_ready() {
            sleep(GLANCE).await;
        }
        let (name, slots, scheduler) = (&host.name, options.slots, &options.scheduler);
        tracing::info!("the executor at {name} has joined {scheduler}, with {slots} slots");
        while health.is_ready() {
            sleep(GLANCE).await;
        }
    };
    let outcome = host.context.wait(async {
        tokio::select! {
            () = watch => Ok(()),
            ended = ballista => match ended.map_err(|cause| cannot_start(&cause))? {
                Err(BallistaError::GrpcConnectionError(_)) => Ok(()),
                Err(cause) => Err(cannot_start(&cause)),
                // Ballista heeds signals too, and may be the first to.
                Ok(()) => {
                    sleep(REST).await;
                    Err(Error::failed(format!("cannot serve on {}", options.bind)))
                }
            },
        }
    });
    runtime.shutdown_timeout(REST);
    membership.cancel();
    outcome
}

fn configuration(host: &Arc<Host>, options: &Options, engine: Engine) -> ExecutorProcessConfig {
    let (scheduler, port) = options.scheduler.rsplit_once(':').unwrap_or_default();
    let (stores, memory, folder) = (Stores::new(&host.context), host.slot_megabytes << 20, PathBuf::from(&host.folder));
    let runtime = move |config: &SessionConfig| {
        session::runtime(session::pool(memory), &folder).with_object_store_registry(stores.of(config)).build_arc()
    };
    ExecutorProcessConfig {
        bind_host: host_of(options.bind),
        port: options.bind.port(),
        external_host: options.advertise.clone(),
        // The scheduler would call it only to cancel tasks, and must not reach a stranger.
        grpc_port: options.bind.port(),
        scheduler_host: scheduler.into(),
        scheduler_port: port.parse().unwrap_or_default(),
        task_scheduling_policy: TaskSchedulingPolicy::PullStaged,
        vcores: options.slots,
        work_dir: Some(host.folder.clone()),
        grpc_max_decoding_message_size: MESSAGE_BYTES,
        grpc_max_encoding_message_size: MESSAGE_BYTES,
        // Each task has a pool of our own, in place of Ballista's.
        memory_pool_size: Some(0),
        session_runtime_cache_capacity: 0,
        override_runtime_producer: Some(Arc::new(runtime)),
        override_config_producer: Some(Arc::new(stores::configuration)),
        override_physical_codec: Some(Arc::new(Codec::new(host.jobs.functions))),
        override_execution_engine: Some(Arc::new(engine)),
        ..ExecutorProcessConfig::default()
    }
}
