//! The listener for health, metrics and the API.

use std::io;
use std::net::SocketAddr;

use axum::Router;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::Service as _;
use hyper_util::service::TowerToHyperService;
use systole_connectors::listener::{Connection, Connections, Handler, HttpListener, file_limit};
use systole_core::{Counter, Gauge};
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

/// Beyond this, the connections that have been idle longest are closed.
const MAX_CONNECTIONS: usize = 512;

/// The jobs draw on the same file descriptors, so connections get at most this part of them.
const FILE_SHARE: usize = 8;

/// Listens until it is dropped.
pub(crate) struct HttpServer {
    /// With the port that the system chose, if 0 was asked for.
    pub address: SocketAddr,
    task: JoinHandle<()>,
}

impl HttpServer {
    /// Takes the address. Connections wait until [`HttpServer::with_routes`]. It must not be called on the runtime.
    pub(crate) fn listen(runtime: &Handle, address: SocketAddr) -> io::Result<TcpListener> {
        runtime.block_on(TcpListener::bind(address))
    }

    pub(crate) fn with_routes(runtime: &Handle, socket: TcpListener, routes: Router) -> io::Result<Self> {
        let address = socket.local_addr()?;
        let limit = MAX_CONNECTIONS.min(file_limit() / FILE_SHARE);
        let connections = Connections::new(limit, usize::MAX, Gauge::default(), Counter::default());
        let listener = HttpListener { socket, http: http1::Builder::new(), tls: None, connections };
        Ok(Self { address, task: runtime.spawn(listener.serve(RouterHandler(TowerToHyperService::new(routes)))) })
    }
}

impl Drop for HttpServer {
    fn drop(&mut self) {
        self.task.abort();
    }
}

struct RouterHandler(TowerToHyperService<Router>);

impl Handler for RouterHandler {
    type Body = axum::body::Body;

    /// No request counts as busy, so not even slow ones can keep a health check out.
    async fn answer(&self, request: Request<Incoming>, _connection: &Connection) -> Response<Self::Body> {
        let Ok(response) = self.0.call(request).await;
        response
    }
}
