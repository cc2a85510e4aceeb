//! Tokens for Amazon MSK's IAM access control: a presigned URL for `kafka-cluster:Connect`, in base64.

use std::time::{Duration, SystemTime};

use aws_config::SdkConfig;
use aws_credential_types::Credentials;
use aws_credential_types::provider::error::CredentialsError;
use aws_credential_types::provider::{ProvideCredentials, SharedCredentialsProvider};
use aws_sigv4::http_request::{SignableBody, SignableRequest, SignatureLocation, SigningSettings, sign};
use aws_sigv4::sign::v4::SigningParams;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use systole_core::{Error, Result, ResultExt};

use super::token::Token;
use crate::aws::NO_CREDENTIALS;

const ACTION: &str = "cannot sign in to Amazon MSK";
const LIFE: Duration = Duration::from_secs(900);

pub(super) struct Msk {
    credentials: SharedCredentialsProvider,
    region: String,
}

impl Msk {
    /// The region is the one in the brokers' names, or else the job's.
    pub(super) fn new(config: &SdkConfig, brokers: &str) -> Result<Self> {
        let region = region_of(brokers).or(config.region().map(AsRef::as_ref));
        let region = region.ok_or_else(|| Error::settings(format!("{ACTION}: set `region`")))?.to_owned();
        Ok(Self { credentials: config.credentials_provider().ok_or_else(no_credentials)?, region })
    }

    pub(super) async fn token(&self) -> Result<Token> {
        let credentials = self.credentials.provide_credentials().await.map_err(|cause| match cause {
            CredentialsError::CredentialsNotLoaded(_) => no_credentials(),
            cause => Error::caused(format_args!("{ACTION}: cannot load AWS credentials"), &cause),
        })?;
        presign(credentials, &self.region, SystemTime::now())
    }
}

fn no_credentials() -> Error {
    Error::failed(format!("{ACTION}: {NO_CREDENTIALS}"))
}

/// The region in a name such as `b-1.beats.abc123.c2.kafka.eu-west-1.amazonaws.com`.
fn region_of(brokers: &str) -> Option<&str> {
    let host = brokers.split([',', ':']).next()?;
    let mut labels = host.trim_end_matches(".cn").strip_suffix(".amazonaws.com")?.rsplit('.');
    let region = labels.next()?;
    labels.next()?.starts_with("kafka").then_some(region)
}

/// The URL is only signed. The broker checks it, and nothing is sent to it from here.
fn presign(credentials: Credentials, region: &str, now: SystemTime) -> Result<Token> {
    let expires = credentials.expiry().map_or(now + LIFE, |expiry| expiry.min(now + LIFE));
    let url = format!("https://kafka.{region}.amazonaws.com?Action=kafka-cluster%3AConnect");
    let mut settings = SigningSettings::default();
    settings.signature_location = SignatureLocation::QueryParams;
    settings.expires_in = Some(LIFE);
    let identity = credentials.into();
    let params = SigningParams::builder().identity(&identity).region(region).name("kafka-cluster");
    let params = params.time(now).settings(settings).build().context(ACTION)?;
    let signed = SignableRequest::new("GET", url.as_str(), std::iter::empty(), SignableBody::Bytes(b""))
        .and_then(|request| sign(request, &params.into()))
        .context(ACTION)?;
    let mut query: Vec<(&str, &str)> = signed.output().params().iter().map(|(name, value)| (*name, &**value)).collect();
    // It is not signed.
    query.push(("User-Agent", concat!("systole/", env!("CARGO_PKG_VERSION"))));
    let query = serde_urlencoded::to_string(query).context(ACTION)?;
    Ok(Token { value: URL_SAFE_NO_PAD.encode(format!("{url}&{query}")), expires })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::time::UNIX_EPOCH;

    use serde_json::Value;

    use super::*;

    /// The URL in a token, as its start and its parameters. Their order and the client's name are free.
    fn parts(token: &str) -> BTreeSet<String> {
        let url = String::from_utf8(URL_SAFE_NO_PAD.decode(token).unwrap()).unwrap();
        let part = |part: &str| if part.starts_with("User-Agent=") { "User-Agent".into() } else { part.to_owned() };
        url.split(['?', '&']).map(part).collect()
    }

    #[test]
    fn tokens_equal_those_of_the_java_library_of_aws() {
        let cases: Value =
            serde_json::from_str(include_str!("../../../../../tests/cases/msk-iam-tokens.json")).unwrap();
        let cases = cases["tokens"].as_array().unwrap();
        assert_eq!(cases.len(), 3);
        for case in cases {
            let text = |name: &str| case[name].as_str().unwrap();
            let time = |name: &str| UNIX_EPOCH + Duration::from_millis(case[name].as_u64().unwrap());
            let session = case["session_token"].as_str().map(str::to_owned);
            let credentials = Credentials::new(text("access_key"), text("secret_key"), session, None, "test");
            let token = presign(credentials, text("region"), time("signed_at")).unwrap();
            assert_eq!(parts(&token.value), parts(text("token")));
            assert_eq!(token.expires, time("expires_at"));
        }
    }

    #[test]
    fn a_token_ends_with_its_credentials() {
        let expiry = UNIX_EPOCH + Duration::from_secs(60);
        let credentials = Credentials::new("id", "secret", Some("session".into()), Some(expiry), "test");
        assert_eq!(presign(credentials, "eu-west-1", UNIX_EPOCH).unwrap().expires, expiry);
    }

    #[test]
    fn the_region_is_read_from_the_names_that_msk_gives_its_brokers() {
        for (brokers, region) in [
            ("b-1.beats.abc123.c2.kafka.eu-west-1.amazonaws.com:9098,b-2.other:9098", Some("eu-west-1")),
            ("boot-abc.c1.kafka-serverless.us-east-2.amazonaws.com:9098", Some("us-east-2")),
            ("b-1.beats.abc123.c2.kafka.cn-north-1.amazonaws.com.cn:9098", Some("cn-north-1")),
            ("balancer.eu-west-1.elb.amazonaws.com:9098", None),
            ("kafka.internal:9098", None),
        ] {
            assert_eq!(region_of(brokers), region);
        }
    }
}
