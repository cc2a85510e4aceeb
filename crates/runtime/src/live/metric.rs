//! The gauges and counters of a live run, none of which has a label.
//!
//! It also keeps `read`, `filtered`, `dead_letters` and `refused`, as a bounded run does.
//! Counters begin at 0 in each process. A gauge of a time appears once there is such a time.

/// Gauge: the lowest watermark among the scopes, in ms since the epoch.
pub const WATERMARK: &str = "watermark_ms";

/// Gauge: how far the slowest partition is behind the wall clock, in ms.
pub const LAG: &str = "lag_ms";

/// Gauge: the keys whose state is open.
pub const OPEN_KEYS: &str = "open_keys";

/// Gauge: all the keys that have state, open or only remembered.
pub const KEYS: &str = "keys";

/// Gauge: those of them that are on the local disk, and not in memory.
pub const KEYS_ON_DISK: &str = "keys_on_disk";

/// Gauge: about the bytes that the keys in memory take.
pub const STATE_MEMORY: &str = "state_memory_bytes";

/// Gauge: the bytes that state takes on the local disk.
pub const STATE_DISK: &str = "state_disk_bytes";

/// Gauge: the bytes of the checkpoint that the run began with which it has yet to read.
pub const STATE_TO_RESTORE: &str = "state_to_restore_bytes";

/// Gauge: the ms since the newest valid checkpoint began.
pub const CHECKPOINT_AGE: &str = "checkpoint_age_ms";

/// Gauge: the bytes of state that a restart would read.
pub const CHECKPOINT_SIZE: &str = "checkpoint_size_bytes";

/// Gauge: the ms that the newest checkpoint took, from its barrier until its output was published.
pub const CHECKPOINT_DURATION: &str = "checkpoint_duration_ms";

/// Gauge: the longest that a worker has spent on a checkpoint at one stretch, in µs, in this run.
pub const CHECKPOINT_PAUSE: &str = "checkpoint_pause_us";

/// Gauge: the readers that wait for room in a worker's queue.
pub const READER_WAITING: &str = "reader_waiting";

/// Gauge: the workers that are handing a batch to a sink at this moment.
pub const WORKERS_WRITING: &str = "workers_writing";

/// Counter: checkpoints completed.
pub const CHECKPOINTS: &str = "checkpoints";

/// Counter: bytes of state written to checkpoints.
pub const CHECKPOINT_WRITTEN: &str = "checkpoint_written_bytes";

/// Counter: steps of a checkpoint that failed and were tried again.
pub const CHECKPOINT_RETRIES: &str = "checkpoint_retries";

/// Gauge: the partitions that a group has assigned to this process.
pub const PARTITIONS_ASSIGNED: &str = "partitions_assigned";

/// Gauge: those of them that are restored, and are being read.
pub const PARTITIONS_RUNNING: &str = "partitions_running";

/// Counter: the times that a partition went to another process without a last checkpoint.
pub const PARTITIONS_LOST: &str = "partitions_lost";

/// Counter: partitions that were added to a keyed log, and that this process was the first to take.
pub const PARTITIONS_ADDED: &str = "partitions_added";

/// Gauge: the sampled keys that are open in more than one partition. One process of a group has it.
pub const SPLIT_KEYS: &str = "split_keys";

/// Counter: records passed on to the log that a group shares.
pub const FORWARDED: &str = "forwarded";
