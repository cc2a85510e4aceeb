//! Who may ask: the token, and the checks that keep another site in the same browser out.

use std::net::IpAddr;

use axum::http::uri::Authority;
use axum::http::{HeaderMap, Method, StatusCode, header};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::ApiError;

/// The routes that need no token, because probes have none.
const HEALTH: [&str; 2] = ["/healthz", "/readyz"];

/// It has no `Debug`, since it holds a secret.
#[derive(Clone)]
pub(crate) struct Guard {
    pub token: Option<String>,
    /// Whether the service listens on loopback alone.
    pub loopback: bool,
    /// In lower case.
    pub hosts: Vec<String>,
}

impl Guard {
    pub(super) fn admit(&self, method: &Method, path: &str, headers: &HeaderMap) -> Result<(), ApiError> {
        // A header that is not text matches nothing.
        let header = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
        let forbid = |reason: &str| Err(ApiError::new(StatusCode::FORBIDDEN, reason));
        let host = header("host");
        if host.is_some_and(|host| !self.is_known_host(host)) {
            return forbid("the service is not known by this host name; add it to `http.hosts`");
        }
        let is_own = |origin: &str| {
            let authority = origin.strip_prefix("http://").or(origin.strip_prefix("https://"));
            authority.zip(host).is_some_and(|(authority, host)| authority.eq_ignore_ascii_case(host))
        };
        // A link from elsewhere may open the page, which the site that has the link cannot read.
        let follows_link = method == Method::GET && path == "/" && header("sec-fetch-dest") == Some("document");
        let is_foreign = header("sec-fetch-site").is_some_and(|site| !["same-origin", "none"].contains(&site));
        if header("origin").is_some_and(|origin| !is_own(origin)) || (is_foreign && !follows_link) {
            return forbid("requests from another site are refused");
        }
        match &self.token {
            Some(token)
                if !HEALTH.contains(&path) && !offered(headers).is_some_and(|it| same(&it, token.as_bytes())) =>
            {
                let reason = "give `http.token` as a Bearer token, or as the password of Basic authentication";
                Err(ApiError::new(StatusCode::UNAUTHORIZED, reason))
            }
            _ => Ok(()),
        }
    }

    /// Guards against DNS rebinding, by which a site points its own name at this machine and so becomes the
    /// service's origin. Off loopback the token prevents that, since a browser sends it to no other name. There,
    /// any name is accepted unless `http.hosts` lists some.
    fn is_known_host(&self, host: &str) -> bool {
        let Some(authority) = host.parse::<Authority>().ok().filter(|_| !host.contains('@')) else { return false };
        let name = authority.host().to_ascii_lowercase();
        match name.trim_start_matches('[').trim_end_matches(']').parse::<IpAddr>() {
            _ if name == "localhost" || self.hosts.contains(&name) => true,
            Ok(address) => !self.loopback || address.to_canonical().is_loopback(),
            Err(_) => !self.loopback && self.hosts.is_empty(),
        }
    }
}

/// The Bearer token, or the password of Basic authentication.
fn offered(headers: &HeaderMap) -> Option<Vec<u8>> {
    let (scheme, value) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    match scheme.to_ascii_lowercase().as_str() {
        "bearer" => Some(value.trim().into()),
        "basic" => BASE64_STANDARD.decode(value.trim()).ok()?.splitn(2, |&byte| byte == b':').nth(1).map(Vec::from),
        _ => None,
    }
}

/// Compares in constant time.
fn same(offered: &[u8], token: &[u8]) -> bool {
    subtle::ConstantTimeEq::ct_eq(offered, token).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn status(guard: &Guard, request: &str, headers: &[(&'static str, &str)]) -> u16 {
        let (method, path) = request.split_once(' ').unwrap();
        let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        guard.admit(&method.parse().unwrap(), path, &headers).map_or_else(|it| it.status.as_u16(), |()| 200)
    }

    #[test]
    fn on_loopback_only_its_own_names_are_answered() {
        let guard = Guard { token: None, loopback: true, hosts: vec!["jobs.test".into()] };
        for host in ["127.0.0.1:8081", "127.0.0.2", "LOCALHOST:9", "[::1]:8081", "Jobs.test:443"] {
            assert_eq!(status(&guard, "GET /", &[("host", host)]), 200, "{host}");
        }
        for host in ["other.test", "localhost.other.test", "127.0.0.1.other.test", "0.0.0.0:8081", "a@localhost", ""] {
            assert_eq!(status(&guard, "GET /readyz", &[("host", host)]), 403, "{host}");
        }
    }

    #[test]
    fn off_loopback_a_list_of_names_narrows_them_down() {
        for (hosts, other) in [(vec![], 200), (vec!["jobs.test".into()], 403)] {
            let guard = Guard { token: Some("t".into()), loopback: false, hosts };
            let ask = |host| status(&guard, "GET /healthz", &[("host", host)]);
            assert_eq!(["jobs.test", "192.0.2.1:8081", "other.test"].map(ask), [200, 200, other]);
        }
    }

    #[test]
    fn another_site_may_link_to_a_page_and_no_more() {
        let guard = Guard { token: None, loopback: true, hosts: Vec::new() };
        let ask = |request, more: &[_]| status(&guard, request, &[&[("host", "localhost:8081")], more].concat());
        assert_eq!(ask("POST /", &[("origin", "http://localhost:8081"), ("sec-fetch-site", "same-origin")]), 200);
        for origin in ["http://other.test", "http://localhost:3000", "http://localhost:8081.other.test", "null"] {
            assert_eq!([ask("POST /", &[("origin", origin)]), ask("GET /", &[("origin", origin)])], [403, 403]);
        }
        for site in ["cross-site", "same-site"] {
            let of = |request, kind| ask(request, &[("sec-fetch-site", site), ("sec-fetch-dest", kind)]);
            assert_eq!([of("GET /", "document"), of("POST /", "document"), of("GET /", "script")], [200, 403, 403]);
            assert_eq!(of("GET /api/v1/jobs", "document"), 403);
        }
    }

    #[test]
    fn the_token_opens_all_but_the_health_routes_which_need_none() {
        let guard = Guard { token: Some("se:cret".into()), loopback: false, hosts: Vec::new() };
        let ask = |value: &str| status(&guard, "GET /metrics", &[("authorization", value)]);
        let basic = |pair| format!("Basic {}", BASE64_STANDARD.encode(pair));
        assert_eq!(["Bearer se:cret", "bearer se:cret", &basic("me:se:cret"), &basic(":se:cret")].map(ask), [200; 4]);
        for wrong in ["Bearer se:cre", "Bearer se:cretx", "Bearer ", "se:cret", "Basic se:cret", &basic("se:cret")] {
            assert_eq!(ask(wrong), 401, "{wrong}");
        }
        let without = ["GET /healthz", "GET /readyz", "GET /healthz/", "GET /"].map(|it| status(&guard, it, &[]));
        assert_eq!(without, [200, 200, 401, 401]);
    }
}
