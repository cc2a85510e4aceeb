//! Keeps streams running, and runs replays in their turn.
//!
//! One lock guards all the state. It is never held while a job works or a disk is waited for.

mod active;
mod attempt;
mod bottleneck;
mod state;
#[cfg(test)]
mod tests;
mod view;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use active::RunPhase;
use axum::http::StatusCode;
use parking_lot::{Condvar, Mutex, MutexGuard};
use state::{GroupStatus, ServiceState, format_time};
use systole_core::thread::guarded;
use systole_core::{Clock, Error, Result};
use systole_runtime::live::KnownWriters;
use view::GroupView;

use super::api::ApiError;
use super::api::types::{Dates, JobKind, JobList, Run, RunState, Trigger};
use super::history::RunHistory;
use super::metrics::JobMetrics;
use super::schedule::{self, QueueDecision};
use super::{HostedGroup, JobTask};

/// The time between two looks at the clock, and two samples of each stream.
const TICK: Duration = Duration::from_millis(200);

/// How often the counts of runs that are under way go to the history, so that a crash does not lose them.
const SAVE_INTERVAL: Duration = Duration::from_secs(10);

/// The runs of one group that may wait.
const MAX_QUEUED: usize = 100;

/// The hosted jobs and their runs. Clones share them.
#[derive(Clone)]
pub(crate) struct Service(Arc<Supervisor>);

struct Supervisor {
    groups: Vec<HostedGroup>,
    clock: Arc<dyn Clock>,
    started_at: i64,
    replay_memory: usize,
    state: Mutex<ServiceState>,
    /// Signalled when an attempt has ended, and when the service is told to close.
    changed: Condvar,
}

impl Service {
    /// Reads the history, and queues the streams' first tasks for [`Service::supervise`] to start.
    pub(crate) fn new(
        groups: Vec<HostedGroup>,
        history: &Path,
        replay_memory: usize,
        clock: Arc<dyn Clock>,
    ) -> Result<Self> {
        let (history, runs) = RunHistory::open(history)?;
        let now = clock.now();
        let status = |group: &HostedGroup| GroupStatus {
            due: group.schedule.as_ref().and_then(|it| it.after(now)),
            ..GroupStatus::default()
        };
        let mut state = ServiceState::new(history, runs, groups.iter().map(status).collect());
        for (index, group) in groups.iter().enumerate() {
            state.note_missed(index, group, now);
            if let Some(task) = group.stream.clone() {
                state.enqueue((index, &group.name), task, Dates::new(), Trigger::Startup, now);
            }
        }
        let state = Mutex::new(state);
        Ok(Self(Arc::new(Supervisor { groups, clock, started_at: now, replay_memory, state, changed: Condvar::new() })))
    }

    /// Starts what is due, until [`Service::close`] has been called and every run has ended. It fails if a
    /// run failed while the service was closing.
    pub(crate) fn supervise(&self) -> Result<()> {
        let mut state = self.0.state.lock();
        let mut saved = Instant::now();
        while !(state.closing && state.active.is_empty()) {
            self.follow_schedules(&mut state, self.now());
            let now = self.now();
            self.dispatch(&mut state, now);
            for active in state.active.values_mut() {
                active.forward_stop(now);
                if let (JobKind::Stream, RunPhase::Running { attempt: Some(attempt), .. }) =
                    (active.kind, &mut active.phase)
                {
                    attempt.sample();
                }
            }
            if saved.elapsed() >= SAVE_INTERVAL {
                saved = Instant::now();
                state.save_changed();
            }
            self.0.changed.wait_for(&mut state, TICK);
        }
        state.history.written()();
        match state.failed_to_stop.take() {
            Some(group) => Err(Error::failed(format!("`{group}` did not stop cleanly; the log above says why"))),
            None => Ok(()),
        }
    }

    /// Stops every run, and takes no more.
    pub(crate) fn close(&self) {
        let mut state = self.0.state.lock();
        state.closing = true;
        let mut runs = Vec::new();
        for (id, active) in state.active.iter_mut().filter(|(_, active)| !active.run.stopping) {
            // A stream leaves nothing undone: the next start goes on from its last checkpoint.
            active.run.cut_off = active.kind == JobKind::Replay;
            runs.push((*id, active.claim.group));
        }
        for (id, group) in runs {
            self.0.groups[group].span.in_scope(|| state.stop(id, self.now()));
        }
        self.0.changed.notify_all();
    }

