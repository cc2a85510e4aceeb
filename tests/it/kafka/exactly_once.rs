//! The Kafka sink, killed, frozen and cut off at each step of its transactions.
//!
//! The input is numbered junk, so that each message gives one dead letter at once.

use std::cell::Cell;

use crate::group::{await_shares, in_group};
use crate::support::kafka_gate::{END_TXN, Gate, Hold, PRODUCE, Step, TXN_OFFSET_COMMIT, VICTIM};
use crate::support::live::{Live, Service};
use crate::support::streams::Kafka;
use crate::support::{Sandbox, eventually, files};

const PARTITIONS: i32 = 4;

/// At the first, the checkpoint is valid and nothing has been sent. At the last, all is committed and still staged.
const STEPS: [Step; 5] = [
    Step::Before(PRODUCE),
    Step::After(PRODUCE),
    Step::After(TXN_OFFSET_COMMIT),
    Step::Before(END_TXN),
    Step::After(END_TXN),
];

struct Scene {
    job: Live,
    kafka: Kafka,
    gate: Gate,
    sent: Cell<usize>,
}

impl Scene {
    fn new(configure: impl FnOnce(Live) -> Live) -> Self {
        let gate = Gate::bind();
        let advertised = format!("advertised.listeners=PLAINTEXT://127.0.0.1:{}", gate.port);
        let kafka = Kafka::own(&[&advertised], |port| gate.forward_to(port));
        kafka.create("in", PARTITIONS);
        kafka.create("out", 1);
        let job = Live::new(Sandbox::new(), kafka.endpoint("in")).set("deadLetterEndpoint", kafka.endpoint("out"));
        Self { job: configure(job), kafka, gate, sent: Cell::new(0) }
    }

    fn start_victim(&self, parallelism: usize) -> Service {
        self.job.start(&[&format!("-Dkafka.client.id={VICTIM}"), &format!("-Dparallelism={parallelism}")])
    }

    fn send(&self) {
        let first = self.sent.replace(self.sent.get() + 20);
        let message = |number: usize| (number as i32 % PARTITIONS, self.job.now(), format!("junk {number}"));
        self.kafka.send("in", (first..self.sent.get()).map(message));
    }

    /// Sends input, and waits until the victim has come to `step` with it.
    fn send_up_to(&self, step: Step) -> Hold {
        let hold = self.gate.hold(step);
        self.send();
        hold.wait();
        assert_ne!(self.staged(), 0, "{step:?}");
        hold
    }

    fn staged(&self) -> usize {
        files(self.job.sandbox.path("checkpoints/default/output")).len()
    }

    /// The number of each dead letter that a `read_committed` reader gets, in order of number.
    fn written(&self) -> Vec<usize> {
        let letters = self.kafka.read("out", 0).into_iter();
        let mut numbers: Vec<_> = letters.map(|(_, it)| it["raw"].as_str().unwrap()[5..].parse().unwrap()).collect();
        numbers.sort_unstable();
        numbers
    }

    /// Waits until a running job has written all, and asserts that it has done so once.
    #[track_caller]
    fn await_each_once(&self, context: impl std::fmt::Debug) {
        eventually("all the output", || (self.staged() == 0 && self.written().len() >= self.sent.get()).then_some(()));
        assert_eq!(self.written(), Vec::from_iter(0..self.sent.get()), "{context:?}");
    }

    #[track_caller]
    fn drain_and_assert_each_once(&self) {
        self.job.drain();
        assert_eq!((self.written(), self.staged()), (Vec::from_iter(0..self.sent.get()), 0));
    }
}

fn kill(service: Service) {
    service.process.signal(libc::SIGKILL);
    service.process.wait();
}

#[test]
fn a_kill_at_any_step_loses_and_repeats_nothing() {
    let scene = Scene::new(|job| job);
    let mut victim = scene.start_victim(1);
    for (number, step) in STEPS.into_iter().enumerate() {
        let hold = scene.send_up_to(step);
        kill(victim);
        victim = scene.start_victim(2 + number % 2);
        // The dead process's request reaches the broker only now.
        drop(hold);
        scene.await_each_once(step);
    }
    // The process that recovers is killed too, and so is the broker.
    let hold = scene.send_up_to(Step::Before(END_TXN));
    kill(victim);
    let again = scene.gate.hold(Step::After(END_TXN));
    let recovering = scene.job.spawn(&[&format!("-Dkafka.client.id={VICTIM}")]);
    again.wait();
    drop((recovering, again, hold));
    scene.kafka.restart();
    scene.drain_and_assert_each_once();
}

