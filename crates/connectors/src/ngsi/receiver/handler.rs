//! The answer to one notification, and what the journal keeps of its headers.

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Bytes;
use http::header::ALLOW;
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use systole_core::Context;

use super::options::ReceiverOptions;
use crate::listener::{Connection, Handler};
use crate::ngsi::notification::record::HEADERS;
use crate::receiver::body::BodyError;
use crate::receiver::{HttpRefusal, Intake, JournalEntry, NotStored, Reply, Responder, body, token};

const WRONG_METHOD: HttpRefusal = HttpRefusal {
    status: StatusCode::METHOD_NOT_ALLOWED,
    outcome: "wrong_method",
    reason: "a notification comes by POST, PUT or PATCH",
};

const TOO_LARGE: HttpRefusal = HttpRefusal {
    status: StatusCode::PAYLOAD_TOO_LARGE,
    outcome: "too_large",
    reason: "the body is larger than `ngsi.max.body.bytes`",
};

const JOURNAL_FULL: HttpRefusal = HttpRefusal {
    status: StatusCode::SERVICE_UNAVAILABLE,
    outcome: "journal_full",
    reason: "the journal has reached `ngsi.journal.max.mb`",
};

const REFUSALS: &[HttpRefusal] = &[
    WRONG_METHOD,
    HttpRefusal::UNAUTHORIZED,
    TOO_LARGE,
    HttpRefusal::INCOMPLETE,
    JOURNAL_FULL,
    HttpRefusal::JOURNAL_FAILED,
];

pub(super) struct NgsiHandler {
    intake: Arc<Intake>,
    options: ReceiverOptions,
    answers: Responder,
}

impl NgsiHandler {
    pub(super) fn new(context: &Context, intake: Arc<Intake>, options: &ReceiverOptions) -> Self {
        Self { intake, options: options.clone(), answers: Responder::new(context, "ngsi_requests", REFUSALS) }
    }
}

impl Handler for NgsiHandler {
    type Body = Full<Bytes>;

    async fn answer(&self, request: Request<Incoming>, connection: &Connection) -> Reply {
        let (head, body) = request.into_parts();
        if ![Method::POST, Method::PUT, Method::PATCH].contains(&head.method) {
            body::discard(body);
            let mut reply = self.answers.refuse(WRONG_METHOD);
            reply.headers_mut().insert(ALLOW, HeaderValue::from_static("POST, PUT, PATCH"));
            return reply;
        }
        if self.options.token.as_ref().is_some_and(|wanted| !token::is_in_headers(wanted, &head.headers)) {
            body::discard(body);
            return self.answers.refuse(HttpRefusal::UNAUTHORIZED);
        }
        let memory = connection.reserve();
        let body = match body::read(body, self.options.max_body, &memory).await {
            Ok(body) => body,
            Err(BodyError::TooLarge) => return self.answers.refuse(TOO_LARGE),
            Err(BodyError::Incomplete) => return self.answers.refuse(HttpRefusal::INCOMPLETE),
        };
        match connection.busy(self.intake.store(fields(&head.headers), body)).await {
            Ok(()) => self.answers.accept(),
            Err(NotStored::JournalFull) => self.answers.refuse(JOURNAL_FULL),
            // A refusal would not make a broker try again. The connection is about to be closed.
            Err(NotStored::Stopping) => std::future::pending().await,
            Err(NotStored::Failed(cause)) => self.answers.refuse_for(HttpRefusal::JOURNAL_FAILED, cause),
        }
    }
}

/// The headers that are kept, each under its number in [`HEADERS`], from 1.
fn fields(headers: &HeaderMap) -> Vec<(u64, &[u8])> {
    let mut fields = Vec::with_capacity(HEADERS.len());
    for (name, value) in headers {
        if let Some(index) = HEADERS.iter().position(|kept| *kept == name.as_str()) {
            fields.push((index as u64 + 1, value.as_bytes()));
        }
    }
    fields
}

/// The headers of a stored request. Of one that is repeated the first counts, but links add up.
pub(super) fn stored_headers<'a>(entry: &JournalEntry<'a>) -> impl Iterator<Item = (&'a str, Cow<'a, [u8]>)> + use<'a> {
    let mut values: [Option<Cow<'a, [u8]>>; HEADERS.len()] = Default::default();
    for (number, value) in entry.fields() {
        let index = number as usize - 1;
        match values.get_mut(index) {
            Some(first @ None) => *first = Some(value.into()),
            Some(Some(links)) if HEADERS[index] == "link" => links.to_mut().extend(b", ".iter().chain(value)),
            _ => {}
        }
    }
    HEADERS.into_iter().zip(values).filter_map(|(name, value)| Some((name, value?)))
}
