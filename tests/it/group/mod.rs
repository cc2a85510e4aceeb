//! Copies of `stats` that share a topic.

mod archives;
mod faults;
mod many;
mod moves;
mod reports;
mod upgrade;

use crate::support::live::{Live, Service};
use crate::support::{Sandbox, eventually};

/// The job as a member of a group, which notices changes soon.
pub(crate) fn in_group(job: Live) -> Live {
    job.set("kafka.group.id", "copies").set("kafka.session.timeout.ms", 6000).set("kafka.heartbeat.interval.ms", 300)
}

/// Waits until each of `copies` reads some partitions, and all of them together `partitions`.
#[track_caller]
pub(crate) fn await_shares(copies: &[&Service], partitions: i32) {
    eventually("the partitions to be shared", || {
        copies.iter().for_each(|copy| copy.until("no failure", || true));
        let shares: Vec<_> = copies.iter().map(|copy| copy.metric("partitions_running", &[]).unwrap_or(0.0)).collect();
        (!shares.contains(&0.0) && shares.iter().sum::<f64>() == f64::from(partitions)).then_some(())
    });
}

#[test]
fn settings_that_cannot_serve_a_group_are_named() {
    let (topic, shared) = ("kafka://127.0.0.1:1/in", "kafka://127.0.0.1:1/shared");
    let job = |source: &str| in_group(Live::new(Sandbox::new(), source)).set("repartitionEndpoint", shared);
    let keyed = || in_group(Live::new(Sandbox::new(), topic)).set("source.keyed", true);
    for (job, words) in [
        (Live::new(Sandbox::new(), topic).set("repartitionEndpoint", shared), "set `kafka.group.id` too"),
        (job(topic).set("repartitionEndpoint", "folder"), "expected kafka://"),
        (job(topic).set("source.keyed", true), "keyed input needs no repartitioning"),
        (job(topic).set("sessionStatsEndpoint", shared), "is also `repartitionEndpoint`"),
        (job(shared), "is also the source"),
        (job("sqs://queue"), "only kafka:// and kinesis:// can be repartitioned"),
        (keyed().set("appControlEndpoint", "sqs://queue"), "only one copy"),
        (keyed().set("kafka.partition.assignment.strategy", "range"), "must be `cooperative-sticky`"),
    ] {
        job.run(&["stats"]).fails(2, &[words]);
    }
}
