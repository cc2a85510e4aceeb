//! Records that could not be used, and the line of JSON that keeps each.

use std::borrow::Cow;
use std::fmt::Display;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde::{Deserialize, Serialize};

use super::{Error, Origin, Result, ResultExt};

/// Why a record is a dead letter.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}: {detail}")]
pub struct Rejection {
    /// A short, stable name, such as `missing_field`.
    pub reason: &'static str,
    /// The fault, in words.
    pub detail: String,
}

/// The version of the stored form.
const VERSION: u32 = 1;

/// A record that could not be used: its bytes, where it came from and why.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DeadLetter {
    /// A short, stable name for the kind of fault, such as `not_json`.
    pub reason: Cow<'static, str>,
    /// The fault, in words.
    pub detail: String,
    /// The place that the record was read from, or the sink that refused it.
    pub origin: String,
    /// Whether the record is a job's output, which a sink refused, and not its input.
    pub output: bool,
    /// The record.
    pub bytes: Vec<u8>,
    /// Where refused output was to go.
    pub address: Option<Box<Address>>,
}

/// What it takes, besides its bytes, to send a refused record again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Address {
    /// The job's name for the sink, such as `reports`.
    pub sink: String,
    /// The start of the index names, if the sink is OpenSearch.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub index: Option<String>,
    /// The key that partitioned sinks route by.
    pub key: String,
    /// The record's stable id.
    pub id: String,
    /// The time that chooses its index, in ms.
    pub time: i64,
    /// In decimal. It is text because tools that read JSON numbers as doubles would round it.
    pub version: String,
}

/// The stored form. The version comes first, so that a reader knows a dead letter by its start.
#[derive(Serialize, Deserialize)]
struct Line<'a> {
    dead_letter: u32,
    reason: Cow<'a, str>,
    detail: Cow<'a, str>,
    origin: Cow<'a, str>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    output: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    address: Option<Cow<'a, Address>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    raw: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    raw_base64: Option<String>,
}

impl DeadLetter {
    /// How the origin of a record that a stage has sent begins.
    pub const STAGE: &str = "stage ";

    /// Marks it as a record that a stage has sent. That is output, so a run over the dead letters passes over it.
    pub fn between_stages(self) -> Self {
        Self { output: true, ..self }
    }

    /// Whether it is a result that a sink has refused, which can be sent again.
    pub fn is_refused_result(&self) -> bool {
        self.output && !self.bytes.is_empty() && !self.origin.starts_with(Self::STAGE)
    }

    /// Adds where the refused record was to go.
    pub fn with_address(self, address: Address) -> Self {
        Self { address: Some(Box::new(address)), ..self }
    }

    /// A dead letter of an input record that another process has passed on.
    pub fn from_parts(reason: String, detail: String, origin: String, bytes: Vec<u8>) -> Self {
        Self { reason: reason.into(), detail, origin, output: false, bytes, address: None }
    }

    /// How every stored dead letter begins.
    pub const MARK: &'static [u8] = br#"{"dead_letter":"#;

    /// A record of the input that cannot be used.
    pub fn new(reason: &'static str, detail: impl Display, origin: Origin<'_>, bytes: &[u8]) -> Self {
        Self {
            reason: reason.into(),
            detail: detail.to_string(),
            origin: origin.to_string(),
            output: false,
            address: None,
            bytes: bytes.to_vec(),
        }
    }

    /// A record of the output that `sink` will never take.
    pub fn refused(reason: &'static str, detail: impl Display, sink: &str, bytes: &[u8]) -> Self {
        Self {
            reason: reason.into(),
            detail: detail.to_string(),
            origin: sink.to_owned(),
            output: true,
            address: None,
            bytes: bytes.to_vec(),
        }
    }

    /// Appends the stored form, without a line end. Bytes that are not UTF-8 go in as Base64.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let text = std::str::from_utf8(&self.bytes).ok();
        let line = Line {
            dead_letter: VERSION,
            reason: Cow::Borrowed(&self.reason),
            detail: Cow::Borrowed(&self.detail),
            origin: Cow::Borrowed(&self.origin),
            output: self.output,
            address: self.address.as_deref().map(Cow::Borrowed),
            raw: text.map(Cow::Borrowed),
            raw_base64: text.is_none().then(|| BASE64.encode(&self.bytes)),
        };
        // Strings and numbers always encode, and a `Vec` takes any write.
        let _ = serde_json::to_writer(out, &line);
    }

    /// Reads the stored form.
    pub fn decode(text: &[u8]) -> Result<Self> {
        let line: Line<'_> = serde_json::from_slice(text).context("unreadable dead letter")?;
        if line.dead_letter > VERSION {
            return Err(Error::failed(format!(
                "dead letter of version {}, but this release reads up to version {VERSION}",
                line.dead_letter
            )));
        }
        let bytes = match (line.raw, line.raw_base64) {
            (Some(text), _) => text.into_owned().into_bytes(),
            (None, Some(encoded)) => BASE64.decode(encoded).context("unreadable dead letter")?,
            (None, None) => return Err(Error::failed("dead letter without `raw` or `raw_base64`")),
        };
        Ok(Self {
            reason: line.reason.into_owned().into(),
            detail: line.detail.into_owned(),
            origin: line.origin.into_owned(),
            output: line.output,
            address: line.address.map(|address| Box::new(address.into_owned())),
            bytes,
        })
    }
}
