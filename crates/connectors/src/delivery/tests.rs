use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;
use systole_core::{Address, ErrorKind, Item};
use systole_testkit::TestContext;
use systole_testkit::servers::eventually;

use super::*;
use crate::testing::{batch, options};

const RETRY: RetryPolicy = RetryPolicy { tries: 2, first_delay: Duration::from_secs(1) };

fn records(lines: &str) -> Vec<SinkRecord> {
    lines.chars().map(|line| SinkRecord { line: line.to_string().into(), ..SinkRecord::default() }).collect()
}

fn text(records: &[SinkRecord]) -> String {
    records.iter().map(|record| std::str::from_utf8(&record.line).unwrap().trim_end()).collect()
}

fn busy() -> Verdict {
    Verdict::Retry("busy".into())
}

#[test]
fn packing_keeps_every_record_the_limits_and_the_order_of_a_key() {
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let limits = RequestLimits { records: random.usize(1..6), bytes: random.usize(10..60), ordered: random.bool() };
        let (mut batcher, mut requests, mut pushed) = (RequestBatcher::new(limits), Vec::new(), Vec::new());
        for number in 0..40 {
            let (head, line) = (random.char('a'..='d').to_string(), format!("{number:0$}", random.usize(2..25)));
            pushed.push((head.clone(), Bytes::from(line.clone())));
            batcher.push(SinkRecord { head, line: line.into(), ..SinkRecord::default() });
            if random.u8(..8) == 0 {
                requests.extend(batcher.take_full());
            }
        }
        requests.extend(batcher.take_all());
        for request in &requests {
            let bytes: usize = request.iter().map(|record| record.head.len() + record.line.len()).sum();
            assert!((1..=limits.records).contains(&request.len()), "seed {seed}");
            assert!(bytes <= limits.bytes || request.len() == 1, "seed {seed}");
            let heads: std::collections::HashSet<_> = request.iter().map(|record| &record.head).collect();
            assert!(!limits.ordered || heads.len() == request.len(), "seed {seed}");
        }
        let mut packed: Vec<_> = requests.into_iter().flatten().map(|record| (record.head, record.line)).collect();
        [&mut packed, &mut pushed].into_iter().for_each(|records| records.sort_by_key(|(head, _)| head.clone()));
        assert_eq!(packed, pushed, "seed {seed}");
    }
}

#[test]
fn only_the_records_that_may_yet_be_taken_are_sent_again() {
    let mut plan = SendPlan::new(records("abcd"), RETRY, false);
    let request = plan.next_request().unwrap();
    let refused = Verdict::Refused(RecordRefusal::too_large("no".into()));
    let step =
        plan.answered(request, Ok(vec![Verdict::Delivered, busy(), refused, Verdict::Superseded]), true).unwrap();
    assert_eq!((step.delivered, step.superseded, step.refused.len()), (1, 1, 1));
    assert_eq!((&step.refused[0].0.line[..], step.pause), (&b"c"[..], Some(("busy".into(), RETRY.first_delay))));
    assert_eq!(text(&plan.next_request().unwrap()), "b");
    assert!(plan.next_request().is_none());
}

#[test]
fn a_request_that_is_too_large_is_halved_down_to_the_record_at_fault() {
    let (mut plan, mut sent, mut refused) = (SendPlan::new(records("abcXe"), RETRY, false), Vec::new(), Vec::new());
    while let Some(request) = plan.next_request() {
        sent.push(text(&request));
        let fits = !text(&request).contains('X');
        let answer = if fits { Ok(vec![Verdict::Delivered; request.len()]) } else { Err(RequestFailure::TooLarge) };
        refused.extend(plan.answered(request, answer, false).unwrap().refused.into_iter().map(|(record, _)| record));
    }
    assert_eq!(sent, ["abcXe", "ab", "cXe", "c", "Xe", "X", "e"]);
    assert_eq!(text(&refused), "X");
}

