//! The programs in `examples/`.

use serde_json::{Value, json};

use crate::support::broker::Broker;
use crate::support::job::json_lines;
use crate::support::live::{Live, MINUTE};
use crate::support::servers::free_port;
use crate::support::streams::Kafka;
use crate::support::{Sandbox, parse_lines, repository, words};

pub(crate) fn carts(source: &str) -> Live {
    Live::pipeline(&[], Sandbox::new().example("abandoned_carts"), source)
}

pub(crate) fn add(user: &str, minute: i64, item: &str) -> Value {
    json!({"user": user, "at": minute * MINUTE, "action": "add", "item": item})
}

pub(crate) fn abandoned(user: &str, minute: i64, items: &[&str]) -> Value {
    json!({"user": user, "since": minute * MINUTE, "items": items})
}

#[test]
fn abandoned_carts_are_the_same_from_files_and_from_a_stream_that_is_stopped_and_killed() {
    let parts = [
        vec![add("u1", 5, "milk"), add("u1", 0, "tea"), add("u2", 6, "jam"), json!({"user": "u3", "at": 0})],
        vec![json!({"user": "u2", "at": 20 * MINUTE, "action": "checkout"}), add("u1", 60, "salt")],
        vec![add("u1", 3000, "rice")],
    ];
    let expected = [
        abandoned("u1", 3000, &["rice"]),
        abandoned("u1", 60, &["tea", "milk", "salt"]),
        abandoned("u1", 5, &["tea", "milk"]),
    ];
    let (files, stream) = (carts("in"), carts("in").watch().set("time.lag", "10m"));
    for (part, number) in parts.iter().zip(0..) {
        [&files, &stream].iter().for_each(|job| job.put(&format!("in/{number}"), json_lines(part.clone())));
        let service = stream.start(&[]);
        service.reaches("records_read_total", &[], part.len() as f64);
        if number == 0 {
            service.stop();
        }
    }
    stream.drain();
    assert!(files.run(&["--check"]).succeeds().stdout.contains("valid for `abandoned_carts`"));
    files.spawn(&[]).wait().succeeds();
    assert_eq!(files.summary()["accepted"], 6);
    for job in [files, stream] {
        assert_eq!(job.results(), expected);
        let [letter] = &job.dead_letters()[..] else { panic!("{:?}", job.dead_letters()) };
        assert!(letter["detail"].as_str().unwrap().contains("missing field `action`"), "{letter}");
    }
}

#[test]
fn a_run_over_files_replaces_the_results_of_its_own_data_only() {
    let job = carts("in");
    let run = |records: &[Value]| {
        job.put("in/carts", json_lines(records));
        job.spawn(&[]).wait()
    };
    let (monday, tuesday) = (abandoned("u1", 0, &["tea"]), abandoned("u1", 1440, &["jam"]));
    run(&[add("u1", 0, "tea")]).succeeds();
    run(&[add("u1", 1440, "jam"), add("u2", 1440, "salt")]).succeeds();
    assert_eq!(job.results().len(), 3);
    // A correction of the second day.
    run(&[add("u1", 1440, "jam")]).succeeds();
    assert_eq!(job.results(), [tuesday.clone(), monday.clone()]);
    run(&[]).fails(1, &["hold no records"]);
    run(&[json!({"user": "u1"})]).fails(1, &["no record was usable"]);
    assert_eq!(job.results(), [tuesday, monday]);
}

#[test]
fn a_run_over_files_replaces_what_the_stream_wrote() {
    let job = carts("in").watch();
    job.put("in/1", json_lines([add("u1", 0, "tea"), add("u2", 1, "jam")]));
    job.drain();
    job.put("archive/1", json_lines([add("u1", 0, "tea")]));
    let job = job.set("source.watch", false).set("sourceEndpoint", "archive");
    job.spawn(&[]).wait().succeeds();
    assert_eq!(job.results(), [abandoned("u2", 1, &["jam"]), abandoned("u1", 0, &["tea"])]);
}

