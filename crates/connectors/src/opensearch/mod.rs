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
mod options;
#[cfg(test)]
mod tests;

use std::time::Duration;

use client::OpenSearchClient;
use faults::IndexFaults;
use http::Method;
use index::check_prefix;
pub(super) use limit::IndexLimit;
pub use options::{Credentials, OpenSearchOptions};
use parking_lot::Mutex;
use systole_core::{Context, Error, Item, Result};

use super::delivery::{RecordRefusal, RequestFailure, RequestLimits, SinkRecord, Transport, Verdict};
use super::{Connectors, SinkOptions};

const MAX_ID_BYTES: usize = 512;

/// Asks only for what [`answer`] reads, which is a fifth of the whole.
const BULK_PATH: &str = "/_bulk?filter_path=error,items.*.status,items.*.error";

/// How long the server may take over a bulk request, and over any other.
const BULK_TIMEOUT: Duration = Duration::from_secs(120);
const TIMEOUT: Duration = Duration::from_secs(40);

pub(super) struct OpenSearch {
    client: OpenSearchClient,
    name: String,
    options: OpenSearchOptions,
    context: Context,
    faults: Mutex<IndexFaults>,
}

impl OpenSearch {
    pub(super) fn new(connectors: &Connectors, url: &str, name: &str, sink: &SinkOptions) -> Result<Self> {
        let options = &sink.opensearch;
        let prefix = &options.index_prefix;
        check_prefix(prefix).map_err(|cause| Error::settings(format!("{prefix:?} cannot name an index: {cause}")))?;
        Ok(Self {
            client: OpenSearchClient::new(connectors, url, name, options)?,
            name: name.to_owned(),
            options: options.clone(),
            context: connectors.context().clone(),
            faults: Mutex::new(IndexFaults::new(options, sink.live)),
        })
    }
}

impl Transport for OpenSearch {
    fn index_prefix(&self) -> Option<&str> {
        Some(&self.options.index_prefix)
    }

    fn limits(&self) -> RequestLimits {
        RequestLimits { records: self.options.max_actions, bytes: self.options.max_bytes, ordered: false }
    }

    fn head(&self, item: &Item<'_>) -> Result<String, RecordRefusal> {
        if item.id.len() > MAX_ID_BYTES {
            let detail = format!("its id has {} bytes, and OpenSearch takes at most {MAX_ID_BYTES}", item.id.len());
            return Err(RecordRefusal { reason: "id_too_long", detail });
        }
        index::action(&self.options, item)
    }

    async fn describe(&self) -> Result<String, RequestFailure> {
        // Serverless collections have no root page.
        let path = if self.client.is_serverless() { "/_cat/indices?format=json" } else { "/" };
        let (status, body) = self.client.send(Method::GET, path, None, TIMEOUT).await?;
        let server = answer::server(status, &body).map_err(|failure| self.client.explain(failure))?;
        Ok(format!("{server}; {}; indices {}_*", self.client.authentication(), self.options.index_prefix))
    }

    async fn prepare(&self) -> Result<(), RequestFailure> {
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

    async fn send(&self, records: &[SinkRecord]) -> Result<Vec<Verdict>, RequestFailure> {
        let pieces: Vec<_> = records.iter().flat_map(|record| [record.head.as_bytes(), &record.line]).collect();
        let body = ("application/x-ndjson", pieces.concat());
        let (status, body) = self.client.send(Method::POST, BULK_PATH, Some(body), BULK_TIMEOUT).await?;
        let has_written = self.faults.lock().has_written();
        let outcomes = answer::bulk(status, &body, has_written).map_err(|failure| self.client.explain(failure))?;
        if outcomes.len() != records.len() {
            let cause = format!("{} results came for {} records", outcomes.len(), records.len());
            return Err(RequestFailure::Transient(cause));
        }
        let answers = records.iter().map(|record| record.time).zip(outcomes).collect();
        self.faults.lock().judge(answers, self.context.now())
    }
}
