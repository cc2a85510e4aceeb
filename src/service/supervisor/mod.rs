//! Keeps streams running, and runs replays in their turn.
//!
//! One lock guards all the state. It is never held while a job works or a disk is waited for.

mod attempt;
mod bottleneck;
mod state;
#[cfg(test)]
mod tests;
mod view;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::http::StatusCode;
use parking_lot::{Condvar, Mutex, MutexGuard};
use state::{Phase, Standing, State, stamp};
use systole_core::thread::guarded;
use systole_core::{Clock, Error, Result};
use systole_runtime::live::KnownWriters;
use view::View;

use super::api::Refusal;
use super::api::types::{Dates, JobKind, JobList, Run, RunState, Trigger};
use super::history::History;
use super::insight::Handles;
use super::metrics::Snapshot;
use super::schedule::{self, Turn};
use super::{Group, Task};

/// The time between two looks at the clock, and two samples of each stream.
const TICK: Duration = Duration::from_millis(200);

/// How often the counts of runs that are under way go to the history, for one that is cut off to show.
const SAVE_INTERVAL: Duration = Duration::from_secs(10);

/// The runs of one group that may wait.
const MAX_QUEUED: usize = 100;

/// The hosted jobs and their runs. Clones share them.
#[derive(Clone)]
pub(crate) struct Service(Arc<Shared>);

struct Shared {
    groups: Vec<Group>,
    clock: Arc<dyn Clock>,
    started_at: i64,
    replay_memory: usize,
    state: Mutex<State>,
    /// Signalled when an attempt has ended, and when the service is told to.
    changed: Condvar,
}

impl Service {
    /// Reads the history, and queues the streams' first tasks for [`Service::supervise`] to start.
    pub(crate) fn new(
        groups: Vec<(Group, Option<Task>)>,
        history: &Path,
        replay_memory: usize,
        clock: Arc<dyn Clock>,
    ) -> Result<Self> {
        let (groups, streams): (Vec<_>, Vec<_>) = groups.into_iter().unzip();
        let ((history, runs), now) = (History::open(history)?, clock.now());
        let standing = |group: &Group| Standing {
            due: group.timetable.as_ref().and_then(|it| it.after(now)),
            ..Standing::default()
        };
        let mut state = State::new(history, runs, groups.iter().map(standing).collect());
        groups.iter().enumerate().for_each(|(index, group)| state.note_missed(index, group, now));
        for (index, task) in streams.into_iter().enumerate().filter_map(|(index, task)| Some((index, task?))) {
            state.enqueue((index, &groups[index].name), task, Dates::new(), Trigger::Startup, now);
        }
        Ok(Self(Arc::new(Shared {
            groups,
            clock,
            started_at: now,
            replay_memory,
            state: state.into(),
            changed: Condvar::new(),
        })))
    }

