//! Runs one job on a stream, with its health and metrics.

use std::net::SocketAddr;

use systole_config::endpoint::Endpoint;
use systole_core::{Context, Error, ErrorKind, Result};
use systole_pipeline::table;
use systole_runtime::live::{Control, metric};

use super::summary::RunSummary;
use super::terminal::Terminal;
use super::{host, progress};
use crate::service::HttpServer;
use crate::service::health::{self, RunningJob};

pub(super) struct StreamRunner<'a> {
    pub command: &'static str,
    /// The job's name in metrics.
    pub group: &'a str,
    pub http_address: SocketAddr,
    pub dead_letters: Option<&'a Endpoint>,
    pub drain: bool,
}

impl StreamRunner<'_> {
    /// Runs `work` until it is stopped or has drained the stream. Also gives the keys that it leaves open.
    pub(crate) fn run(
        self,
        terminal: &Terminal,
        work: impl FnOnce(&Context, &Control) -> Result<()>,
    ) -> Result<(RunSummary, u64)> {
        let control = Control::default();
        if self.drain {
            control.drain();
        }
        host::allow_many_files();
        host::with_control(Some(control.clone()), |context| {
            let summary = RunSummary::of(self.command, context.metrics(), self.dead_letters, || {
                let _server = serve(context, &control, self.group, self.http_address)?;
                match progress::during_live(terminal, context.metrics(), &control, || work(context, &control)) {
                    // It was stopped while it started, and the checkpoints are as it found them.
                    Err(error) if error.kind() == ErrorKind::Cancelled && control.is_stopping() => Ok(()),
                    outcome => outcome,
                }
            });
            let open = context.metrics().gauge(metric::OPEN_KEYS, "").get().max(0) as u64;
            Ok((RunSummary { stopped: control.is_stopping(), ..summary }, open))
        })
    }
}

fn serve(context: &Context, control: &Control, group: &str, address: SocketAddr) -> Result<HttpServer> {
    let job = RunningJob { group: group.to_owned(), context: context.clone(), control: control.clone() };
    let server = health::serve(job, address).map_err(|cause| {
        let key = table::HTTP_ADDRESS.name;
        Error::failed(format!("cannot listen on {address}: {cause}; is this job running already? If not, set `{key}`"))
    })?;
    tracing::info!("health and metrics are at http://{}", server.address);
    Ok(server)
}
