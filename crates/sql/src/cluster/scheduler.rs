//! Ballista's scheduler, with our plan nodes and functions and a page of status. Its state is in memory.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::Path;
use axum::routing::get;
use axum::serve::ListenerExt;
use ballista_core::JobId;
use ballista_core::config::TaskSchedulingPolicy;
use ballista_core::serde::protobuf::scheduler_grpc_server::SchedulerGrpcServer;
use ballista_scheduler::cluster::{BallistaCluster, ClusterStateEvent};
use ballista_scheduler::config::SchedulerConfig;
use ballista_scheduler::scheduler_process::create_scheduler;
use ballista_scheduler::scheduler_server::SchedulerServer;
use ballista_scheduler::state::execution_stage::ExecutionStage;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::SessionConfig;
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};
use futures_util::StreamExt;
use systole_config::remote::RELEASE;
use systole_core::{Context, Error, Result};

use super::codec::PlanCodec;
use super::connection::{ClusterStatus, StageProgress};
use super::{MESSAGE_BYTES, stores};
use crate::FunctionFactory;

type BallistaScheduler = SchedulerServer<LogicalPlanNode, PhysicalPlanNode>;

/// How long the results of a job stay on the executors, if its process does not come to remove them.
const RESULT_SECONDS: u64 = 6 * 3600;

/// Serves at `bind` until the context is cancelled. An executor that is silent for `timeout` seconds is given up.
pub fn run(context: &Context, bind: SocketAddr, timeout: u64, functions: FunctionFactory) -> Result<()> {
    let config = Arc::new(configuration(timeout, functions));
    let cannot_start = |cause| Error::caused("cannot start the scheduler", &cause);
    let served = context.wait(async {
        let cannot_listen = |cause| Error::caused(format_args!("cannot listen on {bind}"), &cause);
        let listener = tokio::net::TcpListener::bind(bind).await.map_err(cannot_listen)?;
        let cluster = BallistaCluster::new_from_config(&config).await.map_err(cannot_start)?;
        let server: BallistaScheduler = create_scheduler(cluster, config).await.map_err(cannot_start)?;
        tokio::spawn(server.cluster_state_events().await.map_err(cannot_start)?.for_each(async |event| match event {
            ClusterStateEvent::RegisteredExecutor { executor_id } => {
                tracing::info!("executor {executor_id} has joined")
            }
            ClusterStateEvent::RemovedExecutor { executor_id } => tracing::warn!("executor {executor_id} is gone"),
        }));
        tracing::info!("the scheduler is at df://{}", listener.local_addr().map_err(cannot_listen)?);
        let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
        let service = routes(server).into_make_service_with_connect_info::<SocketAddr>();
        axum::serve(listener, service).await.map_err(cannot_listen)
    });
    if context.check().is_err() { Ok(()) } else { served }
}

fn configuration(timeout: u64, functions: FunctionFactory) -> SchedulerConfig {
    let session = |config: SessionConfig| {
        let stores = Arc::new(stores::StorageRegistry::default());
        let runtime = RuntimeEnvBuilder::new().with_object_store_registry(stores).build_arc()?;
        Ok(SessionStateBuilder::new().with_default_features().with_config(config).with_runtime_env(runtime).build())
    };
    SchedulerConfig {
        // When it pushes tasks, Ballista 55 never gets back the slot of one that a lost executor has made it cancel.
        scheduling_policy: TaskSchedulingPolicy::PullStaged,
        executor_timeout_seconds: timeout,
        expire_dead_executor_interval_seconds: 1,
        // The job's own process gives up sooner, and says why.
        no_executors_grace_period_seconds: 4 * timeout,
        finished_job_data_clean_up_interval_seconds: RESULT_SECONDS,
        finished_job_state_clean_up_interval_seconds: 600,
        override_config_producer: Some(Arc::new(stores::configuration)),
        override_session_builder: Some(Arc::new(session)),
        override_physical_codec: Some(Arc::new(PlanCodec::new(functions))),
        ..SchedulerConfig::default()
    }
}

fn routes(server: BallistaScheduler) -> axum::Router {
    let max_bytes = MESSAGE_BYTES as usize;
    let for_cluster = server.clone();
    let for_job = server.clone();
    let grpc =
        SchedulerGrpcServer::new(server).max_encoding_message_size(max_bytes).max_decoding_message_size(max_bytes);
    tonic::service::Routes::new(grpc)
        .into_axum_router()
        .route("/status", get(move || status(for_cluster.clone(), None)))
        .route("/status/{job}", get(move |Path(job): Path<String>| status(for_job.clone(), Some(job.into()))))
}

async fn status(server: BallistaScheduler, job: Option<JobId>) -> impl axum::response::IntoResponse {
    let executors = server.state.executor_manager.get_executors_state().await.unwrap_or_default();
    let mut status = ClusterStatus {
        release: RELEASE.into(),
        executors: executors.len(),
        slots: executors.iter().map(|(executor, ..)| executor.specification.vcores as usize).sum(),
        executor_timeout_seconds: server.state.config.executor_timeout_seconds,
        stages: None,
    };
    let running = server.state.task_manager.get_running_job_cache();
    if let Some(job) = job.and_then(|job| running.get(&job)) {
        let graph = job.execution_graph.read().await;
        let stages = graph.stages().values().filter_map(|stage| match stage {
            ExecutionStage::Running(it) => {
                Some(StageProgress { number: it.stage_id, done: it.successful_tasks(), tasks: it.partitions })
            }
            _ => None,
        });
        status.stages = Some(stages.collect());
    }
    ([(http::header::CONTENT_TYPE, "application/json")], serde_json::to_string(&status).unwrap_or_default())
}
