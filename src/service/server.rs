//! The listener. Its connections are few and do not linger, since the jobs draw on the same file descriptors.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::serve::Listener;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;

/// Further ones wait in the system's backlog.
const MAX_CONNECTIONS: usize = 512;

/// How long a connection may go without a request. It is above the minute for which load balancers keep one.
const IDLE_TIMEOUT: Duration = Duration::from_secs(75);

/// Listens until it is dropped.
pub(crate) struct Server {
    /// With the port that the system chose, if 0 was asked for.
    pub address: SocketAddr,
    task: JoinHandle<()>,
}

impl Server {
    /// Takes the address. Connections wait until [`Server::with_routes`]. It must not be called on the runtime.
    pub fn listen(runtime: &Handle, address: SocketAddr) -> io::Result<TcpListener> {
        runtime.block_on(TcpListener::bind(address))
    }

    pub fn with_routes(runtime: &Handle, listener: TcpListener, routes: Router) -> io::Result<Self> {
        Ok(Self { address: listener.local_addr()?, task: runtime.spawn(accept(listener, routes)) })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn accept(mut listener: TcpListener, routes: Router) {
    let (room, mut http) = (Arc::new(Semaphore::new(MAX_CONNECTIONS)), http1::Builder::new());
    http.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT);
    while let Ok(place) = room.clone().acquire_owned().await {
        // This waits out a failure to accept.
        let (stream, _) = Listener::accept(&mut listener).await;
        let _ = stream.set_nodelay(true);
        let connection = http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes.clone()));
        tokio::spawn(async move {
            let _ = connection.await;
            drop(place);
        });
    }
}
