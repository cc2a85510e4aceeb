//! The service's state as the API, `/readyz` and `/metrics` show it.

use std::collections::{BTreeMap, BTreeSet};

use systole_config::Property;
use systole_core::Reading;
use systole_runtime::live::metric;

use super::attempt::Attempt;
use super::state::{Active, Phase, State, stamp, unstamp};
use crate::service::Group;
use crate::service::api::types::{DateField, Failure, Job, JobKind, JobState, Progress, Run, RunState, Schedule};
use crate::service::metrics::{START_TIME, Snapshot, hosted};

/// The ended runs that come with each job.
const RECENT: usize = 10;

/// For how many ms a run that is undone is pointed out, if others have followed it.
const REMINDER: i64 = 24 * 3_600_000;

/// The counters that mean something only in their parts, or only to the summary.
const UNLISTED: [&str; 3] = ["held", "released", "filtered_by_fate"];

impl Active {
    /// The run with its counts and progress as they are now.
    pub(crate) fn view(&self) -> Run {
        let tally = self.tally.and(self.attempt());
        let dead_letters_by_reason = tally.parts("dead_letters");
        let mut counts = BTreeMap::from(["read", "dead_letters"].map(|name| (name.to_owned(), 0)));
        for part in tally.readings().into_iter().filter(|part| !UNLISTED.contains(&part.name)) {
            *counts.entry(part.name.to_owned()).or_default() += part.value;
        }
        let progress = self.attempt().map_or_else(|| self.run.progress.clone(), |it| progress(it, self.kind));
        Run { counts, dead_letters_by_reason, progress, ..self.run.clone() }
    }

    fn state(&self) -> JobState {
        match (&self.phase, self.attempt()) {
            (Phase::Queued(_), _) => JobState::Queued,
            (Phase::Resting { .. }, _) => JobState::Restarting,
            _ if self.run.stopping => JobState::Stopping,
            _ if self.kind == JobKind::Replay => JobState::Running,
            (_, Some(it)) if !it.job.control.is_starting() && !it.job.control.is_bootstrapping() => JobState::Running,
            _ => JobState::Starting,
        }
    }
}

/// A stream has none, but while it replays its archive.
fn progress(Attempt { job, .. }: &Attempt, kind: JobKind) -> Option<Progress> {
    let progress = job.context.metrics().progress();
    (!progress.stage.is_empty() && (kind == JobKind::Replay || job.control.is_bootstrapping())).then(|| Progress {
        stage: progress.stage.to_owned(),
        unit: (!progress.unit.is_empty()).then(|| progress.unit.to_owned()),
        done: progress.done.get().min(progress.total),
        total: progress.total,
    })
}

/// When a run ended. A crash leaves that unknown, and then it is when the run began.
fn last_known(run: &Run) -> &str {
    run.ended_at.as_ref().or(run.started_at.as_ref()).unwrap_or(&run.queued_at)
}

/// One group, and the state that it is in.
pub(super) struct View<'a> {
    pub group: &'a Group,
    pub index: usize,
    pub state: &'a State,
}

