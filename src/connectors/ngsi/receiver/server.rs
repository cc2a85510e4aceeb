//! The HTTP server. It has a thread of its own, so nothing else in the job can hold an answer up.

use std::convert::Infallible;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::handler::Handler;
use super::journal::Writer;
use super::scheduling::{self, SERVER_SLICE, WRITER_SLICE};
use crate::engine::thread::inherit;
use crate::engine::{Error, Gauge, Result};

/// Orion-LD opens a connection for each notification.
const BACKLOG: u32 = 4096;

/// Longer than the 118 s for which libcurl, and so Orion, reuses an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(130);

/// How long a stop waits for requests in progress, and then for their answers to go out.
const CLOSING: Duration = Duration::from_secs(5);
const LAST_ANSWERS: Duration = Duration::from_millis(10);

/// Listens until it is dropped.
pub(super) struct Server {
    /// With the port that the system chose, if 0 was asked for.
    pub(super) address: SocketAddr,
    running: Option<(oneshot::Sender<()>, JoinHandle<Result<()>>)>,
}

impl Server {
    pub(super) fn start(address: &str, handler: Handler, writer: Writer, down: Gauge) -> Result<Self> {
        let cannot_start = |cause: io::Error| Error::caused("cannot start the receiver", &cause);
        // The only thread that this runtime starts is the one that writes the journal.
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(1)
            .thread_name("ngsi-journal")
            .on_thread_start(|| scheduling::ask_for(WRITER_SLICE))
            .build()
            .map_err(cannot_start)?;
        let socket = bind(address)?;
        let listener = runtime.block_on(async { socket.listen(BACKLOG) }).map_err(cannot_listen(address))?;
        let (address, (stop, stopped)) = (listener.local_addr().map_err(cannot_start)?, oneshot::channel());
        let handler = Arc::new(handler);
        let intake = handler.intake.clone();
        let mut committer = runtime.spawn(async move { intake.commit(writer, down).await });
        let serve = async move {
            tokio::select! {
                () = accept(listener, &handler) => {}
                _ = stopped => {}
                ended = &mut committer => return ended.unwrap_or_else(|cause| Err(Error::failed(cause))),
            }
            let _ = timeout(CLOSING, handler.close()).await;
            sleep(LAST_ANSWERS).await;
            Ok(())
        };
        let thread = std::thread::Builder::new().name("ngsi".into()).spawn(inherit(move || {
            scheduling::ask_for(SERVER_SLICE);
            runtime.block_on(serve)
        }));
        Ok(Self { address, running: Some((stop, thread.map_err(cannot_start)?)) })
    }

    /// Fails if it no longer serves.
    pub(super) fn check(&mut self) -> Result<()> {
        let Some((_, thread)) = self.running.take_if(|(_, thread)| thread.is_finished()) else { return Ok(()) };
        Err(thread.join().ok().and_then(Result::err).unwrap_or_else(|| Error::failed("the receiver has stopped")))
    }

    /// Answers the requests in progress, and frees the port.
    pub(super) fn stop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Takes exactly this port, since a subscription names it. Of a name's addresses, IPv4 comes first.
pub(super) fn bind(address: &str) -> Result<TcpSocket> {
    let bind = || {
        let found = address.to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6);
        let address = found.ok_or(io::ErrorKind::AddrNotAvailable)?;
        let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
        socket.set_reuseaddr(true)?;
        socket.bind(address).map(|()| socket)
    };
    bind().map_err(cannot_listen(address))
}

fn cannot_listen(address: &str) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::caused(format_args!("cannot listen on ngsi://{address}"), &cause)
}

async fn accept(listener: TcpListener, handler: &Arc<Handler>) {
    let mut http = http1::Builder::new();
    // A client may stop sending once its request is out, and still wait for the answer.
    http.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT).half_close(true).title_case_headers(true);
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                let (handler, http) = (handler.clone(), http.clone());
                let _ = stream.set_nodelay(true);
                tokio::spawn(async move {
                    let service = service_fn(|request| async { Ok::<_, Infallible>(handler.answer(request).await) });
                    if let Err(cause) = http.serve_connection(TokioIo::new(stream), service).await {
                        tracing::debug!("a connection to the receiver has ended: {cause}");
                    }
                });
            }
            Err(cause) if cause.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(cause) => {
                tracing::warn!("the receiver cannot take a connection: {cause}");
                sleep(Duration::from_millis(250)).await;
            }
        }
    }
}
