//! The OpenSearch sink, against stubs: partial failures, authentication and TLS.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD as BASE64;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use ring::{digest, hmac};
use serde_json::{Value, json};

use crate::support::stub::{Reply, Request, Stub};
use crate::support::{ACCESS_KEY, Outcome, SECRET_KEY, Sandbox, files, network, parse_lines, records, sessions, words};

const PASSWORD: &str = "hunter2:ü";

/// The sessions in a bulk request, which must be well formed; none for any other request.
fn sids(request: &Request) -> Vec<u64> {
    if !request.target.starts_with("/_bulk") {
        return Vec::new();
    }
    assert_eq!((&*request.method, request.header("content-type")), ("POST", "application/x-ndjson"));
    let lines = parse_lines(&request.body);
    assert!(request.body.ends_with(b"\n") && request.body.split(|byte| *byte == b'\n').count() == lines.len() + 1);
    let sid = |pair: &[Value]| {
        assert_eq!(pair[0]["index"]["_id"], pair[1]["id"]);
        pair[1]["sid"].as_u64().unwrap()
    };
    lines.chunks(2).map(sid).collect()
}

/// Gives each document the status that its session is to have.
fn answer(request: &Request, status: impl Fn(u64) -> u16) -> Reply {
    let item = |sid| match status(sid) {
        429 => json!({"index": {"status": 429, "error": {"type": "rejected_execution_exception", "reason": "full"}}}),
        400 => json!({"index": {"status": 400, "error": {"type": "mapper_parsing_exception", "reason": "bad br"}}}),
        status => json!({"index": {"status": status}}),
    };
    Reply::new(200, json!({"items": sids(request).into_iter().map(item).collect::<Vec<_>>()}))
}

/// The sessions in each bulk request, in order of id.
fn bulks(stub: &Stub) -> Vec<Vec<u64>> {
    let mut bulks: Vec<_> = stub.requests().iter().map(sids).filter(|sids| !sids.is_empty()).collect();
    bulks.iter_mut().for_each(|sids| sids.sort_unstable());
    bulks
}

fn three_sessions() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("in/beats", sessions(3, |_| None));
    sandbox
}

fn run(sandbox: &Sandbox, command: &str, scheme: &str, stub: &Stub, rest: &str) -> Outcome {
    sandbox.run(&words(&format!(
        "{command} -D sourceEndpoint=in -D intervalLength=1 -D intervalStatsEndpoint={scheme}://127.0.0.1:{} \
         -D parallelism=1 -D es.flush.backoff.delay.millis=1 {rest}",
        stub.port
    )))
}

fn backfill(sandbox: &Sandbox, stub: &Stub, rest: &str) -> Outcome {
    run(sandbox, "backfill --summary summary.json", "es", stub, rest)
}

/// The one dead letter's reason and detail, and the session of the document that it keeps.
fn dead_letter(sandbox: &Sandbox) -> (String, Value) {
    let [letter] = &records(sandbox.path("dead-letters"))[..] else { panic!("not one dead letter") };
    assert!(letter["output"] == true && letter["origin"].as_str().unwrap().starts_with("es://127.0.0.1:"));
    let [reason, detail, raw] = ["reason", "detail", "raw"].map(|name| letter[name].as_str().unwrap());
    (format!("{reason}: {detail}"), parse_lines(raw.as_bytes())[0]["sid"].clone())
}

#[test]
fn of_201_429_and_400_the_second_is_resent_and_the_third_is_a_dead_letter() {
    let rejected = AtomicBool::new(false);
    let stub = Stub::start(move |request| {
        answer(request, |sid| match sid {
            2 if !rejected.swap(true, SeqCst) => 429,
            3 => 400,
            _ => 201,
        })
    });
    let sandbox = three_sessions();
    backfill(&sandbox, &stub, "").succeeds();
    assert_eq!(bulks(&stub), [vec![1, 2, 3], vec![2]]);
    assert_eq!(dead_letter(&sandbox), ("refused_by_sink: HTTP 400: mapper_parsing_exception: bad br".into(), json!(3)));
    let summary = sandbox.json("summary.json");
    assert_eq!(
        [&summary["delivered_by_sink"]["intervals-1min"], &summary["refused"], &summary["dead_letters"]],
        [2, 1, 1]
    );
}

