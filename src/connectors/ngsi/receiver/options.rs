//! The properties `ngsi.*`.

use std::path::PathBuf;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::config::endpoint::Location;
use crate::config::{Properties, Property, Section, choice, section};
use crate::connectors::ngsi::notification::Dialect;
use crate::connectors::ngsi::notification::record::{Declared, Format};
use crate::engine::Result;

section!(ALL, "The source ngsi://", {
    MODE = Property::new("ngsi.mode", "a record is the whole `request`, or its `body` alone").default("request");
    DIALECT = Property::new("ngsi.dialect", "auto, v2 or ld").default("auto");
    FORMAT = Property::new("ngsi.format", "auto, or the subscription's format, such as keyValues").default("auto");
    ATTRS = Property::new("ngsi.attrs", "the attributes that are sent, by commas; they name those of `values`");
    TOKEN = Property::new("ngsi.token", "what a request must have as its bearer token or X-Auth-Token").secret();
    MAX_BODY = Property::new("ngsi.max.body.bytes", "a larger notification is refused").default("8388608");
    MAX_REQUESTS = Property::new("ngsi.max.requests", "requests in progress; more wait their turn").default("256");
    JOURNAL = Property::new("ngsi.journal.dir", "folder of the journal; else in that of the checkpoints, if local");
    JOURNAL_LIMIT = Property::new("ngsi.journal.max.mb", "at this size, notifications are refused").default("4096");
    JOURNAL_MISSING =
        Property::new("ngsi.journal.missing", "`fail` or `ignore` if the checkpoint's journal is gone").default("fail");
});

/// The receiver's properties.
pub(crate) const RECEIVER: Section = ALL;

/// What the receiver makes a record of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    /// The body, with the time of arrival and the headers that NGSI gives a meaning.
    Request,
    /// The body, which may be any JSON object.
    Body,
}

/// How notifications are received. It has no `Debug`, since `token` is secret.
#[derive(Clone)]
pub(crate) struct ReceiverOptions {
    pub(crate) mode: Mode,
    pub(super) declared: Declared,
    pub(super) token: Option<String>,
    pub(super) max_body: usize,
    pub(super) max_requests: usize,
    pub(super) journal: PathBuf,
    /// In bytes.
    pub(super) journal_limit: u64,
    /// Whether to go on from a checkpoint whose place in the journal is gone.
    pub(super) ignore_missing: bool,
}

impl ReceiverOptions {
    /// `checkpoints` is where the job keeps those.
    pub(crate) fn read(properties: &Properties<'_>, checkpoints: &Location) -> Result<Self> {
        let usual_journal = || match checkpoints {
            Location::Local(folder) => folder.join("_journal"),
            Location::S3 { .. } => {
                format!("./journal/{}", utf8_percent_encode(properties.group(), NON_ALPHANUMERIC)).into()
            }
        };
        let local = |text: &str| match text.parse() {
            Ok(Location::Local(path)) => Ok(path),
            _ => Err("expected the path of a folder on this machine"),
        };
        Ok(Self {
            mode: properties.get(&MODE, |text| choice(text, &[("request", Mode::Request), ("body", Mode::Body)]))?,
            declared: declared(properties)?,
            token: properties.optional(&TOKEN, token)?,
            max_body: properties.integer(&MAX_BODY, 1..=1 << 28)? as usize,
            max_requests: properties.integer(&MAX_REQUESTS, 1..=1 << 16)? as usize,
            journal: properties.optional(&JOURNAL, local)?.unwrap_or_else(usual_journal),
            journal_limit: (properties.integer(&JOURNAL_LIMIT, 1..=1 << 30)? as u64) << 20,
            ignore_missing: properties
                .get(&JOURNAL_MISSING, |text| choice(text, &[("fail", false), ("ignore", true)]))?,
        })
    }
}

pub(crate) fn declared(properties: &Properties<'_>) -> Result<Declared> {
    Ok(Declared {
        dialect: properties.get(&DIALECT, |text| choice(text, Dialect::CHOICES))?,
        format: properties.get(&FORMAT, |text| choice(text, Format::CHOICES))?,
        attrs: properties.optional(&ATTRS, names)?.unwrap_or_default(),
    })
}

pub(crate) fn names(text: &str) -> Result<Vec<String>, &'static str> {
    let name = |name: &str| Some(name.trim().to_owned()).filter(|name| !name.is_empty());
    text.split(',').map(name).collect::<Option<_>>().ok_or("expected names with commas between them")
}

/// These characters pass unchanged through a header and through an NGSIv2 subscription.
pub(crate) fn token(text: &str) -> Result<String, &'static str> {
    let is_plain = text.trim().bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~+/".contains(&byte));
    if is_plain { Ok(text.trim().to_owned()) } else { Err("expected only letters, digits and - . _ ~ + /") }
}
