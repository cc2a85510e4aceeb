use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};

use bytes::Bytes;
use http_body_util::Full;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use systole_core::{Counter, Gauge};
use systole_testkit::eventually;
use tempfile::{TempDir, tempdir};
use tokio::runtime::Runtime;
use tokio::sync::Semaphore;

use super::*;
use crate::receiver::body;

const REQUEST: &str = "POST / HTTP/1.1\r\nContent-Length: 2\r\n\r\nok";

/// Reads the body, and answers 200 once it has got a turn.
struct Gated(Arc<Semaphore>);

impl Handler for Gated {
    type Body = Full<Bytes>;

    async fn answer(&self, request: Request<Incoming>, connection: &Connection) -> Response<Self::Body> {
        let memory = connection.reserve();
        assert!(body::read(request.into_body(), usize::MAX, &memory).await.is_ok());
        connection.busy(self.0.acquire()).await.unwrap().forget();
        Response::new(Full::default())
    }
}

struct Rig {
    address: SocketAddr,
    connections: Arc<Connections>,
    open: Gauge,
    evicted: Counter,
    turns: Arc<Semaphore>,
    _runtime: Runtime,
}

impl Rig {
    fn start(max_connections: usize, max_body_memory: usize, tls: Option<Tls>) -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let socket = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let address = socket.local_addr().unwrap();
        let (open, evicted) = (Gauge::default(), Counter::default());
        let connections = Connections::new(max_connections, max_body_memory, open.clone(), evicted.clone());
        let turns = Arc::new(Semaphore::new(1000));
        let listener = HttpListener { socket, http: http1::Builder::new(), tls, connections: connections.clone() };
        runtime.spawn(listener.serve(Gated(turns.clone())));
        Self { address, connections, open, evicted, turns, _runtime: runtime }
    }

    fn send(&self, bytes: impl AsRef<[u8]>) -> TcpStream {
        let mut stream = TcpStream::connect(self.address).unwrap();
        // Below every timeout of the server's own, so only eviction can let a request in.
        stream.set_read_timeout(Some(Duration::from_secs(9))).unwrap();
        stream.write_all(bytes.as_ref()).unwrap();
        stream
    }
}

/// The status of the next answer, or `None` if the connection is closed.
fn status(stream: &mut impl Read) -> Option<u16> {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        let mut byte = [0];
        match stream.read_exact(&mut byte) {
            Ok(()) => head.extend(byte),
            Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => panic!("neither an answer nor the end came"),
            Err(_) => return None,
        }
    }
    String::from_utf8_lossy(&head[9..12]).parse().ok()
}

/// Writes a new certificate and its key, and gives a client that trusts only that.
fn certify(folder: &TempDir) -> (TlsFiles, Arc<ClientConfig>) {
    let identity = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let files = TlsFiles { certificate: folder.path().join("cert.pem"), key: folder.path().join("key.pem") };
    std::fs::write(&files.certificate, identity.cert.pem()).unwrap();
    std::fs::write(&files.key, identity.signing_key.serialize_pem()).unwrap();
    let mut roots = RootCertStore::empty();
    roots.add(identity.cert.der().clone()).unwrap();
    #[allow(deprecated, reason = "it is the server's provider")]
    let config = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
    let config = config.with_safe_default_protocol_versions().unwrap();
    (files, Arc::new(config.with_root_certificates(roots).with_no_client_auth()))
}

fn status_over_tls(rig: &Rig, client: &Arc<ClientConfig>) -> Option<u16> {
    let session = ClientConnection::new(client.clone(), "localhost".try_into().unwrap()).unwrap();
    let mut stream = StreamOwned::new(session, rig.send(""));
    stream.write_all(REQUEST.as_bytes()).ok()?;
    status(&mut stream)
}

#[test]
fn more_stalled_clients_than_the_limit_keep_no_request_out() {
    for stall in ["", "POST / HTTP/1.1\r\nContent-", &REQUEST[..REQUEST.len() - 1], REQUEST] {
        let rig = Rig::start(16, usize::MAX, None);
        let stalled: Vec<_> = (0..48).map(|_| rig.send(stall)).collect();
        assert_eq!(status(&mut rig.send(REQUEST)), Some(200), "{stall:?}");
        assert!(rig.open.get() <= 16 && rig.evicted.get() >= 33, "{stall:?}");
        drop(stalled);
        eventually("the connections to be gone", || rig.open.get() == 0);
    }
}

