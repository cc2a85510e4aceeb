//! Signing in with SASL/OAUTHBEARER: tokens from an OpenID Connect provider, or for Amazon MSK.
//!
//! librdkafka asks for tokens only while a client is polled, and a slow sink stops that. So a task
//! of our own renews the token, and gives it to every client of the topic.

mod msk;
mod oidc;
mod token;

use std::collections::BTreeMap;
use std::ffi::{CStr, CString};
use std::ptr::NonNull;
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use msk::Msk;
use oidc::Oidc;
use parking_lot::Mutex;
use rdkafka::bindings::{rd_kafka_oauthbearer_set_token, rd_kafka_t};
use rdkafka::types::RDKafkaRespErr;
use systole_core::{Backoff, Error, Result};
use token::Token;

use crate::Connectors;

/// librdkafka knows the setting by both names.
const MECHANISM: [&str; 2] = ["sasl.mechanism", "sasl.mechanisms"];
const OAUTHBEARER: &str = "OAUTHBEARER";

/// The name that AWS's Java library has for it.
const MSK_IAM: &str = "AWS_MSK_IAM";

const FIRST_ATTEMPTS: u32 = 3;
const BACKOFF: Backoff = Backoff { first_delay: Duration::from_millis(500), longest_delay: Duration::from_secs(30) };

enum Provider {
    Oidc(Oidc),
    Msk(Msk),
}

impl Provider {
    async fn token(&self) -> Result<Token> {
        match self {
            Self::Oidc(oidc) => oidc.token().await,
            Self::Msk(msk) => msk.token().await,
        }
    }

    async fn first_token(&self) -> Result<Token> {
        for failures in 1..FIRST_ATTEMPTS {
            if let Ok(token) = self.token().await {
                return Ok(token);
            }
            tokio::time::sleep(BACKOFF.delay(failures)).await;
        }
        self.token().await
    }
}

/// A client of librdkafka.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Handle(NonNull<rd_kafka_t>);

// SAFETY: librdkafka's clients may be called from any thread.
unsafe impl Send for Handle {}
// SAFETY: and from several at once.
unsafe impl Sync for Handle {}

struct TokenState {
    token: Token,
    clients: Vec<Handle>,
}

/// The current token, and the clients that use it. It is renewed for as long as this lives.
pub(super) struct Tokens {
    /// The names and values of SASL extensions, in turn.
    extensions: Vec<CString>,
    state: Mutex<TokenState>,
}

/// Keeps a client supplied with tokens until it is dropped.
pub(super) struct TokenSubscription {
    tokens: Arc<Tokens>,
    client: Handle,
}

impl Tokens {
    /// Fetches the first token, if `settings` ask for tokens, and leaves in them what librdkafka needs.
    pub(super) fn start(
        connectors: &Connectors,
        brokers: &str,
        settings: &mut BTreeMap<String, String>,
    ) -> Result<Option<Arc<Self>>> {
        let mechanism = MECHANISM.iter().find_map(|key| settings.get(*key)).map(|name| name.to_ascii_uppercase());
        let provider = match mechanism.as_deref() {
            Some(OAUTHBEARER) => Provider::Oidc(Oidc::take_from(settings)?),
            Some(MSK_IAM) => Provider::Msk(Msk::new(&connectors.aws()?, brokers)?),
            _ => return Ok(None),
        };
        settings.retain(|key, _| !MECHANISM.contains(&key.as_str()));
        settings.insert(MECHANISM[0].into(), OAUTHBEARER.into());
        // The library's default would have it connect in plain text, and not sign in.
        settings.entry("security.protocol".into()).or_insert_with(|| "SASL_SSL".into());
        let extensions = extensions(&settings.remove("sasl.oauthbearer.extensions").unwrap_or_default())?;

        let token = connectors.context().wait(provider.first_token())?;
        let expires = token.expires;
        let tokens = Arc::new(Self { extensions, state: Mutex::new(TokenState { token, clients: Vec::new() }) });
        connectors.context().runtime().spawn(renew(Arc::downgrade(&tokens), provider, expires));
        Ok(Some(tokens))
    }

