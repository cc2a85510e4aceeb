//! The secret that a receiver may ask of its clients.

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue};
use subtle::ConstantTimeEq;

/// Reads the setting. These characters pass unchanged through a header and through an NGSIv2 subscription.
pub(crate) fn parse(text: &str) -> Result<String, &'static str> {
    let is_plain = text.trim().bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~+/".contains(&byte));
    if is_plain { Ok(text.trim().to_owned()) } else { Err("expected only letters, digits and - . _ ~ + /") }
}

/// Whether `Authorization: Bearer` or `X-Auth-Token` has the token. Any one will do, since Orion-LD
/// also passes on those of the client that made the update.
pub(crate) fn is_in_headers(token: &str, headers: &HeaderMap) -> bool {
    let bearers = headers.get_all(AUTHORIZATION).iter().filter_map(|value| {
        let (scheme, token) = value.to_str().ok()?.split_once(' ')?;
        scheme.eq_ignore_ascii_case("bearer").then(|| token.trim().as_bytes())
    });
    let mut given = bearers.chain(headers.get_all("x-auth-token").iter().map(HeaderValue::as_bytes));
    given.any(|given| matches(token, given))
}

/// Takes the same time wherever the two differ.
pub(crate) fn matches(token: &str, given: &[u8]) -> bool {
    given.ct_eq(token.as_bytes()).into()
}
