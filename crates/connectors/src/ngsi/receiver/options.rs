//! The properties `ngsi.*`.

use systole_config::endpoint::Location;
use systole_config::{Properties, Property, choice, section};
use systole_core::Result;

use crate::ngsi::notification::Dialect;
use crate::ngsi::notification::record::{DeclaredFormat, NotificationFormat};
pub(crate) use crate::receiver::token::parse as token;
use crate::receiver::{JournalOptions, ServerOptions};

/// Bodies may take this much memory together, however low the limits on requests are.
const LEAST_BODY_MEMORY: usize = 512 << 20;

section!(RECEIVER, "The source ngsi://", {
    MODE = Property::new("ngsi.mode", "a record is the whole `request`, or its `body` alone").default("request");
    DIALECT = Property::new("ngsi.dialect", "auto, v2 or ld").default("auto");
    FORMAT = Property::new("ngsi.format", "auto, or the subscription's format, such as keyValues").default("auto");
    ATTRS = Property::new("ngsi.attrs", "the attributes that are sent, by commas; they name those of `values`");
    TOKEN = Property::new("ngsi.token", "what a request must have as its bearer token or X-Auth-Token").secret();
    MAX_BODY = Property::new("ngsi.max.body.bytes", "a larger notification is refused").default("8388608");
    MAX_REQUESTS =
        Property::new("ngsi.max.requests", "requests that are being stored; more wait their turn").default("256");
    MAX_CONNECTIONS = Property::new("ngsi.max.connections", "beyond this, the slowest are closed").default("10000");
    JOURNAL = Property::new("ngsi.journal.dir", "folder of the journal; else in that of the checkpoints, if local");
    JOURNAL_LIMIT = Property::new("ngsi.journal.max.mb", "at this size, notifications are refused").default("4096");
    JOURNAL_MISSING =
        Property::new("ngsi.journal.missing", "`fail` or `ignore` if the checkpoint's journal is gone").default("fail");
});

/// What the receiver makes a record of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordMode {
    /// The body, with the time of arrival and the headers that NGSI gives a meaning.
    Request,
    /// The body, which may be any JSON object.
    Body,
}

/// How notifications are received. It has no `Debug`, since `token` is secret.
#[derive(Clone)]
pub struct ReceiverOptions {
    pub mode: RecordMode,
    pub(super) declared: DeclaredFormat,
    pub(super) token: Option<String>,
    pub(super) max_body: usize,
    pub(super) server: ServerOptions,
    pub(super) journal: JournalOptions,
}

impl ReceiverOptions {
    /// `checkpoints` is where the job keeps those.
    pub fn read(properties: &Properties<'_>, checkpoints: &Location) -> Result<Self> {
        let max_body = properties.integer(&MAX_BODY, 1..=1 << 28)? as usize;
        let max_requests = properties.integer(&MAX_REQUESTS, 1..=1 << 16)? as usize;
        Ok(Self {
            mode: properties
                .get(&MODE, |text| choice(text, &[("request", RecordMode::Request), ("body", RecordMode::Body)]))?,
            declared: declared(properties)?,
            token: properties.optional(&TOKEN, token)?,
            max_body,
            server: ServerOptions {
                scheme: "ngsi",
                tls: None,
                max_connections: properties.integer(&MAX_CONNECTIONS, 1..=1 << 20)? as usize,
                max_requests,
                max_body_memory: max_body.saturating_mul(max_requests).max(LEAST_BODY_MEMORY),
                clients_retry: false,
            },
            journal: JournalOptions::read(properties, [&JOURNAL, &JOURNAL_LIMIT, &JOURNAL_MISSING], checkpoints)?,
        })
    }
}

pub(crate) fn declared(properties: &Properties<'_>) -> Result<DeclaredFormat> {
    Ok(DeclaredFormat {
        dialect: properties.get(&DIALECT, |text| choice(text, Dialect::CHOICES))?,
        format: properties.get(&FORMAT, |text| choice(text, NotificationFormat::CHOICES))?,
        attrs: properties.optional(&ATTRS, names)?.unwrap_or_default(),
    })
}

pub(crate) fn names(text: &str) -> Result<Vec<String>, &'static str> {
    let name = |name: &str| Some(name.trim().to_owned()).filter(|name| !name.is_empty());
    text.split(',').map(name).collect::<Option<_>>().ok_or("expected names with commas between them")
}
