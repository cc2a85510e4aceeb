//! A bar for the stage that a run is in, with its rate and the time left.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use indicatif::{HumanCount, ProgressBar, ProgressFinish, ProgressState, ProgressStyle};
use systole_core::{Metrics, Progress};
use systole_runtime::live::{Control, metric};

use super::terminal::Terminal;

const REFRESH: Duration = Duration::from_millis(100);

/// Runs `work` while showing the progress that it reports to `metrics`.
pub(super) fn during<T>(terminal: &Terminal, metrics: &Metrics, work: impl FnOnce() -> T) -> T {
    let mut shown: Option<(&str, ProgressBar)> = None;
    let refresh = move || {
        let progress = metrics.progress();
        shown.take_if(|(stage, _)| *stage != progress.stage);
        let (_, bar) = shown.get_or_insert_with(|| (progress.stage, terminal.show(bar(&progress))));
        bar.set_position(progress.done.get());
        bar.tick();
    };
    refreshing(terminal, refresh, work)
}

/// Runs a job on a stream while showing a line on how it is.
pub(super) fn during_live<T>(terminal: &Terminal, metrics: &Metrics, control: &Control, work: impl FnOnce() -> T) -> T {
    let line = terminal.show(ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear));
    let refresh = move || {
        let open = metrics.gauge(metric::OPEN_KEYS, "").get().max(0) as u64;
        let [read, open, dead] = [metrics.total("read"), open, metrics.total("dead_letters")].map(HumanCount);
        let state = control.not_ready().unwrap_or("running");
        line.set_message(format!("{state}: {read} records read, {open} open, {dead} dead letters"));
        line.tick();
    };
    refreshing(terminal, refresh, work)
}

fn refreshing<T>(terminal: &Terminal, mut refresh: impl FnMut() + Send, work: impl FnOnce() -> T) -> T {
    if !terminal.shows_progress() {
        return work();
    }
    std::thread::scope(|scope| {
        // Dropping the sender ends the thread, even if `work` panics.
        let (_running, ended) = mpsc::channel::<()>();
        scope.spawn(move || {
            while ended.recv_timeout(REFRESH) == Err(RecvTimeoutError::Timeout) {
                refresh();
            }
        });
        work()
    })
}

fn bar(progress: &Progress) -> ProgressBar {
    let template = match progress.unit {
        "" => "{spinner} {msg}, {elapsed}",
        "bytes" => "{msg:9} {wide_bar} {percent:>3}% of {decimal_total_bytes}, {decimal_bytes_per_sec}, {eta} left",
        "tasks" => "{msg:9} {wide_bar} {human_pos} of {human_len} tasks, {eta} left",
        _ => "{msg:9} {wide_bar} {percent:>3}% of {human_len} records, {rate}/s, {eta} left",
    };
    let rate = |state: &ProgressState, out: &mut dyn std::fmt::Write| {
        let _ = write!(out, "{}", HumanCount(state.per_sec() as u64));
    };
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::with_draw_target(Some(progress.total), indicatif::ProgressDrawTarget::hidden())
        .with_style(style.with_key("rate", rate))
        .with_message(if progress.stage.is_empty() { "starting" } else { progress.stage })
        .with_finish(ProgressFinish::AndClear)
}
