//! How requests reach AWS: through the environment's proxy, and trusting its certificate authorities.

use std::path::Path;

use aws_smithy_http_client::proxy::ProxyConfig;
use aws_smithy_http_client::tls::rustls_provider::CryptoMode;
use aws_smithy_http_client::tls::{Provider, TlsContext, TrustStore};
use aws_smithy_http_client::{Builder, Connector};
use aws_smithy_runtime_api::client::http::{
    HttpClient, HttpConnector, HttpConnectorFuture, HttpConnectorSettings, SharedHttpClient, SharedHttpConnector,
};
use aws_smithy_runtime_api::client::orchestrator::HttpRequest;
use aws_smithy_runtime_api::client::runtime_components::RuntimeComponents;
use aws_types::os_shim_internal::{Env, Fs};
use base64::prelude::{BASE64_STANDARD, Engine};
use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use systole_core::{Error, Result, ResultExt};

/// The certificates in the file that `AWS_CA_BUNDLE` or the profile's `ca_bundle` names. They are trusted besides the
/// system's.
pub async fn ca_bundle() -> Result<Vec<CertificateDer<'static>>> {
    if let Some(path) = std::env::var_os("AWS_CA_BUNDLE").filter(|path| !path.is_empty()) {
        return read_certificates(Path::new(&path), "AWS_CA_BUNDLE");
    }
    // The SDK reports a profile that cannot be read, if it needs anything from it.
    let profiles = aws_config::profile::load(&Fs::real(), &Env::real(), &Default::default(), None).await.ok();
    match profiles.as_ref().and_then(|profiles| profiles.get("ca_bundle")).filter(|path| !path.is_empty()) {
        Some(path) => read_certificates(Path::new(path), "the AWS profile's ca_bundle"),
        None => Ok(Vec::new()),
    }
}

/// Leaves out certificates that rustls cannot parse. Large bundles have some, and the SDK would panic on them.
fn read_certificates(path: &Path, setting: &str) -> Result<Vec<CertificateDer<'static>>> {
    let unusable = |cause: &str| Error::settings(format!("{setting} is {}: {cause}", path.display()));
    let pem = std::fs::read(path).map_err(|cause| unusable(&cause.to_string()))?;
    let is_usable = |certificate: &CertificateDer<'_>| RootCertStore::empty().add(certificate.clone()).is_ok();
    let certificates: Vec<_> = CertificateDer::pem_slice_iter(&pem).flatten().filter(is_usable).collect();
    if certificates.is_empty() {
        return Err(unusable("it holds no certificate in PEM form"));
    }
    Ok(certificates)
}

pub(super) struct Clients {
    /// For S3, Kinesis and the other services.
    pub(super) services: SharedHttpClient,
    /// For the sources of credentials and of the region.
    pub(super) credentials: SharedHttpClient,
}

/// Clients that obey `HTTPS_PROXY`, `HTTP_PROXY`, `ALL_PROXY`, `NO_PROXY` and the [`ca_bundle`].
pub(super) async fn clients() -> Result<Clients> {
    let mut trusted = TrustStore::default();
    for certificate in ca_bundle().await? {
        let text = BASE64_STANDARD.encode(certificate);
        trusted.add_pem_certificate(format!("-----BEGIN CERTIFICATE-----\n{text}\n-----END CERTIFICATE-----\n"));
    }
    let tls = TlsContext::builder().with_trust_store(trusted).build().context("cannot set up TLS for AWS")?;
    let proxied = client(tls.clone(), ProxyConfig::from_env());
    let credentials = ByScheme { http: client(tls, ProxyConfig::disabled()), https: proxied.clone() };
    Ok(Clients { services: proxied, credentials: SharedHttpClient::new(credentials) })
}

fn client(tls: TlsContext, proxy: ProxyConfig) -> SharedHttpClient {
    Builder::new().build_with_connector_fn(move |settings, components| {
        let mut connector = Connector::builder().tls_provider(Provider::Rustls(CryptoMode::Ring));
        connector.set_connector_settings(settings.cloned());
        connector.set_sleep_impl(components.and_then(RuntimeComponents::sleep_impl));
        connector.tls_context(tls.clone()).proxy_config(proxy.clone()).build()
    })
}

/// Sends plain HTTP one way and HTTPS another.
///
/// An instance or a container gets its credentials over plain HTTP from its own host. A proxy would read them, or
/// answer with those of the machine that it runs on, so these requests never go through one.
#[derive(Debug)]
struct ByScheme<T> {
    http: T,
    https: T,
}

impl HttpClient for ByScheme<SharedHttpClient> {
    fn http_connector(&self, settings: &HttpConnectorSettings, components: &RuntimeComponents) -> SharedHttpConnector {
        SharedHttpConnector::new(ByScheme {
            http: self.http.http_connector(settings, components),
            https: self.https.http_connector(settings, components),
        })
    }
}

impl HttpConnector for ByScheme<SharedHttpConnector> {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        if request.uri().starts_with("http:") { self.http.call(request) } else { self.https.call(request) }
    }
}