    /// Gives a client the current token, and each later one.
    ///
    /// # Safety
    /// The client must outlive the subscription.
    pub(super) unsafe fn subscribe(self: &Arc<Self>, client: *mut rd_kafka_t) -> Result<TokenSubscription> {
        let client = Handle(NonNull::new(client).ok_or_else(|| Error::failed("librdkafka has made no client"))?);
        let mut state = self.state.lock();
        self.set_token(client, &state.token)?;
        state.clients.push(client);
        Ok(TokenSubscription { tokens: self.clone(), client })
    }

    fn replace(&self, token: Token) -> Result<()> {
        let mut state = self.state.lock();
        for &client in &state.clients {
            self.set_token(client, &token)?;
        }
        state.token = token;
        Ok(())
    }

    /// It is called with the state locked, so the client cannot end its subscription meanwhile.
    fn set_token(&self, client: Handle, token: &Token) -> Result<()> {
        let unusable = |reason: &str| Error::failed(format!("cannot use the token for Kafka: {reason}"));
        let value = CString::new(token.value.as_str()).map_err(|_| unusable("it has a zero byte"))?;
        let expires = token.expires.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as i64;
        let mut extensions: Vec<_> = self.extensions.iter().map(|text| text.as_ptr()).collect();
        let mut reason = [0; 256];
        // SAFETY: the client is alive, every string ends in a zero, and the library copies them.
        let outcome = unsafe {
            rd_kafka_oauthbearer_set_token(
                client.0.as_ptr(),
                value.as_ptr(),
                expires,
                c"systole".as_ptr(),
                extensions.as_mut_ptr(),
                extensions.len(),
                reason.as_mut_ptr(),
                reason.len(),
            )
        };
        if outcome == RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR {
            return Ok(());
        }
        // SAFETY: the library ends the text in a zero, within the buffer.
        Err(unusable(&unsafe { CStr::from_ptr(reason.as_ptr()) }.to_string_lossy()))
    }
}

impl Drop for TokenSubscription {
    fn drop(&mut self) {
        self.tokens.state.lock().clients.retain(|&client| client != self.client);
    }
}

/// Replaces each token halfway through its life. A failure is tried again, while the old token stays in use.
async fn renew(tokens: Weak<Tokens>, provider: Provider, first_expires: SystemTime) {
    let half_life = |expires: SystemTime| expires.duration_since(SystemTime::now()).unwrap_or_default() / 2;
    let mut wait = half_life(first_expires);
    let mut failures = 0u32;
    loop {
        tokio::time::sleep(wait.max(BACKOFF.first_delay)).await;
        let Some(tokens) = tokens.upgrade() else { return };
        let renewed = provider.token().await.and_then(|token| {
            let expires = token.expires;
            tokens.replace(token).map(|()| expires)
        });
        match renewed {
            Ok(expires) => {
                wait = half_life(expires);
                failures = 0;
            }
            Err(failure) => {
                failures = failures.saturating_add(1);
                wait = BACKOFF.delay(failures);
                tracing::warn!("{failure}; trying again in {wait:?}");
            }
        }
    }
}

/// Splits `name=value,name=value`.
fn extensions(list: &str) -> Result<Vec<CString>> {
    let malformed = || Error::settings("kafka.sasl.oauthbearer.extensions: expected name=value,name=value");
    let mut texts = Vec::new();
    for pair in list.split(',').filter(|pair| !pair.trim().is_empty()) {
        let (name, value) = pair.split_once('=').ok_or_else(malformed)?;
        for text in [name, value] {
            texts.push(CString::new(text.trim()).map_err(|_| malformed())?);
        }
    }
    Ok(texts)
}
