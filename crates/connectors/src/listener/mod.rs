//! Serves HTTP/1 on a socket so that slow or idle clients never keep others out.
//!
//! Connections are capped, but a new one does not wait behind those that do nothing: they are
//! evicted to make room for it. The receivers and the servers for health and the API all use this.

mod connections;
#[cfg(test)]
mod tests;
mod tls;

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

pub use connections::{Connection, Connections, Reservation, file_limit};
use http::{Request, Response};
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
pub use tls::{Tls, TlsFiles};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::sleep;

use super::throttle::Throttle;

/// The limit on a request's line and headers together. It is also about what a connection reads ahead.
const MAX_HEAD_BYTES: usize = 32 << 10;

/// How often connections are looked through for those that have timed out.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// The pause after a failure to accept, in which evicted connections release their file descriptors.
const ACCEPT_RETRY: Duration = Duration::from_millis(10);

/// Answers requests.
pub trait Handler: Send + Sync + 'static {
    type Body: Body<Data: Send, Error: Into<Box<dyn std::error::Error + Send + Sync>>> + Send + 'static;

    /// The future is dropped if the connection is evicted. [`Connection::busy`] prevents that.
    fn answer(
        &self,
        request: Request<Incoming>,
        connection: &Connection,
    ) -> impl Future<Output = Response<Self::Body>> + Send;
}

/// A socket, and how it is served.
pub struct HttpListener {
    pub socket: TcpListener,
    pub http: http1::Builder,
    pub tls: Option<Tls>,
    pub connections: Arc<Connections>,
}

impl HttpListener {
    /// Takes connections until it is dropped, which frees the port. Those that are open go on.
    pub async fn serve(mut self, handler: impl Handler) {
        self.http.max_header_size(MAX_HEAD_BYTES).max_buf_size(MAX_HEAD_BYTES);
        let sweep = async {
            loop {
                sleep(SWEEP_INTERVAL).await;
                self.connections.close_timed_out_after(Duration::ZERO);
                if let Some(tls) = &self.tls {
                    tls.reload_if_due();
                }
            }
        };
        tokio::join!(self.accept(Arc::new(handler)), sweep);
    }

    async fn accept(&self, handler: Arc<impl Handler>) {
        let warnings = Throttle::default();
        loop {
            match self.socket.accept().await {
                Ok((stream, peer)) => {
                    let connection = self.connections.admit(peer.ip().to_canonical()).await;
                    self.spawn(stream, connection, handler.clone());
                }
                Err(cause) if cause.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(cause) => {
                    if warnings.allows() {
                        tracing::warn!("cannot take a connection: {cause}");
                    }
                    // Something else in the process has used up its files or its memory.
                    self.connections.evict_slowest();
                    sleep(ACCEPT_RETRY).await;
                }
            }
        }
    }

    fn spawn(&self, stream: TcpStream, connection: Connection, handler: Arc<impl Handler>) {
        let _ = stream.set_nodelay(true);
        let http = self.http.clone();
        match self.tls.as_ref().map(Tls::acceptor) {
            None => connection
                .spawn(|connection| async move { serve_connection(stream, &http, &*handler, &connection).await }),
            Some(acceptor) => connection.spawn(|connection| async move {
                match acceptor.accept(stream).await {
                    Ok(stream) => serve_connection(stream, &http, &*handler, &connection).await,
                    Err(cause) => tracing::debug!("a TLS handshake has failed: {cause}"),
                }
            }),
        }
    }
}

/// Answers one connection's requests until it ends.
async fn serve_connection(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send,
    http: &http1::Builder,
    handler: &impl Handler,
    connection: &Connection,
) {
    let service = service_fn(|request| async move {
        connection.note_progress();
        let response = handler.answer(request, connection).await;
        connection.note_progress();
        Ok::<_, Infallible>(response)
    });
    if let Err(cause) = http.serve_connection(TokioIo::new(stream), service).await {
        tracing::debug!("a connection has ended: {cause}");
    }
}
