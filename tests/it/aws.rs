//! What every AWS client must cope with: proxies, private authorities, credentials that lapse, and strict buckets.

use std::fs;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::streams::{SESSIONS, assert_like_backfill, beats};
use crate::support::aws::{Bucket, s3_error};
use crate::support::job::json_lines;
use crate::support::live::Live;
use crate::support::network::{Tunnel, private_tls};
use crate::support::stub::{Reply, Request, Stub};
use crate::support::{ACCESS_KEY, Outcome, SECRET_KEY, Sandbox, eventually, parse_lines, servers, sessions, words};

fn sort_into(sandbox: &Sandbox, bucket: &Bucket) -> Outcome {
    sandbox.write("in/beats", sessions(3, |_| None));
    sandbox.run(&words(&format!("sort -DsourceEndpoint=in -DtargetEndpoint={} -Dparallelism=1", bucket.url("out"))))
}

fn stored(bucket: &Bucket, prefix: &str) -> Vec<Value> {
    let keys = bucket.keys(prefix).into_iter().filter(|key| key.ends_with(".jsonl"));
    keys.flat_map(|key| parse_lines(&bucket.get(&key))).collect()
}

/// S3 over TLS, which demands a checksum of each write as a bucket with Object Lock does. Its authority is `ca.pem`.
fn locked_s3(sandbox: &Sandbox) -> Stub {
    let (authority, tls) = private_tls("127.0.0.1");
    sandbox.write("ca.pem", authority);
    Stub::with_tls(Some(tls), |request| {
        let is_checksum = |name: &String| name == "content-md5" || name.starts_with("x-amz-checksum-");
        if request.method == "PUT" && !request.headers.keys().any(is_checksum) {
            return s3_error(400, "InvalidRequest");
        }
        request.forward(servers::s3().port)
    })
}

/// Makes the proxy the only way to the server behind it, since nothing listens at the endpoint.
fn only_through(sandbox: Sandbox, proxy: &Tunnel) -> Sandbox {
    sandbox
        .env("AWS_ENDPOINT_URL", &format!("https://127.0.0.1:{}", servers::free_port()))
        .env("HTTPS_PROXY", &format!("http://user:hunter2@127.0.0.1:{}", proxy.port))
        .env("AWS_CA_BUNDLE", "ca.pem")
}

/// Has a program give credentials that last this long. It counts its calls in the file `calls`, and fails if the shell
/// condition `fails` holds.
fn with_credential_process(sandbox: Sandbox, seconds: u32, fails: &str) -> Sandbox {
    let credentials =
        json!({"Version": 1, "AccessKeyId": ACCESS_KEY, "SecretAccessKey": SECRET_KEY, "Expiration": "%s"});
    let script = format!(
        "echo >>calls\n\
         if {fails}; then echo the vault is sealed >&2; exit 1; fi\n\
         printf '{credentials}' $(date -u -d '+{seconds} sec' +%FT%TZ)\n"
    );
    sandbox.write("credentials.sh", script);
    sandbox.write(".aws/config", "[default]\ncredential_process = sh credentials.sh\n");
    sandbox.env("AWS_ACCESS_KEY_ID", "").env("AWS_SECRET_ACCESS_KEY", "").env("PATH", &std::env::var("PATH").unwrap())
}

#[test]
fn a_private_authority_is_trusted_when_the_environment_or_the_profile_names_it() {
    let (bucket, sandbox) = (Bucket::fresh(), Sandbox::new());
    let s3 = locked_s3(&sandbox);
    let sandbox = sandbox.env("AWS_ENDPOINT_URL", &format!("https://127.0.0.1:{}", s3.port));
    sort_into(&sandbox, &bucket).fails(1, &["certificate is not trusted", "AWS_CA_BUNDLE"]);
    sandbox.write(".aws/config", "[default]\nca_bundle = ca.pem\n");
    sort_into(&sandbox, &bucket).succeeds();
    assert_eq!(parse_lines(&bucket.get("out/1.gz")).len(), 3);

    let sandbox = sandbox.env("AWS_CA_BUNDLE", "other.pem");
    sort_into(&sandbox, &bucket).fails(2, &["AWS_CA_BUNDLE is other.pem", "No such file"]);
    sandbox.write("other.pem", "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n");
    sort_into(&sandbox, &bucket).fails(2, &["AWS_CA_BUNDLE is other.pem", "no certificate"]);
}

