//! An archive as a stream, in which hours pass in seconds.

use std::thread;
use std::time::Duration;

use fastrand::Rng;
use rdkafka::producer::BaseProducer;

use super::arrivals::Arrival;
use super::live::{Live, MINUTE};
use super::streams;

pub(crate) const PARTITIONS: i32 = 4;

/// The clock moves by this much at a time, which is well within the watermark's lag.
pub(crate) const STEP: i64 = MINUTE;

/// Plays the archive into a topic, and moves the job's clock along with it.
pub(crate) struct Feed<'a> {
    pub job: &'a Live,
    pub producer: &'a BaseProducer,
    pub topic: &'a str,
    pub keyed: bool,
    /// What turns a time of the archive into one on the job's clock.
    pub origin: i64,
}

impl Feed<'_> {
    /// Sends records over about `time`. The clock never passes one that the broker does not have
    /// by more than a step, so none is late, however slow the machine is.
    pub(crate) fn send(&self, arrivals: &[Arrival], rng: &mut Rng, time: Duration) {
        for step in arrivals.chunk_by(|a, b| a.time / STEP == b.time / STEP) {
            let last = step[step.len() - 1].time;
            self.job.skip((last + self.origin - self.job.now()).max(0));
            let shift = self.job.now() - last;
            let messages = step.iter().map(|arrival| {
                let key = arrival.session.filter(|_| self.keyed).unwrap_or_else(|| rng.i64(..));
                (key.rem_euclid(PARTITIONS.into()) as i32, arrival.time + shift, &arrival.bytes)
            });
            streams::send(self.producer, self.topic, messages);
            thread::sleep(time.mul_f64(step.len() as f64 / arrivals.len() as f64));
        }
    }
}
