//! One job's way through the archive, as a series of runs that are killed.

use std::sync::RwLock;
use std::sync::mpsc::Sender;
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use super::cache;
use crate::support::Running;
use crate::support::arrivals::Arrival;
use crate::support::feed::{Feed, STEP};
use crate::support::live::{MINUTE, Service};

/// The default of `app.session.timeout`.
const LAG: i64 = 4 * MINUTE;

/// In the job's working folder.
pub(super) const SPILL_DIR: &str = "spill";

pub(super) struct KilledRuns<'a> {
    pub feed: Feed<'a>,
    /// Flags that override those that are drawn for each run.
    pub settings: &'a [String],
    /// It is locked for writing while the broker restarts. A job that cannot reach it at its start would fail.
    pub broker_is_up: &'a RwLock<()>,
    /// Is told of each kill.
    pub killed: Sender<()>,
    /// A number that rises when reports are published.
    pub published: &'a dyn Fn() -> usize,
    pub rng: Rng,
    pub workers: usize,
}

/// Counts of killed runs.
#[derive(Default)]
pub(super) struct RunCounts {
    pub published_reports: usize,
    pub cache_harmed: usize,
}

impl KilledRuns<'_> {
    /// Kills the job `kills` times on the way, and drains it at the end.
    pub(super) fn play(mut self, arrivals: &[Arrival], kills: usize) -> RunCounts {
        let mut counts = RunCounts::default();
        let mut published = 0;
        for run in 0..kills {
            let share = &arrivals[run * arrivals.len() / kills..(run + 1) * arrivals.len() / kills];
            let (calm, fatal) = share.split_at(self.rng.usize(share.len() / 2..share.len()));
            // Some runs die while they recover. The others are left to make progress first.
            if run % 3 == 2 {
                self.feed.send(calm, &mut self.rng, Duration::ZERO);
                let process = self.spawn(&[]);
                self.kill(process, fatal, Duration::from_millis(120));
            } else {
                let process = self.run_through(calm);
                self.kill(process, fatal, Duration::from_millis(300));
            }
            self.killed.send(()).unwrap();
            let before = std::mem::replace(&mut published, (self.published)());
            counts.published_reports += usize::from(published > before);
            counts.cache_harmed += usize::from(cache::harm(&self.feed.job.sandbox.path(SPILL_DIR), &mut self.rng));
        }
        let _broker_is_up = self.broker_is_up.read().unwrap();
        self.spawn(&["--drain"]).wait().succeeds();
        self.feed.job.summary();
        counts
    }

    fn spawn(&mut self, flags: &[&str]) -> Running {
        self.workers = (self.workers + self.rng.usize(1..4)) % 4;
        let drawn = [
            format!("-Dparallelism={}", self.workers + 1),
            format!("-DcheckpointInterval={}", [1, 40, 200][self.rng.usize(..3)]),
            format!("-Dmemory.limit.mb={}", [16, 1024][self.rng.usize(..2)]),
        ];
        let settings = drawn.iter().chain(self.settings).map(String::as_str);
        self.feed.job.spawn(&settings.chain(flags.iter().copied()).collect::<Vec<_>>())
    }

    /// Starts a run, and waits until a checkpoint covers `arrivals`.
    fn run_through(&mut self, arrivals: &[Arrival]) -> Running {
        let broker_is_up = self.broker_is_up.read().unwrap();
        let service = Service::of(self.spawn(&[]));
        let has_test_clock = service.process.stderr().contains("THE CLOCK IS FALSE");
        assert!(has_test_clock, "the binary has no test clock; see scripts/crash-test for a build that has");
        self.feed.send(arrivals, &mut self.rng, Duration::ZERO);
        service.until("the job to be ready", || service.get("/readyz").0 == 200);
        drop(broker_is_up);
        let due = self.feed.job.now() - LAG - 2 * STEP;
        service.reaches("watermark_timestamp_seconds", &[], due as f64 / 1000.0);
        // The one under way may be older than that.
        let checkpoints = service.metric("checkpoints_total", &[]).unwrap_or(0.0);
        service.reaches("checkpoints_total", &[], checkpoints + 2.0);
        service.process
    }

    /// Kills a run at some time `within`, while `arrivals` are being sent.
    fn kill(&mut self, process: Running, arrivals: &[Arrival], within: Duration) {
        let fuse = within.mul_f64(self.rng.f64());
        thread::scope(|scope| {
            scope.spawn(|| self.feed.send(arrivals, &mut self.rng, Duration::from_millis(200)));
            thread::sleep(fuse);
            process.signal(libc::SIGKILL);
        });
        let outcome = process.wait();
        assert_eq!(outcome.code, None, "a run ended before it was killed: {}", outcome.stderr);
    }
}