#[test]
fn https_goes_through_the_proxy_unless_its_host_is_exempt() {
    let (bucket, sandbox) = (Bucket::fresh(), Sandbox::new());
    let s3 = locked_s3(&sandbox);
    let proxy = Tunnel::to(s3.port);
    let sandbox = only_through(sandbox, &proxy);
    sort_into(&sandbox, &bucket).succeeds();
    let tunnels = proxy.requests();
    assert!(tunnels[0].starts_with("CONNECT 127.0.0.1:") && tunnels[0].contains("Basic dXNlcjpodW50ZXIy"));

    let sandbox = sandbox.env("AWS_ENDPOINT_URL", &format!("https://127.0.0.1:{}", s3.port));
    sort_into(&sandbox.env("NO_PROXY", "example.com,127.0.0.0/8"), &bucket).succeeds();
    assert_eq!(proxy.requests(), tunnels);
}

#[test]
fn the_streams_clients_use_the_proxy_and_the_authority_too() {
    let (authority, tls) = private_tls("127.0.0.1");
    let aws = Stub::with_tls(Some(tls), |_| Reply::new(200, json!({"QueueUrl": "https://127.0.0.1/1/in"})));
    let sandbox = only_through(Sandbox::new(), &Tunnel::to(aws.port));
    sandbox.write("ca.pem", authority);
    let job = Live::new(sandbox, "sqs://in")
        .set("intervalStatsEndpoint", "kinesis://intervals")
        .set("sessionStatsEndpoint", "firehose://reports");
    job.run(&["check", "stats"]).succeeds();
    for call in ["GetQueueAttributes", "DescribeStreamSummary", "DescribeDeliveryStream"] {
        assert!(aws.requests().iter().any(|request| request.header("x-amz-target").ends_with(call)), "{call}");
    }
}

#[test]
fn a_containers_credentials_never_pass_the_proxy() {
    let bucket = Bucket::fresh();
    let proxy = Stub::start(|request| request.forward(servers::s3().port));
    let host = Stub::start(|_| Reply::new(500, ""));
    let sandbox = Sandbox::new()
        .env("AWS_ACCESS_KEY_ID", "")
        .env("AWS_SECRET_ACCESS_KEY", "")
        .env("AWS_CONTAINER_CREDENTIALS_FULL_URI", &host.url())
        .env("HTTP_PROXY", &proxy.url());
    sort_into(&sandbox, &bucket).fails(1, &["cannot load AWS credentials"]);
    assert!(!host.requests().is_empty() && proxy.requests().is_empty());

    // The services' own plain HTTP does.
    sort_into(&sandbox.env("AWS_ACCESS_KEY_ID", ACCESS_KEY).env("AWS_SECRET_ACCESS_KEY", SECRET_KEY), &bucket)
        .succeeds();
    assert!(!proxy.requests().is_empty());
}

#[test]
fn a_live_job_outlasts_renewals_that_fail_and_credentials_that_have_expired() {
    let bucket = Bucket::fresh();
    let (s3_has_refused, firehose_has_refused) = (AtomicBool::new(false), AtomicBool::new(false));
    let is_put = |request: &Request| request.header("x-amz-target").ends_with("PutRecordBatch");
    let aws = Stub::start(move |request| {
        if is_put(request) && !firehose_has_refused.swap(true, SeqCst) {
            Reply::new(400, json!({"__type": "ExpiredTokenException"}))
        } else if is_put(request) {
            let count = parse_lines(&request.body)[0]["Records"].as_array().unwrap().len();
            Reply::new(200, json!({"FailedPutCount": 0, "RequestResponses": vec![json!({"RecordId": "1"}); count]}))
        } else if request.headers.contains_key("x-amz-target") {
            Reply::new(200, "{}")
        } else if request.target.contains("partNumber") && !s3_has_refused.swap(true, SeqCst) {
            s3_error(400, "ExpiredToken")
        } else {
            request.forward(servers::s3().port)
        }
    });
    let sandbox = with_credential_process(Sandbox::new().env("AWS_ENDPOINT_URL", &aws.url()), 3, "[ -e down ]");
    let job = Live::watching(sandbox)
        .set("intervalStatsEndpoint", bucket.url("intervals"))
        .set("sessionStatsEndpoint", "firehose://reports")
        .set("es.flush.backoff.delay.millis", 10);
    let service = job.start(&[]);
    job.sandbox.write("down", "");
    // Until then the last credentials would serve.
    std::thread::sleep(std::time::Duration::from_secs(3));
    job.put("in/1", json_lines(beats(0..4)));
    eventually("the sink to wait", || (service.metric("sink_retries_total", &[]) > Some(0.0)).then_some(()));
    fs::remove_file(job.sandbox.path("down")).unwrap();
    assert!(service.stop().stderr.contains("the vault is sealed"));
    job.drain();

    let delivered = aws.requests().into_iter().filter(is_put).skip(1);
    let records = delivered.flat_map(|put| parse_lines(&put.body)[0]["Records"].as_array().unwrap().clone());
    let reports = records.flat_map(|it| parse_lines(&BASE64_STANDARD.decode(it["Data"].as_str().unwrap()).unwrap()));
    assert_like_backfill(reports.chain(stored(&bucket, "intervals/")), 0..4);
}

