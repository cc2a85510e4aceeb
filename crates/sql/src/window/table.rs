//! The table `events`, for DataFusion: the rows of whichever window was last put in.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{
    ArrayBuilder, ArrayRef, BooleanBuilder, Float64Builder, Int64Builder, RecordBatch, RecordBatchOptions,
    StringBuilder, TimestampMillisecondBuilder,
};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use parking_lot::Mutex;

use super::row::{self, SqlValue};
use super::schema::{EventColumn, SqlType, WINDOW_COLUMNS};
use super::state::ClosedWindow;

const UTC: &str = "+00:00";
const BATCH_ROWS: usize = 4096;

/// It tells the planner nothing of the rows, so that one plan is right for every window.
#[derive(Clone)]
pub(super) struct EventsTable {
    pub window: Arc<Mutex<Arc<ClosedWindow>>>,
    /// The cells in a row.
    width: usize,
    /// Which columns of the whole table `schema` has.
    projection: Vec<usize>,
    schema: SchemaRef,
}

impl EventsTable {
    pub(crate) fn new(columns: &[EventColumn]) -> Self {
        let declared = columns.iter().map(|column| Field::new(column.name(), data_type(column.kind), true));
        let bounds = WINDOW_COLUMNS.map(|name| Field::new(name, data_type(SqlType::Timestamp), false));
        let fields: Vec<_> = declared.chain(bounds).collect();
        let projection = (0..fields.len()).collect();
        let schema = Arc::new(Schema::new(fields));
        Self { window: Arc::default(), width: columns.len(), projection, schema }
    }

    /// Makes only the columns that the query reads.
    fn batch(&self, window: &ClosedWindow, rows: Range<usize>) -> Result<RecordBatch> {
        let options = RecordBatchOptions::new().with_row_count(Some(rows.len()));
        let builder = |field: &Arc<Field>| ColumnBuilder::new(field.data_type(), rows.len());
        let mut builders: Vec<_> = self.schema.fields().iter().map(builder).collect();
        let read = self.projection.iter().filter(|&&column| column < self.width).max().map_or(0, |last| last + 1);
        let mut cells = vec![SqlValue::Null; self.width];
        cells.extend([window.start, window.end].map(SqlValue::Integer));
        for (_, row) in window.rows(rows) {
            for (place, cell) in cells[..read].iter_mut().zip(row::cells(row)) {
                *place = cell;
            }
            for (builder, &column) in builders.iter_mut().zip(&self.projection) {
                builder.push(cells[column]);
            }
        }
        let columns = builders.iter_mut().map(ColumnBuilder::finish).collect();
        Ok(RecordBatch::try_new_with_options(self.schema.clone(), columns, &options)?)
    }
}

impl fmt::Debug for EventsTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("events")
    }
}

#[async_trait]
impl TableProvider for EventsTable {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let projection = projection.unwrap_or(&self.projection).clone();
        let schema = Arc::new(self.schema.project(&projection)?);
        let narrowed = Arc::new(Self { projection, schema: schema.clone(), ..self.clone() });
        Ok(Arc::new(StreamingTableExec::try_new(schema, vec![narrowed], None, [], false, limit)?))
    }
}

impl PartitionStream for EventsTable {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, task: Arc<TaskContext>) -> SendableRecordBatchStream {
        let events = self.clone();
        let window = self.window.lock().clone();
        let rows = task.session_config().batch_size().min(BATCH_ROWS);
        let starts = (0..window.len()).step_by(rows);
        let batches = starts.map(move |start| events.batch(&window, start..window.len().min(start + rows)));
        Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), futures_util::stream::iter(batches)))
    }
}

fn data_type(kind: SqlType) -> DataType {
    match kind {
        SqlType::Text => DataType::Utf8,
        SqlType::Integer => DataType::Int64,
        SqlType::Float => DataType::Float64,
        SqlType::Boolean => DataType::Boolean,
        SqlType::Timestamp => DataType::Timestamp(TimeUnit::Millisecond, Some(UTC.into())),
    }
}

enum ColumnBuilder {
    Text(StringBuilder),
    Integer(Int64Builder),
    Float(Float64Builder),
    Boolean(BooleanBuilder),
    Timestamp(TimestampMillisecondBuilder),
}

impl ColumnBuilder {
    fn new(data_type: &DataType, rows: usize) -> Self {
        match data_type {
            DataType::Int64 => Self::Integer(Int64Builder::with_capacity(rows)),
            DataType::Float64 => Self::Float(Float64Builder::with_capacity(rows)),
            DataType::Boolean => Self::Boolean(BooleanBuilder::with_capacity(rows)),
            DataType::Timestamp(..) => {
                Self::Timestamp(TimestampMillisecondBuilder::with_capacity(rows).with_timezone(UTC))
            }
            _ => Self::Text(StringBuilder::with_capacity(rows, 16 * rows)),
        }
    }

    #[inline]
    fn push(&mut self, cell: SqlValue<'_>) {
        match (self, cell) {
            (Self::Text(column), SqlValue::Text(text)) => column.append_option(simdutf8::basic::from_utf8(text).ok()),
            (Self::Integer(column), SqlValue::Integer(number)) => column.append_value(number),
            (Self::Float(column), SqlValue::Float(number)) => column.append_value(number),
            (Self::Boolean(column), SqlValue::Boolean(truth)) => column.append_value(truth),
            (Self::Timestamp(column), SqlValue::Integer(millis)) => column.append_value(millis),
            (Self::Text(column), _) => column.append_null(),
            (Self::Integer(column), _) => column.append_null(),
            (Self::Float(column), _) => column.append_null(),
            (Self::Boolean(column), _) => column.append_null(),
            (Self::Timestamp(column), _) => column.append_null(),
        }
    }

    fn finish(&mut self) -> ArrayRef {
        match self {
            Self::Text(column) => ArrayBuilder::finish(column),
            Self::Integer(column) => ArrayBuilder::finish(column),
            Self::Float(column) => ArrayBuilder::finish(column),
            Self::Boolean(column) => ArrayBuilder::finish(column),
            Self::Timestamp(column) => ArrayBuilder::finish(column),
        }
    }
}
