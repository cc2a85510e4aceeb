//! All that changes in a service: the runs, and each group's tallies. Times are passed in.

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::Timestamp;
use systole_core::{ErrorKind, Result};
use systole_runtime::live::KnownWriters;

use super::active::{ActiveRun, CounterTotals, RunPhase};
use super::attempt::RunAttempt;
use crate::service::api::types::{Dates, Failure, JobKind, Run, RunState, Trigger};
use crate::service::history::RunHistory;
use crate::service::metrics::hosted;
use crate::service::runtime::START_GRACE;
use crate::service::schedule::{ResourceClaim, RestartBackoff};
use crate::service::{HostedGroup, JobTask};

/// The ended runs of each group that the history keeps.
const RETAINED_RUNS: usize = 200;

/// A group's totals, last error and next scheduled run, since the service started.
#[derive(Default)]
pub(super) struct GroupStatus {
    /// The counts of the attempts that have ended.
    pub counts: CounterTotals,
    pub last_error: Option<Failure>,
    /// When its schedule next calls for a run.
    pub due: Option<i64>,
}

pub(super) struct ServiceState {
    pub history: RunHistory,
    /// By the position of their group.
    pub statuses: Vec<GroupStatus>,
    pub active: BTreeMap<u64, ActiveRun>,
    pub ended: BTreeMap<u64, Run>,
    /// Whether the service is ending, and begins nothing more.
    pub closing: bool,
    /// The group of a run that has failed since then.
    pub failed_to_stop: Option<String>,
}

impl ServiceState {
    /// The runs that `history` has as not ended were cut off.
    pub(crate) fn new(history: RunHistory, mut ended: BTreeMap<u64, Run>, statuses: Vec<GroupStatus>) -> Self {
        for run in ended.values_mut().filter(|run| matches!(run.state, RunState::Queued | RunState::Running)) {
            let when = if run.state == RunState::Queued { "before it began" } else { "while it ran" };
            run.error = Some(format!("cut off: the service ended {when}"));
            run.state = RunState::Failed;
            run.cut_off = true;
            run.stopping = false;
            run.waiting_for = None;
            tracing::warn!("run {} of `{}` was cut off when the service last ended", run.id, run.group);
            history.save(run);
        }
        Self { history, statuses, active: BTreeMap::new(), ended, closing: false, failed_to_stop: None }
    }

    pub(crate) fn of_group(&self, group: usize) -> impl DoubleEndedIterator<Item = &ActiveRun> {
        self.active.values().filter(move |active| active.claim.group == group)
    }

    pub(crate) fn enqueue(
        &mut self,
        group: (usize, &str),
        task: Arc<JobTask>,
        dates: Dates,
        trigger: Trigger,
        now: i64,
    ) -> u64 {
        let id = self.history.next_id();
        let run = Run {
            id: id.to_string(),
            group: group.1.to_owned(),
            state: RunState::Queued,
            trigger,
            dates,
            queued_at: format_time(now),
            started_at: None,
            ended_at: None,
            waiting_for: None,
            stopping: false,
            cut_off: false,
            progress: None,
            counts: BTreeMap::new(),
            dead_letters_by_reason: BTreeMap::new(),
            error: None,
        };
        // Only replays draw on the memory that is shared out.
        let (kind, memory) = if task.stream.is_some() { (JobKind::Stream, 0) } else { (JobKind::Replay, task.memory) };
        let mut active = ActiveRun {
            run,
            claim: ResourceClaim { group: group.0, files: task.written_files.as_slice().into(), memory },
            task,
            kind,
            phase: RunPhase::Queued,
            counts: CounterTotals::default(),
            backoff: RestartBackoff::default(),
            known_writers: KnownWriters::default(),
            cancel_at: None,
        };
        active.run = active.view();
        self.history.save(&active.run);
        self.active.insert(id, active);
        id
    }

    /// Marks a queued or restarting run as running, and gives its task.
    pub(crate) fn begin(&mut self, id: u64, now: i64) -> Option<(Arc<JobTask>, KnownWriters)> {
        let active = self.active.get_mut(&id)?;
        if matches!(active.phase, RunPhase::Queued) {
            let dates = active.run.dates.iter().rev().map(|(name, date)| format!(", {name} {date}"));
            tracing::info!("run {id} begins{}", dates.collect::<String>());
            active.run.state = RunState::Running;
            active.run.waiting_for = None;
            active.run.started_at = Some(format_time(now));
            self.history.save(&active.run);
        } else {
            self.statuses[active.claim.group].counts.add(hosted::RESTARTS, "", 1);
        }
        active.phase = RunPhase::Running { since: now, attempt: None };
        Some((active.task.clone(), active.known_writers.clone()))
    }

    /// Registers the attempt that a run's thread has begun.
    pub(crate) fn register_attempt(&mut self, id: u64, begun: RunAttempt, now: i64) {
        let Some(active) = self.active.get_mut(&id) else { return };
        if let RunPhase::Running { attempt, .. } = &mut active.phase {
            *attempt = Some(begun);
        }
        active.forward_stop(now);
    }

