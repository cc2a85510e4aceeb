//! All that changes in a service: the runs, and each group's tallies. Times are passed in.

use std::collections::BTreeMap;

use jiff::Timestamp;
use systole_core::{ErrorKind, Reading, Result};
use systole_runtime::live::KnownWriters;

use super::attempt::Attempt;
use crate::service::api::types::{Dates, Failure, JobKind, Run, RunState, Trigger};
use crate::service::history::History;
use crate::service::metrics::hosted;
use crate::service::schedule::{Backoff, Claim};
use crate::service::{Group, START_GRACE, Task};

/// The ended runs of each group that the history keeps.
const KEPT: usize = 200;

/// Counts by their names and labels.
#[derive(Clone, Default)]
pub(super) struct Tally(BTreeMap<(&'static str, String), u64>);

impl Tally {
    pub(crate) fn add(&mut self, name: &'static str, label: &str, amount: u64) {
        *self.0.entry((name, label.to_owned())).or_default() += amount;
    }

    /// These counts and those of `attempt`.
    pub(crate) fn and(&self, attempt: Option<&Attempt>) -> Self {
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

/// What a group has come to since the service started.
#[derive(Default)]
pub(super) struct Standing {
    /// Of the attempts that have ended.
    pub tally: Tally,
    pub last_error: Option<Failure>,
    /// When its schedule next calls for a run.
    pub due: Option<i64>,
}

/// Where a run that has not ended is.
pub(super) enum Phase {
    Queued(Task),
    /// Its thread has the task, and hands the attempt over once that has begun.
    Running {
        since: i64,
        attempt: Option<Attempt>,
    },
    /// A stream between two attempts.
    Resting {
        until: i64,
        task: Task,
    },
}

/// A run that has not ended.
pub(super) struct Active {
    /// As it was last saved.
    pub run: Run,
    pub claim: Claim,
    pub kind: JobKind,
    pub phase: Phase,
    /// Of its attempts that have ended.
    pub tally: Tally,
    backoff: Backoff,
    known_writers: KnownWriters,
    /// When to cancel a stream that has been told to stop, if it is then still starting.
    patience: Option<i64>,
}

impl Active {
    pub(crate) fn attempt(&self) -> Option<&Attempt> {
        match &self.phase {
            Phase::Running { attempt, .. } => attempt.as_ref(),
            _ => None,
        }
    }

    /// Passes a request to stop on to the attempt, if there are both. A replay gives up at once, and a stream
    /// takes a last checkpoint.
    pub(crate) fn press_stop(&self, now: i64) {
        let Some(Attempt { job, .. }) = self.attempt().filter(|_| self.run.stopping) else { return };
        if self.kind == JobKind::Stream {
            job.control.stop();
        }
        if self.kind == JobKind::Replay || (job.control.is_starting() && self.patience.is_some_and(|end| now >= end)) {
            job.context.cancel();
        }
    }
}

pub(super) struct State {
    pub history: History,
    /// By the position of their group.
    pub standings: Vec<Standing>,
    pub active: BTreeMap<u64, Active>,
    pub ended: BTreeMap<u64, Run>,
    /// Whether the service is ending, and begins nothing more.
    pub closing: bool,
    /// The group of a run that has failed since then.
    pub failed_to_stop: Option<String>,
}

impl State {
    /// The runs that `history` has as not ended were cut off.
    pub(crate) fn new(history: History, mut ended: BTreeMap<u64, Run>, standings: Vec<Standing>) -> Self {
        for run in ended.values_mut().filter(|run| matches!(run.state, RunState::Queued | RunState::Running)) {
            let when = if run.state == RunState::Queued { "before it began" } else { "while it ran" };
            run.error = Some(format!("cut off: the service ended {when}"));
            (run.state, run.cut_off, run.stopping, run.waiting_for) = (RunState::Failed, true, false, None);
            tracing::warn!("run {} of `{}` was cut off when the service last ended", run.id, run.group);
            history.save(run);
        }
        Self { history, standings, active: BTreeMap::new(), ended, closing: false, failed_to_stop: None }
    }

    pub(crate) fn of_group(&self, group: usize) -> impl DoubleEndedIterator<Item = &Active> {
        self.active.values().filter(move |active| active.claim.group == group)
    }

    pub(crate) fn enqueue(
        &mut self,
        group: (usize, &str),
        task: Task,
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
            queued_at: stamp(now),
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
        let (kind, memory) =
            if task.is_stream() { (JobKind::Stream, 0) } else { (JobKind::Replay, task.machine().memory) };
        let files = if kind == JobKind::Replay { task.territory().into() } else { [].into() };
        let (claim, phase) = (Claim { group: group.0, files, memory }, Phase::Queued(task));
        let (tally, backoff, known_writers) = Default::default();
        let mut active = Active { run, claim, kind, phase, tally, backoff, known_writers, patience: None };
        active.run = active.view();
        self.history.save(&active.run);
        self.active.insert(id, active);
        id
    }

    /// Marks a queued or resting run as running, and gives its task.
    pub(crate) fn begin(&mut self, id: u64, now: i64) -> Option<(Task, KnownWriters)> {
        let active = self.active.get_mut(&id).filter(|active| !matches!(active.phase, Phase::Running { .. }))?;
        let task = match std::mem::replace(&mut active.phase, Phase::Running { since: now, attempt: None }) {
            Phase::Queued(task) => {
                let dates = active.run.dates.iter().rev().map(|(name, date)| format!(", {name} {date}"));
                tracing::info!("run {id} begins{}", dates.collect::<String>());
                (active.run.state, active.run.waiting_for) = (RunState::Running, None);
                active.run.started_at = Some(stamp(now));
                self.history.save(&active.run);
                task
            }
            Phase::Resting { task, .. } => {
                self.standings[active.claim.group].tally.add(hosted::RESTARTS, "", 1);
                task
            }
            Phase::Running { .. } => return None,
        };
        Some((task, active.known_writers.clone()))
    }

    /// Takes hold of the attempt that a run's thread has begun.
    pub(crate) fn hold(&mut self, id: u64, begun: Attempt, now: i64) {
        let Some(active) = self.active.get_mut(&id) else { return };
        if let Phase::Running { attempt, .. } = &mut active.phase {
            *attempt = Some(begun);
        }
        active.press_stop(now);
    }

    /// Notes that a group's schedule has called for a run in vain.
    pub(crate) fn skip(&mut self, group: usize, message: String, now: i64) {
        tracing::error!("{message}");
        self.standings[group].last_error = Some(Failure { at: stamp(now), message });
    }

    /// Notes the first time that a group's schedule named after its last run, if that has passed.
    pub(crate) fn note_missed(&mut self, index: usize, group: &Group, now: i64) {
        let last = self.ended.values().rfind(|run| run.group == group.name);
        let due = last.and_then(|run| group.timetable.as_ref()?.after(unstamp(&run.queued_at)?));
        if let Some(due) = due.filter(|due| *due <= now) {
            let message = format!("the service was down at {}; no run that was due since is made up for", stamp(due));
            group.span.in_scope(|| self.skip(index, message, now));
        }
    }

    /// Asks a run to stop. To ask a stream twice makes it give up its last checkpoint, which loses nothing.
    pub(crate) fn stop(&mut self, id: u64, now: i64) {
        let Some(active) = self.active.get_mut(&id) else { return };
        if !matches!(active.phase, Phase::Running { .. }) {
            return self.end(id, RunState::Stopped, None, now);
        }
        let again = std::mem::replace(&mut active.run.stopping, true);
        active.patience.get_or_insert(now + START_GRACE.as_millis() as i64);
        active.press_stop(now);
        if let Some(attempt) = active.attempt().filter(|_| again) {
            attempt.job.context.cancel();
        }
    }

    /// Takes the outcome of an attempt. A stream that may do better next time rests, if it has its `task` back.
    pub(crate) fn settle(&mut self, id: u64, task: Option<Task>, outcome: Result<()>, now: i64) {
        let Some(active) = self.active.get_mut(&id) else { return };
        active.run = active.view();
        let Phase::Running { since, attempt } = &mut active.phase else { return };
        let (age, attempt, standing) = (now - *since, attempt.take(), &mut self.standings[active.claim.group]);
        (active.tally, standing.tally) = (active.tally.and(attempt.as_ref()), standing.tally.and(attempt.as_ref()));
        let (is_stream, stopping) = (active.kind == JobKind::Stream, active.run.stopping);
        let error = match outcome {
            Ok(()) if is_stream && stopping => return self.end(id, RunState::Stopped, None, now),
            Err(error) if stopping && error.kind() == ErrorKind::Cancelled => {
                return self.end(id, RunState::Stopped, None, now);
            }
            Ok(()) => {
                standing.last_error = None;
                return self.end(id, RunState::Succeeded, None, now);
            }
            Err(error) => error,
        };
        standing.last_error = Some(Failure { at: stamp(now), message: error.to_string() });
        let is_final = error.kind() == ErrorKind::Settings || attempt.is_some_and(|it| it.job.control.is_fenced());
        match task.filter(|_| is_stream && !stopping && !is_final) {
            Some(task) => {
                let rest = active.backoff.rest_after(age);
                tracing::error!("{error}; starting again in {} s", rest / 1000);
                active.phase = Phase::Resting { until: now + rest, task };
            }
            None => self.end(id, RunState::Failed, Some(error.to_string()), now),
        }
    }

    /// Writes a run's counts and progress to the history, if they have changed.
    pub(crate) fn save(&mut self, id: u64) {
        let Some(active) = self.active.get_mut(&id) else { return };
        let run = active.view();
        if run != active.run {
            self.history.save(&run);
            active.run = run;
        }
    }

    fn end(&mut self, id: u64, state: RunState, error: Option<String>, now: i64) {
        let Some(active) = self.active.remove(&id) else { return };
        let (ended_at, cut_off) = (Some(stamp(now)), active.run.cut_off && state == RunState::Stopped);
        let run = Run { state, error, ended_at, cut_off, stopping: false, waiting_for: None, ..active.view() };
        let [read, dead] = ["read", "dead_letters"].map(|name| active.tally.total(name));
        match &run.error {
            Some(error) => tracing::error!("run {id} failed: {error}"),
            None => tracing::info!("run {id} {}: {read} records read, {dead} dead letters", state.name()),
        }
        if self.closing && state == RunState::Failed {
            self.failed_to_stop = Some(run.group.clone());
        }
        self.standings[active.claim.group].tally.add(hosted::RUNS, state.name(), 1);
        self.history.save(&run);
        self.ended.insert(id, run);
        let own = self.ended.iter().rev().filter(|(_, run)| run.group == active.run.group);
        for old in own.skip(KEPT).map(|(id, _)| *id).collect::<Vec<_>>() {
            self.ended.remove(&old).inspect(|run| self.history.forget(run));
        }
    }
}

/// A time as the API has it.
pub(super) fn stamp(time: i64) -> String {
    format!("{:.3}", Timestamp::from_millisecond(time).unwrap_or_default())
}

pub(super) fn unstamp(text: &str) -> Option<i64> {
    text.parse().ok().map(Timestamp::as_millisecond)
}
