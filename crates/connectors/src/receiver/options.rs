//! The settings of a receiver's HTTP server, and the socket and limits that follow from them.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;

use systole_core::{Context, Error, Result};
use tokio::net::TcpSocket;

use crate::listener::{Connections, Tls, TlsFiles, file_limit};

/// How a receiver listens, whatever its protocol.
#[derive(Clone)]
pub(crate) struct ServerOptions {
    /// Such as `ngsi`. It also starts the names of the protocol's properties.
    pub scheme: &'static str,
    pub tls: Option<TlsFiles>,
    pub(crate) max_connections: usize,
    /// Whole requests that wait for a write. More wait their turn.
    pub(crate) max_requests: usize,
    /// The bytes that all bodies may take together.
    pub(crate) max_body_memory: usize,
    /// Whether a client sends a request again after a 503. If not, it is kept waiting while a write hangs.
    pub(crate) clients_retry: bool,
}

impl ServerOptions {
    /// The endpoint, as messages and metrics name it.
    pub(crate) fn endpoint(&self, address: &str) -> String {
        format!("{}://{address}", self.scheme)
    }

    /// Says whether a server could start. It changes nothing.
    pub(crate) fn check(&self, address: &str) -> Result<&'static str> {
        let tls = self.tls.as_ref().map(Tls::load).transpose()?;
        self.bind(address)?;
        Ok(if tls.is_some() { "the port is free, and the key fits the certificate" } else { "the port is free" })
    }

    /// Takes exactly this port, since clients are told it. Of a name's addresses, IPv4 comes first.
    pub(super) fn bind(&self, address: &str) -> Result<TcpSocket> {
        let bind = || {
            let found = address.to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6);
            let address = found.ok_or(io::ErrorKind::AddrNotAvailable)?;
            let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
            socket.set_reuseaddr(true)?;
            socket.bind(address).map(|()| socket)
        };
        bind().map_err(|cause| self.cannot_listen(address, &cause))
    }

    pub(super) fn cannot_listen(&self, address: &str, cause: &io::Error) -> Error {
        Error::caused(format_args!("cannot listen on {}", self.endpoint(address)), cause)
    }

    /// Half of the process's files stay free for the journal, checkpoints and sinks.
    pub(super) fn connections(&self, context: &Context) -> Arc<Connections> {
        let files = file_limit();
        let limit = self.max_connections.min(files / 2);
        if limit < self.max_connections {
            tracing::info!("the process may open {files} files, so it takes at most {limit} connections");
        }
        let open = context.metrics().gauge("open_connections", "");
        Connections::new(limit, self.max_body_memory, open, context.metrics().counter("evicted_connections", ""))
    }
}
