use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use serde_json::{Value, json};
use systole_config::endpoint::Endpoint;
use systole_core::Batch;
use systole_testkit::TestContext;
use systole_testkit::servers::eventually;
use systole_testkit::stub::{Reply, Stub};

use super::*;
use crate::testing::{batch, connectors, options};

fn item(status: u16, kind: &str, reason: &str) -> Value {
    json!({"index": {"status": status, "error": {"type": kind, "reason": reason}}})
}

fn bulk(items: &[Value]) -> Result<Vec<Verdict>, RequestFailure> {
    answer::bulk(200, json!({"items": items}).to_string().as_bytes(), false)
}

#[test]
fn a_fault_of_the_document_is_told_from_one_of_its_index_and_from_one_that_passes() {
    for (status, kind, reason, expected) in [
        (200, "", "", "Delivered"),
        (409, "version_conflict_engine_exception", "", "Superseded"),
        (400, "mapper_parsing_exception", "failed to parse 'maximum shards open'", "Refused"),
        (400, "illegal_argument_exception", "Document contains at least one immense term", "Refused"),
        (400, "illegal_argument_exception", "this cluster currently has [9]/[9] maximum shards open;", "Blocked"),
        (400, "validation_exception", "currently has [9]/[9] maximum LOCAL_ONLY shards open;", "Blocked"),
        (400, "illegal_argument_exception", "no write index is defined for alias [a]", "Blocked"),
        (400, "mapper_parsing_exception", "Failed to parse mapping [_doc]: unknown parameter", "Blocked"),
        (400, "illegal_argument_exception", "Document ID is not supported in create/index operation", "Blocked"),
        (400, "index_closed_exception", "closed", "Blocked"),
        (403, "cluster_block_exception", "index read-only", "Blocked"),
        (429, "cluster_block_exception", "index has read-only-allow-delete block", "Blocked"),
        (403, "security_exception", "no permissions", "Blocked"),
        (404, "index_not_found_exception", "", "Blocked"),
        (429, "circuit_breaking_exception", "", "Retry"),
        (503, "unavailable_shards_exception", "", "Retry"),
    ] {
        let outcomes = bulk(&[json!({"index": {"status": 201}}), item(status, kind, reason)]).unwrap();
        assert_eq!(outcomes[0], Verdict::Delivered);
        assert!(format!("{:?}", outcomes[1]).starts_with(expected), "{status} {kind}: {outcomes:?}");
    }
    assert!(matches!(bulk(&[item(403, "security_exception", "no permissions")]), Err(RequestFailure::Denied(_))));
}

#[test]
fn the_cause_of_a_retry_quotes_no_document() {
    let reason =
        r#"rejected execution of BulkShardRequest [[a][0]] containing [index {[a][1@v], source[{"vid":"v"}]}]"#;
    let cause = "HTTP 429: rejected_execution_exception: rejected execution of BulkShardRequest [[a][0]]";
    assert_eq!(bulk(&[item(429, "rejected_execution_exception", reason)]), Ok(vec![Verdict::Retry(cause.into())]));
}

