//! A receiver's answers, each counted by its outcome.

use std::fmt::Display;

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_TYPE, WWW_AUTHENTICATE};
use http::{HeaderValue, Response, StatusCode};
use http_body_util::Full;
use systole_core::{Context, Counter};

use crate::throttle::Throttle;

pub(crate) type Reply = Response<Full<Bytes>>;

pub(crate) fn reply(status: StatusCode, body: Bytes) -> Reply {
    let mut response = Response::new(Full::new(body));
    *response.status_mut() = status;
    response
}

/// A reason not to take a request.
#[derive(Clone, Copy)]
pub(crate) struct HttpRefusal {
    pub status: StatusCode,
    /// Its label in the count of requests.
    pub outcome: &'static str,
    /// What the client and the log are told.
    pub reason: &'static str,
}

impl HttpRefusal {
    pub(crate) const UNAUTHORIZED: Self =
        Self { status: StatusCode::UNAUTHORIZED, outcome: "unauthorized", reason: "the token is missing or wrong" };

    pub(crate) const INCOMPLETE: Self = Self {
        status: StatusCode::BAD_REQUEST,
        outcome: "incomplete",
        reason: "the body did not arrive whole and in time",
    };

    pub(crate) const JOURNAL_FAILED: Self = Self {
        status: StatusCode::SERVICE_UNAVAILABLE,
        outcome: "journal_failed",
        reason: "the journal cannot be written",
    };
}

pub(crate) struct Responder {
    accepted: Counter,
    refused: Vec<Refused>,
}

struct Refused {
    outcome: &'static str,
    count: Counter,
    warnings: Throttle,
}

impl Responder {
    /// Counts under `metric`. Each of `refusals` is there from the start, so that an alert sees the first.
    pub(crate) fn new(context: &Context, metric: &'static str, refusals: &[HttpRefusal]) -> Self {
        let counter = |outcome| context.metrics().counter(metric, outcome);
        let refused =
            |&HttpRefusal { outcome, .. }| Refused { outcome, count: counter(outcome), warnings: Throttle::default() };
        Self { accepted: counter("accepted"), refused: refusals.iter().map(refused).collect() }
    }

    /// Success is a 204: CMCD asks for it, and it is the only answer that Orion-LD takes whatever
    /// the case of header names.
    pub(crate) fn accept(&self) -> Reply {
        self.accepted.add(1);
        reply(StatusCode::NO_CONTENT, Bytes::new())
    }

    pub(crate) fn refuse(&self, refusal: HttpRefusal) -> Reply {
        self.refuse_and_log(refusal, "")
    }

    /// Only the log is told the `cause`.
    pub(crate) fn refuse_for(&self, refusal: HttpRefusal, cause: impl Display) -> Reply {
        self.refuse_and_log(refusal, format_args!(": {cause}"))
    }

    fn refuse_and_log(&self, HttpRefusal { status, outcome, reason }: HttpRefusal, detail: impl Display) -> Reply {
        if let Some(refused) = self.refused.iter().find(|refused| refused.outcome == outcome) {
            refused.count.add(1);
            if refused.warnings.allows() {
                tracing::warn!("refused a request ({} so far), as {reason}{detail}", refused.count.get());
            }
        }
        let mut response = reply(status, format!("{reason}\n").into());
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
        match status {
            StatusCode::UNAUTHORIZED => headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")),
            StatusCode::PAYLOAD_TOO_LARGE => headers.insert(CONNECTION, HeaderValue::from_static("close")),
            _ => None,
        };
        response
    }
}
