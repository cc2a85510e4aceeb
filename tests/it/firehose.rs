//! The Firehose sink, against a stub that keeps to the service's limits and fails records on demand.

use std::sync::Mutex;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde_json::{Value, json};

use crate::support::stub::{Reply, Request, Stub};
use crate::support::{Outcome, Sandbox, files, records, sessions, words};

fn error(status: u16, code: &str) -> Reply {
    Reply::new(status, json!({"__type": code, "message": "As the test has it."}))
}

/// The records of a `PutRecordBatch`; none for any other call.
fn data(request: &Request) -> Vec<Vec<u8>> {
    let body: Value = serde_json::from_slice(&request.body).unwrap();
    let decode = |record: &Value| BASE64.decode(record["Data"].as_str().unwrap()).unwrap();
    body["Records"].as_array().into_iter().flatten().map(decode).collect()
}

fn sid(record: &[u8]) -> u64 {
    serde_json::from_slice::<Value>(record).unwrap()["sid"].as_u64().unwrap()
}

/// A stream called `reports`. It fails each of `failing` once.
fn firehose(failing: &[u64]) -> Stub {
    let failing = Mutex::new(failing.to_vec());
    Stub::start(move |request| {
        if serde_json::from_slice::<Value>(&request.body).unwrap()["DeliveryStreamName"] != "reports" {
            return error(400, "ResourceNotFoundException");
        } else if request.header("x-amz-target").ends_with(".DescribeDeliveryStream") {
            // A role that may only write.
            return error(400, "AccessDeniedException");
        }
        let records = data(request);
        let is_valid = |record: &Vec<u8>| record.len() <= 1_024_000 && record.ends_with(b"}\n");
        if !(1..=500).contains(&records.len()) || records.concat().len() > 4 << 20 || !records.iter().all(is_valid) {
            return error(400, "InvalidArgumentException");
        }
        let fails = |record: &Vec<u8>| {
            let sid = sid(record);
            failing.lock().unwrap().extract_if(.., |failing| *failing == sid).count() > 0
        };
        let failed: Vec<_> = records.iter().map(fails).collect();
        let entry = |failed: &bool| match failed {
            true => json!({"ErrorCode": "ServiceUnavailableException", "ErrorMessage": "Slow down."}),
            false => json!({"RecordId": "id"}),
        };
        let (count, entries) = (failed.iter().filter(|it| **it).count(), failed.iter().map(entry).collect::<Vec<_>>());
        Reply::new(200, json!({"FailedPutCount": count, "RequestResponses": entries}))
    })
}

/// The sessions in each batch, in order of id.
fn batches(stub: &Stub) -> Vec<Vec<u64>> {
    let sids = |request| {
        let mut sids: Vec<_> = data(request).iter().map(|record| sid(record)).collect();
        sids.sort_unstable();
        sids
    };
    stub.requests().iter().map(sids).filter(|sids| !sids.is_empty()).collect()
}

fn backfill(stub: &Stub, stream: &str, input: String) -> (Sandbox, Outcome) {
    let sandbox = Sandbox::new().env("AWS_ENDPOINT_URL_FIREHOSE", &stub.url());
    sandbox.write("in/beats", input);
    let outcome = sandbox.run(&words(&format!(
        "backfill -D sourceEndpoint=in -D intervalLength=1 -D intervalStatsEndpoint=dummy://x -D parallelism=1 \
         -D sessionStatsEndpoint=firehose://{stream} -D es.flush.backoff.delay.millis=1 --summary summary.json"
    )));
    (sandbox, outcome)
}

#[test]
fn of_a_200_with_two_failed_records_just_those_are_resent() {
    let stub = firehose(&[2, 5]);
    let (sandbox, outcome) = backfill(&stub, "reports", sessions(6, |_| None));
    outcome.succeeds();
    assert_eq!(batches(&stub), [vec![1, 2, 3, 4, 5, 6], vec![2, 5]]);
    assert_eq!(sandbox.json("summary.json")["delivered_by_sink"], json!({"reports": 6, "intervals-1min": 6}));
    assert_eq!(files(sandbox.path("dead-letters")).len(), 0);
}

#[test]
fn batches_keep_to_500_records() {
    let stub = firehose(&[]);
    backfill(&stub, "reports", sessions(1100, |_| None)).1.succeeds();
    let mut sizes: Vec<_> = batches(&stub).iter().map(Vec::len).collect();
    sizes.sort_unstable();
    assert_eq!(sizes, [100, 500, 500]);
}

#[test]
fn batches_keep_to_4_mib_and_a_record_over_the_limit_is_a_dead_letter() {
    let stub = firehose(&[]);
    let url =
        |sid| Some(("url", format!("https://a.example/{}", "x".repeat(if sid == 3 { 1_024_000 } else { 900_000 }))));
    let (sandbox, outcome) = backfill(&stub, "reports", sessions(6, url));
    outcome.succeeds();
    let mut sent = batches(&stub).concat();
    sent.sort_unstable();
    assert_eq!((sent, batches(&stub).len()), (vec![1, 2, 4, 5, 6], 2));
    let [letter] = &records(sandbox.path("dead-letters"))[..] else { panic!("not one dead letter") };
    assert_eq!([&letter["reason"], &letter["origin"]], ["too_large_for_sink", "firehose://reports"]);
    assert_eq!(sid(letter["raw"].as_str().unwrap().as_bytes()), 3);
}

#[test]
fn a_missing_stream_or_refused_credentials_fail_before_anything_is_read() {
    let refusing = Stub::start(|_| error(400, "UnrecognizedClientException"));
    for (stub, cause) in [(firehose(&[]), "no such delivery stream in region us-west-2"), (refusing, "were refused")] {
        let (sandbox, outcome) = backfill(&stub, "other", sessions(1, |_| None));
        outcome.fails(1, &["cannot write to firehose://other", cause]);
        assert_eq!((stub.requests().len(), &sandbox.json("summary.json")["read"]), (1, &json!(0)));
    }
}

#[test]
fn a_stream_that_stays_unavailable_fails_the_run() {
    let stub = Stub::start(|request| match data(request).len() {
        0 => Reply::new(200, "{}"),
        _ => error(503, "ServiceUnavailableException"),
    });
    let outcome = backfill(&stub, "reports", sessions(1, |_| None)).1;
    outcome.fails(1, &["ServiceUnavailableException", "gave up after 8 retries"]);
    assert_eq!(batches(&stub), [[1]; 9]);
}
