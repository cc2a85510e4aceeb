//! Splits a URL's query into labels and the token.

use percent_encoding::percent_decode_str;

use crate::receiver::token;

/// These limits are also spelled out in [`super::handler::LONG_QUERY`].
const MAX_BYTES: usize = 4096;
const MAX_LABELS: usize = 64;

/// The parameters that are never labels, whether or not a token is asked for. The second is OAuth's.
const TOKEN_NAMES: [&str; 2] = ["token", "access_token"];

#[derive(Default)]
pub(super) struct CollectorQuery {
    /// The other parameters, still encoded as a query.
    pub(super) labels: String,
    pub(super) has_token: bool,
}

impl CollectorQuery {
    /// Gives `None` if the query is above the limits.
    pub(super) fn read(text: &str, token: Option<&str>) -> Option<Self> {
        if text.len() > MAX_BYTES {
            return None;
        }
        // A `+` in a token is a plus sign, and is not decoded as a space.
        let is_token = |encoded: &str| {
            let given = std::borrow::Cow::from(percent_decode_str(encoded));
            token.is_some_and(|token| token::matches(token, &given))
        };
        let mut query = Self { labels: String::with_capacity(text.len()), has_token: false };
        let mut count = 0;
        for parameter in text.split('&').filter(|parameter| !parameter.is_empty()) {
            let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
            let decoded_name = percent_decode_str(name).decode_utf8_lossy();
            if TOKEN_NAMES.iter().any(|known| known.eq_ignore_ascii_case(&decoded_name)) {
                query.has_token |= is_token(value);
            } else if token.is_none() || !(is_token(name) || is_token(value)) {
                if count > 0 {
                    query.labels.push('&');
                }
                query.labels.push_str(parameter);
                count += 1;
            }
        }
        (count <= MAX_LABELS).then_some(query)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_never_a_label() {
        for (text, token, labels, has_token) in [
            ("a=1&token=s+/t&b", Some("s+/t"), "a=1&b", true),
            ("%74oken=s%2B%2Ft&&a=1", Some("s+/t"), "a=1", true),
            ("access_token=secret&token=old", Some("secret"), "", true),
            ("Token=secre&a=secrets", Some("secret"), "a=secrets", false),
            ("key=secret&secret&a=", Some("secret"), "a=", false),
            ("token=unasked&a=1", None, "a=1", false),
        ] {
            let query = CollectorQuery::read(text, token).unwrap();
            assert_eq!((query.labels.as_str(), query.has_token), (labels, has_token), "{text}");
        }
    }

    #[test]
    fn the_limits_are_those_that_a_client_is_told() {
        let reason = crate::cmcd::handler::LONG_QUERY.reason;
        assert!(reason.contains(&format!("{MAX_BYTES} bytes or {MAX_LABELS} labels")));
        let fits = |text: String| CollectorQuery::read(&text, None).is_some();
        assert!(fits("a".repeat(MAX_BYTES)) && !fits("a".repeat(MAX_BYTES + 1)));
        assert!(fits("a&".repeat(MAX_LABELS)) && !fits("a&".repeat(MAX_LABELS + 1)));
    }
}