    /// Starts what is due, until [`Service::close`] has been called and every run has ended. Fails if a run
    /// did while it was being stopped for that.
    pub(crate) fn supervise(&self) -> Result<()> {
        let (mut state, mut saved) = (self.0.state.lock(), Instant::now());
        while !(state.closing && state.active.is_empty()) {
            self.follow_schedules(&mut state, self.now());
            let now = self.now();
            self.dispatch(&mut state, now);
            for active in state.active.values_mut() {
                active.press_stop(now);
                if let (JobKind::Stream, Phase::Running { attempt: Some(attempt), .. }) =
                    (active.kind, &mut active.phase)
                {
                    attempt.sample();
                }
            }
            if saved.elapsed() >= SAVE_INTERVAL {
                saved = Instant::now();
                state.active.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| state.save(id));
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

    /// A group's ways into its job. It does not block.
    pub(crate) fn handles(&self, group: &str) -> Result<&Handles, Refusal> {
        Ok(&self.0.groups[self.find(group)?].handles)
    }

    pub(crate) fn jobs(&self) -> JobList {
        let (state, now) = (self.0.state.lock(), self.now());
        let running = state.active.values().filter(|active| active.run.state == RunState::Running);
        JobList {
            now: stamp(now),
            replay_memory_mb: (self.0.replay_memory >> 20) as u64,
            replay_memory_used_mb: running.map(|active| (active.claim.memory >> 20) as u64).sum(),
            jobs: self.views(&state).map(|view| view.job(now)).collect(),
        }
    }

    pub(crate) fn runs(&self, group: &str) -> Result<Vec<Run>, Refusal> {
        let index = self.find(group)?;
        Ok(View { group: &self.0.groups[index], index, state: &self.0.state.lock() }.runs(usize::MAX))
    }

    pub(crate) fn run(&self, id: &str) -> Result<Run, Refusal> {
        find_run(&self.0.state.lock(), id).map(|(_, run)| run)
    }

    /// Queues a run, and starts it if it is its turn. A restart knows of the run by the time that it is given.
    pub(crate) fn request(&self, group: &str, dates: &Dates) -> Result<Run, Refusal> {
        let (index, now) = (self.find(group)?, self.now());
        let (task, dates) = self.0.groups[index].task(dates, now).map_err(Refusal::bad_request)?;
        let mut state = self.0.state.lock();
        self.admit(&state, index)?;
        let id = state.enqueue((index, group), task, dates, Trigger::Request, now);
        self.dispatch(&mut state, now);
        let (run, written) = (find_run(&state, &id.to_string()), state.history.written());
        drop(state);
        written();
        run.map(|(_, run)| run)
    }

    pub(crate) fn stop(&self, id: &str) -> Result<Run, Refusal> {
        let (mut state, now) = (self.0.state.lock(), self.now());
        let (number, run) = find_run(&state, id)?;
        let ended = || Refusal::conflict(format_args!("run {id} has ended already: it is `{}`", run.state.name()));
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

    pub(super) fn metrics(&self) -> Vec<Snapshot> {
        self.views(&self.0.state.lock()).map(|view| view.metrics(self.0.started_at)).collect()
    }

    fn views<'a>(&'a self, state: &'a State) -> impl Iterator<Item = View<'a>> {
        self.0.groups.iter().enumerate().map(move |(index, group)| View { group, index, state })
    }

    fn find(&self, group: &str) -> Result<usize, Refusal> {
        self.0.groups.iter().position(|known| known.name == group).ok_or_else(|| {
            let names: Vec<_> = self.0.groups.iter().map(|known| format!("`{}`", known.name)).collect();
            Refusal::not_found(format_args!("no job is named `{group}`; the jobs are {}", names.join(", ")))
        })
    }

    /// Fails unless the group may have another run.
    fn admit(&self, state: &State, group: usize) -> Result<(), Refusal> {
        let queued = state.of_group(group).filter(|active| active.run.state == RunState::Queued).count();
        match state.of_group(group).next() {
            _ if state.closing => Err(Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "the service is stopping")),
            Some(active) if active.kind == JobKind::Stream => {
                Err(Refusal::conflict(format_args!("the stream has a run already, {}", active.run.id)))
            }
            _ if queued >= MAX_QUEUED => {
                Err(Refusal::new(StatusCode::TOO_MANY_REQUESTS, format_args!("{queued} runs of this job are waiting")))
            }
            _ => Ok(()),
        }
    }

    fn follow_schedules(&self, state: &mut MutexGuard<'_, State>, now: i64) {
        for (index, group) in self.0.groups.iter().enumerate() {
            let due = state.standings[index].due.filter(|due| *due <= now && !state.closing);
            let Some((due, timetable)) = due.zip(group.timetable.as_ref()) else { continue };
            let _logs = group.span.enter();
            state.standings[index].due = timetable.after(now);
            for time in timetable.due(due, now, MAX_QUEUED) {
                if let Err(Refusal { reason, .. }) = self.schedule(state, index, time, now) {
                    state.skip(index, format!("the run that was due at {} is skipped: {reason}", stamp(time)), now);
                }
            }
        }
    }

    /// Queues the run that was due at `time`, unless one with the same dates is still waiting.
    fn schedule(&self, state: &mut MutexGuard<'_, State>, index: usize, time: i64, now: i64) -> Result<(), Refusal> {
        let group = &self.0.groups[index];
        // Settings may be read from a file.
        let made = MutexGuard::unlocked(state, || guarded(|| group.task(&Dates::new(), time)));
        let (task, dates) = made.map_err(Refusal::bad_request)?;
        if !state.of_group(index).any(|active| active.run.state == RunState::Queued && active.run.dates == dates) {
            self.admit(state, index)?;
            state.enqueue((index, &group.name), task, dates, Trigger::Schedule, now);
        }
        Ok(())
    }

    /// Starts the streams that have rested, and the queued runs whose turn it is.
    fn dispatch(&self, state: &mut State, now: i64) {
        let (mut running, mut queued, mut starting) = (Vec::new(), Vec::new(), Vec::new());
        for (&id, active) in &state.active {
            match active.phase {
                Phase::Queued(_) => queued.push((id, active.claim.clone())),
                Phase::Resting { until, .. } if until <= now => starting.push((id, active.claim.group)),
                _ => running.push(active.claim.clone()),
            }
        }
        let claims: Vec<_> = queued.iter().map(|(_, claim)| claim.clone()).collect();
        for ((id, claim), turn) in queued.into_iter().zip(schedule::turns(self.0.replay_memory, &running, &claims)) {
            let waiting_for = match turn {
                Turn::Start => {
                    starting.push((id, claim.group));
                    continue;
                }
                Turn::AfterOwnGroup => "an earlier run of this job".to_owned(),
                Turn::AfterFiles => "a run of another job that writes the same files".to_owned(),
                Turn::AfterMemory => format!("{} MB of the memory for replays", claim.memory >> 20),
            };
            state.active.entry(id).and_modify(|active| active.run.waiting_for = Some(waiting_for));
        }
        for (id, group) in starting {
            let _logs = self.0.groups[group].span.enter();
            let (Some((task, known_writers)), service) = (state.begin(id, now), self.clone()) else { continue };
            let thread = std::thread::Builder::new().name(format!("run-{id}"));
            if let Err(cause) = thread.spawn(move || service.attempt(id, group, task, known_writers)) {
                state.settle(id, None, Err(Error::caused("cannot start a thread", &cause)), now);
            }
        }
    }

    /// The body of a run's thread. It starts no other run, which would inherit its priority.
    fn attempt(&self, id: u64, group: usize, mut task: Task, known_writers: KnownWriters) {
        let group = &self.0.groups[group];
        let _logs = group.span.enter();
        let begun = |begun| self.0.state.lock().hold(id, begun, self.now());
        let outcome = attempt::run(group, &mut task, known_writers, self.0.clock.clone(), begun);
        self.0.state.lock().settle(id, Some(task), outcome, self.now());
        self.0.changed.notify_all();
    }
}

fn find_run(state: &State, id: &str) -> Result<(u64, Run), Refusal> {
    let found = id.parse().ok().and_then(|id| {
        Some((id, state.active.get(&id).map(|active| active.view()).or_else(|| state.ended.get(&id).cloned())?))
    });
    found.ok_or_else(|| Refusal::not_found(format_args!("no run has the id `{id}`")))
}
