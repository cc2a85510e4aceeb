//! Calls a [`Job`] for each key's records and timers. The engine puts those in order of time.
//!
//! The job's timers are the engine's named timers. The engine's default timer is the end of the key's TTL, so the
//! state is dropped once that has passed and the job has no timer left.

use std::fmt::Display;
use std::marker::PhantomData;
use std::sync::Arc;

use systole_core::{DeadLetter, Error, Rejection};
use systole_pipeline::{LateRecords, ResultWriter, time};
use systole_runtime::{Input, Keyed, LiveOperator, Operator, Scope};
use systole_state::Timers;

use super::definition::JobResult;
use super::input::InputReader;
use super::panics::catch_panic;
use super::rollback::{Call, CallKind};
use super::state::{JobKeyState, not_storable};
use super::{Job, Outcome, Step};

pub(super) struct JobOperator<J: Job> {
    job: Arc<J>,
    /// One for each input of the stage.
    readers: Vec<Arc<dyn InputReader<J::Input>>>,
    /// With none, the results go to the next stage.
    results: Option<ResultWriter>,
    late: LateRecords,
}

fn rejection(outcome: Outcome) -> Result<(), Rejection> {
    outcome.map_err(|cause| Rejection { reason: "job_failed", detail: cause.to_string() })
}

/// Only a source's record can be replayed. Any other dead letter is marked as output, which a replay passes over.
fn dead_letter_call(scope: &mut Scope<'_>, cause: Rejection, origin: impl Display, text: &[u8], is_of_source: bool) {
    let mut dead_letter = DeadLetter::refused(cause.reason, cause.detail, &origin.to_string(), text);
    dead_letter.output = !is_of_source;
    scope.dead_letter(&dead_letter);
}

impl<J: Job> JobOperator<J> {
    pub(super) fn new(
        job: Arc<J>,
        readers: Vec<Arc<dyn InputReader<J::Input>>>,
        results: Option<ResultWriter>,
    ) -> Self {
        Self { job, readers, results, late: LateRecords::default() }
    }

    fn ttl() -> i64 {
        i64::try_from(J::TTL.as_millis()).unwrap_or(i64::MAX).max(1)
    }

    /// The one way into the job's rules. It changes nothing but `state`.
    fn invoke(&self, key: &[u8], state: &mut J::State, call: &Call<'_>) -> Result<Step<J>, Rejection> {
        let mut step = Step {
            key: String::from_utf8_lossy(key).into_owned(),
            time: call.time,
            timer: call.timer,
            fired: String::new(),
            timer_changes: Vec::new(),
            forgets: false,
            results: Vec::new(),
            job: PhantomData,
        };
        rejection(match call.kind {
            CallKind::Record { input, is_retraction } => {
                let method = if is_retraction { J::on_retraction } else { J::on_record };
                method(&self.job, self.readers[input].one(&call.text)?, state, &mut step)
            }
            CallKind::Timer => {
                step.fired = String::from_utf8_lossy(&call.text).into_owned();
                self.job.on_timer(state, &mut step)
            }
        })?;
        Ok(step)
    }

    /// Undoes what a failed call did to the state.
    fn roll_back(&self, key_state: &mut JobKeyState<J::State>, scope: &mut Scope<'_>) {
        let key = scope.key();
        let restored =
            catch_panic(|| Ok(key_state.rollback.restore(|state, call| self.invoke(key, state, call).is_ok())));
        match restored {
            Ok(Some(state)) => key_state.state = state,
            _ => scope.fail(Error::failed(
                "cannot undo a failed call, because an earlier call failed when it was made again; \
                 the job's calls must depend only on their arguments",
            )),
        }
    }

