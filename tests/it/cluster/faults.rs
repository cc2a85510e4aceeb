//! What a job says when its cluster cannot do the work, and how the processes come and go.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use super::*;
use crate::support::job::gzip;
use crate::support::stub::{Reply, Request, Stub};
use crate::support::{Running, parse_lines, records, sessions};

#[test]
fn a_scheduler_that_is_missing_or_alone_is_named() {
    let (sandbox, nowhere) = (Sandbox::new(), format!("127.0.0.1:{}", servers::free_port()));
    let unreachable = format!("cannot reach the scheduler at {nowhere}: ");
    sandbox.run(&backfill(&format!("df://{nowhere}"), "")).fails(1, &[&unreachable, "refused"]);
    sandbox.run(&backfill(&nowhere, "")).fails(2, &["`cluster`", "expected df://HOST:PORT"]);

    let cluster = Cluster::start();
    let run = backfill(&cluster.url(), "");
    let check = [&["check".to_owned()], &run[..]].concat();
    sandbox.run(&run).fails(1, &["has no executors; start some with `systole cluster executor --scheduler 127"]);
    assert!(sandbox.run(&check).fails(1, &["cannot use cluster"]).stdout.contains("has no executors"));
    let executor = cluster.executor(Sandbox::new());
    assert!(sandbox.run(&check).succeeds().stdout.contains("1 executor with 1 slot"));
    assert!(files(sandbox.path("")).is_empty() && executor.tasks() == 0);

    let status =
        Request::new("GET", "/status", "").forward(cluster.address.rsplit_once(':').unwrap().1.parse().unwrap());
    assert_eq!((status.status, parse_lines(&status.body)[0]["slots"].as_u64()), (200, Some(1)));

    let taken = ["cluster", "executor", "--bind", &cluster.address];
    sandbox.run(&taken).fails(1, &[&format!("cannot listen on {}", cluster.address)]);
    for process in [executor.process, cluster.scheduler] {
        process.signal(libc::SIGTERM);
        process.wait().succeeds();
    }
    assert_eq!(fs::read_dir(executor.home.path("work")).unwrap().count(), 0);
}

#[test]
fn a_task_that_fails_is_reported_in_its_own_words_and_nothing_is_published() {
    let (sandbox, (cluster, _executors)) = (Sandbox::new(), Cluster::of_two(Sandbox::new));
    sandbox.write("in/1.gz", gzip(sessions(20, |_| None)));
    let run = |more: &str| sandbox.run(&backfill(&cluster.url(), &format!("-DsourceEndpoint=in {more}")));
    run("-DstartDate=2021-01-01").fails(1, &["no input in the selected range: all 20 records"]);

    // The job reaches S3, and its executors do not.
    let bucket = Bucket::fresh();
    bucket.put("in/1", sessions(20, |_| None));
    let elsewhere = format!("-DsourceEndpoint={} -Des.flush.backoff.retrynumber=0", bucket.url("in"));
    let home = home();
    home.run(&backfill(&cluster.url(), &elsewhere))
        .fails(1, &["error: on the executor at 127.0.0.1:", &bucket.url("in/1")]);
    assert!(files(sandbox.path("out")).is_empty() && files(home.path("")).is_empty());

    // Paths are the job's, and a second run replaces the files of the first.
    for _ in 0..2 {
        run("").succeeds();
        assert_eq!(records(sandbox.path("out")).len(), 20);
    }
}

/// An OpenSearch that answers no bulk request until it is opened.
fn gate() -> (Stub, Arc<AtomicBool>) {
    let open = Arc::new(AtomicBool::new(false));
    let is_open = open.clone();
    let stub = Stub::start(move |request| {
        while request.target.starts_with("/_bulk") && !is_open.load(SeqCst) {
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
        Reply::new(200, "{}")
    });
    (stub, open)
}

/// Starts a backfill, and gives it once a task is stuck at the gate.
fn stuck(sandbox: &Sandbox, cluster: &Cluster, gate: &Stub) -> Running {
    let mut run =
        sandbox.spawn(&backfill(&cluster.url(), &format!("-DintervalStatsEndpoint=es://127.0.0.1:{}", gate.port)));
    eventually("a bulk request", || {
        assert!(!run.has_ended(), "{}", run.stderr());
        gate.requests().into_iter().find(|request| request.target.starts_with("/_bulk"))
    });
    run
}

#[test]
fn an_interrupted_run_frees_its_slots() {
    let (sandbox, cluster, (gate, open)) = (Sandbox::new(), Cluster::start(), gate());
    let _executor = cluster.executor(Sandbox::new());
    let run = stuck(&sandbox, &cluster, &gate);
    run.signal(libc::SIGINT);
    run.wait().fails(1, &["interrupted"]);
    assert!(files(sandbox.path("")).is_empty());
    sandbox.run(&backfill(&cluster.url(), "")).succeeds();
    open.store(true, SeqCst);
}

#[test]
fn a_run_ends_when_its_last_executor_has_gone() {
    let (sandbox, cluster, (gate, open)) = (Sandbox::new(), Cluster::start(), gate());
    let executor = cluster.executor(Sandbox::new());
    let run = stuck(&sandbox, &cluster, &gate);
    executor.process.signal(libc::SIGTERM);
    executor.process.wait().succeeds();
    run.wait().fails(1, &["an executor is gone", "has no executors"]);
    open.store(true, SeqCst);
}

#[test]
fn a_scheduler_that_restarts_loses_its_runs_and_keeps_its_executors() {
    let (sandbox, mut cluster, (gate, open)) = (Sandbox::new(), Cluster::start(), gate());
    let _executor = cluster.executor(Sandbox::new());
    let run = stuck(&sandbox, &cluster, &gate);
    cluster.restart();
    run.wait().fails(1, &["has lost the run"]);
    logged(&mut cluster.scheduler, "has joined");
    sandbox.run(&backfill(&cluster.url(), "")).succeeds();
    open.store(true, SeqCst);
}

#[test]
fn results_that_are_lost_with_an_idle_executor_are_made_again() {
    let (bucket, port, open) = (Bucket::fresh(), servers::s3().port, Arc::new(AtomicBool::new(false)));
    let is_open = open.clone();
    let s3 = Stub::start(move |request| {
        while request.target.contains("partNumber=") && !is_open.load(SeqCst) {
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
        request.forward(port)
    });
    let (sandbox, cluster) = (home(), Cluster::start());
    let _slow = cluster.executor(home_at(&s3.url()));
    sandbox.write("in/1", sessions(200, |_| None));
    let (target, url) = (bucket.url("out"), cluster.url());
    let run = sandbox
        .spawn(&words(&format!("sort -DsourceEndpoint=in -DtargetEndpoint={target} -Dparallelism=4 -Dcluster={url}")));
    eventually("the first file", || s3.requests().into_iter().find(|request| request.target.contains("partNumber=")));
    let quick = cluster.executor(home());
    eventually("the other three", || (quick.tasks() == 3).then_some(()));
    // If the scheduler has not heard of the third by then, it repeats them by itself.
    std::thread::sleep(std::time::Duration::from_millis(300));
    drop(quick);
    open.store(true, SeqCst);
    let log = run.wait().succeeds().stderr;
    assert!(log.contains("its tasks are run again"), "{log}");
    let sorted = (1..=4).map(|file| parse_lines(&bucket.get(&format!("out/{file}.gz"))).len());
    assert_eq!((sorted.sum::<usize>(), bucket.open_uploads().len()), (200, 0));
}
