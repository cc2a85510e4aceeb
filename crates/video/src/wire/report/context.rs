//! The shared part of a stored report: its text less the two values that change, and its labels.
//!
//! It begins as a heartbeat's [`Skeleton`] does, so both have their key in the same place. Checkpoints hold it too.

use systole_connectors::cmcd::line::CmcdLine;
use systole_core::binary::{Put, Reader};
use xxhash_rust::xxh3::xxh3_64;

use crate::custom_labels::CustomLabels;
use crate::wire::skeleton::{self, REPORT_MARK, Skeleton};

/// Our `sid` for CMCD's. It is the same on every machine and in every release.
pub(crate) fn session_hash(session_id: &str) -> i64 {
    xxh3_64(session_id.as_bytes()) as i64
}

#[derive(Clone, Copy)]
pub(crate) struct ReportContext<'a> {
    /// CMCD's `sid`.
    pub(super) session_id: &'a [u8],
    /// The record's text before, between and after the values of `cmcd` and `received`.
    pub(super) template: [&'a [u8]; 3],
    pub(super) cmcd_is_first: bool,
    /// `cid`, and then the custom keys that `labels.custom` names.
    pub(super) line_labels: &'a [u8],
    /// The labels of the request.
    pub(super) request_labels: &'a [u8],
}

impl<'a> ReportContext<'a> {
    #[inline]
    pub(crate) fn new(shared: &'a [u8]) -> Self {
        let mut reader = Reader::new(Skeleton::new(shared).text);
        Self {
            session_id: reader.bytes(),
            template: [reader.bytes(), reader.bytes(), reader.bytes()],
            cmcd_is_first: reader.u8() != 0,
            line_labels: reader.bytes(),
            request_labels: reader.rest(),
        }
    }

    pub(super) fn encode(&self, shared: &mut Vec<u8>) {
        let mut body = Vec::new();
        body.put_bytes(self.session_id);
        for piece in self.template {
            body.put_bytes(piece);
        }
        body.push(self.cmcd_is_first.into());
        body.put_bytes(self.line_labels);
        body.extend_from_slice(self.request_labels);
        skeleton::encode(REPORT_MARK, session_hash(self.session_id()), self.session_id(), &body, shared);
    }

    pub(crate) fn session_id(&self) -> &'a str {
        text(self.session_id)
    }

    /// `cid`, which is empty if the report has none.
    pub(crate) fn content_id(&self) -> &'a str {
        text(Reader::new(self.line_labels).bytes())
    }

    /// Of two with one name and origin, the later stands.
    pub(crate) fn labels(&self) -> impl Iterator<Item = SentLabel<'a>> + use<'a> {
        let mut of_line = Reader::new(self.line_labels);
        let _content_id = of_line.bytes();
        SentLabel::all(self.request_labels).chain(SentLabel::all(of_line.rest()))
    }
}

pub(super) fn encode_line_labels(line: &CmcdLine<'_>, custom: &CustomLabels, out: &mut Vec<u8>) {
    out.clear();
    out.put_bytes(line.content_id.as_deref().unwrap_or_default().as_bytes());
    for (key, value) in line.custom.iter().filter(|(_, value)| !value.is_empty()) {
        for name in custom.of_key(key) {
            SentLabel { origin: LabelOrigin::Sent, name, value }.encode(out);
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LabelOrigin {
    Sent,
    /// It counts only if none of its name was sent.
    UserAgent,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct SentLabel<'a> {
    pub origin: LabelOrigin,
    pub name: &'a str,
    pub value: &'a str,
}

impl<'a> SentLabel<'a> {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.push((self.origin == LabelOrigin::UserAgent).into());
        out.put_bytes(self.name.as_bytes());
        out.put_bytes(self.value.as_bytes());
    }

    fn all(encoded: &'a [u8]) -> impl Iterator<Item = Self> {
        let mut reader = Reader::new(encoded);
        std::iter::from_fn(move || {
            if reader.is_empty() {
                return None;
            }
            let origin = if reader.u8() == 0 { LabelOrigin::Sent } else { LabelOrigin::UserAgent };
            Some(Self { origin, name: text(reader.bytes()), value: text(reader.bytes()) })
        })
    }
}

/// Only text is ever encoded, so the empty string stands for damage.
pub(super) fn text(bytes: &[u8]) -> &str {
    std::str::from_utf8(bytes).unwrap_or_default()
}
