//! What the AWS services share: the configuration, and the reading of their errors.

mod credentials;
mod http;

use std::fmt;
use std::time::Duration;

use aws_config::environment::EnvironmentVariableRegionProvider;
use aws_config::imds::region::ImdsRegionProvider;
use aws_config::meta::region::RegionProviderChain;
use aws_config::profile::ProfileFileRegionProvider;
use aws_config::provider_config::ProviderConfig;
use aws_config::retry::RetryConfig;
use aws_config::stalled_stream_protection::StalledStreamProtectionConfig;
use aws_config::timeout::TimeoutConfig;
use aws_config::{BehaviorVersion, Region, SdkConfig};
use aws_credential_types::provider::SharedCredentialsProvider;
use aws_credential_types::provider::error::CredentialsError;
use aws_smithy_runtime_api::client::orchestrator::HttpResponse;
use aws_smithy_runtime_api::client::result::SdkError;
use aws_smithy_types::error::metadata::ProvideErrorMetadata;
use credentials::{RenewalFailed, RenewingProvider};
use systole_core::{Error, Result};

pub use self::http::ca_bundle;
use super::web;

/// The region when neither the settings nor the environment name one.
const DEFAULT_REGION: &str = "us-west-2";

pub(crate) const NO_CREDENTIALS: &str = "no AWS credentials were found; set AWS_ACCESS_KEY_ID and \
                                         AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, or run under a role";

/// Loads the SDK's usual chain of settings. `region` overrides the environment's.
pub(super) async fn load(region: Option<String>) -> Result<SdkConfig> {
    let clients = http::clients().await?;
    // The SDK's ready-made chain of regions would look for an HTTP client of its own, and panic.
    let providers = ProviderConfig::without_region().with_http_client(clients.credentials.clone());
    let region = RegionProviderChain::first_try(region.map(Region::new))
        .or_else(EnvironmentVariableRegionProvider::new())
        .or_else(ProfileFileRegionProvider::builder().configure(&providers).build())
        .or_else(ImdsRegionProvider::builder().configure(&providers).build())
        .or_else(DEFAULT_REGION);
    let timeouts = TimeoutConfig::builder()
        .connect_timeout(Duration::from_secs(5))
        .operation_attempt_timeout(Duration::from_secs(120));
    let stalls = StalledStreamProtectionConfig::enabled().grace_period(Duration::from_secs(20));
    let loaded = aws_config::defaults(BehaviorVersion::latest())
        .http_client(clients.credentials)
        .region(region)
        .retry_config(RetryConfig::standard().with_max_attempts(5).with_initial_backoff(Duration::from_millis(250)))
        .timeout_config(timeouts.build())
        .stalled_stream_protection(stalls.build())
        .load()
        .await;
    let renewing =
        loaded.credentials_provider().map(|chain| SharedCredentialsProvider::new(RenewingProvider::new(chain)));
    let mut config = loaded.into_builder().http_client(clients.services);
    config.set_credentials_provider(renewing);
    Ok(config.build())
}

/// Whether a source of credentials that has worked before is failing, so that a later try may succeed.
pub fn is_failed_renewal(error: &CredentialsError) -> bool {
    cause_of::<RenewalFailed>(error).is_some()
}

fn cause_of<'a, T: std::error::Error + 'static>(error: &'a (dyn std::error::Error + 'static)) -> Option<&'a T> {
    std::iter::successors(Some(error), |cause| cause.source()).find_map(|cause| cause.downcast_ref())
}

/// What a failed call means for the caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AwsErrorKind {
    /// The network, throttling, a fault of the server or a failed renewal of credentials: the same call may succeed
    /// later.
    Transient,
    /// There are no credentials, or the service does not accept them.
    Credentials,
    /// The credentials are good, but do not allow the call.
    Forbidden,
    /// Anything else; [`AwsError::code`] tells.
    Other,
}

/// A failed call to AWS. It is shown as its cause, in the user's terms.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{cause}")]
pub(crate) struct AwsError {
    pub kind: AwsErrorKind,
    /// The service's name for the error; empty if it gave none.
    pub code: String,
    /// The HTTP status; 0 if there was no answer.
    pub status: u16,
    cause: String,
}

impl AwsError {
    /// The failure of a run that could not do `action`.
    pub(crate) fn during(&self, action: impl fmt::Display) -> Error {
        Error::failed(format!("{action}: {self}")).denied_if(self.kind == AwsErrorKind::Forbidden)
    }

    /// Treats refused credentials as transient. This is for a service that has accepted the job's credentials before:
    /// they have expired during an outage of their source, and a later renewal fixes that.
    pub(crate) fn after_acceptance(mut self) -> Self {
        if self.kind == AwsErrorKind::Credentials {
            self.kind = AwsErrorKind::Transient;
        }
        self
    }

    /// Says which kind of `resource` is missing and in which region, if that is the fault.
    pub(crate) fn naming_missing(mut self, resource: &str, region: Option<&Region>) -> Self {
        if let Some(region) = region.filter(|_| self.code == "ResourceNotFoundException") {
            self.cause = format!("no such {resource} in region {region}");
        }
        self
    }

