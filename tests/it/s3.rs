//! Runs on a real S3 server, behind a proxy that breaks, refuses or holds chosen requests.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde_json::Value;

use crate::support::aws::{Bucket, s3_error};
use crate::support::stub::{Reply, Request, Stub};
use crate::support::{Running, Sandbox, eventually, files, parse_lines, records, servers, sessions, words};

const NOTHING: [&str; 0] = [];

/// A proxy that passes on every request for which `fault` has no answer.
fn proxy(fault: impl Fn(&Request) -> Option<Reply> + Send + Sync + 'static) -> Stub {
    let port = servers::s3().port;
    Stub::start(move |request| fault(request).unwrap_or_else(|| request.forward(port)))
}

fn through(sandbox: Sandbox, url: String) -> Sandbox {
    sandbox.env("AWS_ENDPOINT_URL_S3", &url)
}

fn is_part(request: &Request) -> bool {
    request.target.contains("partNumber=")
}

fn is_completion(request: &Request) -> bool {
    request.method == "POST" && request.target.contains("uploadId=")
}

/// Sessions that gzip cannot shrink much: 4 KB each, and 3 KB packed.
fn bulky(count: usize) -> String {
    let (mut random, mut noise) = (fastrand::Rng::with_seed(1), [0; 3000]);
    sessions(count, |_| {
        random.fill(&mut noise);
        Some(("noise", BASE64.encode(noise)))
    })
}

fn sorted_sids(records: Vec<Value>) -> Vec<u64> {
    let mut sids: Vec<_> = records.iter().map(|record| record["sid"].as_u64().unwrap()).collect();
    sids.sort_unstable();
    sids
}

/// The records in the finished files under `prefix`.
fn stored(bucket: &Bucket, prefix: &str) -> Vec<Value> {
    bucket
        .keys(prefix)
        .iter()
        .filter(|key| !key.ends_with("_SUCCESS"))
        .flat_map(|key| parse_lines(&bucket.get(key)))
        .collect()
}

/// Starts a run, and gives it once it is stuck on a request that `is_held`, which is never answered.
fn run_until(
    sandbox: Sandbox,
    line: &str,
    is_held: fn(&Request) -> bool,
    fault: fn(&Request) -> Option<Reply>,
) -> (Sandbox, Running, Stub) {
    let proxy = proxy(move |request| {
        while is_held(request) {
            std::thread::park();
        }
        fault(request)
    });
    let sandbox = through(sandbox, proxy.url());
    let mut run = sandbox.spawn(&words(line));
    eventually("the request to hold", || {
        assert!(!run.has_ended(), "{}", run.stderr());
        proxy.requests().iter().any(is_held).then_some(())
    });
    (sandbox, run, proxy)
}

#[test]
fn ranges_are_read_in_parallel_and_resume_where_they_broke() {
    let (bucket, port, input) = (Bucket::fresh(), servers::s3().port, bulky(300));
    bucket.put("in/beats", input.clone());
    let begun = AtomicUsize::new(0);
    let proxy = proxy(move |request| {
        request.headers.get("range")?;
        begun.fetch_add(1, SeqCst);
        eventually("a second range while the first is open", || (begun.load(SeqCst) > 1).then_some(()));
        let mut reply = request.forward(port);
        reply.body.truncate(100_000);
        Some(reply)
    });
    let sandbox = through(Sandbox::new(), proxy.url());
    let line = format!("sort -D sourceEndpoint={} -D targetEndpoint=out -D memory.limit.mb=8", bucket.url("in"));
    sandbox.run(&words(&line)).succeeds();
    assert!(
        records(sandbox.path("out"))
            .iter()
            .map(Value::to_string)
            .collect::<BTreeSet<_>>()
            .iter()
            .eq(BTreeSet::from_iter(input.lines()))
    );
    let ranges: Vec<_> = proxy.requests().into_iter().filter(|request| request.headers.contains_key("range")).collect();
    assert!(ranges.iter().all(|request| request.headers.contains_key("if-match")));
    assert!(ranges.iter().any(|request| request.header("range").starts_with("bytes=100000-")));
}

