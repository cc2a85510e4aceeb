//! Makes an integer result that is out of range an error. DataFusion's own operators wrap around.

use std::sync::Arc;

use datafusion::arrow::compute::kernels::numeric;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, internal_err};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::FunctionRewrite;
use datafusion::logical_expr::{
    BinaryExpr, ColumnarValue, Expr, ExprSchemable, Operator, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature, Volatility, binary_expr,
};
use datafusion::optimizer::analyzer::function_rewrite::ApplyFunctionRewrites;
use datafusion::physical_expr_common::datum::apply;
use datafusion::prelude::SessionContext;

use super::sum::checked_sum;

/// The name of each checked operator, and the binary operator that it replaces. Negation has none.
const OPERATORS: [(&str, Option<Operator>); 4] = [
    ("checked_add", Some(Operator::Plus)),
    ("checked_subtract", Some(Operator::Minus)),
    ("checked_multiply", Some(Operator::Multiply)),
    ("checked_negate", None),
];

/// Has `sum`, `+`, `-`, `*` and negation fail on overflow in all the queries of `session`.
pub(crate) fn fail_on_overflow(session: &SessionContext) {
    session.register_udaf(checked_sum());
    // An added rule runs after type coercion, so both operands have the type of the result.
    session.add_analyzer_rule(Arc::new(ApplyFunctionRewrites::new(vec![Arc::new(CheckIntegers)])));
}

/// The checked operator that a plan names. It is a function because a plan that is sent to a
/// cluster loses the flag by which DataFusion's own operators would check.
pub(super) fn checked_operator(name: &str) -> Option<ScalarUDF> {
    OPERATORS.iter().find(|(own, _)| *own == name).and_then(|(_, operator)| checked(*operator))
}

fn checked(operator: Option<Operator>) -> Option<ScalarUDF> {
    let (name, _) = OPERATORS.into_iter().find(|(_, own)| *own == operator)?;
    Some(CheckedOperator { name, operator, signature: Signature::variadic_any(Volatility::Immutable) }.into())
}

#[derive(Debug)]
struct CheckIntegers;

impl FunctionRewrite for CheckIntegers {
    fn name(&self) -> &str {
        "check_integers"
    }

    fn rewrite(&self, expression: Expr, schema: &DFSchema, _: &ConfigOptions) -> Result<Transformed<Expr>> {
        let (function, operands) = match &expression {
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => (checked(Some(*op)), vec![left, right]),
            Expr::Negative(operand) => (checked(None), vec![operand]),
            _ => (None, Vec::new()),
        };
        let Some(function) = function else { return Ok(Transformed::no(expression)) };
        let types = operands.iter().map(|operand| operand.get_type(schema)).collect::<Result<Vec<_>>>()?;
        if !types.iter().all(DataType::is_integer) {
            return Ok(Transformed::no(expression));
        }
        let arguments = operands.into_iter().map(|operand| Expr::clone(operand)).collect();
        Ok(Transformed::yes(function.call(arguments)))
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct CheckedOperator {
    name: &'static str,
    operator: Option<Operator>,
    signature: Signature,
}

impl ScalarUDFImpl for CheckedOperator {
    fn name(&self) -> &str {
        self.name
    }

    /// The name of the expression that it replaces, since the rest of the plan refers to that.
    fn schema_name(&self, arguments: &[Expr]) -> Result<String> {
        let original = match (self.operator, arguments) {
            (Some(operator), [left, right]) => binary_expr(left.clone(), operator, right.clone()),
            (None, [operand]) => Expr::Negative(Box::new(operand.clone())),
            _ => return internal_err!("{} has the wrong number of arguments", self.name()),
        };
        Ok(original.schema_name().to_string())
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(arguments[0].clone())
    }

    fn return_field_from_args(&self, arguments: ReturnFieldArgs<'_>) -> Result<FieldRef> {
        let is_nullable = arguments.arg_fields.iter().any(|field| field.is_nullable());
        Ok(Arc::new(Field::new(self.name(), arguments.arg_fields[0].data_type().clone(), is_nullable)))
    }

    fn invoke_with_args(&self, arguments: ScalarFunctionArgs) -> Result<ColumnarValue> {
        match (self.operator, &arguments.args[..]) {
            (Some(Operator::Plus), [left, right]) => apply(left, right, numeric::add),
            (Some(Operator::Minus), [left, right]) => apply(left, right, numeric::sub),
            (Some(Operator::Multiply), [left, right]) => apply(left, right, numeric::mul),
            (None, [ColumnarValue::Array(array)]) => Ok(ColumnarValue::Array(numeric::neg(array)?)),
            (None, [ColumnarValue::Scalar(value)]) => value.arithmetic_negate().map(ColumnarValue::Scalar),
            _ => internal_err!("{} has the wrong number of arguments", self.name()),
        }
    }
}
