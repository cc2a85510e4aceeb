//! Finds, before any window, the faults of a query that planning lets pass.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions, new_null_array};
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionState;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Volatility, ident};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};

/// Refuses what a restart would change. The plan must not be optimised yet, which makes `now()` a constant.
pub(super) fn repeatable(plan: &LogicalPlan) -> Result<()> {
    each_expression(plan, |_, expression| match expression {
        Expr::ScalarFunction(call) if call.func.signature().volatility != Volatility::Immutable => {
            let name = call.name();
            Err(DataFusionError::Plan(format!(
                "{name}() would give other results after a restart; for the time, use window_end"
            )))
        }
        _ => Ok(()),
    })
}

/// Refuses two result columns of one name. SQL tells `a.x` from `b.x`, but JSON would not.
pub(super) fn names(plan: &LogicalPlan) -> Result<()> {
    let mut names = HashSet::new();
    match plan.schema().fields().iter().map(|field| field.name()).find(|name| !names.insert(*name)) {
        Some(name) => Err(DataFusionError::Plan(format!("two results are named `{name}`; rename one with AS"))),
        None => Ok(()),
    }
}

/// A function looks at its constants, such as a pattern or a unit, only when it is called. So each
/// is called here, with null for all else. The plan must be optimised.
pub(super) fn constants(state: &SessionState, plan: &LogicalPlan) -> Result<()> {
    each_expression(plan, |node, expression| {
        let is_call =
            matches!(expression, Expr::ScalarFunction(_) | Expr::BinaryExpr(_) | Expr::SimilarTo(_) | Expr::Cast(_));
        if !is_call {
            return Ok(());
        }
        let Ok((call, nulls)) = on_nulls(expression, node) else { return Ok(()) };
        state.create_physical_expr(call, &DFSchema::try_from(nulls.schema())?)?.evaluate(&nulls).map(drop)
    })
}

/// The same for aggregates and window functions, which look at theirs when a group begins.
pub(super) fn aggregates(plan: &Arc<dyn ExecutionPlan>) -> Result<()> {
    let visit = plan.apply(|node| {
        let bounded = node.downcast_ref().map(BoundedWindowAggExec::window_expr);
        for function in bounded.or(node.downcast_ref().map(WindowAggExec::window_expr)).unwrap_or_default() {
            function.create_window_fn()?;
        }
        for aggregate in node.downcast_ref().map(AggregateExec::aggr_expr).unwrap_or_default() {
            aggregate.create_accumulator()?;
        }
        Ok(TreeNodeRecursion::Continue)
    });
    visit.map(drop)
}

/// The call with a column for each argument that is no constant, and one row in which those are null.
fn on_nulls(call: &Expr, node: &LogicalPlan) -> Result<(Expr, RecordBatch)> {
    let input = merge_schema(&node.inputs());
    let mut fields = Vec::new();
    let call = call.clone().map_children(|argument| {
        if matches!(argument, Expr::Literal(..)) {
            return Ok(Transformed::no(argument));
        }
        let name = fields.len().to_string();
        fields.push(Field::new(&name, argument.get_type(&input)?, true));
        Ok(Transformed::yes(ident(name)))
    })?;
    let columns = fields.iter().map(|field| new_null_array(field.data_type(), 1)).collect();
    let one_row = RecordBatchOptions::new().with_row_count(Some(1));
    Ok((call.data, RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), columns, &one_row)?))
}

fn each_expression(plan: &LogicalPlan, validate: impl Fn(&LogicalPlan, &Expr) -> Result<()>) -> Result<()> {
    let visit = plan.apply_with_subqueries(|node| {
        node.apply_expressions(|whole| whole.apply(|part| validate(node, part).map(|()| TreeNodeRecursion::Continue)))
    });
    visit.map(drop)
}
