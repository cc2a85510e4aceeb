//! What is acknowledged is never lost, and no client keeps the others out.

use std::collections::BTreeSet;
use std::os::unix::process::CommandExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use super::*;
use crate::support::stub::{Reply, Stub};
use crate::support::{files, records, words};

/// Has 8 clients send new sessions until `signal` has ended the process. Gives those that were acknowledged.
fn acknowledged_until(signal: i32, job: &Live, round: usize) -> Vec<String> {
    let (service, port) = start(job);
    let answered = AtomicUsize::new(0);
    let client = |client: usize| {
        let sessions = (0..).map(|number| format!("{round}-{client}-{number}"));
        let acknowledged = sessions.take_while(|session| post(port, line(session, 0, job.now())) == 204);
        acknowledged.inspect(|_| _ = answered.fetch_add(1, SeqCst)).collect::<Vec<_>>()
    };
    let sessions = std::thread::scope(|threads| {
        let clients: Vec<_> = (0..8).map(|number| threads.spawn(move || client(number))).collect();
        eventually("some answers", || (answered.load(SeqCst) >= 100).then_some(()));
        service.process.signal(signal);
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });
    assert_eq!(service.process.wait().code, (signal == libc::SIGTERM).then_some(0));
    sessions
}

pub(super) fn acknowledged_across_restarts(job: &Live) -> Vec<String> {
    let signals = [libc::SIGKILL, libc::SIGTERM, libc::SIGKILL].into_iter().enumerate();
    signals.flat_map(|(round, signal)| acknowledged_until(signal, job, round)).collect()
}

#[test]
fn collect_loses_nothing_that_it_has_acknowledged_and_keeps_nothing_itself() {
    let job = collector(Sandbox::new());
    let acknowledged = acknowledged_across_restarts(&job);
    let text: String =
        files(job.sandbox.path("out")).iter().map(|file| std::fs::read_to_string(file).unwrap()).collect();
    let stored: BTreeSet<_> = text.split(r#"\""#).collect();
    assert_eq!(acknowledged.iter().find(|session| !stored.contains(session.as_str())), None);
    let own = std::fs::read_dir(job.sandbox.path("")).unwrap().map(|entry| entry.unwrap().file_name());
    assert_eq!(own.collect::<BTreeSet<_>>(), ["clock", "out", "summary.json"].map(Into::into).into());
}

#[test]
fn a_target_that_hangs_gets_players_a_503_and_holds_up_no_stop() {
    let hangs = Arc::new(AtomicBool::new(true));
    let is_hanging = hangs.clone();
    let s3 = Stub::start(move |request| {
        while request.method == "PUT" && is_hanging.load(SeqCst) {
            std::thread::sleep(Duration::from_millis(10));
        }
        Reply::new(200, if request.method == "GET" { "<ListBucketResult></ListBucketResult>" } else { "" })
    });
    let job = collector(Sandbox::new().env("AWS_ENDPOINT_URL", &s3.url())).set("targetEndpoint", "s3://bucket/archive");
    let (service, port) = start(&job);
    assert_eq!([post(port, "sn=1"), post(port, "sn=2")], [503, 503]);
    assert_eq!((service.get("/healthz").0, service.get("/readyz").0), (200, 503));
    assert_eq!(service.metric("cmcd_requests_total", &["target_failed"]), Some(2.0));

    hangs.store(false, SeqCst);
    service.until("the collector to recover", || service.get("/readyz").0 == 200);
    assert_eq!(post(port, "sn=3"), 204);

    hangs.store(true, SeqCst);
    let before = s3.requests().len();
    let waiting = send(port, &request(b"sn=4")).unwrap();
    service.until("the write to begin", || s3.requests().len() > before);
    service.stop();
    assert_ne!(status(waiting).ok(), Some(204));
    hangs.store(false, SeqCst);
}

#[test]
fn a_folder_that_cannot_be_written_gets_players_a_503_until_it_can() {
    let job = collector(Sandbox::new());
    let (service, port) = start(&job);
    job.sandbox.write("out", "a file in the folder's place");
    assert_eq!(post(port, "sn=1"), 503);
    std::fs::remove_file(job.sandbox.path("out")).unwrap();
    assert_eq!(post(port, "sn=2"), 204);
    assert!(service.stop().stderr.contains("cannot write out/year="));
    assert_eq!(lines(records(job.sandbox.path("out"))), ["sn=2"]);
}

#[test]
fn more_idle_clients_than_the_process_has_files_keep_out_neither_players_nor_health_checks() {
    let sandbox = Sandbox::new();
    let mut command = sandbox.command();
    command.args(words("collect -DsourceEndpoint=cmcd://127.0.0.1:0 -DtargetEndpoint=out -Dhttp.address=127.0.0.1:0"));
    // SAFETY: `setrlimit` is a bare system call, which is safe between fork and exec.
    unsafe {
        command.pre_exec(|| {
            match libc::setrlimit(libc::RLIMIT_NOFILE, &libc::rlimit { rlim_cur: 64, rlim_max: 128 }) {
                0 => Ok(()),
                _ => Err(io::Error::last_os_error()),
            }
        });
    }
    let service = Service::of(crate::support::Running::start(&mut command));
    let port = port(|| service.process.stderr());
    let health: u16 = service.url().trim_end_matches('/').rsplit_once(':').unwrap().1.parse().unwrap();
    let _stalled: Vec<_> = (0..200).map(|_| send(port, &request(b"sn=0")[..50]).unwrap()).collect();
    let _idle: Vec<_> = (0..100).map(|_| send(health, b"").unwrap()).collect();

    // It takes a file to store this.
    assert_eq!(post(port, "sn=1"), 204);
    assert_eq!(service.get("/healthz").0, 200);
    assert_eq!(service.metric("cmcd_requests_total", &["incomplete"]), Some(0.0), "no upload has had to time out");
    assert!(service.metric("open_connections", &[]) <= Some(64.0));
    assert!(service.metric("evicted_connections_total", &[]) >= Some(137.0));
    assert!(!service.stop().stderr.contains("cannot take a connection"));
}
