//! The stored report: a line of CMCD, with what the collector knew of its request.
//!
//! Only `cmcd` and `received` change within a session. So a session's first report is parsed in
//! full, and all the rest of its text becomes a [`ReportContext`]. A later one is compared with that, and
//! only the two values are parsed. Both parts together give the text back unchanged.

mod context;
mod facts;
#[cfg(test)]
mod tests;
mod user_agent;

use std::borrow::Cow;
use std::ops::Range;

pub(crate) use context::{LabelOrigin, ReportContext, SentLabel, session_hash};
pub(crate) use facts::{CmcdEvent, CmcdReport, CmcdState, Facts, HostSource};
use systole_codec::framing::json::{Scan, Scanner, Value};
use systole_connectors::cmcd::line::{CmcdLine, MAX_SESSION_ID, Parser};
use systole_core::Rejection;
use systole_core::binary::{Put, Reader};
use systole_runtime::{Parts, Record};
pub(crate) use user_agent::{BROWSER, NO_BROWSER};

use super::{Label, labels, values};
use crate::custom_labels::CustomLabels;

/// A decoded report's length in bytes, and when it was received.
pub(super) struct DecodedReport {
    pub(super) length: usize,
    pub(super) time: i64,
}

/// Decodes stored reports. It keeps buffers from one to the next.
#[derive(Clone, Default)]
pub(super) struct ReportDecoder {
    custom: CustomLabels,
    parser: Parser,
    line: Vec<u8>,
    line_labels: Vec<u8>,
}

/// A member's value, and where its text is.
type Member<'a> = (Value<'a>, Range<usize>);

/// The members of a stored report.
#[derive(Default)]
struct ReportMembers<'a> {
    cmcd: Option<Member<'a>>,
    received: Option<Member<'a>>,
    address: Option<Cow<'a, str>>,
    user_agent: Option<Cow<'a, str>>,
    labels: Vec<(Cow<'a, str>, Cow<'a, str>)>,
}

impl ReportDecoder {
    pub(super) fn new(custom: CustomLabels) -> Self {
        Self { custom, ..Self::default() }
    }

    /// Decodes the object that `text` begins with. It gives `None` if that is no stored report.
    pub(super) fn decode(&mut self, text: &[u8], parts: &mut Parts) -> Option<Result<DecodedReport, Rejection>> {
        let mut scanner = Scanner::new(text, 0);
        let mut members = ReportMembers::read(&mut scanner).ok()?;
        let cmcd = members.cmcd.take()?;
        Some(self.decode_members(&text[..scanner.at()], cmcd, members, parts))
    }

    fn decode_members(
        &mut self,
        text: &[u8],
        (cmcd, cmcd_at): Member<'_>,
        members: ReportMembers<'_>,
        parts: &mut Parts,
    ) -> Result<DecodedReport, Rejection> {
        let (received, received_at) = members.received.clone().unwrap_or((Value::Null, 0..0));
        let received = received_time(received)?;
        let line = parse_line(cmcd, &mut self.line, &mut self.parser)?;
        let session_id = session_id(&line)?;
        let cmcd_is_first = cmcd_at.start < received_at.start;
        let [first, second] = if cmcd_is_first { [cmcd_at, received_at] } else { [received_at, cmcd_at] };
        context::encode_line_labels(&line, &self.custom, &mut self.line_labels);
        let context = ReportContext {
            session_id: session_id.as_bytes(),
            template: [&text[..first.start], &text[first.end..second.start], &text[second.end..]],
            cmcd_is_first,
            line_labels: &self.line_labels,
            request_labels: &members.encode_labels(&self.custom),
        };
        context.encode(&mut parts.shared);
        encode_own(&line, received, [&text[first], &text[second]], &mut parts.own);
        Ok(DecodedReport { length: text.len(), time: received })
    }

    /// Decodes the report that `text` begins with, if `shared` is its context.
    pub(super) fn decode_like(&mut self, text: &[u8], shared: &[u8], own: &mut Vec<u8>) -> Option<DecodedReport> {
        let context = ReportContext::new(shared);
        let [head, middle, tail] = context.template;
        let first = value_after(head, text, 0)?;
        let second = value_after(middle, text, first.1.end)?;
        if !text[second.1.end..].starts_with(tail) {
            return None;
        }
        let (cmcd, received) = if context.cmcd_is_first { (first.0, second.0) } else { (second.0, first.0) };
        let received = received_time(received).ok()?;
        let line = parse_line(cmcd, &mut self.line, &mut self.parser).ok()?;
        context::encode_line_labels(&line, &self.custom, &mut self.line_labels);
        if line.session_id.as_deref()?.as_bytes() != context.session_id || self.line_labels != context.line_labels {
            return None;
        }
        let length = second.1.end + tail.len();
        encode_own(&line, received, [&text[first.1], &text[second.1]], own);
        Some(DecodedReport { length, time: received })
    }
}