#[test]
fn a_lost_answer_a_restart_of_the_broker_and_a_zombie_repeat_nothing() {
    let scene = Scene::new(|job| job);
    let mut victim = scene.start_victim(2);
    drop(scene.send_up_to(Step::After(END_TXN)));
    scene.await_each_once("the connection is closed");

    let hold = scene.send_up_to(Step::After(END_TXN));
    victim.reaches("sink_retries_total", &[], 1.0);
    drop(hold);
    scene.await_each_once("the commit times out");

    let hold = scene.send_up_to(Step::Before(END_TXN));
    scene.kafka.restart();
    drop(hold);
    scene.await_each_once("the broker restarts");
    scene.send();
    scene.await_each_once("the first transaction after the restart");

    for step in [Step::Before(PRODUCE), Step::Before(END_TXN), Step::After(END_TXN)] {
        let hold = scene.send_up_to(step);
        victim.process.signal(libc::SIGSTOP);
        let successor = scene.start_victim(1);
        let zombie = std::mem::replace(&mut victim, successor);
        scene.send();
        scene.await_each_once(step);
        drop(hold);
        zombie.process.signal(libc::SIGCONT);
        zombie.process.wait().fails(1, &["another copy of this job"]);
    }
    victim.stop();
    scene.drain_and_assert_each_once();
}

#[test]
fn partitions_move_in_the_middle_of_a_transaction() {
    let scene = Scene::new(|job| in_group(job).set("source.keyed", true).set("kafka.session.timeout.ms", 3000));
    let survivor = scene.job.start(&[]);
    for (step, signal) in [
        (Step::Before(END_TXN), libc::SIGKILL),
        (Step::After(END_TXN), libc::SIGKILL),
        (Step::Before(END_TXN), libc::SIGSTOP),
    ] {
        let victim = scene.start_victim(1);
        await_shares(&[&survivor, &victim], PARTITIONS);
        let hold = scene.send_up_to(step);
        victim.process.signal(signal);
        await_shares(&[&survivor], PARTITIONS);
        scene.await_each_once(step);
        drop(hold);
        if signal == libc::SIGSTOP {
            victim.process.signal(libc::SIGCONT);
            victim.reaches("partitions_lost_total", &[], 1.0);
            await_shares(&[&survivor, &victim], PARTITIONS);
            scene.send();
            scene.await_each_once("the zombie is back");
            victim.stop();
        }
    }
    #[cfg(target_os = "linux")]
    {
        let threads = std::fs::read_dir(format!("/proc/{}/task", survivor.process.id())).unwrap();
        let names = threads.filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("comm")).ok());
        assert_eq!(names.filter(|name| name.trim() == "kafka-publisher").count(), 1);
    }
    survivor.stop();
    scene.drain_and_assert_each_once();
}

#[test]
fn offsets_that_have_expired_matter_only_to_output_that_is_still_staged() {
    let scene = Scene::new(|job| job);
    scene.send();
    scene.job.drain();
    scene.kafka.delete_groups();
    scene.drain_and_assert_each_once();

    let victim = scene.start_victim(1);
    let hold = scene.send_up_to(Step::Before(PRODUCE));
    kill(victim);
    scene.kafka.delete_groups();
    scene.job.spawn(&["--drain"]).wait().fails(2, &["cannot tell whether", "sink.delivery-guarantee=at-least-once"]);
    drop(hold);
    scene.job.spawn(&["--drain", "-Dsink.delivery-guarantee=at-least-once"]).wait().succeeds();
    scene.drain_and_assert_each_once();

    // The producer would refuse this dead letter, so it must never be staged.
    scene.kafka.send("in", [(0, scene.job.now(), "x".repeat(2000))]);
    scene.job.spawn(&["--drain", "-Dkafka.message.max.bytes=1000"]).wait().fails(1, &["refused a dead letter"]);
    assert_eq!(scene.staged(), 0);
}

#[test]
fn a_cluster_that_cannot_do_transactions_is_named_before_anything_is_claimed() {
    let kafka = Kafka::own(&["transaction.state.log.replication.factor=3"], |_| {});
    kafka.create("out", 1);
    let job = Live::watching(Sandbox::new()).set("deadLetterEndpoint", kafka.endpoint("out"));
    job.put("in/1", "junk\n");
    let words = ["in a transaction", "transaction.state.log.replication.factor", "at-least-once"];
    job.spawn(&["--drain", "-Dkafka.socket.timeout.ms=3000"]).wait().fails(1, &words);
    assert_eq!(files(job.sandbox.path("checkpoints")).len(), 0);
    job.spawn(&["--drain", "-Dsink.delivery-guarantee=at-least-once"]).wait().succeeds();
    assert_eq!(kafka.read("out", 0).len(), 1);
}
