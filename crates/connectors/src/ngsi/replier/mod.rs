//! The sink `http(s)://`: a request to a context broker for each result.
//!
//! A result is one JSON object. `{name}` in the URL, the tenant or the service path takes the member
//! of that name. The other members fill the blueprint's placeholders in their order. Without a
//! blueprint the body is the member `body`, or else an object of those other members.

mod blueprint;
pub(super) mod options;
mod request;
mod template;
#[cfg(test)]
mod tests;

use std::time::Duration;

use futures_util::future::join_all;
use http::StatusCode;
use options::ReplyOptions;
use request::RequestTemplate;
use serde_json::Value;
use systole_core::{Item, Result};

use super::broker::{BrokerClient, BrokerResponse};
use crate::delivery::{RecordRefusal, RequestFailure, RequestLimits, SinkRecord, Transport, Verdict};
use crate::throttle::Throttle;

/// The requests that a writer has in flight together, each about another entity.
const CONCURRENT_REQUESTS: usize = 16;

pub(crate) struct Replier {
    url: String,
    request_template: RequestTemplate,
    client: BrokerClient,
    retries_denials: bool,
    warnings: Throttle,
}

impl Replier {
    pub(crate) fn new(url: &str, options: &ReplyOptions) -> Result<Self> {
        let request_template = RequestTemplate::new(url, options)?;
        let client = BrokerClient::new(url, &options.access)?;
        Ok(Self {
            url: url.to_owned(),
            request_template,
            client,
            retries_denials: options.retries_denials,
            warnings: Throttle::default(),
        })
    }

    async fn reply(&self, record: &SinkRecord) -> Result<Verdict, RequestFailure> {
        let verdict = match self.request_template.request(&record.line) {
            Ok(request) => classify(&self.client.send(request).await?, &self.client)?,
            Err(detail) => Verdict::Refused(unfit(detail)),
        };
        if let Verdict::Refused(refusal) = &verdict {
            self.warn(refusal);
        }
        Ok(verdict)
    }

    /// A wrong URL or tenant has every result refused, while the job looks well.
    fn warn(&self, refusal: &RecordRefusal) {
        if self.warnings.allows() {
            // The broker's words follow its status, and may quote the result.
            let status = refusal.detail.split(": ").next().unwrap_or_default();
            tracing::warn!("{}: a result is kept as a dead letter, `{}`: {status}", self.url, refusal.reason);
        }
    }
}

impl Transport for Replier {
    fn limits(&self) -> RequestLimits {
        RequestLimits { records: CONCURRENT_REQUESTS, bytes: 1 << 20, ordered: true }
    }

    fn head(&self, item: &Item<'_>) -> Result<String, RecordRefusal> {
        let request =
            self.request_template.request(item.line).map_err(unfit).inspect_err(|refusal| self.warn(refusal))?;
        Ok(request::entity(&request))
    }

    /// Connects, and sends nothing.
    async fn describe(&self) -> Result<String, RequestFailure> {
        let url = reqwest::Url::parse(&self.url).map_err(|cause| RequestFailure::Denied(cause.to_string()))?;
        let address = format!("{}:{}", url.host_str().unwrap_or_default(), url.port_or_known_default().unwrap_or(80));
        match tokio::time::timeout(Duration::from_secs(5), tokio::net::TcpStream::connect(&address)).await {
            Ok(Ok(_)) => Ok(format!("{address} takes connections; no request was made")),
            Ok(Err(cause)) => Err(RequestFailure::Transient(format!("cannot connect: {cause}"))),
            Err(_) => Err(RequestFailure::Transient("cannot connect: timed out".into())),
        }
    }

    async fn prepare(&self) -> Result<(), RequestFailure> {
        Ok(())
    }

    /// It fails as a whole only if every record has failed, so a delivered record is never retried with the others.
    async fn send(&self, records: &[SinkRecord]) -> Result<Vec<Verdict>, RequestFailure> {
        let outcomes = join_all(records.iter().map(|record| self.reply(record))).await;
        if let Some(Err(failure)) = outcomes.first()
            && outcomes.iter().all(Result::is_err)
        {
            return Err(if self.retries_denials {
                RequestFailure::Transient(failure.to_string())
            } else {
                failure.clone()
            });
        }
        Ok(outcomes.into_iter().map(|it| it.unwrap_or_else(|failure| Verdict::Retry(failure.to_string()))).collect())
    }
}

fn unfit(detail: String) -> RecordRefusal {
    RecordRefusal { reason: "unfit_for_reply", detail }
}

fn classify(answer: &BrokerResponse, client: &BrokerClient) -> Result<Verdict, RequestFailure> {
    const PARTLY: &str = "partly_refused_by_broker";
    let refused = |kind, detail| Ok(Verdict::Refused(RecordRefusal { reason: kind, detail }));
    let reason = || client.reason(answer);
    let body = || serde_json::from_str::<Value>(&answer.body).unwrap_or_default();
    match answer.status {
        // It counts as a failure unless it lists its failures, and there are none.
        StatusCode::MULTI_STATUS => match failed_part(&body()) {
            Some(failures) if failures.is_empty() => Ok(Verdict::Delivered),
            Some(failures) => refused(PARTLY, client.quote(answer.status, &Value::from(failures).to_string())),
            None => refused(PARTLY, reason()),
        },
        StatusCode::UNPROCESSABLE_ENTITY if body()["error"] == "PartialUpdate" => refused(PARTLY, reason()),
        status if status.is_success() => Ok(Verdict::Delivered),
        // This says nothing of the result, and would make a dead letter of every one.
        StatusCode::UNAUTHORIZED => Err(RequestFailure::Denied(reason())),
        // This goes to the log, and so without the broker's words.
        status
            if status.is_server_error()
                || matches!(status, StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS) =>
        {
            Err(RequestFailure::Transient(status.to_string()))
        }
        _ => refused("refused_by_broker", reason()),
    }
}

/// The entities or attributes that the body of a 207 lists as refused, each with its reason.
fn failed_part(body: &Value) -> Option<Vec<Value>> {
    let lists = ["errors", "notUpdated"].into_iter().filter_map(|name| body.get(name)?.as_array().cloned());
    lists.reduce(|first, second| [first, second].concat())
}
