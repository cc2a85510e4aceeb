//! Keeps a job going while the source of its credentials fails.

use std::time::{Duration, SystemTime};

use aws_credential_types::provider::error::CredentialsError;
use aws_credential_types::provider::{self, ProvideCredentials, SharedCredentialsProvider, future};
use parking_lot::Mutex;
use systole_core::{Error, RetryPolicy};

/// The retries of one renewal. A longer outage is for each caller to wait out.
const RETRY: RetryPolicy = RetryPolicy { tries: 3, first_delay: Duration::from_millis(600) };

/// While the last credentials have more time left than this, they stay in use and a failed renewal is not retried.
const SPARE_TIME: Duration = Duration::from_secs(60);

/// A source that has given credentials before has failed to. That is an outage, and no fault of the settings.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct RenewalFailed(Error);

/// Repeats a renewal that fails, and then reports it as [`RenewalFailed`]. It keeps no credentials: each client does.
#[derive(Debug)]
pub(super) struct RenewingProvider {
    source: SharedCredentialsProvider,
    /// When the last credentials expire, once there have been any.
    last_expiry: Mutex<Option<SystemTime>>,
}

impl RenewingProvider {
    pub(super) fn new(source: SharedCredentialsProvider) -> Self {
        Self { source, last_expiry: Mutex::default() }
    }

    async fn load(&self) -> provider::Result {
        let mut failures = 0;
        loop {
            let cause = match self.source.provide_credentials().await {
                Ok(credentials) => {
                    // The SDK reloads credentials that have no expiry now and then, and drops them if that fails.
                    *self.last_expiry.lock() = Some(credentials.expiry().unwrap_or(SystemTime::UNIX_EPOCH));
                    return Ok(credentials);
                }
                Err(cause) => cause,
            };
            let Some(expiry) = *self.last_expiry.lock() else { return Err(cause) };
            let failure = Error::caused("cannot renew the AWS credentials", &cause);
            let is_urgent = expiry < SystemTime::now() + SPARE_TIME;
            failures += 1;
            if !is_urgent || failures > RETRY.tries {
                return Err(CredentialsError::provider_error(RenewalFailed(failure)));
            }
            tracing::warn!("{failure}; trying again");
            tokio::time::sleep(RETRY.delay(failures)).await;
        }
    }
}

impl ProvideCredentials for RenewingProvider {
    fn provide_credentials<'a>(&'a self) -> future::ProvideCredentials<'a>
    where
        Self: 'a,
    {
        future::ProvideCredentials::new(self.load())
    }
}
