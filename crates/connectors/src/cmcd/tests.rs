use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use serde_json::{Value, json};
use systole_config::endpoint::Location;
use systole_config::{Layers, Properties};
use systole_core::{Collector, DeadLetter, Origin, PartitionId, Place, Result, Start, StreamCollector, StreamSource};
use systole_testkit::stub::{Reply, Request};
use systole_testkit::{TestContext, eventually};
use tempfile::{TempDir, tempdir};

use super::report::{self, ReportEncoder};
use super::*;
use crate::receiver::{JournalBlock, JournalSource};

const NOW: i64 = 1_798_711_256_702;
const PAGE: (&str, &str) = ("origin", "https://tv.example.com");

/// What a source has handed over.
#[derive(Default)]
struct Taken {
    records: Vec<String>,
    letters: Vec<DeadLetter>,
    as_of: i64,
}

impl Collector for Taken {
    fn record(&mut self, bytes: &[u8], _: Origin<'_>) -> Result<()> {
        self.records.push(String::from_utf8(bytes.to_vec()).unwrap());
        Ok(())
    }

    fn broken(&mut self, letter: DeadLetter) -> Result<()> {
        self.letters.push(letter);
        Ok(())
    }

    fn filtered(&mut self) {}
}

impl StreamCollector for Taken {
    fn partition(&mut self, _: &str) -> PartitionId {
        PartitionId(0)
    }

    fn arrived(&mut self, _: PartitionId, _: i64) {}

    fn caught_up(&mut self, _: PartitionId, as_of: i64) {
        self.as_of = as_of;
    }

    fn finished(&mut self, _: PartitionId) {}
}

impl Taken {
    /// One member of each record.
    fn each(&self, name: &str) -> Vec<Value> {
        self.records.iter().map(|text| serde_json::from_str::<Value>(text).unwrap()[name].take()).collect()
    }
}

fn options(folder: &TempDir, settings: &[(&str, &str)]) -> Result<SourceOptions> {
    let mut layers = Layers::default();
    settings.iter().for_each(|(key, value)| layers.set(key, value, "-D"));
    let environment = |name: &str| (name == "EMPTY").then(String::new);
    SourceOptions::read(&Properties::new(&layers, &environment), &Location::Local(folder.path().into()))
}

struct Rig {
    source: JournalSource,
    context: TestContext,
    folder: TempDir,
}

impl Rig {
    fn new(settings: &[(&str, &str)]) -> Self {
        Self::in_folder(tempdir().unwrap(), settings)
    }

    fn in_folder(folder: TempDir, settings: &[(&str, &str)]) -> Self {
        let context = TestContext::new();
        context.set_clock(NOW);
        let source = listen(&context, "127.0.0.1:0", &options(&folder, settings).unwrap()).unwrap();
        Self { source, context, folder }
    }

    fn ask(&self, method: &str, target: &str, headers: &[(&str, &str)], body: impl AsRef<[u8]>) -> Reply {
        let mut request = Request { body: body.as_ref().to_vec(), ..Request::new(method, target, "") };
        request.headers.insert("content-length".into(), request.body.len().to_string());
        request.headers.extend(headers.iter().map(|(name, value)| (name.to_string(), value.to_string())));
        request.forward(self.source.address().port())
    }

    fn post(&self, target: &str, headers: &[(&str, &str)], body: impl AsRef<[u8]>) -> u16 {
        self.ask("POST", target, headers, body).status
    }

    fn take(&mut self) -> Taken {
        let mut taken = Taken::default();
        self.source.start(Start::Earliest, None, &mut taken).unwrap();
        eventually("the end of the journal", || {
            self.source.poll(Duration::ZERO, &mut taken).unwrap();
            taken.as_of == NOW
        });
        taken
    }
}

