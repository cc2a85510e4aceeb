//! Right credentials get in, wrong ones are named as the cause, and no secret shows.

use super::secure::{self, AUTHORITY, Authority, CERTIFICATE_PORT, Identity, PASSWORD, SASL_PORT};
use crate::support::live::Live;
use crate::support::{Outcome, files};

/// Drains with all that librdkafka logs about connections, and asserts that no output or file has any of `secrets`.
#[track_caller]
pub(crate) fn drain_keeping(job: &Live, secrets: &[&str]) -> Outcome {
    let outcome = job.spawn(&["--drain", "-v", "-Dkafka.debug=security,broker,conf"]).wait();
    let stored = ["checkpoints", "dead-letters", "summary.json"].map(|path| files(job.sandbox.path(path))).concat();
    let stored = stored.iter().map(|file| String::from_utf8_lossy(&std::fs::read(file).unwrap()).into_owned());
    for text in stored.chain([outcome.stdout.clone(), outcome.stderr.clone()]) {
        assert!(secrets.iter().all(|secret| !text.contains(secret)), "a secret is in: {text}");
    }
    outcome
}

fn with_scram(topic: &str, mechanism: &str) -> Live {
    secure::job(*SASL_PORT, topic)
        .set("kafka.security.protocol", "SASL_SSL")
        .set("kafka.sasl.mechanism", mechanism)
        .set("kafka.sasl.username", "systole")
        .set("kafka.sasl.password", PASSWORD)
}

#[test]
fn scram_takes_the_right_password_and_no_other() {
    for (topic, mechanism) in [("scram256", "SCRAM-SHA-256"), ("scram512", "SCRAM-SHA-512")] {
        let job = with_scram(topic, mechanism).set("kafka.sasl.password", "not-the-word");
        drain_keeping(&job, &["not-the-word"]).fails(1, &["cannot sign in to kafka://", "invalid credentials"]);

        let job = job.set("kafka.sasl.password", PASSWORD);
        let log = drain_keeping(&job, &[PASSWORD]).succeeds().stderr;
        assert!(log.contains("librdkafka: SASL"), "the library's own log is missing: {log}");
        secure::assert_complete(&job, topic);
    }
}

#[test]
fn a_mechanism_that_the_broker_lacks_and_a_broker_that_is_not_trusted_are_named() {
    let job = with_scram("mismatch", "PLAIN");
    drain_keeping(&job, &[PASSWORD]).fails(1, &["cannot sign in to kafka://", "SCRAM-SHA-512"]);

    let job = job.set("kafka.sasl.mechanism", "SCRAM-SHA-512");
    job.sandbox.write("ca.pem", Authority::new("another").pem());
    drain_keeping(&job, &[PASSWORD]).fails(1, &["cannot sign in to kafka://", "certificate verify failed"]);
}

#[test]
fn a_client_certificate_must_come_from_the_authority_that_the_broker_trusts() {
    let job = secure::job(*CERTIFICATE_PORT, "certificates").set("kafka.security.protocol", "SSL");
    drain_keeping(&job, &[]).fails(1, &["cannot sign in to kafka://", "certificate"]);

    let present = |job: Live, identity: &Identity| {
        let job = job.set("kafka.ssl.certificate.pem", &identity.certificate).set("kafka.ssl.key.pem", &identity.key);
        let outcome = drain_keeping(&job, &[identity.key.lines().nth(2).unwrap()]);
        (job, outcome)
    };
    let (job, outcome) = present(job, &Authority::new("another").issue());
    outcome.fails(1, &["cannot sign in to kafka://", "certificate"]);

    let (job, outcome) = present(job, &AUTHORITY.issue());
    outcome.succeeds();
    secure::assert_complete(&job, "certificates");
}
