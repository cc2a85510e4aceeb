use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use systole_core::SystemClock;

use super::*;
use crate::service::api::types::{Job, JobState};
use crate::service::group::tests::group;

/// Panics when the reader of either stream asks for the time for the 30th time, by when that stream is under way.
#[derive(Default)]
struct PanickingClock(AtomicUsize);

impl Clock for PanickingClock {
    fn now(&self) -> i64 {
        let is_due = std::thread::current().name() == Some("reader-0") && self.0.fetch_add(1, SeqCst) == 30;
        assert!(!is_due, "the clock is broken");
        SystemClock.now()
    }
}

#[test]
fn a_stream_that_panics_starts_again_and_its_neighbour_runs_on() {
    let folder = tempfile::tempdir().unwrap();
    let stream = |name: &str| {
        let place = folder.path().join(name).display().to_string();
        std::fs::create_dir_all(format!("{place}/in")).unwrap();
        let words = format!(
            "job=stats sourceEndpoint={place}/in source.watch=true source.watch.interval.millis=10 intervalLength=1 \
             intervalStatsEndpoint=dummy:// deadLetterEndpoint=dummy:// checkpointEndpoint={place}/checkpoints"
        );
        group(name, &words).unwrap()
    };
    let (groups, clock) = (vec![stream("a"), stream("b")], Arc::new(PanickingClock::default()));
    let service = Service::new(groups, &folder.path().join("runs"), 0, clock).unwrap();
    let (supervisor, began) = (service.clone(), Instant::now());
    let supervisor = std::thread::spawn(move || supervisor.supervise());
    let has_recovered = |jobs: Vec<Job>| {
        jobs.iter().any(|job| job.restarts > 0) && jobs.iter().all(|job| job.state == JobState::Running)
    };
    while !has_recovered(service.jobs().jobs) {
        assert!(began.elapsed().as_secs() < 60, "{:?}", service.jobs());
        std::thread::sleep(Duration::from_millis(20));
    }
    let story = |job: Job| (job.restarts, job.last_error.map(|failure| failure.message));
    let mut stories: Vec<_> = service.jobs().jobs.into_iter().map(story).collect();
    stories.sort();
    assert_eq!(stories, [(0, None), (1, Some("a bug in Systole: the clock is broken".into()))]);
    service.close();
    supervisor.join().unwrap().unwrap();
    assert_eq!(["1", "2"].map(|id| service.run(id).unwrap().state), [RunState::Stopped; 2]);
}
