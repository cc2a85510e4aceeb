//! SQL functions from text to text.

use std::sync::Arc;

use datafusion::arrow::array::StringBuilder;
use datafusion::arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::logical_expr::{ColumnarValue, ScalarUDF, Volatility, create_udf};

use super::batch::{texts, value};

/// A function of `arity` texts. `apply` appends the result to the string, or says that it is null.
pub(crate) fn text_function(
    name: &str,
    arity: usize,
    apply: impl Fn(&[Option<&str>], &mut String) -> Option<()> + Send + Sync + 'static,
) -> ScalarUDF {
    let evaluate = move |arguments: &[ColumnarValue]| -> Result<_> {
        let arrays = ColumnarValue::values_to_arrays(arguments)?;
        let (columns, rows) = (texts(&arrays)?, arrays.first().map_or(0, |array| array.len()));
        let (mut results, mut values, mut result) = (StringBuilder::new(), Vec::new(), String::new());
        for row in 0..rows {
            values.clear();
            values.extend(columns.iter().map(|column| value(column, row)));
            result.clear();
            results.append_option(apply(&values, &mut result).map(|()| &result));
        }
        Ok(ColumnarValue::Array(Arc::new(results.finish())))
    };
    create_udf(name, vec![DataType::Utf8; arity], DataType::Utf8, Volatility::Immutable, Arc::new(evaluate))
}

/// A function that gives the value of a key, or null. It joins a large table to a small one
/// without sorting either.
pub(crate) fn lookup(name: &str, pairs: Vec<[Option<String>; 2]>) -> ScalarUDF {
    let map: foldhash::HashMap<_, _> = pairs.into_iter().filter_map(|[key, value]| key.zip(value)).collect();
    text_function(name, 1, move |key, out| map.get(key[0]?).map(|value| out.push_str(value)))
}
