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
use systole_core::{Context, Error, Result, ResultExt};
use tokio::time::sleep;

use super::MESSAGE_BYTES;
use super::codec::PlanCodec;
use super::connection::SchedulerConnection;
use super::engine::TaskEngine;
use super::host::{ExecutorState, JobRegistry, POLL_INTERVAL};
use super::stores::{self, ExecutorStores};
use crate::spilling;

/// Ballista sleeps for 50 ms after a failed call, so polling its health this often sees every failure.
const HEALTH_POLL_INTERVAL: Duration = Duration::from_millis(20);

pub struct ExecutorOptions {
    /// `host:port`.
    pub scheduler: String,
    pub bind: SocketAddr,
    pub advertise: Option<String>,
    pub slots: usize,
    pub slot_megabytes: usize,
    pub work_dir: PathBuf,
}

/// Works for the scheduler until the context is cancelled.
pub fn run(context: &Context, mut options: ExecutorOptions, jobs: JobRegistry) -> Result<()> {
    let free = TcpListener::bind(options.bind).and_then(|listener| listener.local_addr());
    options.bind = free.context(format_args!("cannot listen on {}", options.bind))?;
    let own = host_of(options.bind);
    let port = options.bind.port();
    if options.advertise.is_none() && !options.bind.ip().is_unspecified() {
        options.advertise = Some(own.clone());
    }
    let machine = options.advertise.clone().or_else(|| (jobs.environment)("HOSTNAME")).unwrap_or(own);
    // The name stays, so a restart clears away what a killed executor has left.
    let folder = format!("systole-executor-{}-{port}", machine.replace('/', "_"));
    let folder = std::path::absolute(&options.work_dir).unwrap_or_default().join(folder);
    let host = Arc::new(ExecutorState {
        context: context.clone(),
        jobs,
        name: format!("{machine}:{port}"),
        slot_megabytes: options.slot_megabytes,
        folder: folder.display().to_string(),
        connection: SchedulerConnection::new(context, &options.scheduler)?,
    });
    let cannot_use = |cause| Error::caused(format_args!("cannot work in {}", folder.display()), &cause);
    let mut previous_id = None;
    let outcome = loop {
        let _ = std::fs::remove_dir_all(&folder);
        let made =
            std::fs::create_dir_all(&options.work_dir).and_then(|()| DirBuilder::new().mode(0o700).create(&folder));
        if let Err(error) = made.map_err(cannot_use).and_then(|()| context.wait(wait_for_scheduler(&host.connection))) {
            break error;
        }
        let id = format!("{}-{:08x}", host.name, fastrand::u32(..));
        leave(&host, previous_id.replace(id.clone()));
        match serve(&host, &options, id) {
            Ok(()) => tracing::warn!("a call to the scheduler has failed, so all tasks are given up"),
            Err(error) => break error,
        }
    };
    leave(&host, previous_id);
    let _ = std::fs::remove_dir_all(&folder);
    if context.check().is_err() { Ok(()) } else { Err(outcome) }
}

fn host_of(address: SocketAddr) -> String {
    if address.is_ipv6() { format!("[{}]", address.ip()) } else { address.ip().to_string() }
}

async fn wait_for_scheduler(connection: &SchedulerConnection) -> Result<()> {
    let mut last = String::new();
    while let Err(error) = connection.status(None).await {
        let message = error.to_string();
        if message != last {
            tracing::warn!("{error}; trying again");
            last = message;
        }
        sleep(POLL_INTERVAL).await;
    }
    Ok(())
}

/// Spares the scheduler the wait for an executor that will not be heard from again.
fn leave(host: &ExecutorState, id: Option<String>) {
    let Some(executor_id) = id else { return };
    let mut grpc = host.connection.grpc();
    let stopped = ExecutorStoppedParams { executor_id, reason: String::new() };
    let _ =
        host.context.runtime().block_on(host.connection.call_within(4 * POLL_INTERVAL, grpc.executor_stopped(stopped)));
}

/// Runs the executor under `id` until a call to the scheduler fails. That call may have carried a task's outcome,
/// which Ballista does not send again. The executor must then leave, so that its tasks are run again.
fn serve(host: &Arc<ExecutorState>, options: &ExecutorOptions, id: String) -> Result<()> {
    let cannot_start = |cause: &(dyn std::error::Error + 'static)| Error::caused("cannot start the executor", cause);
    // A runtime of its own, since Ballista has no other way to be stopped.
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(options.slots.min(4)).enable_all().build();
    let runtime = runtime.map_err(|cause| cannot_start(&cause))?;
    let membership = host.context.cancellation().child_token();
    let health = ExecutorHealth::new();
    let config = configuration(host, options, TaskEngine { host: host.clone(), membership: membership.clone() });
    let config = ExecutorProcessConfig { executor_id: id, health: health.clone(), ..config };
    let ballista = runtime.spawn(start_executor_process(Arc::new(config)));
    let watch = async {
        while !health.is_ready() {
            sleep(HEALTH_POLL_INTERVAL).await;
        }
        tracing::info!("the executor at {} has joined {}, with {} slots", host.name, options.scheduler, options.slots);
        while health.is_ready() {
            sleep(HEALTH_POLL_INTERVAL).await;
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
                    sleep(POLL_INTERVAL).await;
                    Err(Error::failed(format!("cannot serve on {}", options.bind)))
                }
            },
        }
    });
    runtime.shutdown_timeout(POLL_INTERVAL);
    membership.cancel();
    outcome
}

fn configuration(host: &Arc<ExecutorState>, options: &ExecutorOptions, engine: TaskEngine) -> ExecutorProcessConfig {
    let (scheduler, port) = options.scheduler.rsplit_once(':').unwrap_or_default();
    let stores = ExecutorStores::new(&host.context);
    let memory = host.slot_megabytes << 20;
    let folder = PathBuf::from(&host.folder);
    let runtime = move |config: &SessionConfig| {
        spilling::runtime(spilling::pool_bytes(memory), &folder)
            .with_object_store_registry(stores.of(config))
            .build_arc()
    };
    ExecutorProcessConfig {
        bind_host: host_of(options.bind),
        port: options.bind.port(),
        external_host: options.advertise.clone(),
        // The scheduler calls this port only to cancel tasks. It is our own, so that no other process is reached.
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
        override_physical_codec: Some(Arc::new(PlanCodec::new(host.jobs.functions))),
        override_execution_engine: Some(Arc::new(engine)),
        ..ExecutorProcessConfig::default()
    }
}