#[test]
fn after_a_413_only_the_huge_document_is_a_dead_letter() {
    let fits = |request: &Request| request.body.len() < 100_000;
    let stub = Stub::start(move |request| if fits(request) { answer(request, |_| 201) } else { Reply::new(413, "") });
    let sandbox = Sandbox::new();
    sandbox.write("in/beats", sessions(9, |sid| (sid == 4).then(|| ("an", "x".repeat(100_000)))));
    backfill(&sandbox, &stub, "").succeeds();
    let mut taken: Vec<_> = stub.requests().iter().filter(|request| fits(request)).flat_map(sids).collect();
    taken.sort_unstable();
    assert_eq!((bulks(&stub)[0].len(), taken), (9, vec![1, 2, 3, 5, 6, 7, 8, 9]));
    let (cause, sid) = dead_letter(&sandbox);
    assert!(cause.starts_with("too_large_for_sink") && sid == 4, "{cause} {sid}");
}

#[test]
fn an_id_over_512_bytes_is_never_sent_and_requests_keep_to_their_size() {
    let (stub, sandbox) = (Stub::start(|request| answer(request, |_| 201)), Sandbox::new());
    // An id is the viewer's and 16 more bytes.
    sandbox.write("in/beats", sessions(5, |sid| Some(("vid", "é".repeat(248) + if sid == 2 { "x" } else { "" }))));
    backfill(&sandbox, &stub, "-D es.flush.max.actions=2").succeeds();
    assert_eq!(bulks(&stub).iter().map(Vec::len).collect::<Vec<_>>(), [2, 2]);
    let cause = "id_too_long: its id has 513 bytes, and OpenSearch takes at most 512";
    assert_eq!(dead_letter(&sandbox), (cause.into(), json!(2)));
}

#[test]
fn a_cluster_that_stays_busy_fails_the_run_and_no_file_appears() {
    let (stub, sandbox) = (Stub::start(|request| answer(request, |_| 429)), three_sessions());
    backfill(&sandbox, &stub, "-D es.flush.backoff.retrynumber=3 -D sessionStatsEndpoint=reports")
        .fails(1, &["cannot write to es://127.0.0.1:", "rejected_execution_exception", "gave up after 3 retries"]);
    assert_eq!((bulks(&stub).len(), files(sandbox.path("reports"))), (4, vec![]));
}

#[test]
fn a_password_is_sent_as_basic_authentication_and_shown_nowhere() {
    let expected = format!("Basic {}", BASE64.encode(format!("reader:{PASSWORD}")));
    let stub = Stub::start(move |request| match request.header("authorization") == expected {
        true => answer(request, |_| 201),
        false => Reply::new(401, "Unauthorized"),
    });
    let sandbox = three_sessions();
    let login = |user| format!("-v -D es.username={user} -D es.password={PASSWORD}");
    let refused = ["the credentials were refused: HTTP 401", "as user other"];
    let outcomes = [
        run(&sandbox, "check", "es", &stub, &login("reader")).succeeds(),
        run(&sandbox, "check", "es", &stub, &login("other")).fails(1, &["intervalStatsEndpoint"]),
        backfill(&sandbox, &stub, &login("reader")).succeeds(),
        backfill(&sandbox, &stub, &login("other")).fails(1, &refused),
        backfill(&sandbox, &stub, &format!("-D intervalStatsEndpoint=es://reader:{PASSWORD}@127.0.0.1:{}", stub.port))
            .fails(2, &["es.password"]),
    ];
    assert_eq!(bulks(&stub), [[1, 2, 3]]);
    let shown = format!("{outcomes:?} {}", sandbox.json("summary.json"));
    for secret in ["hunter2".to_owned(), BASE64.encode("reader:hunter"), BASE64.encode("other:hunter")] {
        assert!(!shown.contains(&secret[..secret.len().min(14)]), "{shown}");
    }
}

