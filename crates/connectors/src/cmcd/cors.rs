//! Lets a page of any origin send reports, and read every answer.
//!
//! That gives nothing away: the collector reads no cookie, and its answers hold no data.

use bytes::Bytes;
use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS, ORIGIN, VARY,
};
use http::{HeaderMap, HeaderValue, StatusCode};

use crate::receiver::{Reply, reply};

/// Firefox keeps a preflight for this many seconds at most, and Chromium for two hours.
const MAX_AGE: &str = "86400";

/// The origin is repeated, since `sendBeacon` sends credentials, and browsers then refuse `*`.
pub(super) fn allow_origin(request: &HeaderMap, reply: &mut Reply) {
    let headers = reply.headers_mut();
    headers.append(VARY, HeaderValue::from_static("Origin"));
    match request.get(ORIGIN) {
        Some(origin) => {
            headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
            headers.insert(ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
        }
        None => {
            headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
        }
    }
}

/// Allows whatever headers a player asks for. A `*` would not cover `Authorization`.
pub(super) fn preflight(request: &HeaderMap) -> Reply {
    let usual = HeaderValue::from_static("authorization, content-type");
    let allowed = request.get(ACCESS_CONTROL_REQUEST_HEADERS).cloned().unwrap_or(usual);
    let mut reply = reply(StatusCode::NO_CONTENT, Bytes::new());
    let headers = reply.headers_mut();
    headers.insert(ACCESS_CONTROL_ALLOW_METHODS, HeaderValue::from_static("POST"));
    headers.insert(ACCESS_CONTROL_ALLOW_HEADERS, allowed);
    headers.insert(ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static(MAX_AGE));
    reply
}
