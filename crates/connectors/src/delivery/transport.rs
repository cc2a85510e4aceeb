//! What a service implements to become a sink, and the terms in which it reports each request.

use bytes::Bytes;
use systole_core::{Error, Item, Result};

/// One service's protocol. It never retries.
pub(crate) trait Transport: Send + Sync + 'static {
    /// The endpoint as the user wrote it.
    fn name(&self) -> &str;

    /// The start of the index names, if the service has indices.
    fn index_prefix(&self) -> Option<&str> {
        None
    }

    fn limits(&self) -> RequestLimits;

    /// What a request holds for `item` besides its line, or why the service would never take it.
    fn head(&self, item: &Item<'_>) -> Result<String, RecordRefusal>;

    /// Makes the destination ready, and so finds wrong settings before any work is done.
    fn prepare(&self) -> impl Future<Output = Result<(), RequestFailure>> + Send;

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
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum RequestFailure {
    /// It may succeed later.
    Transient(String),
    /// Smaller requests may succeed.
    TooLarge,
    /// The credentials are refused, or the destination does not exist. That ends the job, unless
    /// the service has taken records from it before; then it is retried like any outage.
    Denied(String),
    /// The run cannot do its job, and trying again would not help.
    Fatal(String),
}

impl RequestFailure {
    /// The failure of a run that does not try again.
    pub(crate) fn at(&self, endpoint: &str) -> Error {
        Error::failed(format!("cannot write to {endpoint}: {}", self.cause()))
    }

    pub(crate) fn cause(&self) -> &str {
        match self {
            Self::Transient(cause) | Self::Denied(cause) | Self::Fatal(cause) => cause,
            Self::TooLarge => "the request is too large",
        }
    }
}
