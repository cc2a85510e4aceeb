//! The I/O runtime of one job, and how long a job that is starting may delay a stop.

use std::time::Duration;

use tokio::runtime::Builder;

/// The runtime only moves bytes; parsing and computing have threads of their own.
const MAX_IO_THREADS: usize = 8;

/// How long a live job that is told to stop may go on starting. It has nothing to save by then,
/// and may be waiting for a service that is down.
pub(crate) const START_GRACE: Duration = Duration::from_secs(2);

/// The cores that this process may use.
pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// The runtime for one job.
pub(crate) fn runtime() -> Builder {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(cores().min(MAX_IO_THREADS)).enable_all();
    builder
}
