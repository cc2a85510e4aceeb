//! Standard output for results; standard error for logs and progress.

use std::fmt::{self, Display};
use std::io::{self, IsTerminal, Write};

use console::Style;
use indicatif::{MultiProgress, ProgressBar, ProgressDrawTarget};
use systole_core::{Error, Result};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields, FormattedFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::{LookupSpan, Scope};

/// The process's two output streams. Clones share the progress bars.
#[derive(Clone)]
pub(super) struct Terminal {
    bars: MultiProgress,
}

impl Terminal {
    /// Sends this crate's logs to standard error. Those of dependencies are dropped at every
    /// level, since they may quote requests and credentials.
    pub(crate) fn install(level: Level) -> Self {
        let target = if level < Level::INFO { ProgressDrawTarget::hidden() } else { ProgressDrawTarget::stderr() };
        let terminal = Self { bars: MultiProgress::with_draw_target(target) };
        let writer = terminal.clone();
        let layer = tracing_subscriber::fmt::layer()
            .with_ansi(false)
            .event_format(LogLine { stamped: !io::stderr().is_terminal() })
            .with_writer(move || LogWriter(writer.clone()));
        let own = Targets::new().with_target(env!("CARGO_CRATE_NAME"), level);
        // A program that embeds this one may have its own subscriber, which then stays.
        let _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(layer).with(own));
        terminal
    }

    /// Writes a result and a line end.
    pub(crate) fn print(&self, text: impl Display) -> Result<()> {
        outcome(self.bars.suspend(|| writeln!(io::stdout(), "{text}")))
    }

    /// Shows a bar below the logs, if standard error is a terminal.
    pub(crate) fn show(&self, bar: ProgressBar) -> ProgressBar {
        self.bars.add(bar)
    }

    pub(crate) fn shows_progress(&self) -> bool {
        !self.bars.is_hidden()
    }
}

/// The outcome of a write to standard output. A reader that has gone away, as `head` does, is no failure.
pub(super) fn outcome(written: io::Result<()>) -> Result<()> {
    match written {
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::caused("cannot write to standard output", &cause))
        }
        _ => Ok(()),
    }
}

/// Writes to standard error, above any bar.
struct LogWriter(Terminal);

impl Write for LogWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        // There is nowhere to report that logging failed.
        let _ = self.0.bars.suspend(|| io::stderr().write_all(line));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// `warning: …`, after the time unless a person is watching. A hosted job's lines have `[GROUP]` too.
struct LogLine {
    stamped: bool,
}

impl<S, N> FormatEvent<S, N> for LogLine
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(&self, context: &FmtContext<'_, S, N>, mut line: Writer<'_>, event: &Event<'_>) -> fmt::Result {
        if self.stamped {
            write!(line, "{:.3} ", jiff::Timestamp::now())?;
        }
        let style = Style::new().for_stderr().bold();
        let (label, style) = match *event.metadata().level() {
            Level::ERROR => ("error:", style.red()),
            Level::WARN => ("warning:", style.yellow()),
            Level::INFO => ("info:", style),
            _ => ("debug:", style.dim()),
        };
        write!(line, "{} ", style.apply_to(label))?;
        for span in context.event_scope().into_iter().flat_map(Scope::from_root) {
            if let Some(job) = span.extensions().get::<FormattedFields<N>>() {
                write!(line, "[{job}] ")?;
            }
        }
        context.format_fields(line.by_ref(), event)?;
        writeln!(line)
    }
}
