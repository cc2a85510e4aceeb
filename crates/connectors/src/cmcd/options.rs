//! The properties `cmcd.*`.

use std::net::IpAddr;
use std::path::PathBuf;

use ipnet::IpNet;
use systole_config::endpoint::Location;
use systole_config::{Properties, Property, section};
use systole_core::Result;

use crate::listener::TlsFiles;
use crate::receiver::{JournalOptions, ServerOptions, token};

section!(COLLECTOR, "The source cmcd://", {
    TOKEN = Property::new("cmcd.token", "what a request must have as ?token= or as its bearer token").secret();
    CERTIFICATE = Property::new("cmcd.tls.certificate", "PEM file of the certificate and its chain, to serve HTTPS");
    KEY = Property::new("cmcd.tls.key", "PEM file of that certificate's private key");
    PROXIES = Property::new("cmcd.trusted.proxies", "addresses and networks whose X-Forwarded-For counts, by commas");
    MAX_BODY = Property::new("cmcd.max.body.bytes", "a larger request is refused").default("1048576");
    MAX_LINES = Property::new("cmcd.max.body.lines", "a request with more reports is refused").default("10000");
    MAX_LINE = Property::new("cmcd.max.line.bytes", "a longer report is a dead letter").default("16384");
    MAX_CONNECTIONS = Property::new("cmcd.max.connections", "beyond this, the slowest are closed").default("10000");
});

section!(JOURNAL, "The journal of cmcd://", {
    JOURNAL_FOLDER = Property::new("cmcd.journal.dir", "its folder; else in that of the checkpoints, if local");
    JOURNAL_LIMIT = Property::new("cmcd.journal.max.mb", "at this size, requests are refused").default("4096");
    JOURNAL_MISSING =
        Property::new("cmcd.journal.missing", "`fail` or `ignore` if the checkpoint's journal is gone").default("fail");
});

/// The most that `cmcd.max.line.bytes` may be. JSON takes up to six bytes for one, and a Kafka
/// message or a Kinesis record holds about a million.
pub(super) const LONGEST_LINE: usize = 128 << 10;

const BODY_MEMORY: usize = 256 << 20;

/// How reports are received. It has no `Debug`, since `token` is secret.
#[derive(Clone)]
pub struct CollectorOptions {
    pub(super) token: Option<String>,
    pub(super) proxies: Vec<IpNet>,
    pub(super) max_body: usize,
    pub(super) max_lines: usize,
    pub(super) max_line: usize,
    pub(super) server: ServerOptions,
}

impl CollectorOptions {
    pub fn read(properties: &Properties<'_>) -> Result<Self> {
        // A variable that came out empty must not open the collector, or take its TLS away.
        for property in [&TOKEN, &CERTIFICATE] {
            if properties.has(property) && properties.text(property)?.is_none() {
                return Err(properties.invalid(property, "its variable is empty"));
            }
        }
        let max_connections = properties.integer(&MAX_CONNECTIONS, 1..=1 << 20)? as usize;
        Ok(Self {
            token: properties.optional(&TOKEN, token::parse)?,
            proxies: properties.optional(&PROXIES, networks)?.unwrap_or_default(),
            max_body: properties.integer(&MAX_BODY, 1..=16 << 20)? as usize,
            max_lines: properties.integer(&MAX_LINES, 1..=1 << 20)? as usize,
            max_line: properties.integer(&MAX_LINE, 1..=LONGEST_LINE as i64)? as usize,
            server: ServerOptions {
                scheme: "cmcd",
                tls: tls(properties)?,
                max_connections,
                max_requests: max_connections,
                max_body_memory: BODY_MEMORY,
                clients_retry: true,
            },
        })
    }

    /// Says whether a collector could listen at `address`. It changes nothing.
    pub fn check(&self, address: &str) -> Result<&'static str> {
        self.server.check(address)
    }
}

/// The same, and where a job keeps them until its next checkpoint.
#[derive(Clone)]
pub struct SourceOptions {
    pub(super) collector: CollectorOptions,
    pub(super) journal: JournalOptions,
}

impl SourceOptions {
    /// `checkpoints` is where the job keeps those.
    pub fn read(properties: &Properties<'_>, checkpoints: &Location) -> Result<Self> {
        Ok(Self {
            collector: CollectorOptions::read(properties)?,
            journal: JournalOptions::read(
                properties,
                [&JOURNAL_FOLDER, &JOURNAL_LIMIT, &JOURNAL_MISSING],
                checkpoints,
            )?,
        })
    }
}

fn tls(properties: &Properties<'_>) -> Result<Option<TlsFiles>> {
    // An error would quote the value, and that may be the key itself by mistake.
    let key = properties.optional(&KEY.secret(), file)?;
    match (properties.optional(&CERTIFICATE.secret(), file)?, key) {
        (Some(certificate), Some(key)) => Ok(Some(TlsFiles { certificate, key })),
        (Some(_), None) => Err(properties.invalid(&CERTIFICATE, "it needs `cmcd.tls.key` too")),
        (None, Some(_)) => Err(properties.invalid(&KEY, "it needs `cmcd.tls.certificate` too")),
        (None, None) => Ok(None),
    }
}

fn file(text: &str) -> Result<PathBuf, &'static str> {
    match text.parse() {
        Ok(Location::Local(path)) if !text.contains("-----BEGIN") => Ok(path),
        _ => Err("expected the path of a file on this machine"),
    }
}

fn networks(text: &str) -> Result<Vec<IpNet>, &'static str> {
    let network = |text: &str| text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    let networks: Result<_, _> = text.split(',').map(str::trim).map(network).collect();
    networks.map_err(|_| "expected IP addresses or networks with commas between them, as in 10.0.0.0/8,127.0.0.1")
}