#[test]
fn a_large_file_goes_up_in_parts_through_throttling_and_a_failure_inside_a_200() {
    let (bucket, parts, completions) = (Bucket::fresh(), AtomicUsize::new(0), Arc::new(AtomicUsize::new(0)));
    let seen = completions.clone();
    let proxy = proxy(move |request| match () {
        // That is more than the SDK tries by itself.
        _ if request.target.contains("partNumber=2") && parts.fetch_add(1, SeqCst) < 5 => {
            Some(s3_error(503, "SlowDown"))
        }
        _ if is_completion(request) && seen.fetch_add(1, SeqCst) == 0 => Some(s3_error(200, "InternalError")),
        _ => None,
    });
    let sandbox = through(Sandbox::new(), proxy.url());
    sandbox.write("in/beats", bulky(1900));
    let target = bucket.url("out");
    let line = format!(
        "sort -D sourceEndpoint=in -D targetEndpoint={target} -D parallelism=1 -D es.flush.backoff.delay.millis=1"
    );
    let stderr = sandbox.run(&words(&line)).succeeds().stderr;
    assert!(stderr.contains("SlowDown"), "{stderr}");
    assert_eq!((bucket.keys(""), completions.load(SeqCst)), (vec!["out/1.gz".into(), "out/_SUCCESS".into()], 2));
    assert_eq!(sorted_sids(stored(&bucket, "out/")), Vec::from_iter(1..=1900));
    assert_eq!(bucket.open_uploads(), NOTHING);
}

#[test]
fn an_upload_whose_beginning_got_no_answer_is_not_left_open() {
    let (bucket, port, begun) = (Bucket::fresh(), servers::s3().port, AtomicUsize::new(0));
    let proxy = proxy(move |request| {
        let is_first = request.method == "POST" && !is_completion(request) && begun.fetch_add(1, SeqCst) == 0;
        is_first.then(|| request.forward(port)).map(|_| s3_error(500, "InternalError"))
    });
    let sandbox = through(Sandbox::new(), proxy.url());
    sandbox.write("in/beats", sessions(3, |_| None));
    let line = format!("sort -D sourceEndpoint=in -D targetEndpoint={} -D parallelism=1", bucket.url("out"));
    sandbox.run(&words(&line)).succeeds();
    assert!(proxy.requests().iter().any(|it| it.method == "DELETE" && it.target.contains("uploadId=")));
    assert_eq!((sorted_sids(stored(&bucket, "out/")), bucket.open_uploads()), (vec![1, 2, 3], Vec::new()));
}

#[test]
fn a_missing_bucket_or_wrong_credentials_are_named_before_anything_is_read() {
    let (bucket, mut sandbox) = (Bucket::fresh(), through(Sandbox::new(), servers::s3().url()));
    sandbox.write("in/beats", sessions(3, |_| None));
    let fails = |sandbox: &Sandbox, place: &str, cause: &str| {
        let backfill = "backfill -D intervalLength=1 -D intervalStatsEndpoint=out";
        for (command, key) in [
            ("sort -D targetEndpoint=out", "sourceEndpoint"),
            ("sort", "targetEndpoint"),
            (backfill, "sessionStatsEndpoint"),
            (backfill, "deadLetterEndpoint"),
            (backfill, "cdn.map.location"),
        ] {
            let line = format!("{command} -v --summary summary.json -D sourceEndpoint=in -D {key}={place}");
            let outcome = sandbox.run(&words(&line)).fails(1, &[place, cause]);
            assert!(!outcome.stderr.contains("hunter2") && sandbox.json("summary.json")["read"] == 0, "{outcome:?}");
        }
    };
    fails(&sandbox, "s3://no-such-bucket/x", "the bucket does not exist");
    sandbox = sandbox.env("AWS_SECRET_ACCESS_KEY", "hunter2");
    fails(&sandbox, &bucket.url("x"), "the AWS credentials were refused (SignatureDoesNotMatch)");
    sandbox = sandbox.env("AWS_SECRET_ACCESS_KEY", "").env("AWS_ACCESS_KEY_ID", "");
    fails(&sandbox, &bucket.url("x"), "no AWS credentials were found");
    assert_eq!((files(sandbox.path("out")), bucket.keys(""), bucket.open_uploads()), Default::default());
}

#[test]
fn a_bucket_in_another_region_says_which() {
    let s3 = Stub::start(|_| s3_error(301, "PermanentRedirect").header("x-amz-bucket-region", "eu-west-1"));
    through(Sandbox::new(), s3.url())
        .run(&words("sort -D sourceEndpoint=s3://far/in -D targetEndpoint=out"))
        .fails(1, &["s3://far/in", "set `region` to eu-west-1"]);
}

