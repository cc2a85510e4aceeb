//! A `sum` that fails if its result is out of range.
//!
//! DataFusion's own `sum` does the adding, in a type that is too wide to overflow. Only the final
//! result is narrowed, so the outcome does not depend on the order of the rows or on partitions.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray};
use datafusion::arrow::datatypes::{DataType, FieldRef, Int64Type};
use datafusion::common::{ScalarValue, exec_datafusion_err, internal_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::functions_aggregate::sum::Sum;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, GroupsAccumulator, ReversedUDAF, Signature,
};

use super::batch::cast;

pub(super) fn checked_sum() -> AggregateUDF {
    CheckedSum(Sum::new()).into()
}

pub(super) fn is_checked_sum(function: &AggregateUDF) -> bool {
    function.inner().is::<CheckedSum>()
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct CheckedSum(Sum);

impl AggregateUDFImpl for CheckedSum {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.0.return_type(arguments)
    }

    fn state_fields(&self, arguments: StateFieldsArgs<'_>) -> Result<Vec<FieldRef>> {
        let return_field = wide_field(&arguments.return_field).unwrap_or_else(|| arguments.return_field.clone());
        self.0.state_fields(StateFieldsArgs { return_field, ..arguments })
    }

    fn accumulator(&self, arguments: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        let Some(wide) = wide_field(&arguments.return_field) else { return self.0.accumulator(arguments) };
        Ok(Box::new(Widened::new(arguments, wide, |arguments| self.0.accumulator(arguments))?))
    }

    fn groups_accumulator_supported(&self, arguments: AccumulatorArgs<'_>) -> bool {
        self.0.groups_accumulator_supported(arguments)
    }

    fn create_groups_accumulator(&self, arguments: AccumulatorArgs<'_>) -> Result<Box<dyn GroupsAccumulator>> {
        let create = |arguments| self.0.create_groups_accumulator(arguments);
        let Some(wide) = wide_field(&arguments.return_field) else { return create(arguments) };
        Ok(Box::new(Widened::new(arguments, wide, create)?))
    }

    fn create_sliding_accumulator(&self, arguments: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        if arguments.is_distinct && *arguments.return_field.data_type() == DataType::Int64 {
            return Ok(Box::<SlidingDistinct>::default());
        }
        let create = |arguments| self.0.create_sliding_accumulator(arguments);
        let Some(wide) = wide_field(&arguments.return_field) else { return create(arguments) };
        Ok(Box::new(Widened::new(arguments, wide, create)?))
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        self.0.reverse_expr()
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        self.0.order_sensitivity()
    }
}

/// The field to add up in, if the result's type can wrap around and there is a wider one.
fn wide_field(result: &FieldRef) -> Option<FieldRef> {
    let wide = match *result.data_type() {
        DataType::Int64 | DataType::UInt64 => DataType::Decimal128(38, 0),
        DataType::Decimal32(_, scale) | DataType::Decimal64(_, scale) => DataType::Decimal128(38, scale),
        DataType::Decimal128(_, scale) => DataType::Decimal256(76, scale),
        _ => return None,
    };
    Some(Arc::new(result.as_ref().clone().with_data_type(wide)))
}

fn overflow(result: &DataType) -> DataFusionError {
    let name = match result {
        DataType::Int64 => "BIGINT".to_owned(),
        DataType::UInt64 => "BIGINT UNSIGNED".to_owned(),
        other => other.to_string(),
    };
    exec_datafusion_err!(
        "overflow: a sum is out of the range of {name}; cast its argument to DOUBLE or a wider DECIMAL"
    )
}

/// An accumulator that works in the type `wide`, for values and a result of the type `result`.
#[derive(Debug)]
struct Widened<A> {
    inner: A,
    wide: DataType,
    result: DataType,
}

impl<A> Widened<A> {
    fn new<'a>(
        arguments: AccumulatorArgs<'a>,
        wide: FieldRef,
        create: impl FnOnce(AccumulatorArgs<'a>) -> Result<A>,
    ) -> Result<Self> {
        let result = arguments.return_field.data_type().clone();
        let inner = create(AccumulatorArgs { return_field: wide.clone(), ..arguments })?;
        Ok(Self { inner, wide: wide.data_type().clone(), result })
    }

    fn widen(&self, values: &[ArrayRef]) -> Result<[ArrayRef; 1]> {
        Ok([cast(&values[0], &self.wide)?])
    }

    fn narrow(&self, sums: &ArrayRef) -> Result<ArrayRef> {
        cast(sums, &self.result).map_err(|_| overflow(&self.result))
    }
}

impl Accumulator for Widened<Box<dyn Accumulator>> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let values = self.widen(values)?;
        self.inner.update_batch(&values)
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let values = self.widen(values)?;
        self.inner.retract_batch(&values)
    }

    fn supports_retract_batch(&self) -> bool {
        self.inner.supports_retract_batch()
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let sum = self.inner.evaluate()?.to_array()?;
        ScalarValue::try_from_array(&self.narrow(&sum)?, 0)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.inner.state()
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.inner.merge_batch(states)
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.inner.size()
    }
}

impl GroupsAccumulator for Widened<Box<dyn GroupsAccumulator>> {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        group_count: usize,
    ) -> Result<()> {
        let values = self.widen(values)?;
        self.inner.update_batch(&values, groups, filter, group_count)
    }

    fn evaluate(&mut self, emit_to: EmitTo) -> Result<ArrayRef> {
        let sums = self.inner.evaluate(emit_to)?;
        self.narrow(&sums)
    }

    fn state(&mut self, emit_to: EmitTo) -> Result<Vec<ArrayRef>> {
        self.inner.state(emit_to)
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], group_count: usize) -> Result<()> {
        self.inner.merge_batch(states, groups, group_count)
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        self.inner.convert_to_state(&self.widen(values)?, filter)
    }

    fn size(&self) -> usize {
        self.inner.size()
    }
}

/// `sum(DISTINCT …)` of BIGINT over a moving frame. DataFusion's own has no wider type to work in.
#[derive(Debug, Default)]
struct SlidingDistinct {
    /// How often each value is in the frame.
    counts: foldhash::HashMap<i64, usize>,
    sum: i128,
}

impl Accumulator for SlidingDistinct {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for value in values[0].as_primitive::<Int64Type>().iter().flatten() {
            let count = self.counts.entry(value).or_default();
            *count += 1;
            if *count == 1 {
                self.sum += i128::from(value);
            }
        }
        Ok(())
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for value in values[0].as_primitive::<Int64Type>().iter().flatten() {
            let Some(count) = self.counts.get_mut(&value) else { continue };
            *count -= 1;
            if *count == 0 {
                self.counts.remove(&value);
                self.sum -= i128::from(value);
            }
        }
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let sum = i64::try_from(self.sum).map_err(|_| overflow(&DataType::Int64))?;
        Ok(ScalarValue::Int64((!self.counts.is_empty()).then_some(sum)))
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        internal_err!("a window function has no partial state")
    }

    fn merge_batch(&mut self, _: &[ArrayRef]) -> Result<()> {
        internal_err!("a window function has no partial state")
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.counts.capacity() * size_of::<(i64, usize)>()
    }
}
