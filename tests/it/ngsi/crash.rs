//! `kill -9` while notifications pour in.

use std::collections::BTreeSet;
use std::io::{self, BufRead, BufReader, Write};
use std::net::TcpStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use serde_json::json;

use super::job::Job;
use super::room;
use crate::support::{eventually, files, records};

const CLIENTS: usize = 16;

/// Sends each number once, as a broker does, until the connection breaks.
fn send(port: u16, next: &AtomicU32, acknowledged: &Mutex<BTreeSet<u32>>) -> io::Result<()> {
    let mut stream = TcpStream::connect(("127.0.0.1", port))?;
    let mut lines = BufReader::new(stream.try_clone()?).lines();
    let mut line = || lines.next().unwrap_or(Err(io::ErrorKind::UnexpectedEof.into()));
    loop {
        let number = next.fetch_add(1, SeqCst);
        let body = json!({"subscriptionId": "1", "data": [room(&format!("R{}", number % 50), number.into())]});
        let body = body.to_string();
        stream.write_all(format!("POST / HTTP/1.1\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes())?;
        let is_taken = line()? == "HTTP/1.1 204 No Content";
        acknowledged.lock().unwrap().extend(is_taken.then_some(number));
        while !line()?.is_empty() {}
        if !is_taken {
            assert_eq!(line()?, "the journal has reached `ngsi.journal.max.mb`");
            std::thread::sleep(Duration::from_millis(20));
        }
    }
}

#[test]
fn every_acknowledged_notification_is_in_the_results_once() {
    // With segments of 1 MB, the journal is trimmed along the way.
    let job = Job::new(&["query=SELECT value_number AS n FROM events", "ngsi.journal.max.mb=8"]);
    let (next, acknowledged, mut random) = (AtomicU32::new(0), Mutex::default(), fastrand::Rng::with_seed(6));
    let count = || BTreeSet::len(&acknowledged.lock().unwrap());
    let is_finished = |file: &&PathBuf| !file.file_name().unwrap().to_string_lossy().starts_with(['.', '_']);
    let published = || files(job.sandbox.path("out")).iter().filter(is_finished).count();
    for round in 0..8 {
        let (process, wanted) = (job.spawn(&[]), count() + random.usize(1..4000));
        eventually("the job to listen", || process.stderr().contains("receiving notifications").then_some(()));
        std::thread::scope(|threads| {
            let process = process;
            (0..CLIENTS).for_each(|_| drop(threads.spawn(|| send(job.port, &next, &acknowledged))));
            eventually("notifications", || (count() >= wanted).then_some(()));
            // Half of the runs die with results of their own, and so with a place in the journal and open windows.
            let before = published();
            eventually("a checkpoint", || (round % 2 == 0 || published() > before).then_some(()));
            process.signal(if round == 5 { libc::SIGTERM } else { libc::SIGKILL });
            process.wait();
        });
    }
    let results: Vec<_> = job.drain().iter().map(|row| row["n"].as_f64().unwrap() as u32).collect();
    let distinct: BTreeSet<_> = results.iter().copied().collect();
    assert_eq!(acknowledged.into_inner().unwrap().difference(&distinct).collect::<Vec<_>>(), [&0; 0], "these are lost");
    assert_eq!(distinct.len(), results.len(), "some are there twice");
    assert!(job.dead_letters().iter().all(|letter| letter["reason"] == "journal_torn"), "{:?}", job.dead_letters());
    assert_eq!(
        files(job.sandbox.path("checkpoints/default/_journal")).len(),
        3,
        "the lock, the position and one segment"
    );
}

#[test]
fn a_drain_leaves_nothing_unread_and_new_checkpoints_on_its_journal_repeat_nothing() {
    let job = Job::new(&["query=SELECT value_number AS n FROM events", "ngsi.journal.dir=journal"]);
    let (next, acknowledged) = (AtomicU32::new(0), Mutex::<BTreeSet<u32>>::default());
    let count = || acknowledged.lock().unwrap().len();
    for checkpoints in ["-DcheckpointEndpoint=first", "-DcheckpointEndpoint=second"] {
        let (process, wanted, drained) = (job.spawn(&[checkpoints]), count() + 500, AtomicBool::new(false));
        std::thread::scope(|threads| {
            threads.spawn(|| {
                while !drained.load(SeqCst) {
                    send(job.port, &next, &acknowledged).ok();
                    std::thread::sleep(Duration::from_millis(1));
                }
            });
            let outcome = catch_unwind(AssertUnwindSafe(|| {
                eventually("notifications", || (count() >= wanted).then_some(()));
                process.signal(libc::SIGTERM);
                process.wait().succeeds();
                job.spawn(&[checkpoints, "--drain"]).wait().succeeds();
            }));
            drained.store(true, SeqCst);
            outcome.unwrap();
        });
        let results = records(job.sandbox.path("out"));
        let distinct: BTreeSet<_> = results.iter().map(|row| row["n"].as_f64().unwrap() as u32).collect();
        assert!(acknowledged.lock().unwrap().is_subset(&distinct), "some are lost");
        assert_eq!(distinct.len(), results.len(), "some are there twice");
    }
}