#[test]
fn credentials_that_have_never_been_had_fail_the_run_at_once() {
    let (bucket, sandbox) = (Bucket::fresh(), with_credential_process(Sandbox::new(), 60, "true"));
    sort_into(&sandbox, &bucket).fails(1, &["cannot load AWS credentials", "the vault is sealed"]);
    assert_eq!(fs::read(sandbox.path("calls")).unwrap().len(), 1);
}

/// A table's log is read, and its checkpoints are written, by another client than the SDK's.
#[cfg(feature = "sql")]
#[test]
fn a_table_on_s3_is_loaded_through_a_proxy_into_a_locked_bucket_while_renewals_fail() {
    let bucket = Bucket::fresh();
    let sandbox = with_credential_process(Sandbox::new(), 60, "[ $(wc -l <calls) -eq 2 ] || [ $(wc -l <calls) -eq 5 ]");
    let s3 = locked_s3(&sandbox);
    let sandbox = only_through(sandbox, &Tunnel::to(s3.port));
    (1..=11).for_each(|day| sandbox.write(&format!("in/202401{day:02}.csv"), format!("id,v\n1,{day}\n")));
    let line = format!("load -Dmode=delta -Dkeys=id -DsourceEndpoint=in -DtargetEndpoint={}", bucket.url("t"));
    let outcome = sandbox.run(&words(&line)).succeeds();
    assert!(outcome.stderr.contains("cannot renew the AWS credentials"), "{outcome:?}");
    assert!(bucket.keys("t/_delta_log/").iter().any(|key| key.ends_with(".checkpoint.parquet")), "{outcome:?}");
}

/// The stub has the rules that S3's API reference gives for such buckets, and keeps the objects in moto.
#[test]
fn a_directory_bucket_holds_output_and_checkpoints() {
    const NAME: &str = "express--usw2-az1--x-s3";
    let bucket = Bucket::create(&servers::moto().url(), "express");
    let s3 = Stub::start(|request| {
        let query = request.target.split_once('?').map_or("", |(_, query)| query);
        let prefix = query.split('&').find_map(|pair| pair.strip_prefix("prefix=")).unwrap_or_default();
        if query.starts_with("session") {
            let keys = "<AccessKeyId>a</AccessKeyId><SecretAccessKey>b</SecretAccessKey><SessionToken>c</SessionToken>";
            let credentials = format!("<Credentials>{keys}<Expiration>2999-01-01T00:00:00Z</Expiration></Credentials>");
            Reply::new(200, format!("<CreateSessionResult>{credentials}</CreateSessionResult>"))
        } else if !prefix.is_empty() && !prefix.ends_with("%2F") {
            s3_error(400, "InvalidRequest")
        } else if request.headers.contains_key("content-md5") {
            s3_error(501, "NotImplemented")
        } else {
            let mut request = Request { target: request.target.replace(NAME, "express"), ..request.clone() };
            // moto picks the service by the signature's scope.
            request.headers.entry("authorization".into()).and_modify(|it| *it = it.replace("/s3express/", "/s3/"));
            request.forward(servers::moto().port)
        }
    });
    let job = Live::watching(Sandbox::new().env("AWS_ENDPOINT_URL", &s3.url()))
        .set("checkpointEndpoint", format!("s3://{NAME}/checkpoints"))
        .set("intervalStatsEndpoint", format!("s3://{NAME}/out"))
        .set("sessionStatsEndpoint", format!("s3://{NAME}/out"));
    job.put("in/1", json_lines(beats(0..2)));
    let service = job.start(&[]);
    service.reaches("records_read_total", &[], 2.0 * SESSIONS as f64);
    service.stop();
    job.put("in/2", json_lines(beats(2..4)));
    assert_eq!(job.drain()["read"], 2 * SESSIONS);
    assert_like_backfill(stored(&bucket, "out/"), 0..4);
}
