//! Executors have secrets of their own, and none travels.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD as BASE64;

use super::*;
use crate::support::job::Results;
use crate::support::stub::{Reply, Stub};
use crate::support::{SECRET_KEY, parse_lines};

/// A way to the scheduler that keeps all that jobs send.
struct Tap {
    url: String,
    sent: Arc<Mutex<Vec<u8>>>,
}

impl Tap {
    fn before(cluster: &Cluster) -> Self {
        let (listener, scheduler) = (TcpListener::bind("127.0.0.1:0").unwrap(), cluster.address.clone());
        let tap = Self { url: format!("df://{}", listener.local_addr().unwrap()), sent: Arc::default() };
        let sent = tap.sent.clone();
        std::thread::spawn(move || {
            for job in listener.incoming().flatten() {
                let onward = TcpStream::connect(&scheduler).unwrap();
                relay(onward.try_clone().unwrap(), job.try_clone().unwrap(), Arc::default());
                relay(job, onward, sent.clone());
            }
        });
        tap
    }

    fn has_seen(&self, text: &str) -> bool {
        memchr::memmem::find(&self.sent.lock().unwrap(), text.as_bytes()).is_some()
    }
}

fn relay(mut from: TcpStream, mut to: TcpStream, copy: Arc<Mutex<Vec<u8>>>) {
    to.set_nodelay(true).unwrap();
    std::thread::spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            copy.lock().unwrap().extend(&buffer[..length]);
            let _ = to.write_all(&buffer[..length]);
        }
        let _ = to.shutdown(Shutdown::Both);
    });
}

#[test]
fn the_encoding_key_stays_home_and_another_one_is_noticed() {
    let (bucket, sandbox, cluster) = (bucket_with("rcse"), home(), Cluster::start());
    let (tap, case) = (Tap::before(&cluster), bucket.url("case"));
    let line = format!(
        "rcse all -DprocessingDate=20201006 -DinputFilesPath={case}/input/*20201006* \
         -DstageFiles.tacPath={case}/tac.csv -DstageFiles.stagePath=stage/ -Doutputs.outputPath=out/ -Dcluster={}",
        tap.url
    );
    for (key, fault) in
        [("", "set CONFIG_ENCODINGKEY"), ("1A2B3C4D5E6F7091", "its CONFIG_ENCODINGKEY is not the job's")]
    {
        let executor = cluster.executor(home().env("CONFIG_ENCODINGKEY", key));
        sandbox.run(&words(&line)).fails(1, &["on the executor at 127.0.0.1:", fault]);
        assert!(!sandbox.path("stage/cptm_ta_f_rcse_events.TMD.dm").exists());
        executor.process.signal(libc::SIGTERM);
        executor.process.wait().succeeds();
    }
    let executor = cluster.executor(home());
    sandbox.run(&words(&line)).succeeds();
    assert!(tap.has_seen(&format!("{case}/tac.csv")) && tap.has_seen("config.encodingKey"));
    for secret in [&KEY[..12], &KEY[..12].to_lowercase(), SECRET_KEY] {
        assert!(!tap.has_seen(secret) && !executor.process.stderr().contains(secret), "{secret}");
    }
}

#[test]
fn an_executor_signs_in_to_opensearch_with_its_own_password() {
    let opensearch = Stub::start(|request| {
        let items = vec![serde_json::json!({"index": {"status": 201}}); parse_lines(&request.body).len() / 2];
        Reply::new(200, serde_json::json!({"items": items}))
    });
    let (sandbox, cluster) = (Sandbox::new(), Cluster::start());
    let (tap, _executor) = (Tap::before(&cluster), cluster.executor(Sandbox::new().env("ES_PASSWORD", "its-own")));
    let more = format!(
        "-DintervalStatsEndpoint=es://127.0.0.1:{} -Des.username=ann -Des.password=of-the-job \
         -Dkafka.sasl.password=unused-here --summary summary.json",
        opensearch.port
    );
    sandbox.run(&backfill(&tap.url, &more)).succeeds();
    assert!(tap.has_seen("es.username") && !tap.has_seen("of-the-job") && !tap.has_seen("unused-here"));

    let bulks: Vec<_> = opensearch.requests().into_iter().filter(|it| it.target.starts_with("/_bulk")).collect();
    assert!(bulks.iter().all(|it| it.header("authorization") == format!("Basic {}", BASE64.encode("ann:its-own"))));
    let (documents, summary) =
        (bulks.iter().map(|it| parse_lines(&it.body).len() / 2).sum::<usize>(), sandbox.json("summary.json"));
    assert_eq!(
        [&summary["intervals"], &summary["delivered_by_sink"]["intervals-1min"]],
        [&serde_json::json!(documents); 2]
    );
    assert!(documents > 1000);
}

#[test]
fn an_executor_redacts_with_the_key_of_the_job_or_not_at_all() {
    const OWN: &str = "the key of this job";
    let (local, sandbox, cluster) = (Sandbox::new().env("KEY", OWN), Sandbox::new().env("KEY", OWN), Cluster::start());
    let (tap, more) = (Tap::before(&cluster), "-Dredact=did:hash,ip -Dredact.key=${KEY}");
    let other = cluster.executor(Sandbox::new().env("REDACT_KEY", "the key of another job"));
    sandbox.run(&backfill(&tap.url, more)).fails(1, &["its REDACT_KEY is not the job's"]);
    other.process.signal(libc::SIGTERM);
    other.process.wait().succeeds();

    let _executor = cluster.executor(Sandbox::new().env("REDACT_KEY", OWN));
    sandbox.run(&backfill(&tap.url, more)).succeeds();
    local.run(&backfill("", more)).succeeds();
    let [ours, theirs] = [sandbox, local].map(|it| Results::read(&it.path("out")));
    ours.assert_equal(&theirs, "redacted");
    assert!(!tap.has_seen(OWN));
}

#[test]
fn an_executor_that_finds_another_map_fails_the_run() {
    let (bucket, cluster) = (Bucket::fresh(), Cluster::start());
    bucket.put_all([("cdn.csv".to_owned(), b"domain,cdn\nexample.net,A\n".to_vec())]);
    let other = Stub::start(|_| Reply::new(200, "domain,cdn\nexample.net,B\n"));
    let (_executor, map) = (cluster.executor(home_at(&other.url())), bucket.url("cdn.csv"));
    let run = home().run(&backfill(&cluster.url(), &format!("-Dcdn.map.location={map}")));
    run.fails(1, &[&format!("{map} is not the file that the job has read")]);
}
