use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use systole_config::endpoint::Location;
use systole_config::{Layers, Properties};
use systole_core::{Mark, Start, StreamSource};
use systole_testkit::collector::{Seen, record};
use systole_testkit::stub::Request;
use systole_testkit::{TestContext, eventually};
use tempfile::{TempDir, tempdir};

use super::*;

/// In the mode `body`, with its journal in `folder`.
fn listen(context: &Context, folder: &TempDir, settings: &[(&str, &str)]) -> JournalSource {
    let mut layers = Layers::default();
    [("ngsi.mode", "body")].iter().chain(settings).for_each(|(key, value)| layers.set(key, value, "-D"));
    let options = ReceiverOptions::read(&Properties::new(&layers, &|_| None), &Location::Local(folder.path().into()));
    super::listen(context, "127.0.0.1:0", &options.unwrap()).unwrap()
}

fn post(source: &JournalSource, headers: &[(&str, &str)], body: &str) -> u16 {
    let mut request = Request::new("POST", "/notify?subscriptionId=urn:s", body);
    request.headers.extend(headers.iter().map(|(name, value)| (name.to_string(), value.to_string())));
    request.forward(source.address().port()).status
}

fn send(source: &JournalSource, text: &str) -> TcpStream {
    let mut stream = TcpStream::connect(source.address()).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    stream.write_all(text.as_bytes()).unwrap();
    stream
}

fn status(stream: &mut TcpStream) -> String {
    let mut line = [0; 12];
    stream.read_exact(&mut line).unwrap();
    String::from_utf8_lossy(&line[9..]).into_owned()
}

#[test]
fn it_acknowledges_before_it_is_started_and_goes_on_from_a_mark() {
    let (context, folder) = (TestContext::new(), tempdir().unwrap());
    context.set_clock(1000);
    let mut source = listen(&context, &folder, &[]);
    (0..3).for_each(|number| assert_eq!(post(&source, &[], &record(number)), 204));
    context.set_clock(2000);
    let mut seen = Seen::start(&mut source, Start::Latest, None);
    assert_eq!(seen.drain(&mut source, 2000), [0, 1, 2]);
    // The clock goes back, but no stamp is before what was declared to be complete.
    context.set_clock(1500);
    let Mark { positions, commit } = source.mark();
    assert_eq!(post(&source, &[], &record(3)), 204);
    commit().unwrap();
    drop(source);

    context.set_clock(3000);
    let mut source = listen(&context, &folder, &[]);
    let mut resumed = Seen::start(&mut source, Start::Latest, Some(&positions));
    assert_eq!(resumed.drain(&mut source, 3000), [3]);
    assert_eq!((seen.stamps, resumed.stamps), (vec![1000; 3], vec![2000]));
    assert_eq!(resumed.origins, ["ngsi://127.0.0.1:0 offset 3"]);
}

#[test]
fn a_checkpoint_of_another_journal_stops_the_job_unless_it_is_told_to_go_on() {
    let (context, old, new) = (TestContext::new(), tempdir().unwrap(), tempdir().unwrap());
    let positions = listen(&context, &old, &[]).mark().positions;
    let mut source = listen(&context, &new, &[]);
    assert_eq!(post(&source, &[], &record(1)), 204);
    let refusal = source.start(Start::Latest, Some(&positions), &mut Seen::default()).unwrap_err();
    assert!(refusal.to_string().contains("ngsi.journal.missing"), "{refusal}");
    drop(source);
    let mut source = listen(&context, &new, &[("ngsi.journal.missing", "ignore")]);
    assert_eq!(Seen::start(&mut source, Start::Latest, Some(&positions)).drain(&mut source, context.now()), [1]);
}

