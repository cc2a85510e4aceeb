//! One try at a task. It has a thread and a runtime of its own. So it can have its own priority, its log lines
//! can name it, and none of its background work outlives it.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use systole_core::thread::guarded;
use systole_core::{Clock, Context, Result, ResultExt};
use systole_runtime::live::{Control, KnownWriters};
use tokio::runtime::Runtime;

use super::bottleneck::{ActivitySample, ActivitySamples};
use crate::service::api::types::JobKind;
use crate::service::health::RunningJob;
use crate::service::runtime::runtime;
use crate::service::{HostedGroup, JobTask};

/// How much nicer than streams replays are. When both want a core, a stream's thread gets nine tenths.
#[cfg(target_os = "linux")]
const REPLAY_NICENESS: i32 = 10;

/// The supervisor's handle on an attempt that is under way.
pub(super) struct RunAttempt {
    pub job: RunningJob,
    pub samples: ActivitySamples,
    /// Where Linux tells the state of the attempt's own thread, which is a stream's reader.
    thread_state: Option<File>,
}

impl RunAttempt {
    pub(crate) fn sample(&mut self) {
        let mut start = [0; 64];
        let length = self.thread_state.as_ref().and_then(|file| file.read_at(&mut start, 0).ok()).unwrap_or(0);
        // The line begins `ID (NAME) STATE`, and only numbers follow.
        let reading = start[..length].rsplit(|&byte| byte == b')').next().is_some_and(|rest| rest.starts_with(b" R"));
        self.samples.push(ActivitySample::new(&self.job.context.metrics().gauges(), reading));
    }
}

/// Runs the task on this thread, which must not be reused, since its priority may be lowered. `begun` is called
/// just before the task runs. A panic is a failure like any other.
pub(super) fn run(
    group: &HostedGroup,
    task: &JobTask,
    known_writers: KnownWriters,
    clock: Arc<dyn Clock>,
    begun: impl FnOnce(RunAttempt),
) -> Result<()> {
    if group.kind() == JobKind::Replay {
        lower_priority();
    }
    let runtime = runtime_in(&group.span).context("cannot start the runtime")?;
    let mut context = Context::new(runtime.handle().clone(), clock);
    let control = Control::with_known_writers(known_writers);
    group.handles.sample_dead_letters(group.command, &mut context);
    let outcome = guarded(|| {
        let job = RunningJob { group: group.name.clone(), context: context.clone(), control: control.clone() };
        let thread_state = File::open("/proc/thread-self/stat").ok();
        begun(RunAttempt { job, samples: ActivitySamples::default(), thread_state });
        (task.run)(&context, &control)
    });
    context.cancel();
    runtime.shutdown_background();
    release_memory();
    outcome
}

/// A runtime whose threads log within `span`.
fn runtime_in(span: &tracing::Span) -> io::Result<Runtime> {
    let entered = span.clone();
    let left = span.clone();
    runtime()
        .on_thread_start(move || entered.with_subscriber(|(id, logs)| logs.enter(id)).unwrap_or_default())
        .on_thread_stop(move || left.with_subscriber(|(id, logs)| logs.exit(id)).unwrap_or_default())
        .build()
}

/// Lowers the priority of this thread, and of those that it will start. Only Linux has one for each thread.
fn lower_priority() {
    #[cfg(target_os = "linux")]
    // SAFETY: `nice` takes no pointer. It cannot fail to lower a priority.
    unsafe {
        libc::nice(REPLAY_NICENESS);
    }
}

/// Has the allocator give back what a run has freed, which it would otherwise keep for the life of the service.
fn release_memory() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: `malloc_trim` takes no pointer, and may be called from any thread at any time.
    unsafe {
        libc::malloc_trim(0);
    }
}