#[test]
fn ctrl_c_during_an_upload_leaves_nothing_even_if_uploads_may_not_be_listed() {
    let unlisted =
        |it: &Request| (it.method == "GET" && it.target.contains("uploads")).then(|| s3_error(403, "AccessDenied"));
    for fault in [|_: &Request| None, unlisted] {
        let (bucket, sandbox) = (Bucket::fresh(), Sandbox::new());
        sandbox.write("in/beats", bulky(1900));
        let line = format!(
            "sort -D sourceEndpoint=in -D targetEndpoint={} -D parallelism=2 -D memory.limit.mb=8 -D spill.dir=spill \
             --summary summary.json",
            bucket.url("out")
        );
        let (sandbox, run, _proxy) = run_until(sandbox, &line, is_part, fault);
        assert_ne!(bucket.open_uploads(), NOTHING);
        run.signal(libc::SIGINT);
        run.wait().fails(1, &["interrupted"]);
        assert_ne!(sandbox.json("summary.json")["spilled_bytes"], 0);
        assert_eq!((files(sandbox.path("spill")), bucket.keys(""), bucket.open_uploads()), Default::default());
    }
}

#[test]
fn a_run_killed_while_it_uploads_or_publishes_is_safe_to_run_again() {
    let last_completion =
        |it: &Request| is_completion(it) && ["/2.gz", "/reports-"].iter().any(|name| it.target.contains(name));
    for is_held in [is_part, last_completion] {
        let bucket = Bucket::fresh();
        let [sorted, intervals, reports] = ["sorted", "intervals", "reports"].map(|folder| bucket.url(folder));
        for line in [
            format!("sort -D targetEndpoint={sorted}"),
            format!(
                "backfill -D intervalLength=1 -D intervalStatsEndpoint={intervals} -D sessionStatsEndpoint={reports}"
            ),
        ] {
            let (sandbox, line) = (Sandbox::new(), format!("{line} -D sourceEndpoint=in -D parallelism=2"));
            sandbox.write("in/beats", sessions(50, |_| None));
            let (sandbox, run, _proxy) = run_until(sandbox, &line, is_held, |_| None);
            run.signal(libc::SIGKILL);
            assert_eq!(run.wait().code, None);
            assert_ne!(bucket.open_uploads(), NOTHING);
            assert!(line.starts_with("backfill") || bucket.keys("sorted/_SUCCESS").is_empty());
            through(sandbox, servers::s3().url()).run(&words(&line)).succeeds();
            assert_eq!(bucket.open_uploads(), NOTHING, "{line}");
        }
        for folder in ["sorted/", "intervals/", "reports/"] {
            assert_eq!(sorted_sids(stored(&bucket, folder)), Vec::from_iter(1..=50), "{folder}");
        }
    }
}

#[test]
fn a_run_killed_while_it_writes_local_files_is_safe_to_run_again() {
    let bucket = Bucket::fresh();
    for command in ["sort -D targetEndpoint=out", "backfill -D intervalLength=1 -D intervalStatsEndpoint=out"] {
        // Its dead letter is published first, so there the run can be stopped with every worker's files written.
        let line =
            format!("{command} -D sourceEndpoint=in -D deadLetterEndpoint={} -D spill.dir=spill", bucket.url("dead"));
        let sandbox = Sandbox::new();
        sandbox.write("in/beats", sessions(50, |_| None) + "broken\n");
        let (sandbox, run, _proxy) = run_until(sandbox, &line, is_completion, |_| None);
        run.signal(libc::SIGKILL);
        assert_eq!(run.wait().code, None);
        let left = files(sandbox.path("out"));
        assert!(!left.is_empty() && records(sandbox.path("out")).is_empty(), "{left:?}");
        let sandbox = through(sandbox, servers::s3().url());
        sandbox.run(&words(&line)).succeeds();
        assert_eq!(sorted_sids(records(sandbox.path("out"))), Vec::from_iter(1..=50));
        assert!(left.iter().all(|file| !file.exists()), "{left:?}");
        assert_eq!((files(sandbox.path("spill")), bucket.open_uploads()), Default::default());
    }
}
