//! Graphs of jobs.

use std::time::Duration;

use rdkafka::mocking::MockCluster;
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use serde::Deserialize;
use serde_json::{Value, json};
use systole_config::{Layers, Properties};
use systole_core::{Context, SystemClock};
use systole_pipeline::Pipeline;
use systole_runtime::live::Control;

use super::*;

#[derive(Deserialize)]
struct Order {
    key: String,
    act: String,
}

/// Writes what it is told to, and the name of each timer that fires.
struct Relay;

impl Job for Relay {
    const NAME: &str = "relay";
    const TTL: Duration = Duration::from_secs(1);
    const DEFAULTS: &[(&str, &str)] = &[("time.field", "at"), ("b.time.field", "when")];
    type Input = Order;
    type State = ();
    type Output = String;

    fn key(&self, order: &Order) -> Option<String> {
        Some(order.key.clone())
    }

    fn on_record(&self, order: Order, _: &mut (), step: &mut Step<Self>) -> Outcome {
        match order.act.split_once(' ') {
            Some(("set", name)) => step.set_named_timer(name, 100),
            Some(("cancel", name)) => step.cancel_named_timer(name),
            Some(("retract", text)) => step.retract(text.into())?,
            _ => step.emit(order.act)?,
        }
        Ok(())
    }

    fn on_timer(&self, _: &mut (), step: &mut Step<Self>) -> Outcome {
        step.emit(format!("timer {}", step.timer_name()))
    }
}

/// Lists all that it is given, under one key. It cannot take a record back.
struct Collect;

impl Job for Collect {
    const NAME: &str = "collect";
    const TTL: Duration = Duration::from_secs(1);
    const DEFAULTS: &[(&str, &str)] = Relay::DEFAULTS;
    type Input = String;
    type State = ();
    type Output = (i64, String);

    fn key(&self, text: &String) -> Option<String> {
        (text != "skip").then(String::new)
    }

    fn on_record(&self, text: String, _: &mut (), step: &mut Step<Self>) -> Outcome {
        step.emit((step.time(), text))
    }
}

fn orders(field: &str, orders: &[(&str, i64, &str)]) -> String {
    orders.iter().map(|(key, time, act)| json!({"key": key, field: time, "act": act}).to_string()).collect()
}

#[test]
fn records_come_by_time_then_by_stream_and_a_sender_keeps_its_order() {
    let a = orders("at", &[("y", 2, "a2"), ("y", 1, "z"), ("y", 3, "skip")]);
    let b = orders("when", &[("y", 1, "b1"), ("x", 2, "b2")]);
    let both = Stream::source("a").union(Stream::source("b"));
    let results = both.process(Relay).test(Collect, &[("a", &a), ("b", &b)]).unwrap();
    assert_eq!(Value::from(results), json!([[1, "z"], [1, "b1"], [2, "b2"], [2, "a2"]]));
}

#[test]
fn named_timers_fire_in_order_of_name_unless_they_are_cancelled() {
    let a = orders("at", &[("k", 1, "set c"), ("k", 2, "set b"), ("k", 3, "set a"), ("k", 4, "cancel b")]);
    assert_eq!(Stream::source("a").test(Relay, &[("a", &a)]).unwrap(), ["timer a", "timer c"]);
}

#[test]
fn a_retraction_is_written_by_the_last_job_and_is_a_dead_letter_of_one_that_cannot_take_it() {
    let a = orders("at", &[("k", 1, "x"), ("k", 2, "retract x")]);
    assert_eq!(Stream::source("a").test(Relay, &[("a", &a)]).unwrap(), [json!("x"), json!({"retracts": "x"})]);
    let failure = Stream::source("a").process(Relay).test(Collect, &[("a", &a)]).unwrap_err().to_string();
    for part in ["no `on_retraction`", "stage relay id k", r#""output":true"#] {
        assert!(failure.contains(part), "{failure}");
    }
}

#[test]
fn a_name_that_is_used_twice_is_refused() {
    let twice = Stream::source("a").union(Stream::source("a"));
    assert!(
        twice.test(Relay, &[("a", "")]).unwrap_err().to_string().contains("two sources of the graph have the name `a`")
    );
    let twice = Stream::source("a").process(Relay).union(Stream::source("b").process(Relay));
    assert!(twice.test(Collect, &[("a", ""), ("b", "")]).unwrap_err().to_string().contains("two jobs"));
}

/// Writes the acts of a key so far, at each record.
struct Acts;

impl Job for Acts {
    const NAME: &str = "acts";
    const TTL: Duration = Duration::from_secs(100);
    type Input = Order;
    type State = String;
    type Output = String;

    fn key(&self, order: &Order) -> Option<String> {
        Some(order.key.clone())
    }

    fn on_record(&self, order: Order, acts: &mut String, step: &mut Step<Self>) -> Outcome {
        *acts += &order.act;
        step.emit(format!("{} {acts}", order.key))
    }
}

#[test]
fn two_sources_with_an_archive_are_joined_in_a_group_that_repartitions() {
    let cluster = MockCluster::new(1).unwrap();
    let brokers = cluster.bootstrap_servers();
    ["a", "b", "shared"].into_iter().for_each(|topic| cluster.create_topic(topic, 2, 1).unwrap());
    let producer: BaseProducer = rdkafka::ClientConfig::new().set("bootstrap.servers", &brokers).create().unwrap();
    for (topic, partition, time, act) in [("a", 0, 20, "c"), ("b", 0, 30, "d"), ("a", 1, 40, "e"), ("b", 1, 15, "b")] {
        for key in ["x", "y"] {
            let text = orders("at", &[(key, time, act)]);
            producer.send(BaseRecord::<(), _>::to(topic).partition(partition).payload(&text)).unwrap();
        }
    }
    producer.flush(Duration::from_secs(60)).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name).display().to_string();
    std::fs::write(path("old"), orders("at", &[("x", 10, "a"), ("x", 20, "c")])).unwrap();

    let mut layers = Layers::default();
    for (key, topic) in [("a.sourceEndpoint", "a"), ("b.sourceEndpoint", "b"), ("repartitionEndpoint", "shared")] {
        layers.set(key, &format!("kafka://{brokers}/{topic}"), "-D");
    }
    for (key, name) in [("a.bootstrapEndpoint", "old"), ("targetEndpoint", "out"), ("checkpointEndpoint", "state")] {
        layers.set(key, &path(name), "-D");
    }
    for (key, value) in [("time.field", "at"), ("kafka.group.id", "g"), ("deadLetterEndpoint", "dummy://")] {
        layers.set(key, value, "-D");
    }
    let program = Stream::source("a").union(Stream::source("b")).into_program(Acts);
    let pipeline = Pipeline::read(Acts::NAME, &Properties::new(&layers, &|_| None), 2, program.sources()).unwrap();
    let (runtime, control) = (tokio::runtime::Runtime::new().unwrap(), Control::default());
    control.drain();
    let context = Context::new(runtime.handle().clone(), std::sync::Arc::new(SystemClock));
    pipeline.run(&context, &control, &program.graph(&pipeline).unwrap()).unwrap();

    let mut results = super::test_runner::lines(path("out").as_ref()).unwrap();
    results.sort_by_key(Value::to_string);
    assert_eq!(results, ["x a", "x ab", "x abc", "x abcd", "x abcde", "y b", "y bc", "y bcd", "y bcde"]);
    assert_eq!(context.metrics().total("forwarded"), 8);
}