#[test]
fn each_line_is_one_compact_report_with_its_members_in_order() {
    let mut rig = Rig::new(&[]);
    let player = [("content-type", "application/cmcd"), ("user-agent", "Mozilla/5.0 \"x\"")];
    let body = "\u{feff}cid=\"clip-1\",e=ps,sid=\"5d2a\"\r\n\n \nnot CMCD \\ \u{1}\n";
    assert_eq!(rig.post("/any/path?pt=web&app_version=3.2&token=t&pt=tv&=x&an=A+%22B%22%FF", &player, body), 204);
    assert_eq!(rig.post("/", &[("content-type", "text/plain;charset=UTF-8")], "e=t"), 204);
    assert_eq!(rig.post("/", &[], "\n"), 204);
    let client = r#""received":1798711256702,"ip":"127.0.0.1""#;
    let rest = r#""user_agent":"Mozilla/5.0 \"x\"","labels":{"pt":"web","app_version":"3.2","an":"A \"B\"�"}"#;
    let expected = [
        format!(r#"{{"cmcd":"cid=\"clip-1\",e=ps,sid=\"5d2a\"",{client},{rest}}}"#),
        format!(r#"{{"cmcd":"not CMCD \\ \u0001",{client},{rest}}}"#),
        format!(r#"{{"cmcd":"e=t",{client}}}"#),
    ];
    assert_eq!(rig.take().records, expected);
}

#[test]
fn an_unusable_line_is_a_dead_letter_and_the_rest_of_its_body_is_used() {
    let mut rig = Rig::new(&[("cmcd.max.line.bytes", "8")]);
    assert_eq!(rig.post("/", &[("user-agent", &"é".repeat(2000))], b"sn=1\nsn=123456\nsn=\xff\nsn=12345"), 204);
    let taken = rig.take();
    assert_eq!(taken.each("cmcd"), ["sn=1", "sn=12345"]);
    assert_eq!(taken.each("user_agent")[0], "é".repeat(512));
    let letters: Vec<_> = taken.letters.iter().map(|letter| (&*letter.reason, &*letter.bytes)).collect();
    assert_eq!(letters, [("line_too_long", &b"sn=123456"[..]), ("not_utf8", b"sn=\xff")]);
}

#[test]
fn a_page_may_send_with_credentials_and_read_every_answer() {
    let mut rig = Rig::new(&[("cmcd.token", "hunter2"), ("cmcd.max.body.bytes", "20"), ("cmcd.max.body.lines", "2")]);
    let preflight =
        rig.ask("OPTIONS", "/x", &[PAGE, ("access-control-request-headers", "authorization,content-type")], "");
    assert_eq!(preflight.headers["access-control-allow-headers"], "authorization,content-type");
    assert_eq!(preflight.headers["access-control-allow-methods"], "POST");
    assert_eq!(preflight.headers["access-control-max-age"], "86400");

    let bearer = [PAGE, ("authorization", "Bearer hunter2")];
    let answers = [
        (preflight, 204),
        (rig.ask("POST", "/", &bearer, "sn=1"), 204),
        (rig.ask("POST", "/?a=b&token=hunter2", &[PAGE], "sn=2"), 204),
        (rig.ask("POST", "/?token=hunter", &[PAGE], "sn=3"), 401),
        (rig.ask("POST", "/", &[PAGE], "x".repeat(3 << 20)), 401),
        (rig.ask("POST", "/", &bearer, "x".repeat(21)), 413),
        (rig.ask("POST", "/", &bearer, "x".repeat(3 << 20)), 413),
        (rig.ask("POST", "/", &bearer, "a\nb\nc"), 413),
        (rig.ask("POST", &format!("/?{}", "a&".repeat(65)), &bearer, "sn=4"), 414),
        (rig.ask("POST", "/", &[bearer[0], bearer[1], ("content-encoding", "gzip")], "sn=5"), 415),
        (rig.ask("GET", "/", &bearer, ""), 405),
    ];
    for (index, (reply, status)) in answers.iter().enumerate() {
        assert_eq!(reply.status, *status, "{index}");
        assert_eq!(reply.headers["access-control-allow-origin"], PAGE.1, "{index}");
        assert_eq!(reply.headers["access-control-allow-credentials"], "true", "{index}");
    }
    assert_eq!(rig.take().each("labels"), [Value::Null, json!({"a": "b"})]);
    let journal = std::fs::read(rig.folder.path().join("_journal/000000000001.journal")).unwrap();
    assert!(memchr::memmem::find(&journal, b"sn=2").is_some() && memchr::memmem::find(&journal, b"hunter").is_none());
}

#[test]
fn a_body_that_is_too_large_is_refused_before_it_has_been_sent() {
    let rig = Rig::new(&[("cmcd.max.body.bytes", "4")]);
    for rest in ["Content-Length: 999999999\r\n\r\n", "Transfer-Encoding: chunked\r\n\r\n3\r\nabc\r\n3\r\ndef\r\n"] {
        let mut stream = TcpStream::connect(rig.source.address()).unwrap();
        stream.write_all(format!("POST / HTTP/1.1\r\n{rest}").as_bytes()).unwrap();
        let mut start = [0; 12];
        stream.read_exact(&mut start).unwrap();
        assert_eq!(&start, b"HTTP/1.1 413");
    }
}

#[test]
fn a_small_request_cannot_make_a_great_deal_to_store() {
    let rig = Rig::new(&[]);
    let long_labels = format!("/?{}", "x".repeat(4096));
    assert_eq!([1024, 1025].map(|lines| rig.post(&long_labels, &[], "a\n".repeat(lines))), [204, 413]);
    assert_eq!(rig.post("/?pt=web", &[("user-agent", &"x".repeat(400))], "a\n".repeat(10_000)), 204);
}

#[test]
fn a_forwarded_address_counts_only_behind_a_named_proxy() {
    for (proxies, client) in [("", "127.0.0.1"), ("10.0.0.0/8", "127.0.0.1"), ("::1, 127.0.0.1", "2001:db8::7")] {
        let mut rig = Rig::new(&[("cmcd.trusted.proxies", proxies)]);
        assert_eq!(rig.post("/", &[("x-forwarded-for", "192.0.2.9, 2001:db8::7")], "e=t"), 204);
        assert_eq!(rig.take().each("ip"), [client]);
    }
}

#[test]
fn a_full_journal_asks_players_to_come_again() {
    let mut rig = Rig::new(&[("cmcd.journal.max.mb", "1")]);
    let body = format!("e=t\n{}", " ".repeat(600_000));
    assert_eq!([(); 2].map(|()| rig.post("/", &[], &body)), [204, 204]);
    let refusal = rig.ask("POST", "/", &[PAGE], "e=t");
    assert_eq!((refusal.status, refusal.headers["retry-after"].as_str()), (503, "5"));
    assert_eq!(refusal.headers["access-control-allow-origin"], PAGE.1);
    assert_eq!(rig.context.metrics().counter("cmcd_requests", "journal_full").get(), 1);
    assert_eq!(rig.take().records.len(), 2);
    (rig.source.mark().commit)().unwrap();
    assert_eq!(rig.post("/", &[], "e=t"), 204);
}

#[test]
fn the_script_needs_no_token_and_is_compressed_and_cached() {
    let (rig, script) = (Rig::new(&[("cmcd.token", "hunter2")]), include_bytes!("systole.js"));
    let plain = rig.ask("GET", "/systole.js?v=1", &[("accept-encoding", "br, gzip;q=0")], "");
    assert_eq!((plain.status, &plain.body[..]), (200, &script[..]));
    assert_eq!(plain.headers["content-type"], "text/javascript; charset=utf-8");
    assert!(plain.headers["cache-control"].contains("max-age=3600"));

    let packed = rig.ask("GET", "/prefix/systole.js", &[("accept-encoding", "gzip, deflate, br")], "");
    let mut unpacked = Vec::new();
    flate2::read::GzDecoder::new(&packed.body[..]).read_to_end(&mut unpacked).unwrap();
    assert_eq!((packed.headers["content-encoding"].as_str(), &unpacked[..]), ("gzip", &script[..]));

    let status_with = |tag: &str| rig.ask("GET", "/systole.js", &[("if-none-match", tag)], "").status;
    assert_eq!([status_with(&packed.headers["etag"]), status_with("W/\"older\"")], [304, 200]);
}

#[test]
fn a_journal_of_version_1_is_read() {
    let folder = tempdir().unwrap();
    let segment = systole_testkit::fuzz::file("tests/fixtures/cmcd-journal-v1/000000000001.journal");
    std::fs::create_dir(folder.path().join("_journal")).unwrap();
    std::fs::write(folder.path().join("_journal/000000000001.journal"), segment).unwrap();
    let expected = include_str!("../../../../tests/fixtures/cmcd-journal-v1/reports.jsonl");
    assert_eq!(Rig::in_folder(folder, &[]).take().records, Vec::from_iter(expected.lines()));
}

#[test]
fn unsafe_or_wrong_settings_are_refused_and_no_secret_is_quoted() {
    for (key, value, advice) in [
        ("cmcd.token", "${EMPTY}", "its variable is empty"),
        ("cmcd.token", "hunter2&", "expected only letters"),
        ("cmcd.tls.certificate", "cert.pem", "needs `cmcd.tls.key`"),
        ("cmcd.tls.key", "-----BEGIN PRIVATE KEY-----hunter2", "expected the path"),
        ("cmcd.trusted.proxies", "10.0.0.0/8,proxy.example.com", "expected IP addresses or networks"),
    ] {
        let refusal = options(&tempdir().unwrap(), &[(key, value)]).err().unwrap().to_string();
        assert!(refusal.contains(advice) && !refusal.contains("hunter2"), "{refusal}");
    }
}

/// The input is taken for a body, a user agent and a query at once.
#[test]
fn fuzz_cmcd_requests() {
    let examples: [&[u8]; 2] = [b"cid=\"a\\\"\",e=ps\r\n\nsn=1\n", b"pt=web&token=t&an=%22%FF+x&pt"];
    systole_testkit::fuzz::run(examples, |bytes| {
        let query = query::CollectorQuery::read(&String::from_utf8_lossy(bytes), Some("t")).unwrap_or_default();
        let mut block = JournalBlock::default();
        block.push(
            1,
            [(report::ADDRESS, bytes), (report::USER_AGENT, bytes), (report::LABELS, query.labels.as_bytes())],
            bytes,
        );
        let mut encoder = ReportEncoder::new(16);
        encoder.begin_request(&block.entries().next().unwrap());
        let origin = Origin { source: "", place: Place::Offset(0) };
        for line in report::lines(bytes).filter_map(|line| encoder.check_line(line, origin).ok()) {
            let mut text = Vec::new();
            encoder.encode(line, &mut text);
            let record: Value = serde_json::from_slice(&text).unwrap();
            assert!(record["cmcd"] == line && record["labels"]["token"].is_null() && !text.contains(&b'\n'));
        }
    });
}
