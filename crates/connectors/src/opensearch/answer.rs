//! What the server's answers mean. Nothing here does I/O.

use std::fmt;

use serde::Deserialize;
use serde_json::Value;

use crate::delivery::{RecordRefusal, RequestFailure, Verdict};

/// Errors of an item that are about its index, which would refuse other documents too.
const INDEX_FAULTS: [&str; 8] = [
    "cluster_block_exception",
    "index_closed_exception",
    "index_creation_exception",
    "index_not_found_exception",
    "invalid_index_name_exception",
    "routing_missing_exception",
    "strict_dynamic_mapping_exception",
    "validation_exception",
];

/// The same, among the errors that are all called `illegal_argument_exception`.
const INDEX_REASONS: [&str; 8] = [
    "shards open",
    "no write index is defined",
    "allowed in data streams",
    "pipeline with id",
    "Document ID is not supported",
    "index sort",
    "Limit of total fields",
    "Limit of mapping depth",
];

/// Errors by which a server that knows the user refuses an action.
const FORBIDDEN: [&str; 2] = ["security_exception", "authorization_exception"];

#[derive(Deserialize)]
struct Bulk {
    items: Vec<BulkItem>,
}

#[derive(Deserialize)]
struct BulkItem {
    index: ItemStatus,
}

#[derive(Deserialize)]
struct ItemStatus {
    status: u16,
    #[serde(default)]
    error: Value,
}

/// An error of a request or of an item.
struct ServerError {
    status: u16,
    /// The server's name for it; empty if the answer is from something in front of the server.
    kind: String,
    reason: String,
}

impl ServerError {
    fn new(status: u16, error: &Value) -> Self {
        let reasons = [error, &error["reason"], &error["caused_by"]["reason"]].map(Value::as_str);
        // A busy server quotes the request that it turned away, documents and all. This goes to the log.
        let reasons = reasons.into_iter().flatten().flat_map(|reason| reason.split(" containing [").next());
        let reason = reasons.collect::<Vec<_>>().join(": ");
        Self { status, kind: error["type"].as_str().unwrap_or_default().into(), reason }
    }

    fn of_request(status: u16, body: &[u8]) -> Self {
        let json: Value = serde_json::from_slice(body).unwrap_or_default();
        if !json["error"].is_null() {
            return Self::new(status, &json["error"]);
        }
        let text = String::from_utf8_lossy(body);
        let message = json["message"].as_str().or(json["Message"].as_str()).unwrap_or(&text);
        // Past its first line, Amazon's message about a wrong signature quotes the session token.
        let reason = message.trim().lines().next().unwrap_or_default().chars().take(300).collect();
        Self { status, kind: String::new(), reason }
    }

    /// Whether the user is known and lacks a permission. Amazon's front end says so only in words.
    fn is_forbidden(&self) -> bool {
        self.status == 403 && (FORBIDDEN.contains(&&*self.kind) || self.reason.contains("is not authorized to perform"))
    }

    fn is_about_the_index(&self) -> bool {
        let vague = self.kind == "illegal_argument_exception";
        INDEX_FAULTS.contains(&&*self.kind)
            || self.is_forbidden()
            || self.reason.starts_with("Failed to parse mapping")
            || (vague && INDEX_REASONS.iter().any(|it| self.reason.contains(it)))
    }

    fn failure(&self) -> RequestFailure {
        match self.status {
            413 => RequestFailure::TooLarge,
            403 if self.kind == "cluster_block_exception" || self.reason.contains("Request throttled") => {
                RequestFailure::Transient(self.to_string())
            }
            401 | 403 => RequestFailure::Denied(format!("the credentials were refused: {self}")),
            300..=399 | 404 | 405 if self.kind.is_empty() => {
                RequestFailure::Denied(format!("this does not seem to be OpenSearch's REST port: {self}"))
            }
            _ => RequestFailure::Transient(self.to_string()),
        }
    }

    /// A document is blocked if its index cannot be made, or is not set up to take such documents.
    fn verdict(&self) -> Verdict {
        match self.status {
            409 => Verdict::Superseded,
            413 => Verdict::Refused(RecordRefusal::too_large(self.to_string())),
            _ if self.is_about_the_index() => Verdict::Blocked(self.to_string()),
            400 => Verdict::Refused(RecordRefusal { reason: "refused_by_sink", detail: self.to_string() }),
            _ => Verdict::Retry(self.to_string()),
        }
    }
}

impl fmt::Display for ServerError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "HTTP {}", self.status)?;
        for part in [&self.kind, &self.reason] {
            if !part.is_empty() {
                write!(f, ": {part}")?;
            }
        }
        Ok(())
    }
}

fn is_success(status: u16) -> bool {
    (200..300).contains(&status)
}

/// The server's verdict on each document of a bulk request. `has_written` says whether the user has stored any before.
pub(super) fn bulk(status: u16, body: &[u8], has_written: bool) -> Result<Vec<Verdict>, RequestFailure> {
    if !is_success(status) {
        return Err(ServerError::of_request(status, body).failure());
    }
    let bulk: Bulk = serde_json::from_slice(body)
        .map_err(|cause| RequestFailure::Transient(format!("the answer is not that of a bulk request: {cause}")))?;
    let problem = |BulkItem { index }: &BulkItem| {
        (!is_success(index.status)).then(|| ServerError::new(index.status, &index.error))
    };
    let problems: Vec<_> = bulk.items.iter().map(problem).collect();
    if let Some(Some(first)) = problems.first()
        && !has_written
        && problems.iter().all(|problem| problem.as_ref().is_some_and(ServerError::is_forbidden))
    {
        return Err(first.failure());
    }
    Ok(problems.iter().map(|problem| problem.as_ref().map_or(Verdict::Delivered, ServerError::verdict)).collect())
}

/// Why the template was not installed, if it was not and documents may still be written.
pub(super) fn template(status: u16, body: &[u8]) -> Result<Option<String>, RequestFailure> {
    let problem = ServerError::of_request(status, body);
    match status {
        200..300 => Ok(None),
        // A proxy may let through nothing but bulk requests.
        400 | 404 | 405 | 413 => Ok(Some(problem.to_string())),
        _ if problem.is_forbidden() => Ok(Some(problem.to_string())),
        _ => Err(problem.failure()),
    }
}

/// The server, from its root page.
pub(super) fn server(status: u16, body: &[u8]) -> Result<String, RequestFailure> {
    let problem = ServerError::of_request(status, body);
    if problem.is_forbidden() {
        return Ok("reached, but the user may not ask about the cluster".into());
    } else if !is_success(status) {
        return Err(problem.failure());
    }
    let page: Value = serde_json::from_slice(body).map_err(|_| {
        RequestFailure::Denied("this does not seem to be OpenSearch's REST port: it answers no JSON".into())
    })?;
    let product = if page["version"]["distribution"] == "opensearch" { "OpenSearch" } else { "version" };
    Ok(page["version"]["number"].as_str().map_or("reached".into(), |number| format!("{product} {number}")))
}