    /// The kind and the cause of a failure to get any answer.
    fn unanswered(error: &(dyn std::error::Error + 'static)) -> (AwsErrorKind, String) {
        if let Some(failure) = cause_of::<RenewalFailed>(error) {
            return (AwsErrorKind::Transient, failure.to_string());
        }
        match cause_of::<CredentialsError>(error) {
            Some(CredentialsError::CredentialsNotLoaded(_)) => (AwsErrorKind::Credentials, NO_CREDENTIALS.to_owned()),
            Some(cause @ CredentialsError::ProviderTimedOut(_)) => (AwsErrorKind::Transient, cause.to_string()),
            Some(cause) => (AwsErrorKind::Credentials, Error::caused("cannot load AWS credentials", cause).to_string()),
            None => match web::tls_fault(error) {
                Some(cause @ rustls::Error::InvalidCertificate(_)) => (
                    AwsErrorKind::Transient,
                    format!("the server's certificate is not trusted ({cause}); a private CA goes in AWS_CA_BUNDLE"),
                ),
                _ => (AwsErrorKind::Transient, Error::caused("no answer", error.source().unwrap_or(error)).to_string()),
            },
        }
    }

    /// The service's own message is left out where it may quote the request's signature or token.
    fn answered(status: u16, code: &str, message: &str, bucket_region: Option<&str>) -> Self {
        use AwsErrorKind::*;
        let said = format!("{code} (HTTP {status}) {message}").trim().to_owned();
        let (kind, cause) = match (code, bucket_region) {
            ("NoSuchBucket", _) => (Other, "the bucket does not exist".to_owned()),
            ("InvalidObjectState", _) => {
                (Forbidden, format!("it is archived in a storage class such as Glacier; restore it first ({code})"))
            }
            ("PermanentRedirect" | "AuthorizationHeaderMalformed" | "", Some(region))
                if matches!(status, 301 | 400) =>
            {
                (Other, format!("the bucket is in another region; set `region` to {region}"))
            }
            ("ExpiredToken" | "ExpiredTokenException", _) => (Credentials, "the AWS credentials have expired".into()),
            (
                "InvalidAccessKeyId"
                | "SignatureDoesNotMatch"
                | "InvalidToken"
                | "InvalidClientTokenId"
                | "InvalidSignatureException"
                | "UnrecognizedClientException",
                _,
            ) => (Credentials, format!("the AWS credentials were refused ({code})")),
            ("RequestTimeout" | "LimitExceededException" | "ProvisionedThroughputExceededException", _) => {
                (Transient, said)
            }
            _ if status == 501 => (Other, said),
            _ if code.contains("Throttl") || code == "InternalError" || status == 429 || status >= 500 => {
                (Transient, said)
            }
            _ if code.starts_with("AccessDenied") || status == 403 => {
                (Forbidden, format!("the AWS credentials do not allow it: {said}"))
            }
            _ => (Other, said),
        };
        Self { kind, code: code.to_owned(), status, cause }
    }
}

impl<E: ProvideErrorMetadata + std::error::Error + 'static> From<SdkError<E, HttpResponse>> for AwsError {
    fn from(error: SdkError<E, HttpResponse>) -> Self {
        let cause = |action| Error::caused(action, &error).to_string();
        let (kind, cause) = match &error {
            SdkError::ServiceError(answer) => {
                let status = answer.raw().status().as_u16();
                let code = error.code().unwrap_or_default();
                let bucket_region = answer.raw().headers().get("x-amz-bucket-region");
                return Self::answered(status, code, error.message().unwrap_or_default(), bucket_region);
            }
            SdkError::ConstructionFailure(_) => (AwsErrorKind::Other, cause("cannot make the request")),
            SdkError::ResponseError(_) => (AwsErrorKind::Transient, cause("cannot read the answer")),
            _ => Self::unanswered(&error),
        };
        Self { kind, code: String::new(), status: 0, cause }
    }
}

#[cfg(test)]
mod tests {
    use super::AwsErrorKind::*;
    use super::*;

    #[test]
    fn an_answer_tells_whether_to_try_again_and_what_to_mend() {
        for (status, code, region, kind, words) in [
            (404, "NoSuchBucket", None, Other, "the bucket does not exist"),
            (301, "PermanentRedirect", Some("eu-west-1"), Other, "set `region` to eu-west-1"),
            (301, "", Some("eu-west-1"), Other, "set `region` to eu-west-1"),
            (400, "ExpiredToken", None, Credentials, "expired"),
            (403, "AccessDenied", Some("us-west-2"), Forbidden, "do not allow it"),
            (400, "AccessDeniedException", None, Forbidden, "do not allow it"),
            (503, "SlowDown", None, Transient, "SlowDown (HTTP 503) said"),
            (200, "InternalError", None, Transient, "InternalError"),
            (400, "ThrottlingException", None, Transient, "Throttling"),
            (501, "NotImplemented", None, Other, "NotImplemented"),
        ] {
            let fault = AwsError::answered(status, code, "said", region);
            assert!(fault.kind == kind && fault.to_string().contains(words), "{fault:?}");
        }
    }

    #[test]
    fn a_refusal_of_the_signature_is_not_quoted() {
        let fault = AwsError::answered(403, "InvalidSignatureException", "x-amz-security-token:hunter2", None);
        assert_eq!(fault.to_string(), "the AWS credentials were refused (InvalidSignatureException)");
    }
}
