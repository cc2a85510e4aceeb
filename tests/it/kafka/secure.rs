//! A broker that asks who its clients are. The tests of this process share it, and each keeps to its own topics.

use std::fs;
use std::sync::LazyLock;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rdkafka::ClientConfig;
use rdkafka::producer::BaseProducer;

use super::oauth;
use crate::streams::{assert_like_backfill, messages};
use crate::support::live::Live;
use crate::support::servers::{self, Server, free_port};
use crate::support::{Sandbox, streams};

/// The password of the user `systole`, whom `scripts/kafka/assemble` makes.
pub(crate) const PASSWORD: &str = "scram-pass-4711";

/// The authority that the broker trusts, and that has signed its own certificate.
pub(crate) static AUTHORITY: LazyLock<Authority> = LazyLock::new(|| Authority::new("trusted"));

/// TLS, and then SASL.
pub(crate) static SASL_PORT: LazyLock<u16> = LazyLock::new(free_port);

/// TLS with a client's certificate.
pub(crate) static CERTIFICATE_PORT: LazyLock<u16> = LazyLock::new(free_port);

static BROKER: LazyLock<Server> = LazyLock::new(|| servers::until_exit(start));

pub(crate) struct Authority(CertifiedIssuer<'static, KeyPair>);

/// A certificate and its key, as PEM.
pub(crate) struct Identity {
    pub certificate: String,
    pub key: String,
}

impl Authority {
    pub(crate) fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub(crate) fn pem(&self) -> String {
        self.0.pem()
    }

    pub(crate) fn issue(&self) -> Identity {
        let key = KeyPair::generate().unwrap();
        let params = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
        Identity { certificate: params.signed_by(&key, &self.0).unwrap().pem(), key: key.serialize_pem() }
    }
}

fn start() -> Server {
    let server = Server::start("kafka", |command, folder, port| {
        let identity = AUTHORITY.issue();
        fs::write(folder.join("broker.pem"), identity.key + &identity.certificate).unwrap();
        fs::write(folder.join("ca.pem"), AUTHORITY.pem()).unwrap();
        fs::write(folder.join("jwks.json"), oauth::jwks().to_string()).unwrap();
        let controller_port = free_port();
        let listeners =
            [("PLAINTEXT", port), ("CONTROLLER", controller_port), ("SASL", *SASL_PORT), ("MTLS", *CERTIFICATE_PORT)];
        let listeners = listeners.map(|(name, port)| format!("{name}://127.0.0.1:{port}"));
        let scram = "org.apache.kafka.common.security.scram.ScramLoginModule required;";
        command.arg(folder).args([port, controller_port].map(|port| port.to_string()));
        command.arg(format!("listeners={}", listeners.join(",")));
        command.args([
            "listener.security.protocol.map=PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL:SASL_SSL,MTLS:SSL",
            "ssl.keystore.type=PEM",
            "ssl.keystore.location=broker.pem",
            "ssl.truststore.type=PEM",
            "ssl.truststore.location=ca.pem",
            "listener.name.mtls.ssl.client.auth=required",
            "listener.name.sasl.sasl.enabled.mechanisms=SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
            &format!("listener.name.sasl.scram-sha-256.sasl.jaas.config={scram}"),
            &format!("listener.name.sasl.scram-sha-512.sasl.jaas.config={scram}"),
        ]);
        let classes = "org.apache.kafka.common.security.oauthbearer";
        let oauth = "listener.name.sasl.oauthbearer";
        command.args([
            format!("{oauth}.sasl.jaas.config={classes}.OAuthBearerLoginModule required;"),
            format!("{oauth}.sasl.server.callback.handler.class={classes}.OAuthBearerValidatorCallbackHandler"),
            format!("{oauth}.connections.max.reauth.ms=3600000"),
            format!("sasl.oauthbearer.jwks.endpoint.url=file:{}/jwks.json", folder.canonicalize().unwrap().display()),
        ]);
        command.args(
            ["expected.audience=kafka", "expected.issuer=tests", "clock.skew.seconds=0"]
                .map(|it| format!("sasl.oauthbearer.{it}")),
        );
    });
    streams::await_broker(&server);
    server
}

/// A job that reads a new topic with four rounds of heartbeats through `port`, and writes its reports to another.
pub(crate) fn job(port: u16, topic: &str) -> Live {
    let reports = format!("{topic}-reports");
    streams::create_topic(&BROKER, topic, 2);
    streams::create_topic(&BROKER, &reports, 1);
    let job = Live::new(Sandbox::new(), format!("kafka://127.0.0.1:{port}/{topic}"))
        .set("sessionStatsEndpoint", format!("kafka://127.0.0.1:{port}/{reports}"))
        .set("kafka.ssl.ca.location", "ca.pem");
    job.sandbox.write("ca.pem", AUTHORITY.pem());
    send(topic, messages(0..4, 0..2, job.now()));
    job
}

pub(crate) fn send(topic: &str, messages: impl IntoIterator<Item = (i32, i64, String)>) {
    let producer: BaseProducer = config().create().unwrap();
    streams::send(&producer, topic, messages);
}

/// Asserts that the job has written all that a backfill would.
#[track_caller]
pub(crate) fn assert_complete(job: &Live, topic: &str) {
    let reports = streams::read(&config(), &format!("{topic}-reports"), 0).into_iter().map(|(_, report)| report);
    assert_like_backfill(job.documents().into_iter().chain(reports), 0..4);
}

/// For the listener that asks nothing.
fn config() -> ClientConfig {
    streams::config(&BROKER)
}
