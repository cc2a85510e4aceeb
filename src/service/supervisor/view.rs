//! The service's state as the API, `/readyz` and `/metrics` show it.

use std::collections::BTreeSet;

use systole_config::Property;
use systole_core::Reading;
use systole_runtime::live::metric;

use super::active::{ActiveRun, RunPhase};
use super::attempt::RunAttempt;
use super::state::{ServiceState, format_time, parse_time};
use crate::service::HostedGroup;
use crate::service::api::types::{DateField, Failure, Job, JobKind, JobState, Run, RunState, Schedule};
use crate::service::metrics::{JobMetrics, START_TIME, hosted};

/// The ended runs that come with each job.
const RECENT: usize = 10;

/// For how many ms an undone run stays listed once other runs have followed it.
const UNDONE_LISTED_FOR: i64 = 24 * 3_600_000;

/// When a run ended. A crash leaves that unknown, and then it is when the run began.
fn last_known(run: &Run) -> &str {
    run.ended_at.as_ref().or(run.started_at.as_ref()).unwrap_or(&run.queued_at)
}

/// One group, and the state that it is in.
pub(super) struct GroupView<'a> {
    pub group: &'a HostedGroup,
    pub index: usize,
    pub state: &'a ServiceState,
}

impl GroupView<'_> {
    /// The newest first, with no more than `most` of those that have ended.
    pub(crate) fn runs(&self, most: usize) -> Vec<Run> {
        let active = self.state.of_group(self.index).map(ActiveRun::view);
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
        let group = self.group;
        let status = &self.state.statuses[self.index];
        let state = self.job_state();
        let counts = status.counts.and(self.attempt());
        let gauges = self.gauges();
        let seconds = |name| gauges.iter().find(|gauge| gauge.name == name).map(|gauge| gauge.value as f64 / 1e3);
        let stream = self.attempt().filter(|_| group.kind() == JobKind::Stream);
        let failed = self.last().filter(|_| state == JobState::Failed);
        let from_history =
            failed.and_then(|run| Some(Failure { at: last_known(run).into(), message: run.error.clone()? }));
        let undone = self.undone(now);
        let mut runs = self.runs(RECENT);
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
            last_error: status.last_error.clone().or(from_history),
            restarts: counts.total(hosted::RESTARTS),
            restart_at: self.current().and_then(|active| match active.phase {
                RunPhase::AwaitingRestart { until } => Some(format_time(until)),
                _ => None,
            }),
            records_read: counts.total("read"),
            dead_letters_by_reason: counts.parts("dead_letters"),
            lag_seconds: seconds(metric::LAG),
            checkpoint_age_seconds: seconds(metric::CHECKPOINT_AGE),
            bottleneck: stream.and_then(|it| it.samples.judge(&gauges, it.job.control.checkpoints_fail())),
            schedule: group.schedule.as_ref().map(|schedule| Schedule {
                cron: schedule.text.clone(),
                time_zone: group.zone.iana_name().unwrap_or("UTC").to_owned(),
                next_run_at: status.due.map(format_time),
            }),
            dates: group.dates().map(date).collect(),
            undone_runs: undone.iter().map(|run| run.id.clone()).collect(),
            runs,
        }
    }

    /// `started_at` is when the service did.
    pub(crate) fn metrics(&self, started_at: i64) -> JobMetrics {
        let mut counts = self.state.statuses[self.index].counts.and(self.attempt());
        let mut gauges = self.gauges();
        // An alert on the first failure needs a 0 before it.
        for state in [RunState::Succeeded, RunState::Failed, RunState::Stopped] {
            counts.add(hosted::RUNS, state.name(), 0);
        }
        for state in [RunState::Queued, RunState::Running] {
            let value = self.state.of_group(self.index).filter(|active| active.run.state == state).count() as i64;
            gauges.push(Reading::new(hosted::ACTIVE, state.name(), value));
        }
        let success = self.ended().find(|run| run.state == RunState::Succeeded);
        let success = success.and_then(|run| parse_time(run.ended_at.as_ref()?));
        gauges.extend(success.map(|value| Reading::new(hosted::LAST_SUCCESS, "", value)));
        gauges.push(Reading::new(START_TIME, "", started_at));
        let ready = self.troubles().is_empty() && self.job_state() != JobState::Stopped;
        JobMetrics { group: self.group.name.clone(), ready, counters: counts.readings(), gauges }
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

    /// The replays that failed or were cut off, the newest first. Of runs with the same dates, only the last counts.
    fn undone(&self, now: i64) -> Vec<&Run> {
        let mut seen: BTreeSet<_> = self.state.of_group(self.index).map(|active| &active.run.dates).collect();
        let is_undone = |run: &Run| run.state == RunState::Failed || run.cut_off;
        let is_recent =
            |run: &Run| self.last() == Some(run) || parse_time(last_known(run)) > Some(now - UNDONE_LISTED_FOR);
        let replays = self.ended().filter(|_| self.group.kind() == JobKind::Replay);
        let decided = replays.filter(|run| is_undone(run) || run.state == RunState::Succeeded);
        decided.filter(|&run| seen.insert(&run.dates) && is_undone(run) && is_recent(run)).take(RECENT).collect()
    }

    /// The oldest run that has not ended. No other can be running.
    fn current(&self) -> Option<&ActiveRun> {
        self.state.of_group(self.index).next()
    }

    fn attempt(&self) -> Option<&RunAttempt> {
        self.current()?.attempt()
    }

    fn gauges(&self) -> Vec<Reading<i64>> {
        self.attempt().map(|attempt| attempt.job.context.metrics().gauges()).unwrap_or_default()
    }

    fn ended(&self) -> impl Iterator<Item = &Run> {
        self.state.ended.values().rev().filter(|run| run.group == self.group.name)
    }
}
