//! The user's query: planned once, and run on each window. It can reach nothing but `events`.

use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{Array, AsArray, RecordBatch, StructArray};
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::arrow::json::writer::{EncoderOptions, make_encoder};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SessionStateBuilder, TaskContext};
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion::prelude::{SQLOptions, SessionConfig, SessionContext};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;
use futures_util::{FutureExt, TryStreamExt};

use super::open::Closed;
use super::schema::Column;
use super::settings::QUERY_TIMEOUT;
use super::table::Events;
use super::{index_types, vet};
use crate::config::common::MEMORY;
use crate::sql::forbid_dynamic_filters;

/// What a query may take for one window.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    /// The bytes for its sorts, joins and groups, and as many again for its results.
    pub memory: usize,
    pub time: Duration,
}

/// One row of a query's result.
pub(super) struct Answer {
    /// Its first column, if that is text.
    pub subject: Option<String>,
    /// A JSON object, with the columns in their order.
    pub json: Vec<u8>,
}

pub(super) struct Query {
    events: Events,
    plan: Arc<dyn ExecutionPlan>,
    task: Arc<TaskContext>,
    limits: Limits,
}

impl Query {
    /// Fails, with the cause in words, if the query is wrong or not allowed.
    pub fn new(sql: &str, columns: &[Column], limits: Limits) -> Result<Self, String> {
        let mut planning = pin!(tokio::task::unconstrained(Self::plan(sql, Events::new(columns), limits)));
        // There is no I/O to wait for, and so no need of a runtime.
        loop {
            if let Some(outcome) = planning.as_mut().now_or_never() {
                return outcome.map_err(|cause| words(&cause));
            }
        }
    }

    async fn plan(sql: &str, events: Events, limits: Limits) -> Result<Self> {
        let session = session(limits.memory)?;
        session.register_table("events", Arc::new(events.clone()))?;
        let state = session.state();
        let statement = state.sql_to_statement(sql, &state.config_options().sql_parser.dialect)?;
        if !matches!(&statement, Statement::Statement(inner) if matches!(**inner, ast::Statement::Query(_))) {
            return Err(DataFusionError::Plan("only a SELECT from `events` is allowed".into()));
        }
        let logical = state.statement_to_plan(statement).await?;
        // `SELECT … INTO` and `WITH … INSERT` are queries to the parser.
        let read_only = SQLOptions::new().with_allow_ddl(false).with_allow_dml(false).with_allow_statements(false);
        read_only.verify_plan(&logical)?;
        vet::repeatable(&logical)?;
        vet::names(&logical)?;
        vet::constants(&state, &state.optimize(&logical)?)?;
        let plan = state.create_physical_plan(&logical).await?.transform_up(|node| {
            // A join can go on for long without reading, and must still heed the time limit.
            let joins = node.children().len() > 1;
            Ok(if joins { Transformed::yes(Arc::new(CooperativeExec::new(node)) as _) } else { Transformed::no(node) })
        })?;
        vet::aggregates(&plan.data)?;
        encode(RecordBatch::new_empty(plan.data.schema()), &mut Vec::new())?;
        Ok(Self { events, plan: plan.data, task: session.task_ctx(), limits })
    }

    /// The names of the result's columns.
    pub fn columns(&self) -> Vec<String> {
        self.plan.schema().fields().iter().map(|field| field.name().clone()).collect()
    }

    /// The types that a search index is to give them.
    pub fn index_types(&self) -> Vec<(String, &'static str)> {
        index_types::of(self.plan.schema().fields())
    }

    /// All the results of a window, or else the cause in words.
    pub async fn run(&mut self, window: Arc<Closed>) -> Result<Vec<Answer>, String> {
        *self.events.window.lock() = window;
        let outcome = tokio::time::timeout(self.limits.time, AssertUnwindSafe(self.execute()).catch_unwind()).await;
        *self.events.window.lock() = Arc::default();
        match outcome {
            Ok(Ok(outcome)) => outcome.map_err(|cause| words(&cause)),
            Ok(Err(_)) => Err("DataFusion has panicked".into()),
            Err(_) => Err(format!("it took longer than `{}`", QUERY_TIMEOUT.name)),
        }
    }

    async fn execute(&self) -> Result<Vec<Answer>> {
        let (plan, mut answers, mut bytes) = (reset_plan_states(self.plan.clone())?, Vec::new(), 0);
        // One after another, so that the order of the results is the same each time.
        for partition in 0..plan.output_partitioning().partition_count() {
            let mut batches = plan.execute(partition, self.task.clone())?;
            while let Some(batch) = batches.try_next().await? {
                bytes += encode(batch, &mut answers)?;
                if bytes > self.limits.memory {
                    return Err(DataFusionError::ResourcesExhausted("the results do not fit in memory".into()));
                }
            }
        }
        Ok(answers)
    }
}

fn session(memory: usize) -> Result<SessionContext> {
    // One partition adds fractions up in one order, and gives groups in the order of their first rows.
    let mut config = SessionConfig::new().with_target_partitions(1);
    let options = config.options_mut();
    // A plan with one of these cannot be run twice.
    forbid_dynamic_filters(options);
    options.execution.enable_recursive_ctes = false;
    // Names are those of JSON members, in and out.
    options.sql_parser.enable_ident_normalization = false;
    options.sql_parser.map_string_types_to_utf8view = false;
    let no_disk = DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled);
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(memory, 1.0).with_disk_manager_builder(no_disk);
    let state = SessionStateBuilder::new_with_default_features().with_table_functions(Default::default());
    Ok(SessionContext::new_with_state(state.with_config(config).with_runtime_env(runtime.build_arc()?).build()))
}

/// Adds an answer for each row, and gives the bytes that they take.
fn encode(batch: RecordBatch, answers: &mut Vec<Answer>) -> Result<usize> {
    let is_text = |column: &&Arc<dyn Array>| matches!(column.data_type(), DataType::Utf8 | DataType::Utf8View);
    let subjects = batch.columns().first().filter(is_text);
    let subjects = subjects.map(|column| datafusion::arrow::compute::cast(column, &DataType::Utf8)).transpose()?;
    let (rows, options) = (StructArray::from(batch), EncoderOptions::default().with_explicit_nulls(true));
    let field = Arc::new(Field::new("", rows.data_type().clone(), false));
    let (mut encoder, mut bytes) = (make_encoder(&field, &rows, &options)?, 0);
    for row in 0..rows.len() {
        let subject = subjects.as_ref().filter(|it| it.is_valid(row)).map(|it| it.as_string::<i32>().value(row).into());
        let mut json = Vec::new();
        encoder.encode(row, &mut json);
        bytes += json.capacity() + size_of::<Answer>();
        answers.push(Answer { subject, json });
    }
    Ok(bytes)
}

fn words(cause: &DataFusionError) -> String {
    match cause.find_root() {
        DataFusionError::ResourcesExhausted(detail) => format!("{detail}; raise `{}`", MEMORY.name),
        root => root.strip_backtrace(),
    }
}
