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

use super::executor::{Host, REST};
use super::node::Tasks;
use super::task::{Slot, unwrapped};
use crate::failure;

pub(super) struct Engine {
    pub(super) host: Arc<Host>,
    /// Is cancelled when the executor leaves its scheduler.
    pub(super) membership: CancellationToken,
}

impl ExecutionEngine for Engine {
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
        let slot = Slot { host: self.host.clone(), abandoned: self.membership.child_token() };
        let placed = plan.transform(|node| {
            let Some(mut tasks) = node.downcast_ref::<Tasks>().cloned() else { return Ok(Transformed::no(node)) };
            tasks.slot = Some(slot.clone());
            Ok(Transformed::yes(Arc::new(tasks) as _))
        })?;
        // The number names the task's files. Ballista counts anew when it repeats a stage, while old tasks still write.
        let (engine, task) = (DefaultExecutionEngine::new(), fastrand::usize(..) >> 1);
        let inner =
            engine.create_query_stage_exec(job.clone(), stage, task, partitions, placed.data, work_dir, config)?;
        Ok(Arc::new(Watched { inner, job, slot }))
    }
}

struct Watched {
    inner: Arc<dyn QueryStageExecutor>,
    job: JobId,
    slot: Slot,
}

#[async_trait]
impl QueryStageExecutor for Watched {
    async fn execute_query_stage(
        &self,
        task: usize,
        context: Arc<TaskContext>,
    ) -> Result<Vec<ShuffleWritePartition>, DataFusionError> {
        let (host, _at_the_end) = (&self.slot.host, self.slot.abandoned.clone().drop_guard());
        let job_ends = async {
            sleep(REST).await;
            while !host.link.status(Some(self.job.as_str())).await.is_ok_and(|status| status.stages.is_none()) {
                sleep(REST).await;
            }
        };
        tokio::select! {
            outcome = self.inner.execute_query_stage(task, context) => outcome.map_err(|error| plain(host, error)),
            () = job_ends => Err(DataFusionError::External(Box::new(BallistaError::Cancelled))),
        }
    }

    fn collect_plan_metrics(&self) -> Vec<MetricsSet> {
        Vec::new()
    }
}

/// Puts a failure in our words, unless it is one that Ballista acts on.
fn plain(host: &Host, error: DataFusionError) -> DataFusionError {
    let error = Arc::new(error);
    let reason = FailedTask::from(BallistaError::from(DataFusionError::Shared(error.clone()))).failed_reason;
    match (error.find_root(), reason) {
        (_, Some(failed_task::FailedReason::FetchPartitionError(_))) => DataFusionError::Shared(error),
        (DataFusionError::External(cause), _) if matches!(cause.downcast_ref(), Some(BallistaError::Cancelled)) => {
            DataFusionError::External(Box::new(BallistaError::Cancelled))
        }
        (root, _) if unwrapped(&root.to_string()).is_some() => DataFusionError::Shared(error),
        // Ballista repeats a task after an I/O error. The next attempt then finds that the other executor is gone.
        (root, _) if is_broken_transfer(root) => DataFusionError::IoError(io::Error::other(root.to_string())),
        (DataFusionError::ResourcesExhausted(detail), _) => {
            host.reported(&Error::failed(format!("{detail}; raise its --memory-mb")))
        }
        _ => host.reported(&failure("cannot finish a task", DataFusionError::Shared(error.clone()))),
    }
}

/// Whether shuffle data from another executor broke off after it had begun to arrive.
fn is_broken_transfer(error: &DataFusionError) -> bool {
    error.to_string().contains("Arrow error: Ipc error")
}

impl fmt::Debug for Watched {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.inner, f)
    }
}

impl fmt::Display for Watched {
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
