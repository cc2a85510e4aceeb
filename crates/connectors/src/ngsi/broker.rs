//! Requests to a context broker, and the rules for the headers that they carry.

use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue, Method};
use systole_config::{Properties, Property};
use systole_core::{Error, Result};

use super::notification::Dialect;
use crate::delivery::RequestFailure;
use crate::web;

/// A page of subscriptions fits many times over. The rest of an answer is not read.
const LONGEST_ANSWER: usize = 8 << 20;

/// The characters of an answer that a message repeats.
const LONGEST_REASON: usize = 2000;

/// What it takes to reach a broker. It has no `Debug`, since headers may be secret.
#[derive(Clone)]
pub(super) struct BrokerAccess {
    pub(super) headers: HeaderMap,
    pub(super) ca: Option<Vec<u8>>,
    pub(super) timeout: Duration,
}

impl BrokerAccess {
    /// `headers` is a family of properties, and `ca` names a file.
    pub(super) fn read(
        properties: &Properties<'_>,
        headers: &Property,
        ca: &Property,
        timeout: Duration,
    ) -> Result<Self> {
        let header = |(name, value): (String, String)| {
            let invalid = |cause| Error::settings(format!("`{}`: {cause}", headers.name.replace('*', &name)));
            let name = HeaderName::try_from(&name).map_err(|_| invalid("no header can have this name"))?;
            if ["content-length", "content-type", "transfer-encoding"].contains(&name.as_str()) {
                return Err(invalid("this header cannot be set here"));
            }
            let mut value = HeaderValue::try_from(value.trim()).map_err(|_| invalid("expected text on one line"))?;
            value.set_sensitive(true);
            Ok((name, value))
        };
        let headers = properties.family(headers)?.into_iter().map(header).collect::<Result<_>>()?;
        Ok(Self { headers, ca: properties.optional(ca, read_file)?, timeout })
    }
}

pub(super) struct BrokerRequest {
    pub(super) method: Method,
    pub(super) url: String,
    pub(super) headers: HeaderMap,
    pub(super) body: String,
}

pub(super) struct BrokerResponse {
    pub(super) status: http::StatusCode,
    pub(super) headers: HeaderMap,
    pub(super) body: String,
}

pub(super) struct BrokerClient {
    http: reqwest::Client,
    access: BrokerAccess,
}

impl BrokerClient {
    pub(super) fn new(url: &str, access: &BrokerAccess) -> Result<Self> {
        Ok(Self { http: web::client(url, url, access.ca.as_deref())?, access: access.clone() })
    }

    /// Makes one request.
    pub(super) async fn send(&self, request: BrokerRequest) -> Result<BrokerResponse, RequestFailure> {
        let builder = self.http.request(request.method, request.url).timeout(self.access.timeout);
        let builder = builder.headers(self.access.headers.clone()).headers(request.headers);
        let builder = if request.body.is_empty() { builder } else { builder.body(request.body) };
        let mut response = builder.send().await.map_err(unanswered)?;
        let mut body = Vec::new();
        while body.len() < LONGEST_ANSWER
            && let Some(chunk) = response.chunk().await.map_err(unanswered)?
        {
            body.extend_from_slice(&chunk);
        }
        let headers = std::mem::take(response.headers_mut());
        Ok(BrokerResponse { status: response.status(), headers, body: String::from_utf8_lossy(&body).into_owned() })
    }

    /// The status and the start of the broker's own words.
    pub(super) fn reason(&self, answer: &BrokerResponse) -> String {
        self.quote(answer.status, &answer.body).chars().take(LONGEST_REASON).collect()
    }

    /// A status and a broker's words, on one line, without any secret that they repeat.
    pub(super) fn quote(&self, status: http::StatusCode, text: &str) -> String {
        let values = self.access.headers.values().filter_map(|value| value.to_str().ok()?.rsplit(' ').next());
        let text = values.filter(|it| it.len() > 3).fold(text.to_owned(), |text, it| text.replace(it, "***"));
        let words = text.split(|it: char| it.is_whitespace() || it.is_control()).filter(|word| !word.is_empty());
        let words: Vec<_> = words.collect();
        if words.is_empty() { status.to_string() } else { format!("{status}: {}", words.join(" ")) }
    }
}

fn unanswered(error: reqwest::Error) -> RequestFailure {
    RequestFailure::unanswered(error, "`reply.ca.location`, or in `subscription.ca.location`", "http://")
}

fn read_file(path: &str) -> Result<Vec<u8>, String> {
    std::fs::read(path).map_err(|cause| format!("cannot read the file: {cause}"))
}

/// The `Link` header that names a JSON-LD context.
pub(super) fn link(url: &str) -> Result<HeaderValue, &'static str> {
    let is_plain = reqwest::Url::parse(url).is_ok() && !url.contains(['<', '>', ' ']);
    let link = format!(r#"<{url}>; rel="http://www.w3.org/ns/json-ld#context"; type="application/ld+json""#);
    HeaderValue::try_from(link).ok().filter(|_| is_plain).ok_or("expected the URL of a JSON-LD context")
}

/// The header that names a tenant.
pub(super) fn tenant(dialect: Dialect, name: &str) -> Result<(HeaderName, HeaderValue), String> {
    let (header, punctuation) = if dialect == Dialect::V2 { ("fiware-service", "_") } else { ("ngsild-tenant", "_-.") };
    let value = HeaderValue::try_from(name).ok().filter(|_| is_name(name, punctuation));
    let value = value.ok_or_else(|| format!("a tenant is 1 to 50 letters, digits and `{punctuation}`"))?;
    Ok((HeaderName::from_static(header), value))
}

/// The header that names a service path. With `subtree`, the path may end in `/#`.
pub(super) fn service_path(path: &str, subtree: bool) -> Result<(HeaderName, HeaderValue), String> {
    let levels = path.strip_suffix('#').filter(|it| subtree && it.ends_with('/')).unwrap_or(path).strip_prefix('/');
    let levels = levels.map(|levels| levels.split_terminator('/').collect::<Vec<_>>());
    let is_valid = levels.is_some_and(|levels| levels.len() <= 10 && levels.iter().all(|level| is_name(level, "_")));
    let value = HeaderValue::try_from(path).ok().filter(|_| is_valid);
    let value =
        value.ok_or("a service path begins with `/` and has up to 10 levels of 1 to 50 letters, digits and `_`")?;
    Ok((HeaderName::from_static("fiware-servicepath"), value))
}

fn is_name(text: &str, punctuation: &str) -> bool {
    (1..=50).contains(&text.len()) && text.chars().all(|it| it.is_ascii_alphanumeric() || punctuation.contains(it))
}
