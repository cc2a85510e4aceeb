//! The CMCD collector: as `systole collect`, and as the source of a job.

mod collect;
mod faults;
mod jobs;

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use serde_json::Value;

use crate::support::live::{Live, Service};
use crate::support::{Sandbox, eventually};

const ANY_PORT: &str = "cmcd://127.0.0.1:0";

/// `collect`, which writes to the folder `out` unless it is given another target.
fn collector(sandbox: Sandbox) -> Live {
    Live::pipeline(&["collect"], sandbox, ANY_PORT)
}

/// The port that players send to, from a process's log.
fn port(log: impl Fn() -> String) -> u16 {
    eventually("the collector to listen", || {
        log().split_once("collecting reports at http://127.0.0.1:")?.1.split_once('/')?.0.parse().ok()
    })
}

fn start(job: &Live) -> (Service, u16) {
    let service = job.start(&[]);
    let port = port(|| service.process.stderr());
    (service, port)
}

/// A report of a session that plays.
fn line(session: impl std::fmt::Display, number: u64, time: i64) -> String {
    format!(r#"cid="clip",e=ps,sid="{session}",sn={number},sta=p,ts={time},v=2"#)
}

fn request(body: &[u8]) -> Vec<u8> {
    let head = format!("POST /cmcd?pt=web HTTP/1.1\r\nContent-Length: {}\r\n\r\n", body.len());
    [head.as_bytes(), body].concat()
}

fn send(port: u16, bytes: &[u8]) -> io::Result<TcpStream> {
    let mut stream = TcpStream::connect(("127.0.0.1", port))?;
    stream.set_read_timeout(Some(Duration::from_secs(60)))?;
    stream.write_all(bytes).map(|()| stream)
}

fn status(mut stream: TcpStream) -> io::Result<u16> {
    let mut start = [0; 12];
    stream.read_exact(&mut start)?;
    Ok(String::from_utf8_lossy(&start[9..]).parse().unwrap())
}

/// The status, or 0 if no answer came.
fn post(port: u16, body: impl AsRef<[u8]>) -> u16 {
    send(port, &request(body.as_ref())).and_then(status).unwrap_or(0)
}

/// The lines of these stored reports, in order of text.
fn lines(reports: impl IntoIterator<Item = Value>) -> Vec<String> {
    let mut lines: Vec<_> = reports.into_iter().map(|report| report["cmcd"].as_str().unwrap().to_owned()).collect();
    lines.sort();
    lines
}