#[test]
fn the_frost_alarm_answers_the_broker_and_keeps_its_timer_through_a_kill() {
    let (broker, port) = (Broker::start(), free_port());
    let job = Live::pipeline(&[], Sandbox::new().example("frost_alarm"), format!("ngsi://127.0.0.1:{port}"))
        .set("targetEndpoint", format!("{}/v2/entities/{{id}}/attrs", broker.stub.url()));
    let subscription = format!("-Dsubscription.broker={}", broker.stub.url());
    let subscribe = format!("ngsi subscribe {subscription} -Dsubscription.watch=temperature");
    Sandbox::new().run(&words(&format!("{subscribe} -DsourceEndpoint=ngsi://127.0.0.1:{port}"))).succeeds();
    let notify = |readings: &[(&str, Value)]| {
        let entity = |(id, value): &(&str, Value)| json!({"id": id, "type": "Road", "temperature": {"value": value}});
        readings.iter().for_each(|reading| broker.measure("", entity(reading)));
    };
    let frost = || ["R1", "R2", "R3"].map(|id| broker.entity("", id)["frost"]["value"].as_bool());

    let service = job.start(&[]);
    notify(&[("R1", json!(-2)), ("R2", json!(-1)), ("R3", json!("cold"))]);
    job.skip(5 * MINUTE);
    notify(&[("R1", json!(-3)), ("R2", json!(1))]);
    drop(service);
    let service = job.start(&[]);
    job.skip(5 * MINUTE);
    service.until("the alarm", || frost()[0] == Some(true));
    notify(&[("R1", json!(4))]);
    service.stop();
    job.drain();
    assert_eq!(frost(), [Some(false), None, None]);
    let [letter] = &job.dead_letters()[..] else { panic!("{:?}", job.dead_letters()) };
    let raw = letter["raw"].as_str().unwrap();
    assert!(letter["detail"] == "the temperature is no number" && raw.contains("R3"), "{letter}");
}

#[test]
fn a_program_has_help_and_exit_codes_and_an_example_is_short() {
    for name in ["abandoned_carts", "frost_alarm"] {
        let sandbox = Sandbox::new().example(name);
        let help = sandbox.run(&["--help"]).succeeds().stdout;
        assert!(help.contains(&format!("Usage: {name}")) && help.contains("checkpointEndpoint"), "{help}");
        sandbox.run(&["-DsourceEndpoint=in"]).fails(2, &["`targetEndpoint` is not set"]);
        sandbox.run(&["-DsourceEndpoint=in", "-DtargetEndpoint=out"]).fails(1, &["in"]);
        assert!(std::fs::read_to_string(repository(&format!("examples/{name}.rs"))).unwrap().lines().count() < 80);
    }
}

