//! `systole sql` between a broker's notifications and its entities.

use serde_json::{Value, json};

use super::{defines, room, subscribe};
use crate::support::broker::Broker;
use crate::support::live::Service;
use crate::support::servers::free_port;
use crate::support::stub::{Reply, Request, Stub};
use crate::support::{Running, Sandbox, files, records, repository, words};

/// A job's settings, folder and port, which outlast its processes.
pub(crate) struct Job {
    pub sandbox: Sandbox,
    pub port: u16,
    settings: Vec<String>,
}

const QUICK: [&str; 5] = [
    "window=tumbling:200ms",
    "http.address=127.0.0.1:0",
    "checkpointInterval=100",
    "emit.interval.millis=50",
    "es.flush.backoff.delay.millis=10",
];

impl Job {
    pub(crate) fn new(settings: &[&str]) -> Self {
        let port = free_port();
        let places = [&format!("sourceEndpoint=ngsi://127.0.0.1:{port}"), "targetEndpoint=out"];
        Self { sandbox: Sandbox::new(), port, settings: defines(&[&places[..], &QUICK, settings].concat()) }
    }

    /// The sample property file as `job.json`, with the addresses of this test.
    fn sample(broker: &Broker) -> Self {
        let (sandbox, port) = (Sandbox::new().env("NGSI_TOKEN", "hunter2"), free_port());
        let (sample, own) =
            (std::fs::read_to_string(repository("conf/ngsi.json")).unwrap(), format!("127.0.0.1:{port}"));
        let sample = sample.replace("0.0.0.0:8061", &own).replace("systole.example.com:8061", &own);
        sandbox.write("job.json", sample.replace("http://orion.example.com:1026", &broker.stub.url()));
        Self { sandbox, port, settings: [vec!["-fjob.json".into()], defines(&QUICK)].concat() }
    }

    pub(crate) fn spawn(&self, flags: &[&str]) -> Running {
        let words = ["sql"].iter().chain(flags).copied().chain(self.settings.iter().map(String::as_str));
        self.sandbox.spawn(&words.collect::<Vec<_>>())
    }

    pub(crate) fn start(&self) -> Service {
        let service = Service::of(self.spawn(&[]));
        service.until("the job to be ready", || service.get("/readyz").0 == 200);
        service
    }

    /// Reads the rest of the journal, closes every window and gives the results.
    pub(crate) fn drain(&self) -> Vec<Value> {
        self.spawn(&["--drain"]).wait().succeeds();
        records(self.sandbox.path("out"))
    }

    pub(crate) fn dead_letters(&self) -> Vec<Value> {
        records(self.sandbox.path("dead-letters"))
    }
}