    /// Records that a scheduled run of a group did not take place.
    pub(crate) fn skip(&mut self, group: usize, message: String, now: i64) {
        tracing::error!("{message}");
        self.statuses[group].last_error = Some(Failure { at: format_time(now), message });
    }

    /// Records that a group has missed a scheduled run since its last one, because the service was down.
    pub(crate) fn note_missed(&mut self, index: usize, group: &HostedGroup, now: i64) {
        let last = self.ended.values().rfind(|run| run.group == group.name);
        let due = last.and_then(|run| group.schedule.as_ref()?.after(parse_time(&run.queued_at)?));
        if let Some(due) = due.filter(|due| *due <= now) {
            let message =
                format!("the service was down at {}; no run that was due since is made up for", format_time(due));
            group.span.in_scope(|| self.skip(index, message, now));
        }
    }

    /// Asks a run to stop. To ask a stream twice makes it give up its last checkpoint, which loses nothing.
    pub(crate) fn stop(&mut self, id: u64, now: i64) {
        let Some(active) = self.active.get_mut(&id) else { return };
        if !matches!(active.phase, RunPhase::Running { .. }) {
            return self.end(id, RunState::Stopped, None, now);
        }
        let again = std::mem::replace(&mut active.run.stopping, true);
        active.cancel_at.get_or_insert(now + START_GRACE.as_millis() as i64);
        active.forward_stop(now);
        if let Some(attempt) = active.attempt().filter(|_| again) {
            attempt.job.context.cancel();
        }
    }

    /// Takes the outcome of an attempt. A failed stream is set to restart if it can.
    pub(crate) fn finish_attempt(&mut self, id: u64, outcome: Result<()>, now: i64) {
        let Some(active) = self.active.get_mut(&id) else { return };
        active.run = active.view();
        let RunPhase::Running { since, attempt } = &mut active.phase else { return };
        let age = now - *since;
        let attempt = attempt.take();
        let status = &mut self.statuses[active.claim.group];
        active.counts = active.counts.and(attempt.as_ref());
        status.counts = status.counts.and(attempt.as_ref());
        let is_stream = active.kind == JobKind::Stream;
        let stopping = active.run.stopping;
        let error = match outcome {
            Ok(()) if is_stream && stopping => return self.end(id, RunState::Stopped, None, now),
            Err(error) if stopping && error.kind() == ErrorKind::Cancelled => {
                return self.end(id, RunState::Stopped, None, now);
            }
            Ok(()) => {
                status.last_error = None;
                return self.end(id, RunState::Succeeded, None, now);
            }
            Err(error) => error,
        };
        status.last_error = Some(Failure { at: format_time(now), message: error.to_string() });
        let is_final = error.kind() == ErrorKind::Settings || attempt.is_some_and(|it| it.job.control.is_fenced());
        if !is_stream || stopping || is_final {
            return self.end(id, RunState::Failed, Some(error.to_string()), now);
        }
        let delay = active.backoff.delay_after(age);
        tracing::error!("{error}; starting again in {} s", delay / 1000);
        active.phase = RunPhase::AwaitingRestart { until: now + delay };
    }

    /// Writes the counts and progress of the runs that have changed to the history.
    pub(crate) fn save_changed(&mut self) {
        for active in self.active.values_mut() {
            let run = active.view();
            if run != active.run {
                self.history.save(&run);
                active.run = run;
            }
        }
    }

    fn end(&mut self, id: u64, state: RunState, error: Option<String>, now: i64) {
        let Some(active) = self.active.remove(&id) else { return };
        let ended_at = Some(format_time(now));
        let cut_off = active.run.cut_off && state == RunState::Stopped;
        let run = Run { state, error, ended_at, cut_off, stopping: false, waiting_for: None, ..active.view() };
        let [read, dead] = ["read", "dead_letters"].map(|name| active.counts.total(name));
        match &run.error {
            Some(error) => tracing::error!("run {id} failed: {error}"),
            None => tracing::info!("run {id} {}: {read} records read, {dead} dead letters", state.name()),
        }
        if self.closing && state == RunState::Failed {
            self.failed_to_stop = Some(run.group.clone());
        }
        self.statuses[active.claim.group].counts.add(hosted::RUNS, state.name(), 1);
        self.history.save(&run);
        self.ended.insert(id, run);
        let is_own = |run: &Run| run.group == active.run.group;
        let excess = self.ended.values().filter(|run| is_own(run)).count().saturating_sub(RETAINED_RUNS);
        for (_, old) in self.ended.extract_if(.., |_, run| is_own(run)).take(excess) {
            self.history.forget(&old);
        }
    }
}

/// A time as the API has it.
pub(super) fn format_time(time: i64) -> String {
    format!("{:.3}", Timestamp::from_millisecond(time).unwrap_or_default())
}

pub(super) fn parse_time(text: &str) -> Option<i64> {
    text.parse().ok().map(Timestamp::as_millisecond)
}
