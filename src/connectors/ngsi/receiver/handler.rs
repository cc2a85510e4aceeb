//! The answer to one request. Nothing is parsed here, so only a fault of the request itself is refused.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ALLOW, AUTHORIZATION, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use subtle::ConstantTimeEq;
use tokio::sync::Semaphore;

use super::intake::Intake;
use super::options::ReceiverOptions;
use crate::connectors::ngsi::throttle::Throttle;
use crate::engine::{Context, Counter};

/// A client that stalls must not keep its slot for ever.
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
enum Refusal {
    Method,
    Token,
    TooLarge,
    Incomplete,
    Full,
    Unwritable,
}

/// For each [`Refusal`]: its status, its label in `ngsi_requests`, and what the client is told.
const REFUSALS: [(StatusCode, &str, &str); 6] = [
    (StatusCode::METHOD_NOT_ALLOWED, "wrong_method", "a notification comes by POST, PUT or PATCH"),
    (StatusCode::UNAUTHORIZED, "unauthorized", "the token is missing or wrong"),
    (StatusCode::PAYLOAD_TOO_LARGE, "too_large", "the body is larger than `ngsi.max.body.bytes`"),
    (StatusCode::BAD_REQUEST, "incomplete", "the body did not arrive whole and in time"),
    (StatusCode::SERVICE_UNAVAILABLE, "journal_full", "the journal has reached `ngsi.journal.max.mb`"),
    (StatusCode::SERVICE_UNAVAILABLE, "journal_failed", "the journal cannot be written"),
];

pub(super) struct Handler {
    pub(super) intake: Arc<Intake>,
    options: ReceiverOptions,
    slots: Arc<Semaphore>,
    accepted: Counter,
    /// For each [`Refusal`]: its count, and when it was last logged.
    refused: [(Counter, Throttle); REFUSALS.len()],
}

impl Handler {
    pub(super) fn new(context: &Context, intake: Arc<Intake>, options: &ReceiverOptions) -> Self {
        let counter = |outcome| context.metrics().counter("ngsi_requests", outcome);
        Self {
            intake,
            options: options.clone(),
            slots: Arc::new(Semaphore::new(options.max_requests)),
            accepted: counter("accepted"),
            refused: REFUSALS.map(|(_, outcome, _)| (counter(outcome), Throttle::default())),
        }
    }

    /// Success is a 204, the only answer that Orion-LD takes whatever the case of header names.
    pub(super) async fn answer(&self, request: Request<Incoming>) -> Response<Full<Bytes>> {
        let (head, body) = request.into_parts();
        if ![Method::POST, Method::PUT, Method::PATCH].contains(&head.method) {
            return self.refuse(Refusal::Method, "");
        }
        if self.options.token.as_ref().is_some_and(|token| !has_token(&head.headers, token)) {
            return self.refuse(Refusal::Token, "");
        }
        let Ok(slot) = self.slots.clone().acquire_owned().await else { return self.refuse(Refusal::Unwritable, "") };
        let stored = match tokio::time::timeout(BODY_TIMEOUT, read(body, self.options.max_body)).await {
            Ok(Ok(_)) if self.intake.journal.is_full() => return self.refuse(Refusal::Full, ""),
            Ok(Ok(body)) => self.intake.store(&head.headers, &body, slot),
            Ok(Err(refusal)) => return self.refuse(refusal, ""),
            Err(_) => return self.refuse(Refusal::Incomplete, ""),
        };
        match stored.await {
            Ok(Ok(())) => {
                self.accepted.add(1);
                response(StatusCode::NO_CONTENT, Bytes::new())
            }
            Ok(Err(cause)) => self.refuse(Refusal::Unwritable, format_args!(": {cause}")),
            Err(_) => self.refuse(Refusal::Unwritable, ""),
        }
    }

    /// Waits for the requests in progress, and lets no other begin.
    pub(super) async fn close(&self) {
        if let Ok(all) = self.slots.acquire_many(self.options.max_requests as u32).await {
            all.forget();
        }
    }

    /// `cause` is only for the log.
    fn refuse(&self, refusal: Refusal, cause: impl Display) -> Response<Full<Bytes>> {
        let ((status, _, why), (count, logged)) = (REFUSALS[refusal as usize], &self.refused[refusal as usize]);
        count.add(1);
        if logged.allows() {
            tracing::warn!("refused a request ({} so far), as {why}{cause}", count.get());
        }
        let mut response = response(status, format!("{why}\n").into());
        match refusal {
            Refusal::Method => response.headers_mut().insert(ALLOW, HeaderValue::from_static("POST, PUT, PATCH")),
            Refusal::Token => response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")),
            _ => None,
        };
        response
    }
}

fn response(status: StatusCode, body: Bytes) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::new(body));
    *response.status_mut() = status;
    response
}

/// Any one will do, since Orion-LD also passes on those of the client that made the update.
fn has_token(headers: &HeaderMap, token: &str) -> bool {
    let bearers = headers.get_all(AUTHORIZATION).iter().filter_map(|value| {
        let (scheme, token) = value.to_str().ok()?.split_once(' ')?;
        scheme.eq_ignore_ascii_case("bearer").then(|| token.trim().as_bytes())
    });
    let mut given = bearers.chain(headers.get_all("x-auth-token").iter().map(HeaderValue::as_bytes));
    given.any(|given| given.ct_eq(token.as_bytes()).into())
}

/// A body that is too large is read to its end and not kept, so that its client gets the answer.
async fn read(mut body: Incoming, limit: usize) -> Result<Bytes, Refusal> {
    let (mut first, mut joined, mut size) = (Bytes::new(), Vec::new(), 0usize);
    while let Some(frame) = body.frame().await {
        let Ok(data) = frame.map_err(|_| Refusal::Incomplete)?.into_data() else { continue };
        size = size.saturating_add(data.len());
        if size == data.len() {
            first = data;
        } else if size <= limit {
            joined.extend_from_slice(&std::mem::take(&mut first));
            joined.extend_from_slice(&data);
        }
    }
    match size {
        _ if size > limit => Err(Refusal::TooLarge),
        _ if joined.is_empty() => Ok(first),
        _ => Ok(joined.into()),
    }
}
