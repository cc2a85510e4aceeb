//! Runs one job on a stream, with its health and metrics.

use systole_core::{Context, Error, ErrorKind, Result};
use systole_pipeline::table;
use systole_runtime::live::{Control, metric};

use super::summary::RunSummary;
use super::terminal::Terminal;
use super::{host, progress};
use crate::service::HttpServer;
use crate::service::health::{self, RunningJob};
use crate::service::task::{JobTask, StreamAddresses};

/// Runs `task` until it is stopped or, with `drain`, has read the stream to its present end.
pub(super) fn run(terminal: &Terminal, task: &JobTask, stream: &StreamAddresses, drain: bool) -> Result<RunSummary> {
    let control = Control::default();
    if drain {
        control.drain();
    }
    host::allow_many_files();
    host::with_control(Some(control.clone()), |context| {
        let summary = RunSummary::of_task(task, context.metrics(), || {
            let _server = serve(context, &control, stream)?;
            match progress::during_live(terminal, context.metrics(), &control, || (task.run)(context, &control)) {
                // It was stopped while it started, and the checkpoints are as it found them.
                Err(error) if error.kind() == ErrorKind::Cancelled && control.is_stopping() => Ok(()),
                outcome => outcome,
            }
        });
        let open = context.metrics().gauge(metric::OPEN_KEYS, "").get().max(0) as u64;
        let open_sessions = task.has_sessions.then_some(open);
        let open_keys = (stream.checkpoints.is_some() && !task.has_sessions).then_some(open);
        Ok(RunSummary { stopped: control.is_stopping(), open_sessions, open_keys, ..summary })
    })
}

fn serve(context: &Context, control: &Control, stream: &StreamAddresses) -> Result<HttpServer> {
    let address = stream.http_address;
    let job = RunningJob { group: stream.group.clone(), context: context.clone(), control: control.clone() };
    let server = health::serve(job, address).map_err(|cause| {
        let key = table::HTTP_ADDRESS.name;
        Error::failed(format!("cannot listen on {address}: {cause}; is this job running already? If not, set `{key}`"))
    })?;
    tracing::info!("health and metrics are at http://{}", server.address);
    Ok(server)
}
