//! The two ways to run a query: in memory, which is fast, and with spilling.
//!
//! Both run on one partition, which adds fractions up in one order and gives results in one order.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use datafusion::config::ConfigOptions;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::{SessionConfig, SessionContext};
use systole_core::spill::cannot_spill;

use crate::overflow::fail_on_overflow;
use crate::spilling::{self, forbid_dynamic_filters};

/// What a query may take for one window.
#[derive(Clone)]
pub(super) struct QueryLimits {
    /// The bytes for its sorts, joins and groups, and as many again for its results.
    pub memory: usize,
    /// Where the rest goes.
    pub spill_dir: PathBuf,
    pub time: Duration,
}

pub(super) fn in_memory(limits: &QueryLimits) -> Result<SessionContext> {
    let no_disk = DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled);
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(limits.memory, 1.0).with_disk_manager_builder(no_disk);
    let config = SessionConfig::new().with_target_partitions(1);
    session(SessionStateBuilder::new_with_default_features(), config, runtime)
}

/// Its folder in `spill.dir` is removed when the session and its plans are dropped.
pub(super) fn spilling(limits: &QueryLimits) -> Result<SessionContext> {
    let folder = &limits.spill_dir;
    std::fs::create_dir_all(folder)
        .map_err(|cause| DataFusionError::Execution(cannot_spill(folder, &cause).to_string()))?;
    let config =
        spilling::configuration(limits.memory, 1).with_repartition_aggregations(false).with_repartition_windows(false);
    let state =
        SessionStateBuilder::new_with_default_features().with_physical_optimizer_rules(vec![Arc::new(OnePartition)]);
    session(state, config, spilling::runtime(limits.memory, folder))
}

fn session(
    state: SessionStateBuilder,
    mut config: SessionConfig,
    runtime: RuntimeEnvBuilder,
) -> Result<SessionContext> {
    let options = config.options_mut();
    // A plan with one of these cannot be run twice.
    forbid_dynamic_filters(options);
    options.execution.enable_recursive_ctes = false;
    // Names are those of JSON members, in and out.
    options.sql_parser.enable_ident_normalization = false;
    options.sql_parser.map_string_types_to_utf8view = false;
    let state = state.with_table_functions(Default::default()).with_config(config);
    let session = SessionContext::new_with_state(state.with_runtime_env(runtime.build_arc()?).build());
    fail_on_overflow(&session);
    Ok(session)
}

/// Runs DataFusion's physical optimizer for one partition. The planner before it is told of two,
/// because only then does it choose the sort-merge join, which can spill.
#[derive(Debug)]
struct OnePartition;

impl PhysicalOptimizerRule for OnePartition {
    fn optimize(&self, plan: Arc<dyn ExecutionPlan>, options: &ConfigOptions) -> Result<Arc<dyn ExecutionPlan>> {
        let mut options = options.clone();
        options.execution.target_partitions = 1;
        PhysicalOptimizer::new().rules.iter().try_fold(plan, |plan, rule| rule.optimize(plan, &options))
    }

    fn name(&self) -> &str {
        "one_partition"
    }

    fn schema_check(&self) -> bool {
        false
    }
}
