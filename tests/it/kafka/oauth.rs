//! OAUTHBEARER, with signed tokens that the broker verifies. The identity provider is a stub.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING as ES256, EcdsaKeyPair, KeyPair};
use serde_json::{Value, json};

use super::secure::{self, SASL_PORT};
use super::sign_in::drain_keeping;
use crate::streams::{messages, rounds};
use crate::support::live::Live;
use crate::support::stub::{Reply, Request, Stub};

const SECRET: &str = "client-secret-0815";

/// The key that the broker trusts.
static KEY: LazyLock<EcdsaKeyPair> = LazyLock::new(new_key);

fn new_key() -> EcdsaKeyPair {
    let document = EcdsaKeyPair::generate_pkcs8(&ES256, &SystemRandom::new()).unwrap();
    EcdsaKeyPair::from_pkcs8(&ES256, document.as_ref(), &SystemRandom::new()).unwrap()
}

/// The public key, as the broker reads it.
pub(crate) fn jwks() -> Value {
    let (x, y) = KEY.public_key().as_ref()[1..].split_at(32);
    let [x, y] = [x, y].map(|coordinate| URL_SAFE_NO_PAD.encode(coordinate));
    json!({"keys": [{"kty": "EC", "crv": "P-256", "alg": "ES256", "use": "sig", "kid": "1", "x": x, "y": y}]})
}

fn jwt(key: &EcdsaKeyPair, seconds: u64) -> String {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
    let claims = json!({"sub": "systole", "iss": "tests", "aud": "kafka", "iat": now, "exp": now + seconds});
    let parts = [json!({"alg": "ES256", "kid": "1"}), claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string()));
    let signed = parts.join(".");
    format!("{signed}.{}", URL_SAFE_NO_PAD.encode(key.sign(&SystemRandom::new(), signed.as_bytes()).unwrap()))
}

/// Answers as an identity provider does. Its refusal quotes the secret that it was sent.
fn grant(request: &Request, token: String) -> Reply {
    let credentials = STANDARD.decode(request.header("authorization").trim_start_matches("Basic ")).unwrap();
    let credentials = String::from_utf8(credentials).unwrap();
    if credentials != format!("job:{SECRET}") || request.body != b"grant_type=client_credentials&scope=read+write" {
        return Reply::new(
            401,
            json!({"error": "invalid_client", "error_description": format!("who is {credentials}")}),
        );
    }
    Reply::new(200, json!({"access_token": token, "token_type": "Bearer"}))
}

fn job(topic: &str, provider: &Stub) -> Live {
    secure::job(*SASL_PORT, topic)
        .set("kafka.sasl.mechanism", "OAUTHBEARER")
        .set("kafka.sasl.oauthbearer.method", "oidc")
        .set("kafka.sasl.oauthbearer.token.endpoint.url", format!("{}/token", provider.url()))
        .set("kafka.sasl.oauthbearer.client.id", "job")
        .set("kafka.sasl.oauthbearer.client.secret", SECRET)
        .set("kafka.sasl.oauthbearer.scope", "read write")
        .set("kafka.sasl.oauthbearer.extensions", "logicalCluster=one,identityPoolId=two")
}

#[test]
fn the_provider_must_take_the_secret_and_the_broker_the_token() {
    let token = Arc::new(Mutex::new(jwt(&new_key(), 3600)));
    let issued = token.clone();
    let provider = Stub::start(move |request| grant(request, issued.lock().unwrap().clone()));
    let job = job("oauth", &provider).set("kafka.sasl.oauthbearer.client.secret", "not-the-secret");
    drain_keeping(&job, &["not-the-secret"]).fails(1, &["cannot get a token for Kafka", "HTTP 401: invalid_client"]);

    let job = job.set("kafka.sasl.oauthbearer.client.secret", SECRET);
    let forged = token.lock().unwrap().clone();
    drain_keeping(&job, &[SECRET, &forged]).fails(1, &["cannot sign in to kafka://", "invalid_token"]);

    let genuine = jwt(&KEY, 3600);
    token.lock().unwrap().clone_from(&genuine);
    drain_keeping(&job, &[SECRET, &genuine]).succeeds();
    secure::assert_complete(&job, "oauth");

    let job = job.set("kafka.sasl.oauthbearer.client.id", "");
    drain_keeping(&job, &[SECRET]).fails(2, &["needs kafka.sasl.oauthbearer.client.id"]);
}

#[test]
fn a_member_of_a_group_outlives_its_tokens_and_a_failed_renewal() {
    let failures_due = Arc::new(AtomicUsize::new(0));
    let due = failures_due.clone();
    let provider = Stub::start(move |request| match due.fetch_update(SeqCst, SeqCst, |count| count.checked_sub(1)) {
        Ok(_) => Reply::new(503, "busy"),
        Err(_) => grant(request, jwt(&KEY, 8)),
    });
    let job = job("renewal", &provider).set("kafka.group.id", "renewal").set("source.keyed", true);
    let job = job.set("sessionStatsEndpoint", "out/reports");
    let copy = job.start(&[]);
    copy.reaches("records_read_total", &[], rounds(4));

    // The broker closes a connection whose token has expired. Three renewals take longer than a token lives.
    let before = provider.requests().len();
    failures_due.store(1, SeqCst);
    copy.until("three renewals", || provider.requests().len() > before + 3);
    secure::send("renewal", messages(4..5, 0..2, job.now()));
    copy.reaches("records_read_total", &[], rounds(5));
    let log = copy.stop().stderr;
    assert!(log.contains("HTTP 503") && !log.contains(SECRET), "{log}");
}