    /// The service's clock, in ms since the epoch.
    pub(crate) fn now(&self) -> i64 {
        self.0.clock.now()
    }

    /// The group of this name. It does not block.
    pub(crate) fn group(&self, name: &str) -> Result<&HostedGroup, ApiError> {
        Ok(&self.0.groups[self.find(name)?])
    }

    pub(crate) fn jobs(&self) -> JobList {
        let state = self.0.state.lock();
        let now = self.now();
        let running = state.active.values().filter(|active| active.run.state == RunState::Running);
        JobList {
            now: format_time(now),
            replay_memory_mb: (self.0.replay_memory >> 20) as u64,
            replay_memory_used_mb: running.map(|active| (active.claim.memory >> 20) as u64).sum(),
            jobs: self.views(&state).map(|view| view.job(now)).collect(),
        }
    }

    pub(crate) fn runs(&self, group: &str) -> Result<Vec<Run>, ApiError> {
        let index = self.find(group)?;
        Ok(GroupView { group: &self.0.groups[index], index, state: &self.0.state.lock() }.runs(usize::MAX))
    }

    pub(crate) fn run(&self, id: &str) -> Result<Run, ApiError> {
        find_run(&self.0.state.lock(), id).map(|(_, run)| run)
    }

    /// Queues a run, and starts it if it is its turn. It returns once the run is in the history on disk.
    pub(crate) fn request(&self, group: &str, dates: &Dates) -> Result<Run, ApiError> {
        let index = self.find(group)?;
        let now = self.now();
        let (task, dates) = self.0.groups[index].task(dates, now).map_err(ApiError::bad_request)?;
        let mut state = self.0.state.lock();
        self.admit(&state, index)?;
        let id = state.enqueue((index, group), task.into(), dates, Trigger::Request, now);
        self.dispatch(&mut state, now);
        let run = find_run(&state, &id.to_string());
        let written = state.history.written();
        drop(state);
        written();
        run.map(|(_, run)| run)
    }

    pub(crate) fn stop(&self, id: &str) -> Result<Run, ApiError> {
        let mut state = self.0.state.lock();
        let now = self.now();
        let (number, run) = find_run(&state, id)?;
        let ended = || ApiError::conflict(format_args!("run {id} has ended already: it is `{}`", run.state.name()));
        let group = state.active.get(&number).ok_or_else(ended)?.claim.group;
        self.0.groups[group].span.in_scope(|| state.stop(number, now));
        self.dispatch(&mut state, now);
        find_run(&state, id).map(|(_, run)| run)
    }

    /// What keeps each group from being ready.
    pub(super) fn troubles(&self) -> Vec<(String, Vec<String>)> {
        let state = self.0.state.lock();
        let closing = state.closing.then(|| ("the service".to_owned(), vec!["stopping".to_owned()]));
        self.views(&state).map(|view| (view.group.name.clone(), view.troubles())).chain(closing).collect()
    }

    pub(super) fn metrics(&self) -> Vec<JobMetrics> {
        self.views(&self.0.state.lock()).map(|view| view.metrics(self.0.started_at)).collect()
    }

    fn views<'a>(&'a self, state: &'a ServiceState) -> impl Iterator<Item = GroupView<'a>> {
        self.0.groups.iter().enumerate().map(move |(index, group)| GroupView { group, index, state })
    }

    fn find(&self, group: &str) -> Result<usize, ApiError> {
        self.0.groups.iter().position(|known| known.name == group).ok_or_else(|| {
            let names: Vec<_> = self.0.groups.iter().map(|known| format!("`{}`", known.name)).collect();
            ApiError::not_found(format_args!("no job is named `{group}`; the jobs are {}", names.join(", ")))
        })
    }

