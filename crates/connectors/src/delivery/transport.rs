//! What a service implements to become a sink, and the terms in which it reports each request.

use bytes::Bytes;
use systole_core::{Error, Item, Result};

use crate::web;

/// One service's protocol. It never retries.
pub(crate) trait Transport: Send + Sync + 'static {
    /// The start of the index names, if the service has indices.
    fn index_prefix(&self) -> Option<&str> {
        None
    }

    fn limits(&self) -> RequestLimits;

    /// What a request holds for `item` besides its line, or why the service would never take it.
    fn head(&self, item: &Item<'_>) -> Result<String, RecordRefusal>;

    /// Reaches the destination and says what is there. It writes nothing.
    fn describe(&self) -> impl Future<Output = Result<String, RequestFailure>> + Send;

    /// Makes the destination ready, and so finds wrong settings before any work is done.
    fn prepare(&self) -> impl Future<Output = Result<(), RequestFailure>> + Send {
        async { self.describe().await.map(drop) }
    }

    /// Makes one request. Gives a verdict on each record, in their order.
    fn send(&self, records: &[SinkRecord]) -> impl Future<Output = Result<Vec<Verdict>, RequestFailure>> + Send;
}

/// What one request may hold.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RequestLimits {
    pub records: usize,
    /// Of heads and lines together. A record that is larger goes alone.
    pub bytes: usize,
    /// Whether records with one head must arrive in order. Then a request holds at most one of
    /// them, and a writer has one request in flight at a time.
    pub ordered: bool,
}

/// A record that is being sent.
#[derive(Clone, Debug, Default)]
pub(crate) struct SinkRecord {
    /// From [`Transport::head`]: a bulk action, say, or a partition key.
    pub head: String,
    /// The record, with its closing line feed.
    pub line: Bytes,
    /// The rest is as in its [`Item`], for a dead letter.
    pub id: String,
    pub(crate) key_len: usize,
    pub time: i64,
    pub version: u64,
}

impl SinkRecord {
    pub(super) fn new(head: String, line: Bytes, item: &Item<'_>) -> Self {
        Self { head, line, id: item.id.to_owned(), key_len: item.key.len(), time: item.time, version: item.version }
    }

    pub(super) fn item(&self) -> Item<'_> {
        Item::new(&self.line, &self.id, self.key_len, self.time, self.version)
    }
}

/// Why a record will never be taken, as its dead letter says it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct RecordRefusal {
    pub reason: &'static str,
    pub detail: String,
}

impl RecordRefusal {
    pub(crate) fn too_large(detail: String) -> Self {
        Self { reason: "too_large_for_sink", detail }
    }

    /// The cause, for the log. A service's words about one record may quote it, and so are left out.
    pub(crate) fn summary(&self) -> String {
        let parts = match self.reason {
            // The status and the name of the error.
            "refused_by_sink" => 2,
            "refused_by_index" | "too_large_for_sink" | "id_too_long" => usize::MAX,
            _ => 1,
        };
        self.detail.split(": ").take(parts).collect::<Vec<_>>().join(": ")
    }
}

/// What became of one record of a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Delivered,
    /// The service already has this version of the record, or a later one.
    Superseded,
    /// It may be taken later.
    Retry(String),
    /// Its own destination, such as one index, does not take it now. Other records may pass it meanwhile.
    Blocked(String),
    Refused(RecordRefusal),
}

/// Why a whole request failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum RequestFailure {
    /// It may succeed later.
    #[error("{0}")]
    Transient(String),
    /// Smaller requests may succeed.
    #[error("the request is too large")]
    TooLarge,
    /// The credentials are refused, or the destination does not exist. That ends the job, unless
    /// the service has taken records from it before; then it is retried like any outage.
    #[error("{0}")]
    Denied(String),
    /// The run cannot do its job, and trying again would not help.
    #[error("{0}")]
    Fatal(String),
}

impl RequestFailure {
    /// An HTTP request got no answer. The advice on TLS names the setting for a private CA, or the scheme without TLS.
    pub(crate) fn unanswered(error: reqwest::Error, ca_setting: &str, plain_scheme: &str) -> Self {
        let error = error.without_url();
        match web::tls_fault(&error) {
            Some(cause @ rustls::Error::InvalidCertificate(_)) => Self::Denied(format!(
                "the server's certificate is not trusted ({cause}); a private CA goes in {ca_setting}"
            )),
            Some(cause @ rustls::Error::InvalidMessage(_)) => {
                Self::Denied(format!("the server does not speak TLS ({cause}); for plain HTTP write {plain_scheme}"))
            }
            _ => Self::Transient(Error::caused("no answer", &error).to_string()),
        }
    }

    /// The failure of a run that does not try again.
    pub(crate) fn at(&self, endpoint: &str) -> Error {
        Error::failed(format!("cannot write to {endpoint}: {self}"))
    }
}
