//! What all tasks of an executor share, and how their failures get back to the job's process.

use std::time::Duration;

use datafusion::error::DataFusionError;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use systole_config::Properties;
use systole_core::{Context, Error, Result};
use systole_runtime::exchange::RemoteTask;

use super::connection::SchedulerConnection;
use crate::FunctionFactory;

/// How often a waiting executor tries the scheduler, and a task asks whether its job is still running.
pub(super) const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// Begins a failure in the text that Ballista makes of it.
const FAILURE_PREFIX: &str = "systole-failure:";

/// What a program gives its executor.
#[derive(Clone, Copy)]
pub struct JobRegistry {
    /// Does one task of the command with this name.
    pub work: for<'a> fn(&'a Context, &str, &Properties<'_>, RemoteTask<'a>) -> Result<()>,
    pub functions: FunctionFactory,
    pub environment: fn(&str) -> Option<String>,
}

/// What all tasks of an executor share.
pub(super) struct ExecutorState {
    pub(super) context: Context,
    pub(super) jobs: JobRegistry,
    /// Its `host:port`, for messages.
    pub(super) name: String,
    pub(super) slot_megabytes: usize,
    /// For shuffled and spilled data.
    pub(super) folder: String,
    pub(super) connection: SchedulerConnection,
}

impl ExecutorState {
    /// Logs a failure, and wraps it so that [`reported_failure`] finds it whatever Ballista quotes it in.
    pub(super) fn report_failure(&self, error: &Error) -> DataFusionError {
        tracing::warn!("a task has failed: {error}");
        let text = format!("on the executor at {}: {error}", self.name);
        DataFusionError::Execution(format!("{FAILURE_PREFIX}{}", utf8_percent_encode(&text, NON_ALPHANUMERIC)))
    }
}

/// The failure that an executor has reported, if the text of a failed job holds one.
pub(super) fn reported_failure(text: &str) -> Option<String> {
    let encoded =
        text.split_once(FAILURE_PREFIX)?.1.split(|it: char| !it.is_ascii_alphanumeric() && it != '%').next()?;
    Some(percent_decode_str(encoded).decode_utf8_lossy().into_owned())
}