    /// Fails unless the group may have another run.
    fn admit(&self, state: &ServiceState, group: usize) -> Result<(), ApiError> {
        let queued = state.of_group(group).filter(|active| active.run.state == RunState::Queued).count();
        match state.of_group(group).next() {
            _ if state.closing => Err(ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "the service is stopping")),
            Some(active) if active.kind == JobKind::Stream => {
                Err(ApiError::conflict(format_args!("the stream has a run already, {}", active.run.id)))
            }
            _ if queued >= MAX_QUEUED => {
                Err(ApiError::new(StatusCode::TOO_MANY_REQUESTS, format_args!("{queued} runs of this job are waiting")))
            }
            _ => Ok(()),
        }
    }

    fn follow_schedules(&self, state: &mut MutexGuard<'_, ServiceState>, now: i64) {
        for (index, group) in self.0.groups.iter().enumerate() {
            let due = state.statuses[index].due.filter(|due| *due <= now && !state.closing);
            let Some((due, schedule)) = due.zip(group.schedule.as_ref()) else { continue };
            let _logs = group.span.enter();
            state.statuses[index].due = schedule.after(now);
            for time in schedule.due(due, now, MAX_QUEUED) {
                if let Err(ApiError { reason, .. }) = self.schedule(state, index, time, now) {
                    let message = format!("the run that was due at {} is skipped: {reason}", format_time(time));
                    state.skip(index, message, now);
                }
            }
        }
    }

    /// Queues the run that was due at `time`, unless one with the same dates is still waiting.
    fn schedule(
        &self,
        state: &mut MutexGuard<'_, ServiceState>,
        index: usize,
        time: i64,
        now: i64,
    ) -> Result<(), ApiError> {
        let group = &self.0.groups[index];
        // The lock is released, because reading the settings may wait for a file.
        let made = MutexGuard::unlocked(state, || guarded(|| group.task(&Dates::new(), time)));
        let (task, dates) = made.map_err(ApiError::bad_request)?;
        if !state.of_group(index).any(|active| active.run.state == RunState::Queued && active.run.dates == dates) {
            self.admit(state, index)?;
            state.enqueue((index, &group.name), task.into(), dates, Trigger::Schedule, now);
        }
        Ok(())
    }

    /// Starts the streams whose restart delay has passed, and the queued runs whose turn it is.
    fn dispatch(&self, state: &mut ServiceState, now: i64) {
        let mut running = Vec::new();
        let mut queued = Vec::new();
        let mut starting = Vec::new();
        for (&id, active) in &state.active {
            match active.phase {
                RunPhase::Queued => queued.push((id, active.claim.clone())),
                RunPhase::AwaitingRestart { until } if until <= now => starting.push((id, active.claim.group)),
                _ => running.push(active.claim.clone()),
            }
        }
        let claims: Vec<_> = queued.iter().map(|(_, claim)| claim.clone()).collect();
        for ((id, claim), decision) in
            queued.into_iter().zip(schedule::admit_queued(self.0.replay_memory, &running, &claims))
        {
            let waiting_for = match decision {
                QueueDecision::Start => {
                    starting.push((id, claim.group));
                    continue;
                }
                QueueDecision::AfterOwnGroup => "an earlier run of this job".to_owned(),
                QueueDecision::AfterFiles => "a run of another job that writes the same files".to_owned(),
                QueueDecision::AfterMemory => format!("{} MB of the memory for replays", claim.memory >> 20),
            };
            if let Some(active) = state.active.get_mut(&id) {
                active.run.waiting_for = Some(waiting_for);
            }
        }
        for (id, group) in starting {
            let _logs = self.0.groups[group].span.enter();
            let Some((task, known_writers)) = state.begin(id, now) else { continue };
            let service = self.clone();
            let thread = std::thread::Builder::new().name(format!("run-{id}"));
            if let Err(cause) = thread.spawn(move || service.attempt(id, group, &task, known_writers)) {
                state.finish_attempt(id, Err(Error::caused("cannot start a thread", &cause)), now);
            }
        }
    }

    /// The body of a run's thread. It starts no other run, which would inherit its priority.
    fn attempt(&self, id: u64, group: usize, task: &JobTask, known_writers: KnownWriters) {
        let group = &self.0.groups[group];
        let _logs = group.span.enter();
        let begun = |begun| self.0.state.lock().register_attempt(id, begun, self.now());
        let outcome = attempt::run(group, task, known_writers, self.0.clock.clone(), begun);
        self.0.state.lock().finish_attempt(id, outcome, self.now());
        self.0.changed.notify_all();
    }
}

fn find_run(state: &ServiceState, id: &str) -> Result<(u64, Run), ApiError> {
    let found = id.parse().ok().and_then(|id| {
        Some((id, state.active.get(&id).map(|active| active.view()).or_else(|| state.ended.get(&id).cloned())?))
    });
    found.ok_or_else(|| ApiError::not_found(format_args!("no run has the id `{id}`")))
}
