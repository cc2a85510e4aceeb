//! Prints the outcome of a check or a resend, for whichever job.

use console::style;
use indicatif::HumanCount;
use systole_core::{Context, Error, Result};
use systole_pipeline::CheckReporter;
use systole_pipeline::resend::ResendCounts;

use super::host;
use super::terminal::Terminal;

/// Prints a line for each place that `reach` reports on, and fails if any cannot be used.
pub(super) fn print_check(
    terminal: &Terminal,
    command: &str,
    reach: impl FnOnce(&Context, CheckReporter<'_>) -> Result<()>,
) -> Result<()> {
    let line = |good: bool, key: &str, text: String| {
        let mark = if good { style("ok    ").green() } else { style("FAILED").red().bold() };
        terminal.print(format_args!("{mark}  {key:21}  {text}"))
    };
    line(true, "settings", format!("valid for `{command}`"))?;
    let mut failed = Vec::new();
    host::with_context(|context| {
        reach(context, &mut |key, outcome| {
            // After a signal, every place would be reported as failed.
            context.check()?;
            if outcome.is_err() {
                failed.push(key);
            }
            line(outcome.is_ok(), key, outcome.unwrap_or_else(|error| error.to_string()))
        })
    })?;
    if failed.is_empty() { Ok(()) } else { Err(Error::failed(format!("cannot use {}", failed.join(", ")))) }
}

/// Prints what `resend` has done, and fails if it has left output behind.
pub(super) fn print_resend(terminal: &Terminal, resend: impl FnOnce(&Context) -> Result<ResendCounts>) -> Result<()> {
    let resent = host::with_context(resend)?;
    terminal.print(format_args!("{} delivered", HumanCount(resent.delivered)))?;
    for (count, what) in [
        (resent.superseded, "not needed, since a newer document was there already"),
        (resent.refused.values().sum(), "refused again"),
        (resent.elsewhere.values().sum(), "passed over, since other sinks refused them"),
        (resent.input, "passed over, since they are no output"),
    ] {
        if count > 0 {
            terminal.print(format_args!("{} {what}", HumanCount(count)))?;
        }
    }
    resent.outcome()
}