impl View<'_> {
    /// The newest first, with no more than `most` of those that have ended.
    pub(crate) fn runs(&self, most: usize) -> Vec<Run> {
        let active = self.state.of_group(self.index).map(Active::view);
        let mut runs: Vec<_> = active.chain(self.ended().take(most).cloned()).collect();
        runs.sort_by_key(|run| std::cmp::Reverse(run.id.parse::<u64>().ok()));
        runs
    }

    /// What keeps a stream from doing its work. One that was stopped on request has none to do.
    /// `/readyz` shows these to anyone, so they quote no error.
    pub(crate) fn troubles(&self) -> Vec<String> {
        match (self.group.kind(), self.job_state(), self.attempt()) {
            (JobKind::Replay, ..) | (_, JobState::Stopped, _) => Vec::new(),
            (_, _, Some(attempt)) => attempt.job.troubles(),
            (_, JobState::Restarting, _) => vec!["restarting after a failure".to_owned()],
            (_, JobState::Failed, _) => vec!["failed".to_owned()],
            _ => vec!["starting".to_owned()],
        }
    }

    pub(crate) fn job(&self, now: i64) -> Job {
        let (group, standing, state) = (self.group, &self.state.standings[self.index], self.job_state());
        let (tally, gauges) = (standing.tally.and(self.attempt()), self.gauges());
        let seconds = |name| gauges.iter().find(|gauge| gauge.name == name).map(|gauge| gauge.value as f64 / 1e3);
        let flowing = self.attempt().filter(|_| group.kind() == JobKind::Stream);
        let failed = self.last().filter(|_| state == JobState::Failed);
        let from_history =
            failed.and_then(|run| Some(Failure { at: last_known(run).into(), message: run.error.clone()? }));
        let (undone, mut runs) = (self.undone(now), self.runs(RECENT));
        let older: Vec<_> = undone.iter().copied().filter(|run| !runs.contains(run)).cloned().collect();
        runs.extend(older);
        let date = |property: &Property| DateField {
            default: group.usual_date(property, now),
            name: property.name.to_owned(),
        };
        Job {
            group: group.name.clone(),
            job: group.command.name().to_owned(),
            kind: group.kind(),
            state,
            troubles: self.troubles(),
            last_error: standing.last_error.clone().or(from_history),
            restarts: tally.total(hosted::RESTARTS),
            restart_at: self.current().and_then(|active| match active.phase {
                Phase::Resting { until, .. } => Some(stamp(until)),
                _ => None,
            }),
            records_read: tally.total("read"),
            dead_letters_by_reason: tally.parts("dead_letters"),
            lag_seconds: seconds(metric::LAG),
            checkpoint_age_seconds: seconds(metric::CHECKPOINT_AGE),
            bottleneck: flowing.and_then(|it| it.samples.judge(&gauges, it.job.control.checkpoints_fail())),
            schedule: group.timetable.as_ref().map(|timetable| Schedule {
                cron: timetable.text.clone(),
                time_zone: group.zone.iana_name().unwrap_or("UTC").to_owned(),
                next_run_at: standing.due.map(stamp),
            }),
            dates: group.dates().map(date).collect(),
            undone_runs: undone.iter().map(|run| run.id.clone()).collect(),
            runs,
        }
    }

    /// `started_at` is when the service did.
    pub(crate) fn metrics(&self, started_at: i64) -> Snapshot {
        let (mut tally, mut gauges) = (self.state.standings[self.index].tally.and(self.attempt()), self.gauges());
        // An alert on the first failure needs a 0 before it.
        for state in [RunState::Succeeded, RunState::Failed, RunState::Stopped] {
            tally.add(hosted::RUNS, state.name(), 0);
        }
        for state in [RunState::Queued, RunState::Running] {
            let value = self.state.of_group(self.index).filter(|active| active.run.state == state).count() as i64;
            gauges.push(Reading::new(hosted::ACTIVE, state.name(), value));
        }
        let success = self.ended().find(|run| run.state == RunState::Succeeded);
        let success = success.and_then(|run| unstamp(run.ended_at.as_ref()?));
        gauges.extend(success.map(|value| Reading::new(hosted::LAST_SUCCESS, "", value)));
        gauges.push(Reading::new(START_TIME, "", started_at));
        let ready = self.troubles().is_empty() && self.job_state() != JobState::Stopped;
        Snapshot { group: self.group.name.clone(), ready, counters: tally.readings(), gauges }
    }

    fn job_state(&self) -> JobState {
        match (self.current(), self.last().map(|run| run.state), self.group.kind()) {
            (Some(active), ..) => active.state(),
            (_, Some(RunState::Failed), _) => JobState::Failed,
            (.., JobKind::Stream) => JobState::Stopped,
            (.., JobKind::Replay) => JobState::Idle,
        }
    }

    /// The newest run to have ended, but for those that were taken out of the queue on request.
    fn last(&self) -> Option<&Run> {
        self.ended().find(|run| run.started_at.is_some() || run.state != RunState::Stopped || run.cut_off)
    }

    /// The holes that replays have left, the newest first. Of several runs with the same dates, the last counts.
    fn undone(&self, now: i64) -> Vec<&Run> {
        let mut seen: BTreeSet<_> = self.state.of_group(self.index).map(|active| &active.run.dates).collect();
        let is_hole = |run: &Run| run.state == RunState::Failed || run.cut_off;
        let is_news = |run: &Run| self.last() == Some(run) || unstamp(last_known(run)) > Some(now - REMINDER);
        let replays = self.ended().filter(|_| self.group.kind() == JobKind::Replay);
        let decided = replays.filter(|run| is_hole(run) || run.state == RunState::Succeeded);
        decided.filter(|&run| seen.insert(&run.dates) && is_hole(run) && is_news(run)).take(RECENT).collect()
    }

    /// The oldest run that has not ended. No other can be running.
    fn current(&self) -> Option<&Active> {
        self.state.of_group(self.index).next()
    }

    fn attempt(&self) -> Option<&Attempt> {
        self.current()?.attempt()
    }

    fn gauges(&self) -> Vec<Reading<i64>> {
        self.attempt().map(|attempt| attempt.job.context.metrics().gauges()).unwrap_or_default()
    }

    fn ended(&self) -> impl Iterator<Item = &Run> {
        self.state.ended.values().rev().filter(|run| run.group == self.group.name)
    }
}
