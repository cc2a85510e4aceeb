//! Tokens by OAuth's grant of client credentials (RFC 6749, section 4.4), under librdkafka's names for the settings.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use reqwest::Url;
use reqwest::header::{ACCEPT, CONTENT_TYPE};
use serde_json::Value;
use systole_core::{Error, Result};

use super::token::Token;
use crate::web;

const URL: &str = "sasl.oauthbearer.token.endpoint.url";
const CA_FILE: &str = "https.ca.location";

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_ANSWER_BYTES: usize = 1 << 20;

/// The life of a token that states none, and the most that is counted on.
const USUAL_LIFE: Duration = Duration::from_secs(300);
const LONGEST_LIFE: Duration = Duration::from_secs(24 * 3600);

pub(super) struct Oidc {
    http: reqwest::Client,
    url: Url,
    /// The URL without what may be secret.
    name: String,
    client_id: String,
    client_secret: String,
    scope: Option<String>,
}

impl Oidc {
    /// Removes its own settings from `settings`.
    pub(super) fn take_from(settings: &mut BTreeMap<String, String>) -> Result<Self> {
        if settings.remove("sasl.oauthbearer.method").is_some_and(|method| !method.eq_ignore_ascii_case("oidc")) {
            return Err(Error::settings("kafka.sasl.oauthbearer.method: expected oidc"));
        }
        let mut required = |key: &str| {
            let missing = || Error::settings(format!("kafka.sasl.mechanism=OAUTHBEARER needs kafka.{key}"));
            settings.remove(key).filter(|value| !value.is_empty()).ok_or_else(missing)
        };
        let url = Url::parse(&required(URL)?).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or_else(|| Error::settings(format!("kafka.{URL}: expected https:// or http://")))?;
        let client_id = required("sasl.oauthbearer.client.id")?;
        let client_secret = required("sasl.oauthbearer.client.secret")?;
        let scope = settings.remove("sasl.oauthbearer.scope");

        let name = format!("{}{}", url.origin().ascii_serialization(), url.path());
        let read = |path: String| {
            std::fs::read(&path)
                .map_err(|cause| Error::settings(format!("kafka.{CA_FILE}: cannot read {path}: {cause}")))
        };
        let ca = settings.remove(CA_FILE).map(read).transpose()?;
        let http = web::client(url.as_str(), &name, ca.as_deref())?;
        Ok(Self { http, url, name, client_id, client_secret, scope })
    }

    pub(super) async fn token(&self) -> Result<Token> {
        let asked = SystemTime::now();
        let (status, answer) = self.ask().await?;
        if let Some(token) = token_in(&answer, asked).filter(|_| status.is_success()) {
            return Ok(token);
        }
        // Only the two fields that the standard has for a failure are quoted.
        let said: Vec<_> = ["error", "error_description"].iter().filter_map(|name| answer[name].as_str()).collect();
        let cause = if said.is_empty() { "its answer has no access_token".to_owned() } else { said.join(": ") };
        let cause: String = cause.replace(&self.client_secret, "***").chars().take(300).collect();
        Err(Error::failed(format!("{}: HTTP {}: {}", self.action(), status.as_u16(), cause.escape_debug())))
    }

    /// The answer is null if it is not JSON.
    async fn ask(&self) -> Result<(reqwest::StatusCode, Value)> {
        let failed = |cause: reqwest::Error| Error::caused(self.action(), &cause.without_url());
        let form = [("grant_type", Some("client_credentials")), ("scope", self.scope.as_deref())];
        let form = serde_urlencoded::to_string(form).map_err(|cause| Error::caused(self.action(), &cause))?;
        // As in Kafka's own clients, the id and the secret are not URL-encoded first.
        let request = self.http.post(self.url.clone()).basic_auth(&self.client_id, Some(&self.client_secret));
        let request =
            request.header(CONTENT_TYPE, "application/x-www-form-urlencoded").header(ACCEPT, "application/json");
        let mut response = request.body(form).timeout(TIMEOUT).send().await.map_err(failed)?;
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            body.extend_from_slice(&chunk);
            if body.len() > MAX_ANSWER_BYTES {
                return Err(Error::failed(format!("{}: its answer is over 1 MiB", self.action())));
            }
        }
        Ok((response.status(), serde_json::from_slice(&body).unwrap_or_default()))
    }

    fn action(&self) -> String {
        format!("cannot get a token for Kafka from {}", self.name)
    }
}

/// The token in a provider's answer. It ends at the earlier of `expires_in` and, if it is a JWT, its `exp`.
fn token_in(answer: &Value, asked: SystemTime) -> Option<Token> {
    let value = answer["access_token"].as_str()?;
    // Some providers give the number as a string.
    let expires_in = answer["expires_in"].as_u64().or_else(|| answer["expires_in"].as_str()?.parse().ok());
    let lives = [expires_in.map(Duration::from_secs), jwt_life(value, asked)];
    let life = lives.into_iter().flatten().min().unwrap_or(USUAL_LIFE);
    Some(Token { value: value.to_owned(), expires: asked + life.min(LONGEST_LIFE) })
}

fn jwt_life(token: &str, now: SystemTime) -> Option<Duration> {
    let claims = URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?).ok()?;
    let expires = Duration::from_secs(serde_json::from_slice::<Value>(&claims).ok()?["exp"].as_u64()?);
    expires.checked_sub(now.duration_since(UNIX_EPOCH).ok()?)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_token_lives_as_long_as_the_answer_and_its_own_claims_both_allow() {
        let asked = UNIX_EPOCH + Duration::from_secs(1000);
        let jwt = format!("e30.{}.c2ln", URL_SAFE_NO_PAD.encode(r#"{"exp":1060}"#));
        let life =
            |answer| token_in(&answer, asked).map(|token| token.expires.duration_since(asked).unwrap().as_secs());
        assert_eq!(life(json!({"access_token": jwt, "expires_in": 3600})), Some(60));
        assert_eq!(life(json!({"access_token": jwt, "expires_in": "30"})), Some(30));
        assert_eq!(life(json!({"access_token": "opaque"})), Some(300));
        assert_eq!(life(json!({"access_token": "opaque", "expires_in": u64::MAX})), Some(86_400));
        assert_eq!(life(json!({"id_token": jwt})), None);
    }
}
