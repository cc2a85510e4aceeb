//! The HTTP client of the sinks that speak plain HTTP or HTTPS.

use std::time::Duration;

use reqwest::Certificate;
use systole_core::{Error, Result, ResultExt};

/// A client for `url`, which messages call `name`. It follows no redirect. `ca` holds the
/// certificates to trust, as PEM, in place of the system's.
pub(super) fn client(url: &str, name: &str, ca: Option<&[u8]>) -> Result<reqwest::Client> {
    // reqwest takes its cryptography from the process's default. One that is set already stays.
    #[allow(deprecated, reason = "it lacks post-quantum key exchange; the AWS clients use it too")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let mut http = reqwest::Client::builder()
        .user_agent(concat!("systole/", env!("CARGO_PKG_VERSION")))
        .connect_timeout(Duration::from_secs(5))
        .redirect(reqwest::redirect::Policy::none());
    if let Some(pem) = ca {
        let certificates = Certificate::from_pem_bundle(pem).ok().filter(|found| !found.is_empty());
        let unreadable = || Error::settings(format!("the CA file for {name} holds no certificate in PEM form"));
        http = http.tls_certs_only(certificates.ok_or_else(unreadable)?);
    } else if url.starts_with("http:") {
        // Plain HTTP must work on a machine that has no certificates.
        http = http.tls_certs_only([]);
    }
    http.build().context(format_args!("cannot set up TLS for {name}"))
}

/// The fault in TLS that made a request fail, if one did.
pub(super) fn tls_fault<'a>(error: &'a (dyn std::error::Error + 'static)) -> Option<&'a rustls::Error> {
    // `io::Error::source` passes over the error that it wraps.
    let mut causes = std::iter::successors(Some(error), |cause| match cause.downcast_ref::<std::io::Error>() {
        Some(io) => io.get_ref().map(|inner| inner as _),
        None => cause.source(),
    });
    causes.find_map(|cause| cause.downcast_ref())
}
