//! The user's query: planned once, and run on each window. It can reach nothing but `events`.

use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion::prelude::{SQLOptions, SessionContext};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;
use futures_util::{FutureExt, TryStreamExt};
use systole_config::common::MEMORY;

use super::properties::QUERY_TIMEOUT;
use super::results::WindowResults;
use super::schema::EventColumn;
use super::session::QueryLimits;
use super::state::ClosedWindow;
use super::table::EventsTable;
use super::{index_types, session, validate};

pub(super) struct WindowQuery {
    sql: String,
    events: EventsTable,
    plan: Arc<dyn ExecutionPlan>,
    task: Arc<TaskContext>,
    limits: QueryLimits,
}

impl WindowQuery {
    /// Fails, with the cause in words, if the query is wrong or not allowed.
    pub(crate) fn new(sql: &str, columns: &[EventColumn], limits: &QueryLimits) -> Result<Self, String> {
        let session = session::in_memory(limits).map_err(|cause| error_message(&cause))?;
        let mut planning =
            pin!(tokio::task::unconstrained(Self::plan(session, sql, EventsTable::new(columns), limits)));
        // There is no I/O to wait for, and so no need of a runtime.
        loop {
            if let Some(outcome) = planning.as_mut().now_or_never() {
                return outcome.map_err(|cause| error_message(&cause));
            }
        }
    }

    async fn plan(session: SessionContext, sql: &str, events: EventsTable, limits: &QueryLimits) -> Result<Self> {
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
        validate::repeatable(&logical)?;
        validate::names(&logical)?;
        validate::constants(&state, &state.optimize(&logical)?)?;
        let plan = state.create_physical_plan(&logical).await?.transform_up(|node| {
            // A join can go on for long without reading, and must still heed the time limit.
            let joins = node.children().len() > 1;
            Ok(if joins { Transformed::yes(Arc::new(CooperativeExec::new(node)) as _) } else { Transformed::no(node) })
        })?;
        validate::aggregates(&plan.data)?;
        WindowResults::new(limits.memory, &limits.spill_dir).push(RecordBatch::new_empty(plan.data.schema()))?;
        Ok(Self { sql: sql.into(), events, plan: plan.data, task: session.task_ctx(), limits: limits.clone() })
    }

    /// The names of the result's columns.
    pub(crate) fn columns(&self) -> Vec<String> {
        self.plan.schema().fields().iter().map(|field| field.name().clone()).collect()
    }

    /// The types that a search index is to give them.
    pub(crate) fn index_types(&self) -> Vec<(String, &'static str)> {
        index_types::of(self.plan.schema().fields())
    }

    /// All the results of a window, or else the cause in words.
    pub(crate) async fn run(&mut self, window: Arc<ClosedWindow>) -> Result<WindowResults, String> {
        *self.events.window.lock() = window;
        let outcome =
            tokio::time::timeout(self.limits.time, AssertUnwindSafe(self.execute_or_spill()).catch_unwind()).await;
        *self.events.window.lock() = Arc::default();
        match outcome {
            Ok(Ok(outcome)) => outcome.map_err(|cause| error_message(&cause)),
            Ok(Err(_)) => Err("DataFusion has panicked".into()),
            Err(_) => Err(format!("it took longer than `{}`", QUERY_TIMEOUT.name)),
        }
    }

    /// A window that is too large for the plan in memory is run again, on a plan that spills.
    async fn execute_or_spill(&self) -> Result<WindowResults> {
        match self.execute().await {
            Err(cause) if matches!(cause.find_root(), DataFusionError::ResourcesExhausted(_)) => {}
            outcome => return outcome,
        }
        let session = session::spilling(&self.limits)?;
        Self::plan(session, &self.sql, self.events.clone(), &self.limits).await?.execute().await
    }

    async fn execute(&self) -> Result<WindowResults> {
        let plan = reset_plan_states(self.plan.clone())?;
        let mut results = WindowResults::new(self.limits.memory / 2, &self.limits.spill_dir);
        // One after another, so that the order of the results is the same each time.
        for partition in 0..plan.output_partitioning().partition_count() {
            let mut batches = plan.execute(partition, self.task.clone())?;
            while let Some(batch) = batches.try_next().await? {
                results.push(batch)?;
            }
        }
        Ok(results)
    }
}

fn error_message(cause: &DataFusionError) -> String {
    match cause.find_root() {
        DataFusionError::ResourcesExhausted(detail) => format!("{detail}; raise `{}`", MEMORY.name),
        root => root.strip_backtrace(),
    }
}
