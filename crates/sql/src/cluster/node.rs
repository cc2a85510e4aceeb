//! A [`TaskSet`](systole_runtime::exchange::TaskSet) as a plan. Its rows are messages.
//!
//! ```text
//! shares in memory ─ Tasks ─ hash shuffle by route ─ Tasks
//! ```

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{exec_datafusion_err, plan_datafusion_err};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, SendableRecordBatchStream,
};
use systole_runtime::exchange::TaskMessage;

use super::messages::{batch_of, schema};
use super::task::TaskSlot;

/// Runs one of the job's tasks on each partition of its input.
#[derive(Clone)]
pub(super) struct TaskExec {
    /// A [`super::task::RoundSpec`], which only an executor reads.
    pub(super) spec: Arc<[u8]>,
    /// The executor fills it in.
    pub(super) slot: Option<TaskSlot>,
    input: Arc<dyn ExecutionPlan>,
    properties: Arc<PlanProperties>,
}

impl TaskExec {
    pub(super) fn new(spec: Arc<[u8]>, input: Arc<dyn ExecutionPlan>) -> Self {
        let partitioning =
            Partitioning::UnknownPartitioning(input.properties().output_partitioning().partition_count());
        let columns = EquivalenceProperties::new(schema());
        let properties = PlanProperties::new(columns, partitioning, EmissionType::Incremental, Boundedness::Bounded);
        Self { spec, slot: None, input, properties: Arc::new(properties) }
    }
}

/// The plan of a round. Each share is a message without a bucket, whose `from` is the task that is to do it.
pub(super) fn plan(
    spec: Arc<[u8]>,
    shares: impl Iterator<Item = TaskMessage>,
    buckets: usize,
) -> Result<Arc<dyn ExecutionPlan>> {
    let shares = shares.map(|share| Ok(vec![batch_of(0, share)?])).collect::<Result<Vec<_>>>()?;
    let first = Arc::new(TaskExec::new(spec.clone(), MemorySourceConfig::try_new_exec(&shares, schema(), None)?));
    if buckets == 0 {
        return Ok(first);
    }
    let shuffle =
        RepartitionExec::try_new(first, Partitioning::Hash(vec![Arc::new(Column::new("route", 0))], buckets))?;
    Ok(Arc::new(TaskExec::new(spec, Arc::new(shuffle))))
}

impl fmt::Debug for TaskExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl DisplayAs for TaskExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for TaskExec {
    fn name(&self) -> &str {
        "SystoleTasks"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut inputs: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        let input = inputs.pop().ok_or_else(|| plan_datafusion_err!("tasks need an input"))?;
        Ok(Arc::new(Self { slot: self.slot.clone(), ..Self::new(self.spec.clone(), input) }))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let slot =
            self.slot.clone().ok_or_else(|| exec_datafusion_err!("only `systole cluster executor` runs tasks"))?;
        let mut output = slot.start(self.spec.clone(), self.input.execute(partition, context)?)?;
        let batches = futures_util::stream::poll_fn(move |waker| output.poll_recv(waker));
        Ok(Box::pin(RecordBatchStreamAdapter::new(schema(), batches)))
    }
}
