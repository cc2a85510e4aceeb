//! What a job needs from the process: a runtime, the clock, and signals.

use std::io;
use std::sync::Arc;

use systole_config::{Layers, Properties, PropertyTable};
use systole_core::{Clock, Context, Error, Result, SystemClock};
use systole_runtime::live::Control;
use tokio::runtime::Runtime;
use tokio::signal::unix::{SignalKind, signal};

pub(super) use crate::service::runtime::cores;
use crate::service::runtime::{START_GRACE, runtime};

/// Runs `work` with a context that Ctrl-C or SIGTERM cancels. A second signal ends the process.
pub(super) fn with_context<T>(work: impl FnOnce(&Context) -> Result<T>) -> Result<T> {
    with_control(None, work)
}

/// The same, but the first signal stops a live job through its `control`, if there is one.
pub(super) fn with_control<T>(control: Option<Control>, work: impl FnOnce(&Context) -> Result<T>) -> Result<T> {
    let cannot_start = |cause: io::Error| Error::caused("cannot start the runtime", &cause);
    let runtime = runtime().build().map_err(cannot_start)?;
    let context = Context::new(runtime.handle().clone(), clock()?);
    stop_on_signal(&runtime, context.clone(), control).map_err(cannot_start)?;
    let outcome = work(&context);
    // A name look-up that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

/// The properties that `layers` and the environment give, after a warning for each that `table` has no use for.
pub(super) fn properties<'a>(table: &PropertyTable, layers: &'a Layers) -> Properties<'a> {
    Properties::new(layers, &environment).warned(table)
}

/// Raises the limit of open files as far as it goes. A load holds one for each source file that it has to decode,
/// and a receiver one for each connection.
pub(super) fn allow_many_files() {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: both calls are given a whole `rlimit` that outlives them. If one fails, the limit stays.
    unsafe {
        if libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) == 0 {
            libc::setrlimit(libc::RLIMIT_NOFILE, &libc::rlimit { rlim_cur: limit.rlim_max, ..limit });
        }
    }
}

/// Looks up an environment variable.
pub(super) fn environment(name: &str) -> Option<String> {
    std::env::var(name).ok()
}

fn stop_on_signal(runtime: &Runtime, context: Context, control: Option<Control>) -> io::Result<()> {
    let _entered = runtime.enter();
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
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
        if let Some(control) = control {
            control.stop();
            tracing::info!("stopping, with a last checkpoint if the job has state; signal again to exit at once, which loses nothing");
            tokio::spawn(async move {
                tokio::time::sleep(START_GRACE).await;
                if control.is_starting() {
                    context.cancel();
                }
            });
        } else {
            context.cancel();
            tracing::warn!("stopping and cleaning up; signal again to exit at once");
        }
        next().await;
        std::process::exit(1);
    });
    Ok(())
}

/// The machine's clock. Only in a debug build can a test shift it.
pub(super) fn clock() -> Result<Arc<dyn Clock>> {
    #[cfg(debug_assertions)]
    if let Some(shifted) = super::test_clock::from_environment()? {
        return Ok(shifted);
    }
    Ok(Arc::new(SystemClock))
}
