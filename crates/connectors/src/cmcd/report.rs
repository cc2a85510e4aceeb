//! Makes a stored report of each line of a request. It is pure.
//!
//! ```json
//! {"cmcd":"e=t,sid=\"5d2a\"","received":1798711256702,"ip":"203.0.113.7","user_agent":"…","labels":{"pt":"web"}}
//! ```
//!
//! The members always come in this order and without spaces, so a job can compare what follows
//! `received` instead of parsing it. `user_agent` and `labels` are left out if there are none.

use std::net::IpAddr;

use serde::Serialize;
use systole_codec::framing::json::utf8;
use systole_core::{DeadLetter, Origin};

use super::options::LONGEST_LINE;
use crate::receiver::JournalEntry;

/// The numbers of a journal entry's fields. The address is its 4 or 16 bytes, and the labels are a query.
pub(super) const ADDRESS: u64 = 9;
pub(super) const USER_AGENT: u64 = 10;
pub(super) const LABELS: u64 = 11;

/// The lines of a body that are not blank.
pub(super) fn lines(body: &[u8]) -> impl Iterator<Item = &[u8]> {
    let body = body.strip_prefix(b"\xef\xbb\xbf").unwrap_or(body);
    let mut start = 0;
    let all = memchr::memchr_iter(b'\n', body).chain([body.len()]).map(move |end| {
        let line = &body[start..end];
        start = end + 1;
        line.strip_suffix(b"\r").unwrap_or(line)
    });
    all.filter(|line| !line.trim_ascii_start().is_empty())
}

/// Writes the reports of one request after another.
pub(super) struct ReportEncoder {
    max_line: usize,
    /// All that follows the line in each report of the present request.
    tail: Vec<u8>,
}

impl ReportEncoder {
    pub(super) fn new(max_line: usize) -> Self {
        Self { max_line, tail: Vec::new() }
    }

    /// The lines that follow are of this request.
    pub(super) fn begin_request(&mut self, entry: &JournalEntry<'_>) {
        let field = |wanted| entry.fields().find(|(number, _)| *number == wanted).map_or(&[][..], |(_, value)| value);
        let tail = &mut self.tail;
        tail.clear();
        tail.extend(br#","received":"#);
        json(tail, &entry.stamp);
        if let Some(address) = address(field(ADDRESS)) {
            tail.extend(br#","ip":"#);
            json(tail, &address);
        }
        let user_agent = field(USER_AGENT);
        if !user_agent.is_empty() {
            tail.extend(br#","user_agent":"#);
            json(tail, &utf8(user_agent));
        }
        write_labels(tail, field(LABELS));
        tail.push(b'}');
    }

    /// The line as text, unless it cannot be stored as a report. Whether it is CMCD is for the job to say.
    pub(super) fn check_line<'a>(&self, line: &'a [u8], origin: Origin<'_>) -> Result<&'a str, DeadLetter> {
        if line.len() > self.max_line {
            let detail = format!("the line has {} bytes, and `cmcd.max.line.bytes` is {}", line.len(), self.max_line);
            return Err(DeadLetter::new("line_too_long", detail, origin, &line[..line.len().min(LONGEST_LINE)]));
        }
        std::str::from_utf8(line).map_err(|cause| DeadLetter::new("not_utf8", cause, origin, line))
    }

    /// Appends the report of a line of the present request.
    pub(super) fn encode(&self, line: &str, out: &mut Vec<u8>) {
        out.extend(br#"{"cmcd":"#);
        json(out, &line);
        out.extend(&self.tail);
    }
}

fn address(octets: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(octets).map(IpAddr::from).or_else(|_| <[u8; 16]>::try_from(octets).map(IpAddr::from)).ok()
}

/// Of a name that is repeated, the first value counts.
fn write_labels(out: &mut Vec<u8>, query: &[u8]) {
    let mut names = Vec::new();
    for (name, value) in form_urlencoded::parse(query) {
        if name.is_empty() || names.contains(&name) {
            continue;
        }
        out.extend(if names.is_empty() { &br#","labels":{"#[..] } else { b"," });
        json(out, &name);
        out.push(b':');
        json(out, &value);
        names.push(name);
    }
    if !names.is_empty() {
        out.push(b'}');
    }
}

fn json(out: &mut Vec<u8>, value: &impl Serialize) {
    // Strings and numbers always encode, and a `Vec` takes any write.
    let _ = serde_json::to_writer(out, value);
}
