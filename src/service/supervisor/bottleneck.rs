//! Tells which stage holds a stream back, from samples of what its threads are doing.
//!
//! Sampling keeps the clock off the records' path, and sees a wait before it has ended.

use std::collections::VecDeque;

use systole_core::Reading;
use systole_runtime::live::metric;

use crate::service::api::types::{Bottleneck, Stage};

/// How many of the latest samples are judged. With fewer than half as many, there is no verdict yet.
const WINDOW: usize = 26;

/// A source with a backlog is too slow once the stream is this many ms behind.
const BEHIND: i64 = 10_000;

/// What a stream is doing at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct ActivitySample {
    /// The reader has a core, or waits for one.
    reading: bool,
    /// The reader waits for a worker.
    blocked: bool,
    /// A worker waits for a sink.
    writing: bool,
    behind: bool,
}

impl ActivitySample {
    pub(crate) fn new(gauges: &[Reading<i64>], reading: bool) -> Self {
        let above = |name, least| gauges.iter().any(|gauge| gauge.name == name && gauge.value > least);
        let backlog = ["source_lag_records", "source_lag_millis", "source_lag_files"].iter().any(|it| above(*it, 0));
        Self {
            reading,
            blocked: above(metric::READER_WAITING, 0),
            writing: above(metric::WORKERS_WRITING, 0),
            behind: backlog && above(metric::LAG, BEHIND),
        }
    }
}

#[derive(Default)]
pub(super) struct ActivitySamples(VecDeque<ActivitySample>);

impl ActivitySamples {
    pub(crate) fn push(&mut self, sample: ActivitySample) {
        self.0.push_front(sample);
        self.0.truncate(WINDOW);
    }

    /// An outage outranks what the samples say.
    pub(crate) fn judge(&self, gauges: &[Reading<i64>], checkpoints_fail: bool) -> Option<Bottleneck> {
        let down = |name| gauges.iter().find(|gauge| gauge.name == name && gauge.value > 0).map(|gauge| &gauge.label);
        let percent = |holds: fn(&ActivitySample) -> bool| {
            100 * self.0.iter().filter(|it| holds(it)).count() / self.0.len().max(1)
        };
        let blocked = percent(|it| it.blocked);
        let writing = percent(|it| it.blocked && it.writing);
        let reading = percent(|it| it.reading && !it.blocked);
        let (stage, reason) = match (down("sink_down"), down("source_down")) {
            (Some(sink), _) => (Stage::Sink, format!("the sink {sink} is failing")),
            (_, Some(source)) => (Stage::Source, format!("the source {source} is failing")),
            _ if checkpoints_fail => (Stage::Checkpoint, "checkpoints are failing".to_owned()),
            _ if self.0.len() < WINDOW / 2 => return None,
            _ if blocked >= 25 && 2 * writing > blocked => {
                (Stage::Sink, format!("reading waits for a sink to take output {writing}% of the time"))
            }
            _ if blocked >= 25 => (Stage::Compute, format!("reading waits for busy workers {blocked}% of the time")),
            _ if reading + blocked >= 80 => {
                (Stage::Parse, format!("the thread that reads and parses is busy {reading}% of the time"))
            }
            _ if percent(|it| it.behind) >= 90 => (
                Stage::Source,
                format!("the source has a backlog, but keeps the reader busy only {reading}% of the time"),
            ),
            _ => return None,
        };
        Some(Bottleneck { stage, reason })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gauges(values: &[(&'static str, i64)]) -> Vec<Reading<i64>> {
        values.iter().map(|&(name, value)| Reading::new(name, "x", value)).collect()
    }

    /// The verdict after `count` such samples among idle ones.
    fn verdict(count: usize, values: &[(&'static str, i64)], reading: bool) -> Option<Stage> {
        let mut samples = ActivitySamples::default();
        (0..100).for_each(|_| samples.push(ActivitySample::default()));
        (0..count).for_each(|_| samples.push(ActivitySample::new(&gauges(values), reading)));
        samples.judge(&gauges(values), false).map(|it| it.stage)
    }

    #[test]
    fn the_stage_that_the_others_wait_for_is_the_bottleneck() {
        let (blocked, writing) = ((metric::READER_WAITING, 1), (metric::WORKERS_WRITING, 2));
        let (backlog, lag) = (("source_lag_records", 5), (metric::LAG, BEHIND + 1));
        assert_eq!(verdict(13, &[blocked, writing], false), Some(Stage::Sink));
        assert_eq!(verdict(13, &[blocked], false), Some(Stage::Compute));
        assert_eq!(verdict(24, &[writing, backlog, lag], true), Some(Stage::Parse));
        assert_eq!(verdict(26, &[backlog, lag], false), Some(Stage::Source));
        assert_eq!(verdict(0, &[("sink_down", 1)], false), Some(Stage::Sink));
        assert_eq!(verdict(0, &[("source_down", 1)], false), Some(Stage::Source));
        assert_eq!(ActivitySamples::default().judge(&[], true).unwrap().stage, Stage::Checkpoint);
    }

    #[test]
    fn a_stream_that_keeps_up_has_none() {
        assert_eq!(verdict(3, &[(metric::READER_WAITING, 1)], false), None, "a short wait");
        assert_eq!(verdict(13, &[("source_lag_records", 5), (metric::WORKERS_WRITING, 1)], true), None);
        assert_eq!(verdict(26, &[(metric::LAG, 10 * BEHIND)], false), None, "a source that is seldom asked");
    }
}