/// The pauses, in seconds, of up to eight requests, and whether the plan gave up.
fn pauses(
    live: bool,
    has_served: bool,
    answer: impl Fn(usize) -> Result<Vec<Verdict>, RequestFailure>,
) -> (Vec<u64>, bool) {
    let (mut plan, mut pauses) = (SendPlan::new(records("abcdefghi"), RETRY, live), Vec::new());
    while pauses.len() < 8 {
        let request = plan.next_request().unwrap();
        let answer = answer(request.len());
        let Ok(step) = plan.answered(request, answer, has_served) else { return (pauses, true) };
        pauses.push(step.pause.unwrap().1.as_secs());
    }
    (pauses, false)
}

#[test]
fn a_bounded_run_gives_up_on_a_service_that_is_down_but_not_on_one_that_is_slow() {
    let (down, denied) =
        (|_| Err(RequestFailure::Transient("down".into())), |_| Err(RequestFailure::Denied("no".into())));
    assert_eq!(pauses(false, false, down), (vec![1, 2], true));
    assert_eq!(pauses(true, false, down), (vec![1, 2, 4, 8, 16, 30, 30, 30], false));
    assert_eq!(pauses(true, false, denied), (vec![], true));
    assert_eq!(pauses(false, true, denied), (vec![1, 2], true));
    let one_at_a_time = |sent| Ok([vec![Verdict::Delivered], vec![busy(); sent - 1]].concat());
    assert_eq!(pauses(false, true, one_at_a_time), (vec![1; 8], false));
    let too_few_results = |sent| Ok(vec![Verdict::Delivered; sent - 1]);
    assert_eq!(pauses(false, true, too_few_results), (vec![1, 2], true));
    assert_eq!(RETRY.delay(u32::MAX), Duration::from_secs(30));
}

/// Takes two records to a request, refuses `X`, and fails every call while it has a `trouble`.
#[derive(Default)]
struct Service {
    ordered: bool,
    trouble: Mutex<Option<RequestFailure>>,
    taken: Mutex<String>,
}

impl Service {
    fn down(ordered: bool) -> Arc<Self> {
        Arc::new(Self { ordered, trouble: Some(RequestFailure::Transient("down".into())).into(), ..Self::default() })
    }

    fn answer(&self) -> Result<(), RequestFailure> {
        self.trouble.lock().clone().map_or(Ok(()), Err)
    }
}

impl Transport for Arc<Service> {
    fn limits(&self) -> RequestLimits {
        RequestLimits { records: 2, bytes: 100, ordered: self.ordered }
    }

    fn head(&self, _item: &Item<'_>) -> Result<String, RecordRefusal> {
        Ok("one key".into())
    }

    async fn describe(&self) -> Result<String, RequestFailure> {
        self.answer().map(|()| String::new())
    }

    async fn send(&self, records: &[SinkRecord]) -> Result<Vec<Verdict>, RequestFailure> {
        self.answer()?;
        self.taken.lock().push_str(&text(records).replace('X', ""));
        let refused = || Verdict::Refused(RecordRefusal::too_large("no".into()));
        Ok(records.iter().map(|record| if record.line == "X\n" { refused() } else { Verdict::Delivered }).collect())
    }
}

/// Room for three requests of a [`Service`].
const MEMORY: usize = 600;

fn await_retries(context: &Context, more: u64) {
    let target = context.metrics().total("sink_retries") + more;
    eventually("retries", || (context.metrics().total("sink_retries") >= target).then_some(()));
}

