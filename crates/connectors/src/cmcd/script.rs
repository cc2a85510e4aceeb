//! Serves `/systole.js`.

use std::io::Write;

use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use http::header::{ACCEPT_ENCODING, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_TYPE, ETAG, IF_NONE_MATCH, VARY};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use systole_core::{Result, ResultExt};

use crate::receiver::{Reply, reply};

const SOURCE: &str = include_str!("systole.js");

/// An upgrade reaches every page within the hour. A page never waits for the check, once it has the script.
const CACHING: &str = "public, max-age=3600, stale-while-revalidate=86400";

pub(super) struct Script {
    gzipped: Bytes,
    /// A hash of the source, in quotes. It is the same on every copy of one release.
    tag: String,
}

impl Script {
    pub(super) fn new() -> Result<Self> {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::best());
        let gzipped = encoder.write_all(SOURCE.as_bytes()).and_then(|()| encoder.finish());
        let gzipped = gzipped.context("cannot compress systole.js")?;
        Ok(Self { gzipped: gzipped.into(), tag: format!("\"{:016x}\"", xxhash_rust::xxh3::xxh3_64(SOURCE.as_bytes())) })
    }

    /// A proxy may put a prefix before the path.
    pub(super) fn is_at(path: &str) -> bool {
        path.ends_with("/systole.js")
    }

    pub(super) fn answer(&self, request: &HeaderMap) -> Reply {
        let is_cached = items(request, IF_NONE_MATCH).any(|tag| tag.ends_with(&self.tag));
        let mut reply = if is_cached {
            reply(StatusCode::NOT_MODIFIED, Bytes::new())
        } else if items(request, ACCEPT_ENCODING).any(allows_gzip) {
            let mut reply = reply(StatusCode::OK, self.gzipped.clone());
            reply.headers_mut().insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
            reply
        } else {
            reply(StatusCode::OK, Bytes::from_static(SOURCE.as_bytes()))
        };
        let headers = reply.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/javascript; charset=utf-8"));
        headers.insert(CACHE_CONTROL, HeaderValue::from_static(CACHING));
        headers.insert(VARY, HeaderValue::from_static("Accept-Encoding"));
        headers.insert("x-content-type-options", HeaderValue::from_static("nosniff"));
        headers.insert("cross-origin-resource-policy", HeaderValue::from_static("cross-origin"));
        // The tag is weak, since it stands for both encodings.
        if let Ok(tag) = HeaderValue::try_from(format!("W/{}", self.tag)) {
            headers.insert(ETAG, tag);
        }
        reply
    }
}

/// The items of a header that is a list.
fn items(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    let lines = headers.get_all(name).into_iter().filter_map(|line| line.to_str().ok());
    lines.flat_map(|line| line.split(',')).map(str::trim)
}

fn allows_gzip(item: &str) -> bool {
    let (coding, weight) = item.split_once(';').unwrap_or((item, ""));
    let is_refused = weight.trim().strip_prefix("q=").is_some_and(|weight| weight.parse() == Ok(0.0_f32));
    coding.trim().eq_ignore_ascii_case("gzip") && !is_refused
}
