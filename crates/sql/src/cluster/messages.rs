//! The messages between tasks as Arrow rows, which Ballista can shuffle.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, LargeBinaryArray, RecordBatch, UInt32Array, UInt64Array};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt32Type};
use datafusion::common::exec_datafusion_err;
use datafusion::common::hash_utils::create_hashes;
use datafusion::error::Result;
use datafusion::physical_plan::repartition::REPARTITION_RANDOM_STATE;
use systole_runtime::exchange::TaskMessage;

/// For each bucket, a number that the shuffle's hash sends to the partition of the same number. The buckets' own
/// numbers would leave a third of the partitions empty, and give others several.
pub(super) fn routes(buckets: usize) -> Result<Vec<u64>> {
    let mut routes = vec![None; buckets];
    let mut next = 0;
    while routes.contains(&None) {
        let tried = next..next + 4096;
        let mut hashes = vec![0; 4096];
        let column: ArrayRef = Arc::new(UInt64Array::from_iter_values(tried.clone()));
        create_hashes(&[column], REPARTITION_RANDOM_STATE.random_state(), &mut hashes)?;
        next = tried.end;
        for (route, hash) in tried.zip(hashes) {
            routes[(hash % buckets as u64) as usize].get_or_insert(route);
        }
    }
    Ok(routes.into_iter().flatten().collect())
}

pub(super) fn schema() -> SchemaRef {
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
