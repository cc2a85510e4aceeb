//! The answer to one request of a player. Its reports are not parsed here.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use bytes::Bytes;
use http::header::{ALLOW, CONTENT_ENCODING, RETRY_AFTER, USER_AGENT};
use http::request::Parts;
use http::{HeaderValue, Method, Request, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use systole_core::{Context, Result};

use super::options::CollectorOptions;
use super::query::CollectorQuery;
use super::script::Script;
use super::{client, cors, report};
use crate::listener::{Connection, Handler};
use crate::receiver::body::BodyError;
use crate::receiver::{HttpRefusal, Intake, NotStored, Reply, Responder, body, token};

/// A longer user agent is truncated and not refused, since the viewer cannot change it.
const MAX_USER_AGENT: usize = 1024;

/// The bytes of user agent and labels in all of one request's reports, unless bodies may be larger than usual.
const MAX_REPEATED: usize = 4 << 20;

const RETRY_SECONDS: &str = "5";

const WRONG_METHOD: HttpRefusal =
    HttpRefusal { status: StatusCode::METHOD_NOT_ALLOWED, outcome: "wrong_method", reason: "reports come by POST" };

const TOO_LARGE: HttpRefusal = HttpRefusal {
    status: StatusCode::PAYLOAD_TOO_LARGE,
    outcome: "too_large",
    reason: "the body is larger than `cmcd.max.body.bytes`, or has too many lines",
};

pub(super) const LONG_QUERY: HttpRefusal = HttpRefusal {
    status: StatusCode::URI_TOO_LONG,
    outcome: "query_too_long",
    reason: "the query has more than 4096 bytes or 64 labels",
};

const COMPRESSED: HttpRefusal = HttpRefusal {
    status: StatusCode::UNSUPPORTED_MEDIA_TYPE,
    outcome: "compressed",
    reason: "the body must not have a Content-Encoding",
};

const JOURNAL_FULL: HttpRefusal = HttpRefusal {
    status: StatusCode::SERVICE_UNAVAILABLE,
    outcome: "journal_full",
    reason: "the journal has reached `cmcd.journal.max.mb`",
};

const STOPPING: HttpRefusal =
    HttpRefusal { status: StatusCode::SERVICE_UNAVAILABLE, outcome: "stopping", reason: "the collector is stopping" };

const FAULTS_OF_REQUESTS: &[HttpRefusal] =
    &[WRONG_METHOD, HttpRefusal::UNAUTHORIZED, TOO_LARGE, LONG_QUERY, COMPRESSED, HttpRefusal::INCOMPLETE];

pub(super) struct CmcdHandler {
    intake: Arc<Intake>,
    options: CollectorOptions,
    answers: Responder,
    /// The answer when a write has failed.
    unwritable: HttpRefusal,
    script: Script,
}

impl CmcdHandler {
    pub(super) fn new(
        context: &Context,
        intake: Arc<Intake>,
        options: &CollectorOptions,
        unwritable: HttpRefusal,
    ) -> Result<Self> {
        let refusals = [FAULTS_OF_REQUESTS, &[JOURNAL_FULL, STOPPING, unwritable]].concat();
        let answers = Responder::new(context, "cmcd_requests", &refusals);
        Ok(Self { intake, options: options.clone(), answers, unwritable, script: Script::new()? })
    }

    fn answer_other_method(&self, head: &Parts) -> Reply {
        match head.method {
            Method::OPTIONS => cors::preflight(&head.headers),
            Method::GET | Method::HEAD if Script::is_at(head.uri.path()) => self.script.answer(&head.headers),
            _ => {
                let mut reply = self.answers.refuse(WRONG_METHOD);
                reply.headers_mut().insert(ALLOW, HeaderValue::from_static("POST, OPTIONS"));
                reply
            }
        }
    }

    async fn answer_post(&self, head: &Parts, body: Incoming, connection: &Connection) -> Reply {
        let query = match self.check_head(head) {
            Ok(query) => query,
            Err(refusal) => {
                body::discard(body);
                return self.answers.refuse(refusal);
            }
        };
        let memory = connection.reserve();
        let body = match body::read(body, self.options.max_body, &memory).await {
            Ok(body) => body,
            Err(BodyError::TooLarge) => return self.answers.refuse(TOO_LARGE),
            Err(BodyError::Incomplete) => return self.answers.refuse(HttpRefusal::INCOMPLETE),
        };
        let user_agent = head.headers.get(USER_AGENT).map_or(&[][..], HeaderValue::as_bytes);
        let user_agent = &user_agent[..user_agent.len().min(MAX_USER_AGENT)];
        let max_lines = self.max_lines(user_agent.len() + query.labels.len());
        match report::lines(&body).take(max_lines + 1).count() {
            0 => return self.answers.accept(),
            count if count > max_lines => return self.answers.refuse(TOO_LARGE),
            _ => {}
        }

        let address = client::address(connection.peer(), &head.headers, &self.options.proxies);
        let octets: &[u8] = match address {
            IpAddr::V4(address) => &address.octets(),
            IpAddr::V6(address) => &address.octets(),
        };
        let fields =
            [(report::ADDRESS, octets), (report::USER_AGENT, user_agent), (report::LABELS, query.labels.as_bytes())];
        let mut reply = match connection.busy(self.intake.store(fields, body)).await {
            Ok(()) => return self.answers.accept(),
            Err(NotStored::JournalFull) => self.answers.refuse(JOURNAL_FULL),
            Err(NotStored::Stopping) => self.answers.refuse(STOPPING),
            Err(NotStored::Failed(cause)) => self.answers.refuse_for(self.unwritable, cause),
        };
        reply.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static(RETRY_SECONDS));
        reply
    }

    /// The lines that a body may have. Each of its reports repeats `repeated_bytes`, so a small request
    /// of many short lines could otherwise make a great deal to store.
    fn max_lines(&self, repeated_bytes: usize) -> usize {
        let allowed = MAX_REPEATED.max(4 * self.options.max_body);
        self.options.max_lines.min(allowed / repeated_bytes.max(1))
    }

    /// Makes the checks that need no body. Any content type is accepted.
    fn check_head(&self, head: &Parts) -> Result<CollectorQuery, HttpRefusal> {
        let wanted = self.options.token.as_deref();
        let query = CollectorQuery::read(head.uri.query().unwrap_or_default(), wanted).ok_or(LONG_QUERY)?;
        if wanted.is_some_and(|wanted| !query.has_token && !token::is_in_headers(wanted, &head.headers)) {
            return Err(HttpRefusal::UNAUTHORIZED);
        }
        if head.headers.get(CONTENT_ENCODING).is_some_and(|encoding| encoding != "identity") {
            return Err(COMPRESSED);
        }
        Ok(query)
    }
}

impl Handler for CmcdHandler {
    type Body = Full<Bytes>;

    async fn answer(&self, request: Request<Incoming>, connection: &Connection) -> Reply {
        let (head, body) = request.into_parts();
        let mut reply = if head.method == Method::POST {
            self.answer_post(&head, body, connection).await
        } else {
            body::discard(body);
            self.answer_other_method(&head)
        };
        cors::allow_origin(&head.headers, &mut reply);
        reply
    }
}

/// Logs where players are to send their reports, and where those go.
pub(super) fn announce(address: SocketAddr, options: &CollectorOptions, destination: impl std::fmt::Display) {
    let scheme = if options.server.tls.is_some() { "https" } else { "http" };
    tracing::info!("collecting reports at {scheme}://{address}/, into {destination}");
}
