use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::time::Instant;

use serde_json::{Value, json};
use systole_testkit::collector::{Seen, record};
use systole_testkit::{TestContext, eventually};

use super::in_flight::MessageReceipt;
use super::*;
use crate::streams::testing::{Answer, serve, stored};

/// A position in version 2. Checkpoints hold such text, so it is never rewritten.
const STORED_V2: &str = r#"2:{"counted":["m0"],"through":0}"#;

const MINUTE: i64 = 60_000;

struct Stored {
    hidden_until: Instant,
    deliveries: u64,
}

/// A stand-in for SQS, in which only a message's latest handle works.
#[derive(Default)]
struct Service {
    messages: BTreeMap<u64, Stored>,
    extensions: usize,
    /// Messages that are not due yet.
    delayed: usize,
    redrive_policy: Option<Value>,
    refuses_deletes: bool,
    /// Whether the answer to the next receive that finds messages is lost.
    loses_an_answer: bool,
}

impl Service {
    fn hidden(&self) -> usize {
        self.messages.values().filter(|message| message.hidden_until > Instant::now()).count()
    }

    fn answer(&mut self, operation: &str, input: &Value) -> Answer {
        let until = |input: &Value| Instant::now() + Duration::from_secs(input["VisibilityTimeout"].as_u64().unwrap());
        match operation {
            "GetQueueUrl" if input["QueueName"] == "q" => Ok(json!({"QueueUrl": "http://127.0.0.1/1/q"})),
            "GetQueueUrl" => Err("AWS.SimpleQueueService.NonExistentQueue"),
            "GetQueueAttributes" => Ok(json!({"Attributes": {
                "ApproximateNumberOfMessages": (self.messages.len() - self.hidden()).to_string(),
                "ApproximateNumberOfMessagesNotVisible": self.hidden().to_string(),
                "ApproximateNumberOfMessagesDelayed": self.delayed.to_string(),
                "MessageRetentionPeriod": "3600",
                "RedrivePolicy": self.redrive_policy.as_ref().map(Value::to_string).unwrap_or_default(),
            }})),
            "ReceiveMessage" => {
                let visible = self.messages.iter_mut().filter(|(_, message)| message.hidden_until <= Instant::now());
                let messages = Vec::from_iter(visible.take(10).map(|(&number, message)| {
                    *message = Stored { hidden_until: until(input), deliveries: message.deliveries + 1 };
                    json!({"MessageId": format!("m{number}"), "Body": record(number),
                           "ReceiptHandle": json!([number, message.deliveries]).to_string(),
                           "Attributes": {"SentTimestamp": number.to_string()}})
                }));
                let lost = !messages.is_empty() && std::mem::take(&mut self.loses_an_answer);
                if lost { Err("RequestThrottled") } else { Ok(json!({"Messages": messages})) }
            }
            "DeleteMessageBatch" if self.refuses_deletes => Err("RequestThrottled"),
            _ if input["Entries"].as_array().unwrap().len() > 10 => Err("TooManyEntriesInBatchRequest"),
            _ => {
                for entry in input["Entries"].as_array().unwrap() {
                    let [number, delivery] = serde_json::from_str(entry["ReceiptHandle"].as_str().unwrap()).unwrap();
                    match self.messages.get_mut(&number).filter(|message| message.deliveries == delivery) {
                        Some(_) if operation == "DeleteMessageBatch" => drop(self.messages.remove(&number)),
                        Some(message) => (message.hidden_until, self.extensions) = (until(entry), self.extensions + 1),
                        None => {}
                    }
                }
                Ok(json!({"Successful": [], "Failed": []}))
            }
        }
    }
}

struct Rig {
    context: TestContext,
    service: Arc<Mutex<Service>>,
    aws: SdkConfig,
}

impl Rig {
    fn new(numbers: Range<u64>) -> Self {
        let (context, service) = (TestContext::new(), Arc::<Mutex<Service>>::default());
        let served = service.clone();
        let aws = serve(&context, move |operation, input| served.lock().answer(operation, input));
        let rig = Self { context, service, aws };
        rig.send(numbers);
        rig
    }

    fn send(&self, numbers: Range<u64>) {
        let message = |number| (number, Stored { hidden_until: Instant::now(), deliveries: 0 });
        self.service.lock().messages.extend(numbers.map(message));
    }

    fn left(&self) -> Vec<u64> {
        self.service.lock().messages.keys().copied().collect()
    }

    fn source(&self, hide_seconds: u64) -> SqsSource {
        let mut source = SqsSource::new(&self.context, self.aws.clone(), "q");
        source.limits.hide = Duration::from_secs(hide_seconds);
        source
    }
}

#[test]
fn a_message_stays_hidden_until_a_checkpoint_covers_it_and_is_then_deleted() {
    let rig = Rig::new(0..25);
    let mut source = rig.source(2);
    let mut seen = Seen::start(&mut source, Start::Latest, None);
    assert_eq!(seen.drain(&mut source, 0), Vec::from_iter(0..25));
    assert!(seen.numbers.iter().zip(&seen.stamps).all(|(&number, &stamp)| number as i64 == stamp));
    let mark = source.mark();
    rig.send(25..27);
    seen.until(&mut source, |seen| seen.numbers.len() == 27 && rig.service.lock().extensions >= 54);
    assert_eq!(rig.left().len(), 27);
    (mark.commit)().unwrap();
    assert_eq!(rig.left(), [25, 26]);
}