#[test]
fn a_live_job_starts_and_seals_without_its_service_and_the_seal_waits_for_it() {
    let (context, service) = (TestContext::new(), Service::down(false));
    let sink = sink(&context, service.clone(), "service", &options(true), MEMORY).unwrap();
    let mut writer = sink.writer(0).unwrap();
    assert_eq!(writer.write(&batch(0, &["a", "X"])).unwrap(), []);
    let sealed = std::thread::spawn(writer.seal().unwrap());
    await_retries(&context, 5);
    assert!(!sealed.is_finished());
    assert_eq!(context.metrics().gauge("sink_down", "out").get(), 1);
    *service.trouble.lock() = None;
    let address =
        Address { sink: "out".into(), index: None, key: "X".into(), id: "X".into(), time: 0, version: "1".into() };
    let letter = DeadLetter::refused("too_large_for_sink", "no", "service", b"X");
    let letter = letter.with_address(address);
    assert_eq!(sealed.join().unwrap().unwrap().refused, [letter]);
    assert_eq!(context.metrics().gauge("sink_down", "out").get(), 0);
    // A live job's batch goes out without a seal, however small it is.
    writer.write(&batch(2, &["b"])).unwrap();
    eventually("the batch", || (*service.taken.lock() == "ab").then_some(()));
}

#[test]
fn a_service_that_is_down_stops_the_writer_and_loses_nothing() {
    for (ordered, room) in [(false, 3), (true, 1)] {
        let (context, service, written) = (TestContext::new(), Service::down(ordered), AtomicUsize::new(0));
        let sink = sink(&context, service.clone(), "service", &options(true), MEMORY).unwrap();
        let mut taken: Vec<_> = std::thread::scope(|threads| {
            let writing = threads.spawn(|| {
                let mut writer = sink.writer(0).unwrap();
                for line in 'a'..='z' {
                    writer.write(&batch(0, &[&line.to_string()])).unwrap();
                    written.fetch_add(1, SeqCst);
                }
                writer.seal().unwrap()().unwrap();
            });
            eventually("the writer to fill its room", || (written.load(SeqCst) >= room).then_some(()));
            await_retries(&context, 3);
            let accepted = written.load(SeqCst);
            *service.trouble.lock() = None;
            writing.join().unwrap();
            assert_eq!(accepted, room);
            service.taken.lock().chars().collect()
        });
        if !ordered {
            taken.sort_unstable();
        }
        assert_eq!(taken, Vec::from_iter('a'..='z'));
        assert_eq!(context.metrics().total("delivered"), 26);
    }
}

#[test]
fn a_denial_ends_a_live_job_only_before_the_service_has_served_it() {
    let (context, service) = (TestContext::new(), Arc::new(Service::default()));
    let denial = Some(RequestFailure::Denied("wrong password".into()));
    let sink = super::sink(&context, service.clone(), "service", &options(true), MEMORY).unwrap();
    let mut writer = sink.writer(0).unwrap();
    writer.write(&batch(0, &["a"])).unwrap();
    writer.seal().unwrap()().unwrap();
    *service.trouble.lock() = denial;
    let second_job = super::sink(&context, service.clone(), "service", &options(true), MEMORY).err().unwrap();
    assert_eq!(second_job.to_string(), "cannot write to service: wrong password");
    writer.write(&batch(1, &["b"])).unwrap();
    await_retries(&context, 5);
    context.cancel();
    assert_eq!(writer.seal().unwrap()().unwrap_err().kind(), ErrorKind::Cancelled);
}

#[test]
fn a_request_that_is_given_up_fails_every_writer() {
    let (context, service) = (TestContext::new(), Arc::new(Service::default()));
    let sink = sink(&context, service.clone(), "service", &options(false), MEMORY).unwrap();
    *service.trouble.lock() = Some(RequestFailure::Transient("down".into()));
    let mut writer = sink.writer(0).unwrap();
    writer.write(&batch(0, &["a"])).unwrap();
    let failure = writer.seal().unwrap()().unwrap_err().to_string();
    assert_eq!(failure, "cannot write to service: down; gave up after 2 retries");
    *service.trouble.lock() = None;
    assert_eq!(sink.writer(1).unwrap().write(&batch(0, &["b", "c", "d"])).unwrap_err().to_string(), failure);
}
