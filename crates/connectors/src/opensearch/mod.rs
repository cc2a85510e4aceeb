//! OpenSearch and Elasticsearch, through `_bulk`.
//!
//! Each document has a stable id and an external version, so requests may be repeated or overtake
//! each other and the highest version still stands.

mod answer;
mod client;
mod days;
mod faults;
mod index;
mod limit;
#[cfg(test)]
mod tests;

use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use client::Client;
use faults::IndexFaults;
use http::Method;
pub use index::check_prefix;
pub(super) use limit::IndexLimit;
use parking_lot::Mutex;
use systole_config::endpoint::Endpoint;
use systole_core::{Context, Error, Item, Result};

use super::delivery::{Failure, Limits, Record, Refusal, Transport, Verdict};
use super::{Connectors, SinkOptions};

const DAY: i64 = 86_400_000;

const MAX_ID_BYTES: usize = 512;

/// Asks only for what [`answer`] reads, which is a fifth of the whole.
const BULK_PATH: &str = "/_bulk?filter_path=error,items.*.status,items.*.error";

/// How long the server may take over a bulk request, and over any other.
const BULK_TIMEOUT: Duration = Duration::from_secs(120);
const TIMEOUT: Duration = Duration::from_secs(40);

/// A user and a password for basic authentication.
#[derive(Clone, PartialEq, Eq)]
pub struct Credentials {
    pub username: String,
    pub password: String,
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").field("username", &self.username).finish_non_exhaustive()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OpenSearchOptions {
    /// This sink's indices are `<index_prefix>_<day>`.
    pub index_prefix: String,
    /// Whether there is an index for each hour, and not for each day.
    pub hourly: bool,
    /// Without these, requests are signed with the AWS credentials, if there are any.
    pub credentials: Option<Credentials>,
    /// The name that requests are signed for, `es` or `aoss`. The host name tells by default.
    pub aws_service: Option<String>,
    /// The certificates to trust, as PEM, in place of the system's.
    pub ca: Option<Vec<u8>>,
    /// The most documents, and about the most bytes, in one request.
    pub max_actions: usize,
    pub max_bytes: usize,
    /// Fields and their types, for the index template. `a.b` is `b` inside `a`.
    pub field_types: Vec<(String, &'static str)>,
    /// The times that the run was asked to cover, if it was given both ends.
    pub dates: Option<RangeInclusive<i64>>,
    /// The most days that get indices although they are not recent, within `dates` or busy.
    pub stray_days: usize,
}

impl Default for OpenSearchOptions {
    fn default() -> Self {
        Self {
            index_prefix: "sessions".into(),
            hourly: false,
            credentials: None,
            aws_service: None,
            ca: None,
            max_actions: 10_000,
            max_bytes: 1 << 20,
            field_types: Vec::new(),
            dates: None,
            stray_days: 30,
        }
    }
}

impl OpenSearchOptions {
    /// The same cluster's options, for the indices of this prefix and these fields.
    pub fn for_indices(&self, index_prefix: String, field_types: &[(&str, &'static str)]) -> Self {
        let field_types = field_types.iter().map(|(field, kind)| (field.to_string(), *kind)).collect();
        Self { index_prefix, field_types, ..self.clone() }
    }
}

pub(super) struct OpenSearch {
    client: Client,
    name: String,
    options: OpenSearchOptions,
    context: Context,
    faults: Mutex<IndexFaults>,
}

impl OpenSearch {
    pub(super) fn new(connectors: &Connectors, url: &str, sink: &SinkOptions) -> Result<Self> {
        let options = &sink.opensearch;
        let (name, prefix) = (Endpoint::OpenSearch { url: url.to_owned() }.to_string(), &options.index_prefix);
        check_prefix(prefix).map_err(|cause| Error::settings(format!("{prefix:?} cannot name an index: {cause}")))?;
        Ok(Self {
            client: Client::new(connectors, url, &name, options)?,
            name,
            options: options.clone(),
            context: connectors.context().clone(),
            faults: Mutex::new(IndexFaults::new(options, sink.live)),
        })
    }

    /// Says what is there, and writes nothing.
    pub(super) async fn describe(&self) -> Result<String, Failure> {
        // Serverless collections have no root page.
        let path = if self.client.is_serverless() { "/_cat/indices?format=json" } else { "/" };
        let (status, body) = self.client.send(Method::GET, path, None, TIMEOUT).await?;
        let server = answer::server(status, &body).map_err(|failure| self.client.explain(failure))?;
        Ok(format!("{server}; {}; indices {}_*", self.client.authentication(), self.options.index_prefix))
    }
}

impl Transport for OpenSearch {
    fn name(&self) -> &str {
        &self.name
    }

    fn index_prefix(&self) -> Option<&str> {
        Some(&self.options.index_prefix)
    }

    fn limits(&self) -> Limits {
        Limits { records: self.options.max_actions, bytes: self.options.max_bytes, ordered: false }
    }

    fn head(&self, item: &Item<'_>) -> Result<String, Refusal> {
        if item.id.len() > MAX_ID_BYTES {
            let detail = format!("its id has {} bytes, and OpenSearch takes at most {MAX_ID_BYTES}", item.id.len());
            return Err(Refusal { reason: "id_too_long", detail });
        }
        index::action(&self.options, item)
    }

    async fn prepare(&self) -> Result<(), Failure> {
        let (path, template) = index::template(&self.options, self.client.is_serverless());
        let body = ("application/json", template.to_string().into_bytes());
        let (status, body) = self.client.send(Method::PUT, &path, Some(body), TIMEOUT).await?;
        if let Some(cause) = answer::template(status, &body).map_err(|failure| self.client.explain(failure))? {
            tracing::warn!(
                "{}: cannot install the template for {}_*, so new indices may guess their field types: {cause}",
                self.name,
                self.options.index_prefix
            );
        }
        Ok(())
    }

    async fn send(&self, records: &[Record]) -> Result<Vec<Verdict>, Failure> {
        let pieces: Vec<_> = records.iter().flat_map(|record| [record.head.as_bytes(), &record.line]).collect();
        let body = ("application/x-ndjson", pieces.concat());
        let (status, body) = self.client.send(Method::POST, BULK_PATH, Some(body), BULK_TIMEOUT).await?;
        let has_written = self.faults.lock().has_written();
        let outcomes = answer::bulk(status, &body, has_written).map_err(|failure| self.client.explain(failure))?;
        if outcomes.len() != records.len() {
            return Err(Failure::Passing(format!("{} results came for {} records", outcomes.len(), records.len())));
        }
        let answers = records.iter().map(|record| record.time).zip(outcomes).collect();
        self.faults.lock().judge(answers, self.context.now())
    }
}
