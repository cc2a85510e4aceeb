//! An HTTP server whose answers a test writes, for the faults that real servers seldom show.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use rustls::{ServerConfig, ServerConnection, StreamOwned};

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    /// The path and the query.
    pub target: String,
    /// By lower-case name.
    pub headers: BTreeMap<String, String>,
    pub body: Vec<u8>,
}

impl Request {
    /// A request with a body of JSON, to [`Request::forward`].
    pub fn new(method: &str, target: &str, body: impl ToString) -> Self {
        let body = body.to_string().into_bytes();
        let headers = [("content-type", "application/json".into()), ("content-length", body.len().to_string())];
        let headers = headers.into_iter().map(|(name, value)| (name.to_owned(), value)).collect();
        Self { method: method.into(), target: target.into(), headers, body }
    }

    /// Empty if the header was not sent.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", String::as_str)
    }

    /// Passes the request on to another server on loopback, and gives its answer.
    pub fn forward(&self, port: u16) -> Reply {
        let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        // HTTP/1.0 keeps the answer from coming in chunks.
        let mut head = format!("{} {} HTTP/1.0\r\n", self.method, self.target);
        head.extend(self.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")));
        stream.write_all(&[head.as_bytes(), b"\r\n", &self.body].concat()).unwrap();
        let mut reader = BufReader::new(stream);
        let (start, headers) = read_head(&mut reader).unwrap();
        let status = start[1].parse().unwrap();
        let mut body = Vec::new();
        // Now and then SeaweedFS leaves the connection open for minutes after its answer, so the end is waited for
        // only where nothing else tells the length.
        let length = match headers.get("content-length") {
            _ if self.method == "HEAD" || matches!(status, 204 | 304) => 0,
            Some(length) => length.parse().unwrap(),
            None => u64::MAX,
        };
        reader.take(length).read_to_end(&mut body).unwrap();
        Reply { status, headers, body }
    }
}

#[derive(Clone, Debug)]
pub struct Reply {
    pub status: u16,
    /// A `content-length` above the body's makes a connection that breaks.
    pub headers: BTreeMap<String, String>,
    pub body: Vec<u8>,
}

impl Reply {
    pub fn new(status: u16, body: impl ToString) -> Self {
        Self { status, headers: BTreeMap::new(), body: body.to_string().into_bytes() }
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.insert(name.into(), value.into());
        self
    }
}

/// Serves on a free port of loopback until it is dropped, one request to a connection.
pub struct Stub {
    pub port: u16,
    requests: Arc<Mutex<Vec<Request>>>,
    stopped: Arc<AtomicBool>,
}

impl Stub {
    pub fn start(answer: impl Fn(&Request) -> Reply + Send + Sync + 'static) -> Self {
        Self::with_tls(None, answer)
    }

    pub fn with_tls(tls: Option<ServerConfig>, answer: impl Fn(&Request) -> Reply + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let stub =
            Self { port: listener.local_addr().unwrap().port(), requests: Arc::default(), stopped: Arc::default() };
        let requests = stub.requests.clone();
        let stopped = stub.stopped.clone();
        let tls = tls.map(Arc::new);
        let answer = Arc::new(move |request: &Request| {
            requests.lock().unwrap().push(request.clone());
            answer(request)
        });
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| !stopped.load(SeqCst)) {
                let answer = answer.clone();
                let tls = tls.clone();
                std::thread::spawn(move || match tls {
                    Some(tls) => serve(StreamOwned::new(ServerConnection::new(tls).unwrap(), stream), &*answer),
                    None => serve(stream, &*answer),
                });
            }
        });
        stub
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// The requests so far, in order of arrival.
    pub fn requests(&self) -> Vec<Request> {
        self.requests.lock().unwrap().clone()
    }
}

impl Drop for Stub {
    fn drop(&mut self) {
        self.stopped.store(true, SeqCst);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

fn serve(stream: impl Read + Write, answer: &impl Fn(&Request) -> Reply) -> io::Result<()> {
    let mut reader = BufReader::new(stream);
    let (start, headers) = read_head(&mut reader)?;
    let mut body = vec![0; headers.get("content-length").map_or(0, |length| length.parse().unwrap())];
    reader.read_exact(&mut body)?;
    let mut reply = answer(&Request { method: start[0].clone(), target: start[1].clone(), headers, body });
    reply.headers.entry("content-length".into()).or_insert(reply.body.len().to_string());
    reply.headers.insert("connection".into(), "close".into());
    let mut head = format!("HTTP/1.1 {} Stub\r\n", reply.status);
    head.extend(reply.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")));
    reader.get_mut().write_all(&[head.as_bytes(), b"\r\n", &reply.body].concat())?;
    reader.get_mut().flush()
}

/// The words of the first line, and the headers.
fn read_head(reader: &mut impl BufRead) -> io::Result<(Vec<String>, BTreeMap<String, String>)> {
    let mut lines = reader.lines();
    let start = lines.next().ok_or(io::ErrorKind::UnexpectedEof)??;
    let mut headers = BTreeMap::new();
    while let Some((name, value)) = lines.next().ok_or(io::ErrorKind::UnexpectedEof)??.split_once(':') {
        headers.insert(name.to_lowercase(), value.trim().to_owned());
    }
    Ok((start.split(' ').map(str::to_owned).collect(), headers))
}
