//! A run that has not ended: its phase, its counts, and how the API shows it.

use std::collections::BTreeMap;
use std::sync::Arc;

use systole_core::Reading;
use systole_runtime::live::KnownWriters;

use super::attempt::RunAttempt;
use crate::service::JobTask;
use crate::service::api::types::{JobKind, JobState, Progress, Run};
use crate::service::schedule::{ResourceClaim, RestartBackoff};

/// The counters that mean something only in their parts, or only to the summary.
const UNLISTED: [&str; 3] = ["held", "released", "filtered_by_fate"];

/// Counts by their names and labels.
#[derive(Clone, Default)]
pub(super) struct CounterTotals(BTreeMap<(&'static str, String), u64>);

impl CounterTotals {
    pub(crate) fn add(&mut self, name: &'static str, label: &str, amount: u64) {
        *self.0.entry((name, label.to_owned())).or_default() += amount;
    }

    /// These counts and those of `attempt`.
    pub(crate) fn and(&self, attempt: Option<&RunAttempt>) -> Self {
        let mut sum = self.clone();
        for part in attempt.into_iter().flat_map(|attempt| attempt.job.context.metrics().counters()) {
            sum.add(part.name, &part.label, part.value);
        }
        sum
    }

    pub(crate) fn total(&self, name: &str) -> u64 {
        self.0.iter().filter(|(key, _)| key.0 == name).map(|(_, count)| count).sum()
    }

    pub(crate) fn parts(&self, name: &str) -> BTreeMap<String, u64> {
        self.0.iter().filter(|(key, _)| key.0 == name).map(|(key, count)| (key.1.clone(), *count)).collect()
    }

    pub(crate) fn readings(self) -> Vec<Reading<u64>> {
        self.0.into_iter().map(|((name, label), value)| Reading::new(name, label, value)).collect()
    }
}

/// Where a run that has not ended is.
pub(super) enum RunPhase {
    Queued,
    /// Its thread hands the attempt over once that has begun.
    Running {
        since: i64,
        attempt: Option<RunAttempt>,
    },
    /// A stream between two attempts.
    AwaitingRestart {
        until: i64,
    },
}

/// A run that has not ended.
pub(super) struct ActiveRun {
    /// As it was last saved.
    pub run: Run,
    pub task: Arc<JobTask>,
    pub claim: ResourceClaim,
    pub kind: JobKind,
    pub phase: RunPhase,
    /// The counts of its attempts that have ended.
    pub counts: CounterTotals,
    pub backoff: RestartBackoff,
    pub known_writers: KnownWriters,
    /// When to cancel a stream that has been told to stop, if it is then still starting.
    pub cancel_at: Option<i64>,
}

impl ActiveRun {
    pub(crate) fn attempt(&self) -> Option<&RunAttempt> {
        match &self.phase {
            RunPhase::Running { attempt, .. } => attempt.as_ref(),
            _ => None,
        }
    }

    /// If the run has been asked to stop, tells its attempt. A replay is cancelled at once, and a stream
    /// takes a last checkpoint.
    pub(crate) fn forward_stop(&self, now: i64) {
        let Some(RunAttempt { job, .. }) = self.attempt().filter(|_| self.run.stopping) else { return };
        if self.kind == JobKind::Stream {
            job.control.stop();
        }
        if self.kind == JobKind::Replay || (job.control.is_starting() && self.cancel_at.is_some_and(|end| now >= end)) {
            job.context.cancel();
        }
    }

    /// The run with its counts and progress as they are now.
    pub(crate) fn view(&self) -> Run {
        let totals = self.counts.and(self.attempt());
        let dead_letters_by_reason = totals.parts("dead_letters");
        let mut counts = BTreeMap::from(["read", "dead_letters"].map(|name| (name.to_owned(), 0)));
        for part in totals.readings().into_iter().filter(|part| !UNLISTED.contains(&part.name)) {
            *counts.entry(part.name.to_owned()).or_default() += part.value;
        }
        let progress = self.attempt().map_or_else(|| self.run.progress.clone(), |it| progress(it, self.kind));
        Run { counts, dead_letters_by_reason, progress, ..self.run.clone() }
    }

    pub(crate) fn state(&self) -> JobState {
        match (&self.phase, self.attempt()) {
            (RunPhase::Queued, _) => JobState::Queued,
            (RunPhase::AwaitingRestart { .. }, _) => JobState::Restarting,
            _ if self.run.stopping => JobState::Stopping,
            _ if self.kind == JobKind::Replay => JobState::Running,
            (_, Some(it)) if !it.job.control.is_starting() && !it.job.control.is_bootstrapping() => JobState::Running,
            _ => JobState::Starting,
        }
    }
}

/// A stream has progress only while it replays its archive.
fn progress(RunAttempt { job, .. }: &RunAttempt, kind: JobKind) -> Option<Progress> {
    let progress = job.context.metrics().progress();
    let is_bounded = kind == JobKind::Replay || job.control.is_bootstrapping();
    if progress.stage.is_empty() || !is_bounded {
        return None;
    }
    Some(Progress {
        stage: progress.stage.to_owned(),
        unit: (!progress.unit.is_empty()).then(|| progress.unit.to_owned()),
        done: progress.done.get().min(progress.total),
        total: progress.total,
    })
}
