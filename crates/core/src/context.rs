//! What a job is handed in place of globals, since one process may host many jobs.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::{DeadLetter, Error, Metrics, Result};

/// The wall clock.
pub trait Clock: Send + Sync {
    /// Milliseconds since the epoch.
    fn now(&self) -> i64;
}

/// The machine's clock.
#[derive(Clone, Copy, Debug)]
pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> i64 {
        let elapsed = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        elapsed.as_millis() as i64
    }
}

/// The share of the machine that a bounded run may use.
#[derive(Clone, Debug)]
pub struct Budget {
    /// Threads that parse, sort and compute.
    pub workers: usize,
    /// Bytes for the workers together. What connectors buffer comes on top.
    pub memory: usize,
    /// Where sorted runs go once memory is full.
    pub spill_dir: PathBuf,
}

/// Is called with each dead letter and its time, on the thread that writes it.
pub(crate) type DeadLetterListener = Arc<dyn Fn(&DeadLetter, i64) + Send + Sync>;

/// One job's clock, metrics, cancellation and I/O runtime. Clones share all four.
#[derive(Clone)]
pub struct Context {
    clock: Arc<dyn Clock>,
    metrics: Arc<Metrics>,
    cancellation: CancellationToken,
    runtime: Handle,
    listener: Option<DeadLetterListener>,
}

impl Context {
    /// A context with fresh metrics. `runtime` must be multi-threaded.
    pub fn new(runtime: Handle, clock: Arc<dyn Clock>) -> Self {
        Self { clock, metrics: Arc::default(), cancellation: CancellationToken::new(), runtime, listener: None }
    }

    /// The wall clock, in milliseconds since the epoch.
    #[inline]
    pub fn now(&self) -> i64 {
        self.clock.now()
    }

    /// The job's counters and progress.
    pub fn metrics(&self) -> &Metrics {
        &self.metrics
    }

    /// Asks the job to give up at once. It still cleans up after itself.
    pub fn cancel(&self) {
        self.cancellation.cancel();
    }

    /// Fails once the job has been cancelled.
    pub fn check(&self) -> Result<()> {
        if self.cancellation.is_cancelled() { Err(Error::cancelled()) } else { Ok(()) }
    }

    /// Waits for I/O from a worker thread, unless the job is cancelled first.
    pub fn wait<T>(&self, io: impl Future<Output = Result<T>>) -> Result<T> {
        let outcome = self.runtime.block_on(self.cancellation.run_until_cancelled(io));
        outcome.unwrap_or_else(|| Err(Error::cancelled()))
    }

    /// Has `listener` called for every dead letter of this context, and of later clones of it.
    pub fn set_dead_letter_listener(&mut self, listener: DeadLetterListener) {
        self.listener = Some(listener);
    }

    /// Counts a dead letter that is kept at `time`.
    pub fn note_dead_letter(&self, dead_letter: &DeadLetter, time: i64) {
        self.metrics.counter("dead_letters", &dead_letter.reason).add(1);
        if let Some(listener) = &self.listener {
            listener(dead_letter, time);
        }
    }

    /// The clock, for the contexts of other jobs to share.
    pub fn clock(&self) -> Arc<dyn Clock> {
        self.clock.clone()
    }

    /// The runtime, for background I/O and for cleaning up after cancellation.
    pub fn runtime(&self) -> &Handle {
        &self.runtime
    }

    /// The context of a part of the job, which can be cancelled alone and has gauges of its own.
    pub fn branch(&self) -> Self {
        let metrics = Arc::new(self.metrics.branch());
        let cancellation = self.cancellation.child_token();
        Self { metrics, cancellation, ..self.clone() }
    }

    /// The token that [`Context::cancel`] cancels.
    pub fn cancellation(&self) -> &CancellationToken {
        &self.cancellation
    }
}