#[test]
fn every_format_of_both_brokers_becomes_rows_and_no_credential_is_kept() {
    let query = "query=SELECT dialect, service, attr, value_number FROM events";
    let (broker, job) = (Broker::start(), Job::new(&[query, "ngsi.token=hunter2", "ngsi.attrs=temperature"]));
    let (service, mut expected) = (job.start(), Vec::new());
    let v2 = ["normalized", "keyValues", "values", "simplifiedNormalized", "simplifiedKeyValues"].map(|it| ("v2", it));
    let ld = ["normalized", "keyValues", "concise"].map(|it| ("ld", it));
    for ((dialect, format), number) in v2.into_iter().chain(ld).zip(0..) {
        let settings = [format!("ngsi.dialect={dialect}"), format!("ngsi.format={format}")];
        subscribe(&broker, "", job.port, &[&settings[0], &settings[1], "ngsi.token=hunter2", "ngsi.attrs=temperature"])
            .succeeds();
        let value = f64::from(number) + 0.5;
        broker.measure("city", room("urn:room:1", value));
        assert_eq!(broker.state().subscriptions.pop().unwrap().failures, 0);
        expected.push(json!({"dialect": dialect, "service": "city", "attr": "temperature", "value_number": value}));
    }
    let mut strange = Request::new("POST", "/", r#"{"hello":"world"}"#);
    assert_eq!(strange.forward(job.port).status, 401);
    strange.headers.insert("x-auth-token".into(), "hunter2".into());
    assert_eq!(strange.forward(job.port).status, 204);
    assert_eq!(service.metric("ngsi_requests_total", &["accepted"]), Some(9.0));
    let mut kept = service.stop().stderr.into_bytes();
    kept.extend(files(job.sandbox.path("")).into_iter().flat_map(|file| std::fs::read(file).unwrap()));

    let mut rows = job.drain();
    rows.sort_by(|a, b| a["value_number"].as_f64().partial_cmp(&b["value_number"].as_f64()).unwrap());
    assert_eq!(rows, expected);
    let [letter] = &job.dead_letters()[..] else { panic!("{:?}", job.dead_letters()) };
    assert!(letter["reason"] == "not_ngsi" && letter["raw"].as_str().unwrap().contains(r#"{"hello":"world"}"#));
    let kept = String::from_utf8_lossy(&kept);
    assert!(!kept.contains("hunter2") && !kept.contains("device-secret"));
}

#[test]
fn dead_letters_are_replayed_with_their_headers() {
    let job = Job::new(&["query=SELECT service, entity_id FROM events", "time.field=observed_at"]);
    let (service, mut request) = (job.start(), Request::new("POST", "/", json!({"data": [room("R1", 1.0)]})));
    request.headers.insert("fiware-service".into(), "city".into());
    assert_eq!(request.forward(job.port).status, 204);
    service.stop();
    assert_eq!((job.drain().len(), job.dead_letters().len()), (0, 1));
    let replay = ["sourceEndpoint=dead-letters", "schema=ngsi", "deadLetterEndpoint=again", "targetEndpoint=replayed"];
    let rest = ["window=tumbling:1h", "query=SELECT service, entity_id FROM events"];
    job.sandbox.run(&[vec!["sql".into()], defines(&replay), defines(&rest)].concat()).succeeds();
    assert_eq!(records(job.sandbox.path("replayed")), [json!({"service": "city", "entity_id": "R1"})]);
}

#[test]
fn the_sample_writes_the_lowest_temperature_back_across_an_outage_and_a_crash() {
    let broker = Broker::start();
    let job = Job::sample(&broker);
    let service = job.start();
    let log = job.sandbox.run(&words("ngsi subscribe -f job.json")).succeeds().stderr + &service.process.stderr();
    assert!(!log.contains("unknown property"), "{log}");
    let low = |id| broker.entity("city", id)["lowestTemperature"]["value"].as_f64();
    broker.measure("city", room("R1", 20.5));
    service.until("the reply", || low("R1") == Some(20.5));

    broker.state().is_down = true;
    broker.measure("city", room("R1", 19.5));
    service.reaches("sink_down", &[], 1.0);
    (0..200).for_each(|step| broker.measure("city", room(&format!("R{}", step % 2), f64::from(-step))));
    assert_eq!(service.metric("ngsi_requests_total", &["accepted"]), Some(202.0));
    drop(service);
    broker.state().is_down = false;
    job.drain();
    assert_eq!((low("R0"), low("R1"), job.dead_letters()), (Some(-198.0), Some(-199.0), Vec::new()));
}

#[test]
fn only_downtime_gets_an_ld_subscription_paused_and_subscribe_revives_it() {
    let (broker, job) = (Broker::start(), Job::new(&["query=SELECT value_number AS n FROM events"]));
    let measure = |values: [f64; 3]| values.map(|value| broker.measure("city", room("urn:room:1", value)));
    let status = || broker.state().subscriptions[0].document["status"].clone();
    subscribe(&broker, "/ngsi-ld/v1", job.port, &[]).succeeds();
    measure([1.0, 2.0, 3.0]);
    let service = job.start();
    measure([4.0, 5.0, 6.0]);
    assert_eq!(status(), "paused");

    subscribe(&broker, "/ngsi-ld/v1", job.port, &[]).succeeds();
    for value in 0..3 {
        let unreadable = json!({"type": "Property", "value": value, "observedAt": "noon"});
        broker.measure("city", json!({"id": "urn:room:2", "type": "Room", "temperature": unreadable}));
    }
    measure([7.0, 8.0, 9.0]);
    assert_eq!(status(), "active");
    service.stop();
    assert_eq!(job.drain(), [7.0, 8.0, 9.0].map(|n| json!({"n": n})));
    assert_eq!(job.dead_letters().iter().map(|it| &it["reason"]).collect::<Vec<_>>(), ["not_ngsi"; 3]);
}

#[test]
fn what_a_broker_refuses_is_a_dead_letter_with_its_reason() {
    let ld = r#"{"temperature": {"value": 7}, "note": {"value": %%TOREPLACE%%}}"#;
    for (path, settings, reason, cause, temperature) in [
        (
            "v2/entities/{entity_id}/attrs/temperature/value",
            ["reply.method=PUT", "reply.content.type=text/plain", "reply.blueprint=%%TOREPLACE%%"],
            "refused_by_broker",
            "Invalid characters",
            1,
        ),
        (
            "ngsi-ld/v1/entities/{entity_id}/attrs",
            ["reply.method=PATCH", "reply.context=https://context.example/", &format!("reply.blueprint={ld}")],
            "partly_refused_by_broker",
            "attribute doesn't exist",
            7,
        ),
    ] {
        let broker = Broker::start();
        let target = format!("targetEndpoint={}/{path}", broker.stub.url());
        let query = r#"query=SELECT entity_id, 'too "hot" (1)' AS note FROM events"#;
        let job = Job::new(&[&[query, &target, "reply.service=city"], &settings[..]].concat());
        broker.measure("city", room("urn:room:1", 1.0));
        let service = job.start();
        assert_eq!(Request::new("POST", "/", room("urn:room:1", 1.0)).forward(job.port).status, 204);
        service.reaches("dead_letters_total", &[reason], 1.0);
        let log = service.stop().stderr;
        assert!(log.contains(reason) && !log.contains(cause), "{log}");
        let [letter] = &job.dead_letters()[..] else { panic!("{:?}", job.dead_letters()) };
        assert!(letter["reason"] == reason && letter["detail"].as_str().unwrap().contains(cause), "{letter}");
        assert_eq!(broker.entity("city", "urn:room:1")["temperature"]["value"].as_f64(), Some(temperature.into()));
    }
}

#[test]
fn a_journal_and_a_port_serve_one_job() {
    let job = Job::new(&["query=SELECT entity_id FROM events"]);
    let service = job.start();
    job.spawn(&[]).wait().fails(1, &["another job is using the journal"]);
    job.spawn(&["-Dngsi.journal.dir=other"]).wait().fails(1, &["cannot listen on ngsi://127.0.0.1:"]);
    assert_eq!(Request::new("POST", "/", room("R1", 1.0)).forward(job.port).status, 204);
    service.stop();
    assert_eq!(job.drain(), [json!({"entity_id": "R1"})]);
}

#[test]
fn a_broker_that_refuses_the_credentials_does_not_take_the_receiver_down() {
    let broker = Stub::start(|_| Reply::new(401, ""));
    let job = Job::new(&["query=SELECT entity_id FROM events", &format!("targetEndpoint={}/v2/op", broker.url())]);
    let (service, notify) = (job.start(), || Request::new("POST", "/", room("R1", 1.0)).forward(job.port).status);
    assert_eq!(notify(), 204);
    service.until("a second try", || broker.requests().len() > 1);
    assert!(notify() == 204 && service.process.stderr().contains("401 Unauthorized"));
}