/// Whether `request` bears the right Signature Version 4, worked out here from its definition.
fn is_signed(request: &Request, region: &str, service: &str) -> bool {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let sha256 = |bytes: &[u8]| hex(digest::digest(&digest::SHA256, bytes).as_ref());
    let encode = |text: &str| utf8_percent_encode(&percent_decode_str(text).decode_utf8_lossy(), RESERVED).to_string();
    let (path, query) = request.target.split_once('?').unwrap_or((&request.target, ""));
    let query = query.split('=').map(encode).collect::<Vec<_>>().join("=");
    let names = ["host", "x-amz-content-sha256", "x-amz-date", "x-amz-security-token"];
    let headers: String = names.iter().map(|name| format!("{name}:{}\n", request.header(name))).collect();
    let (names, payload, time) = (names.join(";"), sha256(&request.body), request.header("x-amz-date"));
    let canonical = format!("{}\n{path}\n{query}\n{headers}\n{names}\n{payload}", request.method);
    let scope = format!("{}/{region}/{service}/aws4_request", time.get(..8).unwrap_or_default());
    let to_sign = format!("AWS4-HMAC-SHA256\n{time}\n{scope}\n{}", sha256(canonical.as_bytes()));
    let signature = scope.split('/').chain([&*to_sign]).fold(format!("AWS4{SECRET_KEY}").into_bytes(), |key, text| {
        hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), text.as_bytes()).as_ref().to_vec()
    });
    let signature = hex(&signature);
    let expected =
        format!("AWS4-HMAC-SHA256 Credential={ACCESS_KEY}/{scope}, SignedHeaders={names}, Signature={signature}");
    request.header("authorization") == expected && request.header("x-amz-content-sha256") == payload
}

#[test]
fn without_a_password_requests_are_signed() {
    for (service, setting, template) in
        [("es", "", "/_template/"), ("aoss", "-D es.aws.service=aoss", "/_index_template/")]
    {
        let stub = Stub::start(move |request| match is_signed(request, "eu-west-1", service) {
            true => answer(request, |_| 201),
            // Amazon's refusal quotes the request that it expected.
            false => {
                Reply::new(403, json!({"message": format!("The signature does not match.\n\n{:?}", request.headers)}))
            }
        });
        let (sandbox, settings) =
            (three_sessions().env("AWS_SESSION_TOKEN", "hunter2"), format!("-v -D region=eu-west-1 {setting}"));
        let signed = backfill(&sandbox, &stub, &settings).succeeds();
        assert!(stub.requests()[0].target.starts_with(template));
        let refused = backfill(&sandbox.env("AWS_SECRET_ACCESS_KEY", "hunter2"), &stub, &settings)
            .fails(1, &["The signature does not match", &format!("signed for {service} in eu-west-1")]);
        assert!(!format!("{signed:?} {refused:?}").contains("hunter2"), "{signed:?} {refused:?}");
        assert_eq!(bulks(&stub), [[1, 2, 3]]);
    }
}

#[test]
fn without_any_credentials_requests_go_as_they_are() {
    let stub = Stub::start(|request| answer(request, |_| 201));
    backfill(&three_sessions().env("AWS_ACCESS_KEY_ID", "").env("AWS_SECRET_ACCESS_KEY", ""), &stub, "").succeeds();
    assert_eq!(stub.requests().iter().map(|request| request.header("authorization")).collect::<Vec<_>>(), ["", ""]);
}

/// A new authority's certificate as PEM, and a server whose certificate it has signed for `host`.
fn private_tls(host: &str) -> (String, Stub) {
    let (authority, tls) = network::private_tls(host);
    (authority, Stub::with_tls(Some(tls), |request| answer(request, |_| 201)))
}

#[test]
fn a_private_authority_is_trusted_only_when_given_and_only_for_the_right_host() {
    let ((authority, stub), (other, misnamed)) = (private_tls("127.0.0.1"), private_tls("search.example.com"));
    let sandbox = three_sessions();
    sandbox.write("ca.pem", format!("{other}{authority}"));
    sandbox.write("other.pem", other);
    let secure = |stub, setting| run(&sandbox, "backfill", "ess", stub, setting);
    let untrusted = ["certificate is not trusted", "es.ca.location"];
    secure(&stub, "").fails(1, &untrusted);
    secure(&stub, "-D es.ca.location=other.pem").fails(1, &untrusted);
    secure(&misnamed, "-D es.ca.location=ca.pem").fails(1, &untrusted);
    secure(&stub, "-D es.ca.location=in/beats").fails(2, &["holds no certificate"]);
    assert_eq!(stub.requests().len() + misnamed.requests().len(), 0);
    secure(&stub, "-D es.ca.location=ca.pem").succeeds();
    assert_eq!(bulks(&stub), [[1, 2, 3]]);
}
