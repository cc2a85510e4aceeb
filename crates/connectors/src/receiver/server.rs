//! A receiver's HTTP server. It has a thread of its own, so nothing else in the job can hold an answer up.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use hyper::server::conn::http1;
use systole_core::thread::inherit;
use systole_core::{Context, Error, Result};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::scheduling::{self, SERVER_SLICE, WRITER_SLICE};
use super::{Destination, Intake, ServerOptions};
use crate::listener::{Handler, HttpListener, Tls};

/// Orion-LD opens a connection for each notification.
const BACKLOG: u32 = 4096;

/// How long a stop waits for requests in progress, for their answers to go out, and for a write that hangs.
const CLOSING: Duration = Duration::from_secs(5);
const LAST_ANSWERS: Duration = Duration::from_millis(10);
const LAST_WRITE: Duration = Duration::from_secs(1);

/// Listens until it is dropped.
pub(crate) struct ReceiverServer {
    /// With the port that the system chose, if 0 was asked for.
    pub address: SocketAddr,
    running: Option<(oneshot::Sender<()>, JoinHandle<Result<()>>)>,
}

impl ReceiverServer {
    /// `handler` puts requests into `intake`, and the server moves them on to `destination`.
    pub(crate) fn start(
        context: &Context,
        address: &str,
        options: &ServerOptions,
        handler: impl Handler,
        intake: Arc<Intake>,
        destination: impl Destination,
    ) -> Result<Self> {
        let cannot_start = |cause: io::Error| Error::caused("cannot start the receiver", &cause);
        // The only thread that this runtime starts is the one that writes to the destination.
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(1)
            .thread_name(format!("{}-writer", options.scheme))
            .on_thread_start(|| scheduling::ask_for(WRITER_SLICE))
            .build()
            .map_err(cannot_start)?;
        let tls = options.tls.as_ref().map(Tls::load).transpose()?;
        let socket = options.bind(address)?;
        let socket = runtime.block_on(async { socket.listen(BACKLOG) });
        let socket = socket.map_err(|cause| options.cannot_listen(address, &cause))?;
        let bound = socket.local_addr().map_err(cannot_start)?;
        let mut http = http1::Builder::new();
        // A client may stop sending once its request is out, and still wait for the answer.
        http.half_close(true).title_case_headers(true);
        let listener = HttpListener { socket, http, tls, connections: options.connections(context) };

        let down = context.metrics().gauge("source_down", &options.endpoint(address));
        let committed = intake.clone();
        let mut committer = runtime.spawn(async move { committed.commit(destination, down).await });
        let (stop, stopped) = oneshot::channel();
        let serve = async move {
            tokio::select! {
                () = listener.serve(handler) => {}
                _ = stopped => {}
                ended = &mut committer => return ended.unwrap_or_else(|cause| Err(Error::failed(cause))),
            }
            let _ = timeout(CLOSING, intake.close()).await;
            sleep(LAST_ANSWERS).await;
            Ok(())
        };
        let thread = std::thread::Builder::new().name(options.scheme.into()).spawn(inherit(move || {
            scheduling::ask_for(SERVER_SLICE);
            let outcome = runtime.block_on(serve);
            runtime.shutdown_timeout(LAST_WRITE);
            outcome
        }));
        Ok(Self { address: bound, running: Some((stop, thread.map_err(cannot_start)?)) })
    }

    /// Fails if it no longer serves.
    pub(crate) fn check(&mut self) -> Result<()> {
        let Some((_, thread)) = self.running.take_if(|(_, thread)| thread.is_finished()) else { return Ok(()) };
        Err(thread.join().ok().and_then(Result::err).unwrap_or_else(|| Error::failed("the receiver has stopped")))
    }

    /// Answers the requests in progress, and frees the port.
    pub(crate) fn stop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

impl Drop for ReceiverServer {
    fn drop(&mut self) {
        self.stop();
    }
}