/// Appends a report's text, as it was received.
pub(super) fn restore(record: Record<'_>, text: &mut Vec<u8>) {
    let [head, middle, tail] = ReportContext::new(record.shared).template;
    let mut own = Reader::new(record.own);
    for piece in [head, own.bytes(), middle, own.bytes(), tail] {
        text.extend_from_slice(piece);
    }
}

impl<'a> CmcdReport<'a> {
    /// The report in a decoded record.
    #[inline]
    pub(crate) fn of(record: Record<'a>) -> Self {
        let mut own = Reader::new(record.own);
        let _values = [own.bytes(), own.bytes()];
        Self::decode(&mut own)
    }
}

/// The own part: the text of the two values, and then the report in binary.
fn encode_own(line: &CmcdLine<'_>, received: i64, values: [&[u8]; 2], own: &mut Vec<u8>) {
    for value in values {
        own.put_bytes(value);
    }
    facts::encode_report(line, received, own);
}

/// The value that follows `expected`, if `text` has that at `at`.
#[inline]
fn value_after<'a>(expected: &[u8], text: &'a [u8], at: usize) -> Option<Member<'a>> {
    if !text[at..].starts_with(expected) {
        return None;
    }
    let start = at + expected.len();
    let mut scanner = Scanner::inside_object(text, start);
    let value = scanner.value().ok()?;
    Some((value, start..scanner.at()))
}

fn received_time(value: Value<'_>) -> Result<i64, Rejection> {
    let time = values::decimal(value).map_err(|wanted| wanted.in_field("received"))?;
    let time = time.ok_or_else(|| values::missing(value, "received"))?;
    values::instant(time, "`received`")
}

fn parse_line<'a>(
    value: Value<'_>,
    buffer: &'a mut Vec<u8>,
    parser: &'a mut Parser,
) -> Result<CmcdLine<'a>, Rejection> {
    let Value::Text(text) = value else { return Err(values::WrongType("a string").in_field("cmcd")) };
    buffer.clear();
    text.append_to(buffer);
    let not_cmcd = |cause| Rejection { reason: "not_cmcd", detail: format!("not a line of CMCD: {cause}") };
    parser.parse(buffer).map_err(not_cmcd)
}

fn session_id<'a>(line: &'a CmcdLine<'_>) -> Result<&'a str, Rejection> {
    const MISSING: &str = "the report has no `sid` in quotes; in dash.js, add `sid` and `sn` to the `enabledKeys` of \
                           the event target, and in hls.js and Shaka Player to its `includeKeys`";
    match line.session_id.as_deref() {
        None | Some("") => Err(Rejection { reason: "missing_field", detail: MISSING.into() }),
        Some(id) if id.chars().count() > MAX_SESSION_ID => {
            Err(values::WrongType("text of up to 64 characters").in_field("sid"))
        }
        Some(id) => Ok(id),
    }
}

impl<'a> ReportMembers<'a> {
    /// An optional member of the wrong type is ignored, as a key of CMCD is.
    fn read(scanner: &mut Scanner<'a>) -> Scan<Self> {
        let mut members = Self::default();
        scanner.object(|scanner, name| {
            let name = name.bytes();
            if scanner.peek()? == b'{' && *name == *b"labels" {
                return members.read_labels(scanner);
            }
            let start = scanner.at();
            let value = scanner.value()?;
            match &*name {
                b"cmcd" => members.cmcd = Some((value, start..scanner.at())),
                b"received" => members.received = Some((value, start..scanner.at())),
                b"ip" => members.address = values::label(value),
                b"user_agent" => members.user_agent = values::label(value),
                _ => {}
            }
            Ok(())
        })?;
        Ok(members)
    }

    fn read_labels(&mut self, scanner: &mut Scanner<'a>) -> Scan<()> {
        scanner.object(|scanner, name| {
            if let Some(value) = values::label(scanner.value()?) {
                self.labels.push((name.string(), value));
            }
            Ok(())
        })
    }

    /// The labels that have a use. Of two with one name the later stands.
    fn encode_labels(&self, custom: &CustomLabels) -> Vec<u8> {
        let mut out = Vec::new();
        let mut sent = |name: &str, value: &str| SentLabel { origin: LabelOrigin::Sent, name, value }.encode(&mut out);
        for (name, value) in &self.labels {
            if let Some(label) = Label::named(name.as_bytes())
                && !labels::is_unknown(label, value)
            {
                sent(label.name(), value);
            }
            if name == BROWSER || custom.named(name.as_bytes()).is_some() {
                sent(name, value);
            }
        }
        if let Some(address) = &self.address {
            sent(Label::Address.name(), address);
        }
        if let Some(user_agent) = &self.user_agent {
            user_agent::describe(user_agent, |name, value| {
                SentLabel { origin: LabelOrigin::UserAgent, name, value }.encode(&mut out);
            });
        }
        out
    }
}
