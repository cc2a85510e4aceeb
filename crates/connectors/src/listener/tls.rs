//! A server's certificate, which is read again when it has been renewed.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use systole_core::{Error, Result};
use tokio_rustls::TlsAcceptor;

const RELOAD_INTERVAL: Duration = Duration::from_secs(60);

/// Two PEM files, which may be the same one.
#[derive(Clone)]
pub struct TlsFiles {
    /// The server's certificate, and then those that lead to its authority.
    pub certificate: PathBuf,
    pub key: PathBuf,
}

pub struct Tls {
    files: TlsFiles,
    loaded: Mutex<Loaded>,
}

struct Loaded {
    chain: Vec<CertificateDer<'static>>,
    acceptor: TlsAcceptor,
    checked: Instant,
}

impl Tls {
    pub fn load(files: &TlsFiles) -> Result<Self> {
        Ok(Self { loaded: Mutex::new(load(files)?), files: files.clone() })
    }

    pub(super) fn acceptor(&self) -> TlsAcceptor {
        self.loaded.lock().acceptor.clone()
    }

    pub(super) fn reload_if_due(&self) {
        if self.loaded.lock().checked.elapsed() >= RELOAD_INTERVAL {
            self.reload();
        }
    }

    /// Files that cannot be used, as in the middle of a renewal, leave the last certificate in place.
    pub(super) fn reload(&self) {
        let mut loaded = self.loaded.lock();
        loaded.checked = Instant::now();
        match load(&self.files) {
            // The old acceptor knows the sessions that clients resume.
            Ok(new) if new.chain == loaded.chain => {}
            Ok(new) => {
                tracing::info!("serving the new certificate in {}", self.files.certificate.display());
                *loaded = new;
            }
            Err(error) => tracing::warn!("{error}; going on with the last certificate"),
        }
    }
}

fn load(files: &TlsFiles) -> Result<Loaded> {
    // The parser's own errors may quote a line of the key.
    let lacks = |file: &Path, what| Error::settings(format!("{} holds no {what} in PEM form", file.display()));
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&read(&files.certificate)?).collect();
    let chain = chain.ok().filter(|chain| !chain.is_empty()).ok_or_else(|| lacks(&files.certificate, "certificate"))?;
    let key = PrivateKeyDer::from_pem_slice(&read(&files.key)?);
    let key = key.map_err(|_| lacks(&files.key, "unencrypted private key"))?;

    #[allow(deprecated, reason = "it lacks post-quantum key exchange; the clients use it too")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain.clone(), key));
    let mut config = config.map_err(|cause| {
        let certificate = files.certificate.display();
        let key = files.key.display();
        Error::settings(format!("cannot serve TLS with the certificate {certificate} and the key {key}: {cause}"))
    })?;
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(Loaded { chain, acceptor: Arc::new(config).into(), checked: Instant::now() })
}

fn read(file: &Path) -> Result<Vec<u8>> {
    std::fs::read(file).map_err(|cause| Error::settings(format!("cannot read {}: {cause}", file.display())))
}
