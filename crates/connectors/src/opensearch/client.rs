//! HTTP to the cluster: TLS, and basic authentication or Signature Version 4.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use aws_credential_types::provider::error::CredentialsError;
use aws_credential_types::provider::{ProvideCredentials, SharedCredentialsProvider};
use aws_sigv4::http_request::{PayloadChecksumKind, SignableBody, SignableRequest, SigningSettings, sign};
use aws_sigv4::sign::v4::SigningParams;
use bytes::Bytes;
use http::Method;
use http::header::CONTENT_TYPE;
use reqwest::Url;
use systole_core::{Context, Error, Result};
use tokio::sync::Mutex;

use super::{Credentials, OpenSearchOptions};
use crate::delivery::RequestFailure;
use crate::{Connectors, aws, web};

/// AWS credentials are fetched again once they have less than this left.
const RENEWAL: Duration = Duration::from_secs(300);

const SERVERLESS: &str = "aoss";

pub(super) struct OpenSearchClient {
    http: reqwest::Client,
    url: String,
    auth: Auth,
}

enum Auth {
    Basic(Credentials),
    Signed(Signer),
    /// For a server outside AWS, when there are no credentials of either kind.
    Anonymous,
}

impl OpenSearchClient {
    pub(super) fn new(connectors: &Connectors, url: &str, name: &str, options: &OpenSearchOptions) -> Result<Self> {
        let auth = match &options.credentials {
            Some(credentials) => Auth::Basic(credentials.clone()),
            None => Signer::find(connectors, url, name, options)?.map_or(Auth::Anonymous, Auth::Signed),
        };
        Ok(Self { http: web::client(url, name, options.ca.as_deref())?, url: url.to_owned(), auth })
    }

    pub(super) fn is_serverless(&self) -> bool {
        matches!(&self.auth, Auth::Signed(signer) if signer.service == SERVERLESS)
    }

    /// How requests are authenticated, in words.
    pub(super) fn authentication(&self) -> String {
        match &self.auth {
            Auth::Basic(credentials) => format!("as user {}", credentials.username),
            Auth::Signed(signer) => format!("signed for {} in {}", signer.service, signer.region),
            Auth::Anonymous => "without credentials, as neither `es.username` nor AWS credentials are set".into(),
        }
    }

    /// Adds to a denial how the request was authenticated.
    pub(super) fn explain(&self, failure: RequestFailure) -> RequestFailure {
        match failure {
            RequestFailure::Denied(cause) => {
                RequestFailure::Denied(format!("{cause} (sent {})", self.authentication()))
            }
            other => other,
        }
    }

    /// Makes one request, and gives the answer's status and body. `body` comes with its type.
    pub(super) async fn send(
        &self,
        method: Method,
        path: &str,
        body: Option<(&'static str, Vec<u8>)>,
        timeout: Duration,
    ) -> Result<(u16, Bytes), RequestFailure> {
        let url =
            Url::parse(&format!("{}{path}", self.url)).map_err(|cause| RequestFailure::Denied(cause.to_string()))?;
        let mut request = self.http.request(method.clone(), url.clone()).timeout(timeout);
        match &self.auth {
            Auth::Basic(user) => request = request.basic_auth(&user.username, Some(&user.password)),
            Auth::Signed(signer) => {
                for (name, value) in signer.headers(&method, &url, body.as_ref().map_or(&[], |body| &body.1)).await? {
                    request = request.header(name, value);
                }
            }
            Auth::Anonymous => {}
        }
        if let Some((content_type, bytes)) = body {
            request = request.header(CONTENT_TYPE, content_type).body(bytes);
        }
        let unanswered = |error| RequestFailure::unanswered(error, "`es.ca.location`", "es://");
        let answer = request.send().await.map_err(unanswered)?;
        Ok((answer.status().as_u16(), answer.bytes().await.map_err(unanswered)?))
    }
}

struct Signer {
    context: Context,
    service: String,
    region: String,
    provider: SharedCredentialsProvider,
    credentials: Mutex<aws_credential_types::Credentials>,
}

impl Signer {
    /// A signer, unless there are no AWS credentials and the server may not need any.
    fn find(connectors: &Connectors, url: &str, name: &str, options: &OpenSearchOptions) -> Result<Option<Self>> {
        let config = connectors.aws()?;
        let context = connectors.context();
        let Some(provider) = config.credentials_provider() else { return Ok(None) };
        let hosted = amazon_host(url);
        let service = options.aws_service.as_deref().or(hosted.map(|(_, service)| service));
        let credentials = match context.wait(async { Ok(provider.provide_credentials().await) })? {
            Ok(credentials) => Mutex::new(credentials),
            Err(CredentialsError::CredentialsNotLoaded(_)) if service.is_none() => return Ok(None),
            Err(CredentialsError::CredentialsNotLoaded(_)) => {
                let cause = aws::NO_CREDENTIALS;
                return Err(Error::failed(format!("cannot write to {name}: `es.username` is not set, and {cause}")));
            }
            Err(cause) => return Err(Error::caused(format_args!("cannot load AWS credentials for {name}"), &cause)),
        };
        let region = hosted.map(|(region, _)| region).or(config.region().map(AsRef::as_ref)).unwrap_or_default();
        let service = service.unwrap_or("es").to_owned();
        let region = region.to_owned();
        Ok(Some(Self { context: context.clone(), service, region, provider, credentials }))
    }

    async fn credentials(&self, now: SystemTime) -> Result<aws_credential_types::Credentials, RequestFailure> {
        let mut current = self.credentials.lock().await;
        if let Some(expiry) = current.expiry().filter(|expiry| *expiry < now + RENEWAL) {
            match self.provider.provide_credentials().await {
                Ok(fresh) => *current = fresh,
                Err(_) if now < expiry => {}
                Err(cause) => {
                    let failure = Error::caused("cannot renew AWS credentials", &cause);
                    return Err(RequestFailure::Transient(failure.to_string()));
                }
            }
        }
        Ok(current.clone())
    }

    /// The headers that sign a request. `Content-Length` stays unsigned, as Serverless requires.
    async fn headers(&self, method: &Method, url: &Url, body: &[u8]) -> Result<Vec<(String, String)>, RequestFailure> {
        let unsigned =
            |cause: &dyn std::error::Error| RequestFailure::Denied(format!("cannot sign the request: {cause}"));
        let now = UNIX_EPOCH + Duration::from_millis(self.context.now().max(0) as u64);
        let identity = self.credentials(now).await?.into();
        let mut settings = SigningSettings::default();
        settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
        let params = SigningParams::builder().identity(&identity).region(&self.region).name(&self.service);
        let params = params.time(now).settings(settings).build().map_err(|cause| unsigned(&cause))?;
        let signed = SignableRequest::new(method.as_str(), url.as_str(), std::iter::empty(), SignableBody::Bytes(body))
            .and_then(|request| sign(request, &params.into()))
            .map_err(|cause| unsigned(&cause))?;
        Ok(signed.output().headers().map(|(name, value)| (name.to_owned(), value.to_owned())).collect())
    }
}

/// The region and the service in the host name of an Amazon domain or collection.
pub(super) fn amazon_host(url: &str) -> Option<(&str, &str)> {
    let host = url.split_once("://")?.1.split([':', '/']).next()?;
    let mut labels = host.trim_end_matches(".cn").strip_suffix(".amazonaws.com")?.rsplit('.');
    let service = labels.next().filter(|service| ["es", SERVERLESS].contains(service))?;
    Some((labels.next()?, service))
}