    /// Calls the job at the scope's clock. A call that fails has no effect.
    fn call(
        &self,
        key_state: &mut JobKeyState<J::State>,
        kind: CallKind,
        text: &[u8],
        scope: &mut Scope<'_>,
    ) -> Result<(), Rejection> {
        let time = scope.clock();
        let call = Call { time, timer: scope.timers.named(""), kind, text: text.into() };
        let outcome = catch_panic(|| {
            let step = self.invoke(scope.key(), &mut key_state.state, &call)?;
            if !step.forgets {
                let committed = key_state.rollback.commit(&key_state.state, &call);
                rejection(committed.map_err(|cause| not_storable(&cause).into()))?;
            }
            Ok(step)
        });
        let step = outcome.inspect_err(|_| self.roll_back(key_state, scope))?;
        if kind != CallKind::Timer {
            key_state.expires = key_state.expires.max(Some(time.saturating_add(Self::ttl())));
        }
        for result in &step.results {
            self.write(key_state, &step.key, result, scope);
        }
        for (name, next) in &step.timer_changes {
            // Timers alone must not keep a key for ever, nor lead the end of the input far into the future.
            let is_too_late = kind == CallKind::Timer && (*next > key_state.expires || time > scope.wall_clock());
            scope.set_named_timer(name, next.filter(|_| !is_too_late));
        }
        if step.forgets {
            *scope.timers = Timers::default();
            let expires = Some(time.saturating_add(1));
            *key_state = JobKeyState { expires, results: key_state.results, ..JobKeyState::default() };
        }
        Ok(())
    }

    fn write(&self, key_state: &mut JobKeyState<J::State>, key: &str, result: &JobResult, scope: &mut Scope<'_>) {
        let JobResult { json, is_retraction } = result;
        let Some(results) = self.results else {
            return if *is_retraction { scope.retract(json) } else { scope.send(json) };
        };
        // A result's version is the time of the key's newest record, which the expiry follows. So a timer that
        // fires at the end of a partial input cannot outrank the same timer in a run that has seen the rest.
        let newest = key_state.expires.map_or(0, |expires| expires.saturating_sub(Self::ttl()));
        let knowledge = u64::try_from(newest).unwrap_or(0);
        let time = scope.clock();
        let retraction = is_retraction.then(|| [&br#"{"retracts":"#[..], json, b"}"].concat());
        let json = retraction.as_ref().unwrap_or(json);
        results.emit(scope, key, &format!("@{time}#{}", key_state.results), time, knowledge, json);
        key_state.results += 1;
    }
}

impl<J: Job> Operator for JobOperator<J> {
    type Format = Keyed;
    type State = JobKeyState<J::State>;

    fn on_record(&mut self, key_state: &mut Self::State, input: Input<'_>, scope: &mut Scope<'_>) {
        let record = Keyed::read(input.record);
        let kind = CallKind::Record { input: record.input, is_retraction: record.is_retraction };
        match self.call(key_state, kind, record.body, scope) {
            Ok(()) => {
                scope.count("accepted", record.is_first.into());
                scope.timers.default = key_state.expires;
            }
            Err(cause) => dead_letter_call(scope, cause, input.origin, record.body, !record.is_from_stage),
        }
    }

    fn on_timer(&mut self, key_state: &mut Self::State, scope: &mut Scope<'_>) {
        let Some(name) = scope.timer_name() else { return };
        let time = scope.clock();
        if let Err(cause) = self.call(key_state, CallKind::Timer, name.as_bytes(), scope) {
            let origin = format!("the timer of {} at {}", String::from_utf8_lossy(scope.key()), time::shown(time));
            dead_letter_call(scope, cause, origin, b"", false);
        }
        // The state must outlive this time, or the numbering of results would restart and repeat an id.
        key_state.expires = key_state.expires.max(Some(time.saturating_add(1)));
        scope.timers.default = key_state.expires;
    }
}

impl<J: Job> LiveOperator for JobOperator<J> {
    const IN_TIME_ORDER: bool = true;

    fn on_late(&mut self, input: Input<'_>, scope: &mut Scope<'_>) {
        let record = Keyed::read(input.record);
        self.late.keep(scope, record.time, scope.clock(), input.origin, record.body);
    }

    /// A key is open only while the job has a timer for it, or a record waits.
    fn is_open(_key_state: &Self::State) -> bool {
        false
    }
}
