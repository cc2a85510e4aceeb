//! Adds our plan node and our functions to what Ballista can send.

use std::sync::Arc;

use ballista_core::serde::BallistaPhysicalExtensionCodec;
use datafusion::common::plan_datafusion_err;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{AggregateUDF, ScalarUDF};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};

use super::node::TaskExec;
use crate::function::{FunctionFactory, definition_of};
use crate::overflow::checked_operator;
use crate::sum::{checked_sum, is_checked_sum};

/// Begins our node. No Protocol Buffers message begins with 0.
const MAGIC: &[u8] = b"\0systole";

#[derive(Debug)]
pub(super) struct PlanCodec {
    ballista: BallistaPhysicalExtensionCodec,
    functions: FunctionFactory,
}

impl PlanCodec {
    pub(super) fn new(functions: FunctionFactory) -> Self {
        Self { ballista: BallistaPhysicalExtensionCodec::default(), functions }
    }
}

impl PhysicalExtensionCodec for PlanCodec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        match (bytes.strip_prefix(MAGIC), inputs) {
            (Some(spec), [input]) => Ok(Arc::new(TaskExec::new(spec.into(), input.clone()))),
            _ => self.ballista.try_decode(bytes, inputs, context, converter),
        }
    }

    fn try_encode(
        &self,
        node: Arc<dyn ExecutionPlan>,
        out: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let Some(tasks) = node.downcast_ref::<TaskExec>() else {
            return self.ballista.try_encode(node, out, converter);
        };
        out.extend_from_slice(MAGIC);
        out.extend_from_slice(&tasks.spec);
        Ok(())
    }

    fn try_decode_udf(&self, name: &str, definition: &[u8]) -> Result<Arc<ScalarUDF>> {
        checked_operator(name)
            .or_else(|| (self.functions)(name, definition))
            .map(Arc::new)
            .ok_or_else(|| plan_datafusion_err!("no function is named {name}"))
    }

    fn try_encode_udf(&self, function: &ScalarUDF, out: &mut Vec<u8>) -> Result<()> {
        out.extend_from_slice(definition_of(function).unwrap_or_default());
        Ok(())
    }

    fn try_decode_udaf(&self, name: &str, definition: &[u8]) -> Result<Arc<AggregateUDF>> {
        match definition {
            MAGIC => Ok(Arc::new(checked_sum())),
            _ => Err(plan_datafusion_err!("no aggregate is named {name}")),
        }
    }

    /// Without a definition, the receiver would take DataFusion's own `sum`.
    fn try_encode_udaf(&self, function: &AggregateUDF, out: &mut Vec<u8>) -> Result<()> {
        if is_checked_sum(function) {
            out.extend_from_slice(MAGIC);
        }
        Ok(())
    }
}
