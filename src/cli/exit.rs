//! How the process ends.

use std::process::ExitCode;

use systole_core::{ErrorKind, Result};

/// The exit code for `outcome`. A failure is logged.
pub(super) fn exit_code(outcome: Result<()>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    tracing::error!("{error}");
    ExitCode::from(if error.kind() == ErrorKind::Settings { 2 } else { 1 })
}
