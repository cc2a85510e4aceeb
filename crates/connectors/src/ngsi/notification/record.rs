//! The record that the receiver makes of a request: all that it takes to read it, at any later time.
//!
//! ```json
//! {"ngsi":1,"arrivedAt":1700000000000,"headers":{"fiware-service":"city"},"body":{"data":[]}}
//! ```
//!
//! `dialect`, `format` and `attrs` come before `body` if the settings give them.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use systole_core::Rejection;

use super::Dialect;

const VERSION: u32 = 1;

/// How every record begins.
const MARK: &[u8] = br#"{"ngsi":"#;

/// The only headers that are kept, so no credential is. The journal knows each by its index.
pub(crate) const HEADERS: [&str; 8] = [
    "content-type",
    "fiware-service",
    "fiware-servicepath",
    "fiware-correlator",
    "ngsiv2-attrsformat",
    "ngsild-tenant",
    "ngsild-attribute-format",
    "link",
];

/// How a notification spells its entities.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum NotificationFormat {
    Normalized,
    KeyValues,
    Concise,
    Values,
    SimplifiedNormalized,
    SimplifiedKeyValues,
}

impl NotificationFormat {
    /// The names in settings and in headers.
    pub(crate) const CHOICES: &[(&str, Option<Self>)] = &[
        ("auto", None),
        ("normalized", Some(Self::Normalized)),
        ("keyValues", Some(Self::KeyValues)),
        ("simplified", Some(Self::KeyValues)),
        ("concise", Some(Self::Concise)),
        ("values", Some(Self::Values)),
        ("simplifiedNormalized", Some(Self::SimplifiedNormalized)),
        ("simplifiedKeyValues", Some(Self::SimplifiedKeyValues)),
    ];
}

/// What the settings say of every notification. It outranks what a request says.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct DeclaredFormat {
    pub dialect: Option<Dialect>,
    pub format: Option<NotificationFormat>,
    /// The names of the positions in the format `values`.
    pub(crate) attrs: Vec<String>,
}

/// Text that is borrowed from the record unless it has escapes.
#[derive(Deserialize)]
pub(super) struct BorrowedText<'a>(#[serde(borrow)] pub(super) Cow<'a, str>);

#[derive(Default, Deserialize)]
#[serde(rename_all = "kebab-case", bound(deserialize = "'de: 'a"))]
pub(super) struct Headers<'a> {
    pub(super) content_type: Option<BorrowedText<'a>>,
    pub(super) fiware_service: Option<String>,
    pub(super) fiware_servicepath: Option<String>,
    pub(super) fiware_correlator: Option<String>,
    pub(super) ngsiv2_attrsformat: Option<BorrowedText<'a>>,
    pub(super) ngsild_tenant: Option<String>,
    pub(super) ngsild_attribute_format: Option<BorrowedText<'a>>,
    pub(super) link: Option<BorrowedText<'a>>,
}

/// A record, read.
#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct StoredRequest<'a> {
    ngsi: u32,
    pub(super) arrived_at: Option<i64>,
    #[serde(default, borrow)]
    pub(super) headers: Headers<'a>,
    pub(super) dialect: Option<Dialect>,
    pub(super) format: Option<NotificationFormat>,
    #[serde(default)]
    pub(super) attrs: Vec<String>,
    pub(super) body: Value,
}

impl<'a> StoredRequest<'a> {
    /// What is not a record is taken for a bare body.
    pub(super) fn read(record: &'a [u8]) -> Result<Self, Rejection> {
        let rejection = |cause: serde_json::Error| Rejection {
            reason: if cause.is_data() { "not_ngsi" } else { "not_json" },
            detail: cause.to_string(),
        };
        if !record.starts_with(MARK) {
            return Ok(Self { body: serde_json::from_slice(record).map_err(rejection)?, ..Self::default() });
        }
        match serde_json::from_slice::<Self>(record).map_err(rejection)? {
            request if request.ngsi <= VERSION => Ok(request),
            Self { ngsi, .. } => Err(Rejection {
                reason: "not_ngsi",
                detail: format!("a record of version {ngsi}, but this release reads up to version {VERSION}"),
            }),
        }
    }
}

/// Appends a record. `body` must be JSON, and `headers` must not repeat a name.
pub(crate) fn write<'a>(
    out: &mut Vec<u8>,
    arrived_at: i64,
    headers: impl Iterator<Item = (&'a str, impl AsRef<[u8]>)>,
    declared: &DeclaredFormat,
    body: &str,
) {
    out.extend(MARK);
    json(out, &VERSION);
    member(out, ",", "arrivedAt", &arrived_at);
    out.extend(br#","headers":{"#);
    for (index, (name, value)) in headers.enumerate() {
        member(out, if index == 0 { "" } else { "," }, name, &String::from_utf8_lossy(value.as_ref()));
    }
    out.push(b'}');
    if let Some(dialect) = &declared.dialect {
        member(out, ",", "dialect", dialect);
    }
    if let Some(format) = &declared.format {
        member(out, ",", "format", format);
    }
    if !declared.attrs.is_empty() {
        member(out, ",", "attrs", &declared.attrs);
    }
    out.extend(br#","body":"#);
    one_line(out, body);
    out.push(b'}');
}

/// Appends JSON without its line breaks, which can only be white space.
pub(crate) fn one_line(out: &mut Vec<u8>, json: &str) {
    let mut from = 0;
    for at in memchr::memchr2_iter(b'\n', b'\r', json.as_bytes()).chain([json.len()]) {
        out.extend(&json.as_bytes()[from..at]);
        from = at + 1;
    }
}

fn member(out: &mut Vec<u8>, separator: &str, name: &str, value: &impl Serialize) {
    for piece in [separator, "\"", name, "\":"] {
        out.extend(piece.as_bytes());
    }
    json(out, value);
}

fn json(out: &mut Vec<u8>, value: &impl Serialize) {
    // Strings and numbers always encode, and a `Vec` takes any write.
    let _ = serde_json::to_writer(out, value);
}
