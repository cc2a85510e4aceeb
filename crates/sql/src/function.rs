//! SQL functions from text to text.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::StringBuilder;
use datafusion::arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, create_udf,
};

use super::batch::{texts, value};

/// A function of `arity` texts. `apply` appends the result to the string, or says that it is null.
pub fn text_function(
    name: &str,
    arity: usize,
    apply: impl Fn(&[Option<&str>], &mut String) -> Option<()> + Send + Sync + 'static,
) -> ScalarUDF {
    let evaluate = move |arguments: &[ColumnarValue]| -> Result<_> {
        let arrays = ColumnarValue::values_to_arrays(arguments)?;
        let columns = texts(&arrays)?;
        let rows = arrays.first().map_or(0, |array| array.len());
        let mut results = StringBuilder::new();
        let mut values = Vec::new();
        let mut result = String::new();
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

/// A function that can be sent to a cluster, where it is made again of its name and `definition`.
pub fn portable(function: ScalarUDF, definition: Vec<u8>) -> ScalarUDF {
    Portable { function, definition }.into()
}

/// Makes a [portable](crate::portable) function again, of its name and definition.
pub type FunctionFactory = fn(&str, &[u8]) -> Option<ScalarUDF>;

pub(super) fn definition_of(function: &ScalarUDF) -> Option<&[u8]> {
    let function: &dyn std::any::Any = &**function.inner();
    function.downcast_ref::<Portable>().map(|it| it.definition.as_slice())
}

#[derive(Debug, PartialEq, Eq)]
struct Portable {
    function: ScalarUDF,
    definition: Vec<u8>,
}

/// The planner hashes often, and a definition may be a whole table.
impl Hash for Portable {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.function.hash(state);
    }
}

impl ScalarUDFImpl for Portable {
    fn name(&self) -> &str {
        self.function.name()
    }

    fn signature(&self) -> &Signature {
        self.function.signature()
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.function.return_type(arguments)
    }

    fn invoke_with_args(&self, arguments: ScalarFunctionArgs) -> Result<ColumnarValue> {
        self.function.invoke_with_args(arguments)
    }
}