#[test]
fn after_a_crash_what_the_checkpoint_covers_is_not_read_again_and_the_rest_comes_first() {
    let rig = Rig::new(0..1);
    let mut source = rig.source(2);
    let mut seen = Seen::start(&mut source, Start::Earliest, None);
    seen.drain(&mut source, 0);
    assert_eq!(source.mark().positions["q"], STORED_V2);
    rig.send(1..3);
    seen.until(&mut source, |seen| seen.numbers.len() == 3);
    drop(source);

    rig.send(3..5);
    let mut source = rig.source(60);
    let mut seen = Seen::start(&mut source, Start::Earliest, Some(&stored("sqs")));
    seen.drain(&mut source, 0);
    assert_eq!(seen.numbers, [1, 2, 3, 4]);
    (source.mark().commit)().unwrap();
    assert!(rig.left().is_empty());
}

#[test]
fn a_delete_that_fails_is_made_up_for_by_the_next_checkpoint() {
    let rig = Rig::new(0..3);
    let mut source = rig.source(60);
    Seen::start(&mut source, Start::Earliest, None).drain(&mut source, 0);
    rig.service.lock().refuses_deletes = true;
    assert!((source.mark().commit)().unwrap_err().to_string().starts_with("cannot delete messages from sqs://q"));
    rig.service.lock().refuses_deletes = false;
    (source.mark().commit)().unwrap();
    assert!(rig.left().is_empty());
    assert_eq!(source.mark().positions["q"], r#"2:{"counted":[],"through":2}"#);
}

#[test]
fn messages_hidden_by_a_lost_answer_do_not_pass_for_silence() {
    let rig = Rig::new(0..3);
    rig.service.lock().loses_an_answer = true;
    let mut source = rig.source(2);
    assert_eq!(Seen::start(&mut source, Start::Earliest, None).drain(&mut source, 0), [0, 1, 2]);
}

#[test]
fn no_more_is_taken_than_the_limit_and_a_stop_gives_back_what_was_not_read() {
    let rig = Rig::new(0..50);
    let mut source = rig.source(600);
    source.limits.in_flight = 30;
    let mut seen = Seen::start(&mut source, Start::Earliest, None);
    seen.until(&mut source, |seen| seen.numbers.len() == 10);
    eventually("the limit", || rig.context.metrics().total("source_retries") > 0);
    assert_eq!(rig.service.lock().hidden(), 30);
    drop(source);
    assert_eq!(rig.service.lock().hidden(), 10);
}

#[test]
fn ids_from_an_earlier_run_are_forgotten_in_time() {
    let mut tracker = InFlightMessages::restore(HashSet::from(["old".to_owned(), "deleted".to_owned()]), 0);
    assert!(!tracker.received(MessageReceipt { id: "old".into(), handle: "h".into() }, 0, 600_000, Instant::now()));
    tracker.passed(1_000_000);
    assert_eq!(tracker.counted().len(), 2);
    tracker.passed(1_600_000);
    assert_eq!(tracker.counted(), ["old"]);
}

#[test]
fn a_check_receives_nothing_and_names_a_missing_queue() {
    let rig = Rig::new(0..2);
    assert_eq!(check(&rig.context, &rig.aws, "q").unwrap(), "about 2 messages waiting and 0 in flight");
    assert_eq!(rig.service.lock().hidden(), 0);
    let missing = check(&rig.context, &rig.aws, "x").unwrap_err();
    assert_eq!(missing.to_string(), "sqs://x: there is no such queue in us-east-1");
}

#[test]
fn a_redrive_policy_that_a_crash_could_set_off_is_refused_before_anything_is_received() {
    let rig = Rig::new(0..2);
    for (count, is_safe) in [(json!(1), false), (json!("99"), false), (json!("100"), true), (json!(1000), true)] {
        rig.service.lock().redrive_policy = Some(json!({"deadLetterTargetArn": "arn", "maxReceiveCount": count}));
        assert_eq!(check(&rig.context, &rig.aws, "q").is_ok(), is_safe, "{count}");
        if !is_safe {
            let refusal = rig.source(60).start(Start::Earliest, None, &mut Seen::default()).unwrap_err();
            assert!(refusal.to_string().contains("raise that to 100 or more"), "{refusal}");
        }
    }
    assert_eq!(rig.service.lock().hidden(), 0);
}

#[test]
fn while_messages_are_delayed_silence_is_confirmed_only_up_to_the_longest_delay() {
    let rig = Rig::new(0..0);
    rig.context.set_clock(20 * MINUTE);
    rig.service.lock().delayed = 1;
    let mut source = rig.source(60);
    let mut seen = Seen::start(&mut source, Start::Earliest, None);
    seen.drain(&mut source, 0);
    assert_eq!(seen.caught_up["q"], 5 * MINUTE);

    rig.send(0..1);
    rig.service.lock().delayed = 0;
    assert_eq!(seen.drain(&mut source, 20 * MINUTE), [0]);
}

#[test]
fn a_queue_that_was_not_read_for_longer_than_its_retention_stops_the_job() {
    let rig = Rig::new(0..0);
    let resume = Positions::from([("q".into(), STORED_V2.into())]);
    rig.context.set_clock(70 * MINUTE);
    let refusal = rig.source(60).start(Start::Earliest, Some(&resume), &mut Seen::default()).unwrap_err();
    assert!(refusal.to_string().contains("retention of 60 minutes, so up to 11 minutes of messages"), "{refusal}");

    rig.context.set_clock(59 * MINUTE);
    let mut source = rig.source(60);
    let mut seen = Seen::start(&mut source, Start::Earliest, Some(&resume));
    seen.drain(&mut source, 59 * MINUTE);
    // As if a sink had blocked the job meanwhile.
    rig.context.set_clock(120 * MINUTE);
    assert!(seen.failure(&mut source).contains("up to 2 minutes of messages"));
}
