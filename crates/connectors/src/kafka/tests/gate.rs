//! TLS and SASL. The mock cluster has neither, so a gate in front of it speaks both.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use super::*;

const PASSWORD: &str = "open-sesame";
const SASL_HANDSHAKE: u8 = 17;
const API_VERSIONS: u8 = 18;
const SASL_AUTHENTICATE: u8 = 36;

/// Makes the gate the cluster's address, and gives its certificate.
fn guard(cluster: &mut Cluster) -> String {
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let key = PrivatePkcs8KeyDer::from(identity.signing_key.serialize_der());
    #[allow(deprecated, reason = "a test needs no post-quantum key exchange")]
    let tls = ServerConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
    let tls = tls.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let tls = Arc::new(tls.with_single_cert(vec![identity.cert.der().clone()], key.into()).unwrap());
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    // SAFETY: the cluster is alive, and the name ends in a zero.
    unsafe {
        bindings::rd_kafka_mock_broker_set_host_port(cluster.raw(), 1, c"127.0.0.1".as_ptr(), address.port().into())
    };
    let broker = std::mem::replace(&mut cluster.brokers, address.to_string());
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let (client, broker) =
                (StreamOwned::new(ServerConnection::new(tls.clone()).unwrap(), client), broker.clone());
            std::thread::spawn(move || relay(client, TcpStream::connect(broker)?));
        }
    });
    identity.cert.pem()
}

fn relay(mut client: impl Read + Write, mut broker: TcpStream) -> io::Result<()> {
    let mut signed_in = false;
    loop {
        let request = receive(&mut client)?;
        let (kind, correlation) = (request[1], &request[4..8]);
        let answer = match kind {
            SASL_HANDSHAKE => [correlation, b"\0\0\0\0\0\x02\0\x05PLAIN\0\x0bOAUTHBEARER"].concat(),
            SASL_AUTHENTICATE => {
                signed_in = request.ends_with(format!("\0user\0{PASSWORD}").as_bytes()) || has_msk_token(&request);
                [correlation, if signed_in { b"\0\0" } else { b"\0\x3a" }, b"\0\x02no\0\0\0\0"].concat()
            }
            _ if signed_in || kind == API_VERSIONS => {
                send(&mut broker, &request)?;
                let mut answer = receive(&mut broker)?;
                if kind == API_VERSIONS && answer[4..6] == [0, 0] {
                    answer[9] += 2;
                    answer.splice(10..10, [0, SASL_HANDSHAKE, 0, 0, 0, 1, 0, SASL_AUTHENTICATE, 0, 0, 0, 0]);
                }
                answer
            }
            _ => return Ok(()),
        };
        send(&mut client, &answer)?;
    }
}

/// Whether the request bears a URL that the tests' AWS credentials have signed for MSK.
fn has_msk_token(request: &[u8]) -> bool {
    let text = String::from_utf8_lossy(request);
    let token = text.split_once("auth=Bearer ").and_then(|(_, rest)| rest.split('\x01').next());
    let url = token.and_then(|token| String::from_utf8(URL_SAFE_NO_PAD.decode(token).ok()?).ok()).unwrap_or_default();
    url.contains("?Action=kafka-cluster%3AConnect&") && url.contains("X-Amz-Credential=test%2F")
}

fn receive(from: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut length = [0; 4];
    from.read_exact(&mut length)?;
    let mut frame = vec![0; u32::from_be_bytes(length) as usize];
    from.read_exact(&mut frame).map(|()| frame)
}

fn send(to: &mut impl Write, frame: &[u8]) -> io::Result<()> {
    to.write_all(&[&(frame.len() as u32).to_be_bytes(), frame].concat())?;
    to.flush()
}

fn settings<'a>(certificate: &'a str, password: &'a str) -> [(&'a str, &'a str); 5] {
    [
        ("security.protocol", "SASL_SSL"),
        ("ssl.ca.pem", certificate),
        ("sasl.mechanism", "PLAIN"),
        ("sasl.username", "user"),
        ("sasl.password", password),
    ]
}

#[test]
fn records_go_out_and_come_back_over_tls_and_sasl() {
    let mut cluster = Cluster::new(1);
    let certificate = guard(&mut cluster);
    let settings = settings(&certificate, PASSWORD);
    let mut writer = cluster.sink(&settings).writer(0).unwrap();
    writer.write(&batch(0..3, |_| "key".into())).unwrap();
    writer.seal().unwrap()().unwrap();
    let mut source = KafkaSource::new(&cluster.context, cluster.topic(&settings), "group");
    assert_eq!(Seen::start(&mut source, Start::Earliest, None).drain(&mut source, 0), [0, 1, 2]);
}

#[test]
fn msk_iam_signs_in_with_a_token_of_the_aws_credentials() {
    let mut cluster = Cluster::new(1);
    cluster.produce(0, 0..3);
    let certificate = guard(&mut cluster);
    let connectors = crate::testing::connectors(&cluster.context, "http://127.0.0.1:9");
    let settings = pairs(&[("sasl.mechanism", "AWS_MSK_IAM"), ("ssl.ca.pem", &certificate)]);
    let topic = connectors.topic(&cluster.brokers, "t", &settings).unwrap();
    let mut source = KafkaSource::new(&cluster.context, topic, "group");
    assert_eq!(Seen::start(&mut source, Start::Earliest, None).drain(&mut source, 0), [0, 1, 2]);
}

#[test]
fn a_wrong_password_or_certificate_is_named_and_the_password_is_not() {
    let mut cluster = Cluster::new(1);
    let certificate = guard(&mut cluster);
    let stranger = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap().cert.pem();
    for (certificate, password, cause) in [(&certificate, "wrong-word", "SASL"), (&stranger, PASSWORD, "certificate")] {
        let failure =
            check(&cluster.context, &cluster.topic(&settings(certificate, password))).unwrap_err().to_string();
        assert!(failure.starts_with("cannot sign in to kafka://") && failure.contains(cause), "{failure}");
        assert!(!failure.contains(password));
    }
}
