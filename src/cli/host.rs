//! What a job needs from the process: a runtime, the clock, and signals.

use std::io;
use std::sync::Arc;

use tokio::runtime::Runtime;
use tokio::signal::unix::{SignalKind, signal};

use crate::engine::{Context, Error, Result, SystemClock};

/// The runtime only moves bytes; parsing and computing have threads of their own.
const MAX_IO_THREADS: usize = 8;

/// Runs `work` with a context that Ctrl-C or SIGTERM cancels. A second signal ends the process.
pub(super) fn with_context<T>(work: impl FnOnce(&Context) -> Result<T>) -> Result<T> {
    let cannot_start = |cause: io::Error| Error::caused("cannot start the runtime", &cause);
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(cores().min(MAX_IO_THREADS))
        .enable_all()
        .build()
        .map_err(cannot_start)?;
    let context = Context::new(runtime.handle().clone(), Arc::new(SystemClock));
    cancel_on_signal(&runtime, context.clone()).map_err(cannot_start)?;
    let outcome = work(&context);
    // A name look-up that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

/// The cores that this process may use.
pub(super) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

fn cancel_on_signal(runtime: &Runtime, context: Context) -> io::Result<()> {
    let _entered = runtime.enter();
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    // With a handler, a write beyond `ulimit -f` is an error to report, and not a silent death.
    let _handled = signal(SignalKind::from_raw(libc::SIGXFSZ))?;
    runtime.spawn(async move {
        let mut next = async || {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
        };
        next().await;
        context.cancel();
        tracing::warn!("stopping and cleaning up; signal again to exit at once");
        next().await;
        std::process::exit(1);
    });
    Ok(())
}