#[test]
fn only_faults_of_the_request_are_refused_and_no_credential_is_stored() {
    let (context, folder) = (TestContext::new(), tempdir().unwrap());
    let mut source = listen(&context, &folder, &[("ngsi.token", "hunter2"), ("ngsi.max.body.bytes", "20")]);
    let bearer = ("Authorization", "bearer hunter2");
    assert_eq!(post(&source, &[], &record(0)), 401);
    assert_eq!(post(&source, &[("X-Auth-Token", "hunter")], &record(0)), 401);
    assert_eq!(post(&source, &[bearer], &format!("{:21}", record(0))), 413);
    assert_eq!(post(&source, &[bearer], &" ".repeat(3 << 20)), 413);
    assert_eq!(status(&mut send(&source, "GET / HTTP/1.1\r\n\r\n")), "405");
    assert_eq!(post(&source, &[bearer, ("X-Auth-Token", "hunter3")], &format!("{:20}", record(1))), 204);
    assert_eq!(post(&source, &[("X-Auth-Token", "hunter2")], "\u{feff}{\r\n \"n\": 2\r\n}"), 204);
    let chunked = "PUT / HTTP/1.1\r\nX-Auth-Token: hunter2\r\nTransfer-Encoding: chunked\r\n\r\n";
    assert_eq!(status(&mut send(&source, &format!("{chunked}3\r\n{{\"n\r\n4\r\n\":3}}\r\n0\r\n\r\n"))), "204");
    assert_eq!(post(&source, &[bearer], "<xml/>"), 204);

    let mut seen = Seen::start(&mut source, Start::Earliest, None);
    assert_eq!(seen.drain(&mut source, context.now()), [1, 2, 3]);
    assert_eq!((&*seen.broken[0].reason, &*seen.broken[0].bytes), ("not_json", &b"<xml/>"[..]));
    let stored = std::fs::read(folder.path().join("_journal/000000000001.journal")).unwrap();
    assert!(memchr::memmem::find(&stored, b"xml").is_some() && memchr::memmem::find(&stored, b"hunter").is_none());
}

#[test]
fn stalled_uploads_hold_up_no_other_request() {
    let (context, folder) = (TestContext::new(), tempdir().unwrap());
    let mut source = listen(&context, &folder, &[("ngsi.max.requests", "1"), ("ngsi.max.connections", "8")]);
    let head = "POST / HTTP/1.1\r\nContent-Length: 7\r\n";
    let mut stalled: Vec<_> = (0..20).map(|_| send(&source, &format!("{head}\r\n{{"))).collect();
    assert_eq!(post(&source, &[], &record(1)), 204);
    // None of them has had to time out, and the newest may still finish.
    assert_eq!(context.metrics().counter("ngsi_requests", "incomplete").get(), 0);
    let newest = stalled.last_mut().unwrap();
    newest.write_all(&record(2).as_bytes()[1..]).unwrap();
    assert_eq!(status(newest), "204");
    assert_eq!(Seen::start(&mut source, Start::Earliest, None).drain(&mut source, context.now()), [1, 2]);
}

#[test]
fn stored_headers_keep_their_numbers_and_links_add_up() {
    let mut block = receiver::JournalBlock::default();
    let fields =
        (1..=9).chain([2, 8]).zip(["a", "b", "c", "d", "e", "f", "g", "<h>", "i", "j", "<k>"].map(str::as_bytes));
    block.push(0, fields, b"");
    let headers = handler::stored_headers(&block.entries().next().unwrap());
    let shown: Vec<_> = headers.map(|(name, value)| format!("{name}={}", value.escape_ascii())).collect();
    let expected = "content-type=a fiware-service=b fiware-servicepath=c fiware-correlator=d ngsiv2-attrsformat=e \
                    ngsild-tenant=f ngsild-attribute-format=g link=<h>, <k>";
    assert_eq!(shown.join(" "), expected);
}

#[test]
fn a_full_journal_refuses_until_a_checkpoint_and_says_so() {
    let (context, folder) = (TestContext::new(), tempdir().unwrap());
    let mut source = listen(&context, &folder, &[("ngsi.journal.max.mb", "1")]);
    let statuses = [0, 1, 2].map(|number| post(&source, &[], &(record(number) + &" ".repeat(600_000))));
    assert_eq!(statuses, [204, 204, 503]);
    let down = context.metrics().gauge("source_down", "ngsi://127.0.0.1:0");
    eventually("the source to be down", || down.get() == 1);
    assert_eq!(Seen::start(&mut source, Start::Earliest, None).drain(&mut source, context.now()), [0, 1]);
    (source.mark().commit)().unwrap();
    eventually("the source to be up", || down.get() == 0);
    assert_eq!(post(&source, &[], &record(3)), 204);
}

#[test]
fn what_cannot_be_written_is_refused_and_the_receiver_recovers() {
    let (context, folder) = (TestContext::new(), tempdir().unwrap());
    let mut source = listen(&context, &folder, &[("ngsi.journal.max.mb", "1")]);
    let obstacle = folder.path().join("_journal/next");
    std::fs::create_dir(&obstacle).unwrap();
    assert_eq!([0, 1].map(|number| post(&source, &[], &(record(number) + &" ".repeat(200_000)))), [204, 503]);
    std::fs::remove_dir(&obstacle).unwrap();
    assert_eq!(post(&source, &[], &record(2)), 204);
    assert_eq!(Seen::start(&mut source, Start::Earliest, None).drain(&mut source, context.now()), [0, 2]);
}