#[test]
fn a_whole_request_is_too_large_denied_or_worth_another_try() {
    for (status, body, expected) in [
        (413, "", "TooLarge"),
        (401, "Unauthorized", "Denied"),
        (403, r#"{"Message":"User: anonymous is not authorized to perform: es:ESHttpPost"}"#, "Denied"),
        (302, "", "Denied"),
        (403, "403 Request throttled due to too many requests", "Transient"),
        (403, r#"{"error":{"type":"cluster_block_exception"}}"#, "Transient"),
        (429, "", "Transient"),
        (502, "<html>Bad Gateway</html>", "Transient"),
        (200, "<html>Sign in</html>", "Transient"),
    ] {
        let failure = answer::bulk(status, body.as_bytes(), false).unwrap_err();
        assert!(format!("{failure:?}").starts_with(expected), "{status} {body}: {failure:?}");
    }
}

#[test]
fn a_template_that_may_not_be_installed_is_no_failure_but_a_wrong_password_is() {
    assert_eq!(answer::template(200, b"{}"), Ok(None));
    let forbidden = answer::template(403, br#"{"error":{"type":"security_exception","reason":"no"}}"#);
    assert_eq!(forbidden, Ok(Some("HTTP 403: security_exception: no".into())));
    assert!(matches!(answer::template(401, b""), Err(RequestFailure::Denied(_))));
    assert!(matches!(answer::template(503, b""), Err(RequestFailure::Transient(_))));
}

#[test]
fn an_action_escapes_its_id_and_picks_the_index_by_time() {
    let mut batch = Batch::new(7);
    batch.push("1@\"a\"\n", "@2", 1_582_588_799_999, |line| line.extend(b"{}"));
    for (hourly, index) in [(false, "sessions_2020.02.24"), (true, "sessions_2020.02.24.23")] {
        let action = index::action(
            &OpenSearchOptions { hourly, ..OpenSearchOptions::default() },
            &batch.items().next().unwrap(),
        );
        let rest = r#""_id":"1@\"a\"\n@2","version":7,"version_type":"external_gte"}}"#;
        assert_eq!(action.unwrap(), format!("{{\"index\":{{\"_index\":\"{index}\",{rest}\n"));
    }
}

#[test]
fn an_index_prefix_follows_the_rules_of_the_server() {
    for good in ["sessions", "qoe-2.0_é", &"a".repeat(241)] {
        assert_eq!(check_prefix(good), Ok(()));
    }
    for bad in ["", "Sessions", "_a", "-a", "a+b", "a b", "a,b", "a/b", "a*", &"é".repeat(121)] {
        assert!(check_prefix(bad).is_err(), "{bad}");
    }
}

#[test]
fn serverless_gets_the_same_mappings_in_a_composable_template() {
    let options = OpenSearchOptions {
        index_prefix: "a%b".into(),
        field_types: vec![("e.n".into(), "integer")],
        ..OpenSearchOptions::default()
    };
    let ((path, legacy), (new_path, composable)) = (index::template(&options, false), index::template(&options, true));
    assert_eq!([path, new_path], ["/_template/systole-a%25b", "/_index_template/systole-a%25b"]);
    assert_eq!(legacy["mappings"]["properties"], json!({"e": {"properties": {"n": {"type": "integer"}}}}));
    assert_eq!(composable, json!({"index_patterns": ["a%b_*"], "template": {"mappings": legacy["mappings"]}}));
}

#[test]
fn an_amazon_host_names_its_region_and_service() {
    for (url, expected) in [
        ("https://search-a-1.eu-west-1.es.amazonaws.com", Some(("eu-west-1", "es"))),
        ("https://a1.us-east-2.aoss.amazonaws.com:443/x", Some(("us-east-2", "aoss"))),
        ("https://vpc-a.cn-north-1.es.amazonaws.com.cn", Some(("cn-north-1", "es"))),
        ("https://a.us-east-1.elb.amazonaws.com", None),
        ("https://search.example.com/a.es.amazonaws.com", None),
    ] {
        assert_eq!(client::amazon_host(url), expected, "{url}");
    }
}

#[test]
fn a_write_that_is_overtaken_keeps_its_lower_version() {
    let overtaken = Arc::new(AtomicBool::new(false));
    let cluster = Stub::start(move |request| {
        let answer = |status: u16| Reply::new(200, json!({"items": [{"index": {"status": status}}]}));
        match String::from_utf8_lossy(&request.body) {
            _ if request.method == "PUT" => Reply::new(200, "{}"),
            body if body.contains(r#""version":11,"#) => {
                overtaken.store(true, SeqCst);
                answer(201)
            }
            body if body.contains(r#""version":10,"#) => answer(if overtaken.load(SeqCst) { 409 } else { 429 }),
            _ => answer(400),
        }
    });
    let (context, mut options) = (TestContext::new(), options(true));
    options.opensearch.max_bytes = 1000;
    let sink =
        connectors(&context, &cluster.url()).sink(&Endpoint::OpenSearch { url: cluster.url() }, &options).unwrap();
    let mut writer = sink.writer(0).unwrap();
    writer.write(&batch(10, &["{}"])).unwrap();
    eventually("a retry", || (context.metrics().total("sink_retries") > 0).then_some(()));
    assert_eq!(writer.write(&batch(11, &["{}"])).unwrap(), []);
    assert_eq!(writer.seal().unwrap()().unwrap().refused, []);
    assert_eq!(["delivered", "version_conflicts"].map(|name| context.metrics().total(name)), [1, 1]);
}
