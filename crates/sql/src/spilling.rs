//! The DataFusion options and runtime under which a query keeps to its memory and spills the rest.

use std::path::Path;
use std::sync::Arc;

use datafusion::config::ConfigOptions;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::SessionConfig;

use super::pool::SharedPool;

/// The part of the budget that sorts and aggregates may hold. DataFusion does not count the batches
/// that are on their way between operators, nor what scans and writers buffer.
const POOL_PERCENT: usize = 50;

/// A query runs on fewer workers if each would have less of the pool than this.
const PARTITION_MEMORY: usize = 128 << 20;

/// How many sorted runs are merged at once.
const FAN_IN: usize = 16;

/// The bytes that sorts and aggregates may hold, of this much memory.
pub(crate) fn pool_bytes(memory: usize) -> usize {
    memory / 100 * POOL_PERCENT
}

/// A runtime whose operators share `pool` bytes, and spill the rest.
pub(crate) fn runtime(pool: usize, spills: &Path) -> RuntimeEnvBuilder {
    RuntimeEnvBuilder::new()
        .with_memory_pool(Arc::new(SharedPool::new(pool)))
        .with_temp_file_path(spills)
        .with_max_temp_directory_size(u64::MAX)
        .with_max_spill_merge_fan_in(FAN_IN)
        .with_metadata_cache_limit(pool / 32)
}

/// Turns off the filters that one part of a running plan hands to another.
pub(crate) fn forbid_dynamic_filters(options: &mut ConfigOptions) {
    options.optimizer.enable_dynamic_filter_pushdown = false;
    options.optimizer.enable_join_dynamic_filter_pushdown = false;
    options.optimizer.enable_topk_dynamic_filter_pushdown = false;
    options.optimizer.enable_aggregate_dynamic_filter_pushdown = false;
}

/// Options under which every sort, aggregate and join can spill, on at least two partitions.
pub(crate) fn configuration(pool: usize, workers: usize) -> SessionConfig {
    // For a single partition DataFusion plans hash joins, whatever it is told to prefer.
    let partitions = (pool / PARTITION_MEMORY).min(workers).max(2);
    let share = pool / partitions;
    let mut config = SessionConfig::new()
        .with_target_partitions(partitions)
        // A merge holds a few batches of each run, so they must be small beside the pool.
        .with_batch_size((share >> 17).clamp(64, 4096))
        .with_sort_spill_reservation_bytes(0)
        // Joining small batches before a sort takes extra memory, which cannot be freed by spilling.
        .with_sort_in_place_threshold_bytes(0);
    let options = config.options_mut();
    // A hash join cannot spill.
    options.optimizer.prefer_hash_join = false;
    // A view of a string keeps the whole page that it lies in alive.
    options.execution.parquet.schema_force_view_types = false;
    options.sql_parser.map_string_types_to_utf8view = false;
    // Spark's timestamps may lie beyond the year 2262, where nanoseconds end.
    options.execution.parquet.coerce_int96 = Some("us".into());
    config
}
