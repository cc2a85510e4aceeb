//! What an executor adds to each of Ballista's tasks: a slot for our node, an end when the job ends, and plain errors.

use std::sync::Arc;
use std::{fmt, io};

use async_trait::async_trait;
use ballista_core::JobId;
use ballista_core::error::BallistaError;
use ballista_core::serde::protobuf::{FailedTask, ShuffleWritePartition, failed_task};
use ballista_executor::execution_engine::{DefaultExecutionEngine, ExecutionEngine, QueryStageExecutor};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::DataFusionError;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::prelude::SessionConfig;
use systole_core::Error;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::host::{ExecutorState, POLL_INTERVAL, reported_failure};
use super::node::TaskExec;
use super::task::TaskSlot;
use crate::failure;

pub(super) struct TaskEngine {
    pub(super) host: Arc<ExecutorState>,
    /// Is cancelled when the executor leaves its scheduler.
    pub(super) membership: CancellationToken,
}

impl ExecutionEngine for TaskEngine {
    fn create_query_stage_exec(
        &self,
        job: JobId,
        stage: usize,
        _task: usize,
        partitions: Vec<usize>,
        plan: Arc<dyn ExecutionPlan>,
        work_dir: &str,
        config: &SessionConfig,
    ) -> Result<Arc<dyn QueryStageExecutor>, DataFusionError> {
        let slot = TaskSlot { host: self.host.clone(), abandoned: self.membership.child_token() };
        let placed = plan.transform(|node| {
            let Some(mut tasks) = node.downcast_ref::<TaskExec>().cloned() else { return Ok(Transformed::no(node)) };
            tasks.slot = Some(slot.clone());
            Ok(Transformed::yes(Arc::new(tasks) as _))
        })?;
        // The number names the task's files, so it is random. When Ballista repeats a stage it reuses its own
        // numbers, while the old tasks may still be writing.
        let task = fastrand::usize(..) >> 1;
        let engine = DefaultExecutionEngine::new();
        let inner =
            engine.create_query_stage_exec(job.clone(), stage, task, partitions, placed.data, work_dir, config)?;
        Ok(Arc::new(CancellableStage { inner, job, slot }))
    }
}

struct CancellableStage {
    inner: Arc<dyn QueryStageExecutor>,
    job: JobId,
    slot: TaskSlot,
}

#[async_trait]
impl QueryStageExecutor for CancellableStage {
    async fn execute_query_stage(
        &self,
        task: usize,
        context: Arc<TaskContext>,
    ) -> Result<Vec<ShuffleWritePartition>, DataFusionError> {
        let host = &self.slot.host;
        let _cancel_on_drop = self.slot.abandoned.clone().drop_guard();
        let job_ends = async {
            sleep(POLL_INTERVAL).await;
            while !host.connection.status(Some(self.job.as_str())).await.is_ok_and(|status| status.stages.is_none()) {
                sleep(POLL_INTERVAL).await;
            }
        };
        tokio::select! {
            outcome = self.inner.execute_query_stage(task, context) => {
                outcome.map_err(|error| translate_error(host, error))
            }
            () = job_ends => Err(DataFusionError::External(Box::new(BallistaError::Cancelled))),
        }
    }

    fn collect_plan_metrics(&self) -> Vec<MetricsSet> {
        Vec::new()
    }
}

/// Puts a failure in our words, unless it is one that Ballista acts on.
fn translate_error(host: &ExecutorState, error: DataFusionError) -> DataFusionError {
    let error = Arc::new(error);
    let reason = FailedTask::from(BallistaError::from(DataFusionError::Shared(error.clone()))).failed_reason;
    match (error.find_root(), reason) {
        (_, Some(failed_task::FailedReason::FetchPartitionError(_))) => DataFusionError::Shared(error),
        (DataFusionError::External(cause), _) if matches!(cause.downcast_ref(), Some(BallistaError::Cancelled)) => {
            DataFusionError::External(Box::new(BallistaError::Cancelled))
        }
        (root, _) if reported_failure(&root.to_string()).is_some() => DataFusionError::Shared(error),
        // Ballista repeats a task after an I/O error. The next attempt then finds that the other executor is gone.
        (root, _) if is_broken_transfer(root) => DataFusionError::IoError(io::Error::other(root.to_string())),
        (DataFusionError::ResourcesExhausted(detail), _) => {
            host.report_failure(&Error::failed(format!("{detail}; raise its --memory-mb")))
        }
        _ => host.report_failure(&failure("cannot finish a task", DataFusionError::Shared(error.clone()))),
    }
}

/// Whether shuffle data from another executor broke off after it had begun to arrive.
fn is_broken_transfer(error: &DataFusionError) -> bool {
    error.to_string().contains("Arrow error: Ipc error")
}

impl fmt::Debug for CancellableStage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.inner, f)
    }
}

impl fmt::Display for CancellableStage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.inner, f)
    }
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::error::ArrowError;

    use super::*;

    #[test]
    fn only_a_failed_read_of_shuffle_data_is_a_broken_transfer() {
        let wrapped = |cause: ArrowError| DataFusionError::External(Box::new(BallistaError::from(cause)));
        assert!(is_broken_transfer(wrapped(ArrowError::IpcError("h2 protocol error".into())).find_root()));
        assert!(!is_broken_transfer(wrapped(ArrowError::DivideByZero).find_root()));
    }
}