#[test]
fn revenue_is_the_same_from_files_and_from_two_topics_through_kills_and_rescaling() {
    let at = |minute: i64| 1_741_978_800_000 + minute * MINUTE;
    let order = |order: i64| json!({"order": order.to_string(), "shop": format!("s{}", order % 2), "cents": order, "at": at(order)});
    let payment =
        |order: i64, minute: i64, paid: bool| json!({"order": order.to_string(), "paid": paid, "at": at(minute)});
    // Every order but the last is paid 10 minutes later, or 1 minute before it is known. Order 7 is refunded.
    let orders: Vec<_> = (1..=120).map(order).collect();
    let mut payments: Vec<_> =
        (1..120).map(|it| payment(it, if it % 3 == 0 { it - 1 } else { it + 10 }, true)).collect();
    payments.push(payment(7, 125, false));
    payments.sort_by_key(|payment| payment["at"].as_i64());
    let mut expected = std::collections::BTreeMap::from([((1_i64, 2_i64), -7_i64)]);
    for order in 1..120 {
        let sold_at = if order % 3 == 0 { order } else { order + 10 };
        *expected.entry((order % 2, sold_at / 60)).or_default() += order;
    }
    let result = |((shop, hour), cents): ((i64, i64), i64)| json!({"shop": format!("s{shop}"), "hour": at(hour * 60), "cents": cents});
    let mut expected: Vec<_> = expected.into_iter().map(result).collect();
    expected.sort_by_key(Value::to_string);

    let revenue = |orders: String, payments: String| {
        let job = Live::pipeline(&[], Sandbox::new().example("revenue"), "");
        job.set("orders.sourceEndpoint", orders).set("payments.sourceEndpoint", payments)
    };
    let files = revenue("orders".into(), "payments".into());
    files.put("orders/1", json_lines(orders.iter().rev()));
    files.put("payments/1", json_lines(&payments));
    assert!(files.run(&["--check"]).succeeds().stdout.contains("payments.sourceEndpoint"));
    assert!(!files.spawn(&[]).wait().succeeds().stderr.contains("unknown property"));
    assert_eq!((files.results(), &files.summary()["accepted"]), (expected.clone(), &json!(240)));

    let kafka = Kafka::with_topics(&["orders", "payments"], 3);
    let live = revenue(kafka.endpoint("orders"), kafka.endpoint("payments"));
    for (round, parallelism) in [4, 1, 3].into_iter().enumerate() {
        let service = live.start(&[&format!("-Dparallelism={parallelism}")]);
        for (topic, records) in [("orders", &orders), ("payments", &payments)] {
            let part = (0..3).cycle().zip(&records[round * 40..][..40]);
            kafka.send(topic, part.map(|(partition, record)| (partition, live.now(), record.to_string())));
        }
        service.reaches("records_read_total", &[], 80.0);
        service.reaches("checkpoints_total", &[], service.metric("checkpoints_total", &[]).unwrap_or(0.0) + 1.0);
    }
    live.spawn(&["--drain"]).wait().succeeds();
    assert_eq!((live.results(), live.dead_letters()), (expected, Vec::new()));
    live.run(&["--check", "-Dkafka.group.id=g", "-Dsource.keyed=true"]).fails(2, &["several stages"]);
    live.run(&["-DbootstrapEndpoint=old"]).fails(2, &["`orders.bootstrapEndpoint`"]);
    assert!(std::fs::read_to_string(repository("examples/revenue.rs")).unwrap().lines().count() < 100);
}

/// Order 1 has been sold, and its hour has a timer. Order 2 waits for its payment. Order 3 and its payment are held.
#[test]
fn a_graph_of_format_2_gives_its_results() {
    let job = Live::pipeline(&[], Sandbox::new().example("revenue"), "").watch();
    let job = job.set("orders.sourceEndpoint", "orders").set("payments.sourceEndpoint", "payments");
    job.restore("graph-v2");
    std::fs::create_dir(job.sandbox.path("orders")).unwrap();
    job.put("payments/2", json!({"order": "2", "paid": true, "at": "2025-03-14T19:40:00Z"}).to_string());
    job.spawn(&["--drain"]).wait().succeeds();
    assert_eq!(job.results(), [json!({"shop": "s", "hour": 1_741_978_800_000_i64, "cents": 111})]);
}

#[test]
fn quiet_sensors_runs_on_the_engine_alone() {
    let outcome = Sandbox::new().example("quiet_sensors").run(&[""; 0]).succeeds();
    assert_eq!(parse_lines(outcome.stdout.as_bytes()).iter().filter(|line| line["readings"].is_u64()).count(), 3);
    assert_eq!(outcome.stderr, "read 7, dead letters 1\n");
}

/// One cart with its timer set, and a record that waits for the watermark.
#[test]
fn state_of_version_1_gives_its_results() {
    let job = carts("ngsi://127.0.0.1:0").set("ngsi.journal.missing", "ignore");
    job.restore("job-state-v1");
    job.drain();
    assert_eq!(job.results(), [abandoned("u2", 10, &["jam"]), abandoned("u1", 5, &["tea"])]);
}
