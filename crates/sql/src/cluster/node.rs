//! A [`TaskSet`](systole_runtime::exchange::TaskSet) as a plan. Its rows are messages.
//!
//! ```text
//! shares in memory ─ Tasks ─ hash shuffle by route ─ Tasks
//! ```

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, LargeBinaryArray, RecordBatch, UInt32Array, UInt64Array};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt32Type};
use datafusion::common::hash_utils::create_hashes;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{exec_datafusion_err, plan_datafusion_err};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::repartition::{REPARTITION_RANDOM_STATE, RepartitionExec};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, SendableRecordBatchStream,
};
use systole_runtime::exchange::TaskMessage;

use super::task::Slot;

/// Runs one of the job's tasks on each partition of its input.
#[derive(Clone)]
pub(super) struct Tasks {
    /// A [`super::task::Spec`], which only an executor reads.
    pub(super) spec: Arc<[u8]>,
    /// The executor fills it in.
    pub(super) slot: Option<Slot>,
    input: Arc<dyn ExecutionPlan>,
    properties: Arc<PlanProperties>,
}

impl Tasks {
    pub(super) fn new(spec: Arc<[u8]>, input: Arc<dyn ExecutionPlan>) -> Self {
        let partitioning =
            Partitioning::UnknownPartitioning(input.properties().output_partitioning().partition_count());
        let columns = EquivalenceProperties::new(schema());
        let properties = PlanProperties::new(columns, partitioning, EmissionType::Incremental, Boundedness::Bounded);
        Self { spec, slot: None, input, properties: Arc::new(properties) }
    }
}

/// The plan of a round. Each share is a message for home, from the task that is to do it.
pub(super) fn plan(
    spec: Arc<[u8]>,
    shares: impl Iterator<Item = TaskMessage>,
    buckets: usize,
) -> Result<Arc<dyn ExecutionPlan>> {
    let shares = shares.map(|share| Ok(vec![batch_of(0, share)?])).collect::<Result<Vec<_>>>()?;
    let first = Arc::new(Tasks::new(spec.clone(), MemorySourceConfig::try_new_exec(&shares, schema(), None)?));
    if buckets == 0 {
        return Ok(first);
    }
    let shuffle =
        RepartitionExec::try_new(first, Partitioning::Hash(vec![Arc::new(Column::new("route", 0))], buckets))?;
    Ok(Arc::new(Tasks::new(spec, Arc::new(shuffle))))
}

/// For each bucket, a number that the shuffle's hash sends to the partition of the same number. The buckets' own
/// numbers would leave a third of the partitions empty, and give others several.
pub(super) fn routes(buckets: usize) -> Result<Vec<u64>> {
    let (mut routes, mut next) = (vec![None; buckets], 0);
    while routes.contains(&None) {
        let (tried, mut hashes) = (next..next + 4096, vec![0; 4096]);
        let column: ArrayRef = Arc::new(UInt64Array::from_iter_values(tried.clone()));
        create_hashes(&[column], REPARTITION_RANDOM_STATE.random_state(), &mut hashes)?;
        next = tried.end;
        for (route, hash) in tried.zip(hashes) {
            routes[(hash % buckets as u64) as usize].get_or_insert(route);
        }
    }
    Ok(routes.into_iter().flatten().collect())
}

fn schema() -> SchemaRef {
    Arc::new(Schema::new(vec![
        Field::new("route", DataType::UInt64, false),
        Field::new("from", DataType::UInt32, false),
        Field::new("to", DataType::UInt32, true),
        Field::new("channel", DataType::UInt32, false),
        Field::new("bytes", DataType::LargeBinary, false),
    ]))
}

pub(super) fn batch_of(route: u64, TaskMessage { from, to, channel, bytes }: TaskMessage) -> Result<RecordBatch> {
    let [from, to, channel] =
        [Some(from), to, Some(channel)].map(|it| Arc::new(UInt32Array::from(vec![it])) as ArrayRef);
    let ends = datafusion::arrow::buffer::OffsetBuffer::from_lengths([bytes.len()]);
    let bytes = Arc::new(LargeBinaryArray::try_new(ends, bytes.into(), None)?);
    Ok(RecordBatch::try_new(schema(), vec![Arc::new(UInt64Array::from(vec![route])), from, to, channel, bytes])?)
}

pub(super) fn messages_of(batch: &RecordBatch) -> Result<Vec<TaskMessage>> {
    if batch.schema().fields() != schema().fields() {
        return Err(exec_datafusion_err!("rows have arrived that are no messages"));
    }
    let [from, to, channel] = [1, 2, 3].map(|column| batch.column(column).as_primitive::<UInt32Type>());
    let message = |row| TaskMessage {
        from: from.value(row),
        to: to.is_valid(row).then(|| to.value(row)),
        channel: channel.value(row),
        bytes: batch.column(4).as_binary::<i64>().value(row).to_vec(),
    };
    Ok((0..batch.num_rows()).map(message).collect())
}

impl fmt::Debug for Tasks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl DisplayAs for Tasks {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for Tasks {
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