#[test]
fn stalled_handshakes_keep_no_request_out() {
    let folder = tempdir().unwrap();
    let (files, client) = certify(&folder);
    let rig = Rig::start(16, usize::MAX, Some(Tls::load(&files).unwrap()));
    let _stalled: Vec<_> = (0..48).map(|_| rig.send(b"\x16\x03\x01\x02\x00\x01")).collect();
    assert_eq!(status_over_tls(&rig, &client), Some(200));
    assert_eq!(status(&mut rig.send(REQUEST)), None, "plain HTTP is not served");
}

#[test]
fn a_request_that_is_being_stored_is_neither_evicted_nor_timed_out() {
    let rig = Rig::start(4, usize::MAX, None);
    rig.turns.forget_permits(usize::MAX);
    let mut storing = rig.send(REQUEST);
    let _idle: Vec<_> = (0..9).map(|_| rig.send("")).collect();
    eventually("idle connections to be evicted", || rig.evicted.get() == 6);
    rig.connections.close_timed_out_after(Duration::from_secs(3600));
    rig.turns.add_permits(1);
    assert_eq!(status(&mut storing), Some(200));
}

#[test]
fn the_first_request_has_less_time_than_a_connection_may_be_idle() {
    let rig = Rig::start(4, usize::MAX, None);
    let mut silent = rig.send("POST");
    let mut idle = rig.send(REQUEST);
    assert_eq!(status(&mut idle), Some(200));
    rig.connections.close_timed_out_after(Duration::from_secs(30));
    assert_eq!(status(&mut silent), None);
    idle.write_all(REQUEST.as_bytes()).unwrap();
    assert_eq!(status(&mut idle), Some(200));
    rig.connections.close_timed_out_after(Duration::from_secs(130));
    assert_eq!(status(&mut idle), None);
}

#[test]
fn headers_have_a_limit() {
    let rig = Rig::start(4, usize::MAX, None);
    let status_of = |length| status(&mut rig.send(format!("GET / HTTP/1.1\r\nCookie: {}\r\n\r\n", "x".repeat(length))));
    assert_eq!([MAX_HEAD_BYTES - 100, MAX_HEAD_BYTES].map(status_of), [Some(200), Some(431)]);
}

#[test]
fn stalled_uploads_give_their_memory_up() {
    let rig = Rig::start(100, 1 << 20, None);
    let upload = |sent| format!("POST / HTTP/1.1\r\nContent-Length: 100000\r\n\r\n{}", "x".repeat(sent));
    let mut stalled: Vec<_> = (0..30).map(|_| rig.send(upload(99_999))).collect();
    eventually("uploads to be evicted", || rig.evicted.get() >= 20);
    assert_eq!(status(&mut rig.send(upload(100_000))), Some(200));
    assert_eq!(status(&mut stalled[0]), None);
}

#[tokio::test]
async fn a_client_with_many_connections_pushes_out_its_own() {
    let connections = Connections::new(21, usize::MAX, Gauge::default(), Counter::default());
    let open = async |peer: [u8; 4]| {
        let (alive, is_alive) = tokio::sync::oneshot::channel::<()>();
        connections.admit(IpAddr::from(peer)).await.spawn(|connection| async move {
            let _held = (connection, is_alive);
            std::future::pending().await
        });
        alive
    };
    let oldest = open([192, 0, 2, 1]).await;
    let mut many = Vec::new();
    for _ in 0..25 {
        many.push(open([192, 0, 2, 2]).await);
    }
    assert!(!oldest.is_closed());
    assert_eq!(many.iter().filter(|alive| alive.is_closed()).count(), 5);
}

#[test]
fn a_renewed_certificate_is_served_and_a_broken_one_is_not() {
    let folder = tempdir().unwrap();
    let (files, old_client) = certify(&folder);
    let old_key = std::fs::read(&files.key).unwrap();
    let tls = Tls::load(&files).unwrap();
    let (_, new_client) = certify(&folder);
    tls.reload();

    std::fs::write(&files.key, old_key).unwrap();
    let refusal = Tls::load(&files).err().unwrap().to_string();
    assert!(refusal.contains("cannot serve TLS") && refusal.contains("key.pem"), "{refusal}");
    tls.reload();
    let rig = Rig::start(4, usize::MAX, Some(tls));
    assert_eq!([status_over_tls(&rig, &old_client), status_over_tls(&rig, &new_client)], [None, Some(200)]);
}
