//! Calls a [`Job`] for each key's records and timers, in order of time.
//!
//! Files are sorted first, and arrival is in order by nature. On a stream that goes by event time,
//! a record waits until the watermark has passed it. A timer comes before a record of its time.

use std::fmt::Display;
use std::marker::PhantomData;
use std::sync::Arc;

use systole_core::{DeadLetter, Error, Rejection, Result};
use systole_pipeline::{KeyedRecord, LateRecords, PipelineFormat, ResultWriter, time};
use systole_runtime::{Input, LiveOperator, Operator, Scope, StoredAs};

use super::decoder::JobDecoder;
use super::input;
use super::panics::catch_panic;
use super::rollback::Call;
use super::state::{BufferedRecord, JobKeyState, not_storable};
use super::{Job, Outcome, Step};

pub(super) struct JobOperator<J> {
    job: Arc<J>,
    by_event_time: bool,
    results: ResultWriter,
    late: LateRecords,
}

fn rejection(outcome: Outcome) -> Result<(), Rejection> {
    outcome.map_err(|cause| Rejection { reason: "job_failed", detail: cause.to_string() })
}

fn dead_letter_call(scope: &mut Scope<'_>, Rejection { reason, detail }: Rejection, origin: impl Display, text: &[u8]) {
    // A failed timer has no record to replay. It is marked as output, which a replay passes over too.
    let mut dead_letter = DeadLetter::refused(reason, detail, &origin.to_string(), text);
    dead_letter.output = text.is_empty();
    scope.dead_letter(&dead_letter);
}

impl<J: Job> JobOperator<J> {
    pub(crate) fn new(job: Arc<J>, by_event_time: bool, results: ResultWriter) -> Self {
        Self { job, by_event_time, results, late: LateRecords::default() }
    }

    fn ttl() -> i64 {
        i64::try_from(J::TTL.as_millis()).unwrap_or(i64::MAX).max(1)
    }

    /// Does all that is due at `time`, in order: timers, the end of the state, and the records before it.
    fn catch_up(&self, key_state: &mut JobKeyState<J::State>, time: i64, scope: &mut Scope<'_>) {
        loop {
            let first = key_state.waiting.keys().next().copied().filter(|&first| first < time);
            self.fire(key_state, first.unwrap_or(time), scope);
            let Some((at, mut records)) = first.and_then(|_| key_state.waiting.pop_first()) else { return };
            records.sort_unstable();
            scope.count("released", records.iter().filter(|it| it.is_first).count() as u64);
            for record in &records {
                self.apply(key_state, at, &record.text, &record.origin, record.is_first, scope);
            }
        }
    }

    fn fire(&self, key_state: &mut JobKeyState<J::State>, until: i64, scope: &mut Scope<'_>) {
        while let Some(time) = key_state.timer.take_if(|timer| *timer <= until) {
            if let Err(rejection) = self.call(key_state, time, None, scope) {
                let key = String::from_utf8_lossy(scope.key());
                dead_letter_call(scope, rejection, format_args!("the timer of {key} at {}", time::shown(time)), b"");
            }
            // Timers alone must not keep a key for ever, nor lead the end of the input far into the future.
            key_state.timer.take_if(|next| Some(*next) > key_state.expires || time > scope.wall_clock());
            // The state must outlive this time, or the numbering of results would restart and repeat an id.
            key_state.expires = key_state.expires.max(Some(time.saturating_add(1)));
        }
        if key_state.timer.is_none() && key_state.expires.take_if(|expires| *expires <= until).is_some() {
            key_state.reset();
            key_state.results = 0;
        }
    }

    fn apply(
        &self,
        key_state: &mut JobKeyState<J::State>,
        time: i64,
        text: &[u8],
        origin: impl Display,
        is_first: bool,
        scope: &mut Scope<'_>,
    ) {
        let expires = key_state.expires;
        key_state.expires = expires.max(Some(time.saturating_add(Self::ttl())));
        match self.call(key_state, time, Some(text), scope) {
            Ok(()) => scope.count("accepted", is_first.into()),
            Err(rejection) => {
                key_state.expires = expires;
                dead_letter_call(scope, rejection, origin, text);
            }
        }
    }

    /// The one way into the job's rules. It changes nothing but `state`.
    fn invoke(&self, key: &[u8], state: &mut J::State, call: &Call<&[u8]>) -> Result<Step<J>, Rejection> {
        let key = String::from_utf8_lossy(key).into_owned();
        let mut step =
            Step { key, time: call.time, timer: call.timer, forgets: false, results: Vec::new(), job: PhantomData };
        rejection(match call.record {
            Some(text) => self.job.on_record(input::one(text)?, state, &mut step),
            None => self.job.on_timer(state, &mut step),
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

    /// Calls the job for a record or, without one, for its timer. A call that fails has no effect.
    fn call(
        &self,
        key_state: &mut JobKeyState<J::State>,
        time: i64,
        record: Option<&[u8]>,
        scope: &mut Scope<'_>,
    ) -> Result<(), Rejection> {
        let call = Call { time, timer: key_state.timer, record };
        let outcome = catch_panic(|| {
            let step = self.invoke(scope.key(), &mut key_state.state, &call)?;
            if !step.forgets {
                rejection(
                    key_state.rollback.commit(&key_state.state, &call).map_err(|cause| not_storable(&cause).into()),
                )?;
            }
            Ok(step)
        });
        let step = outcome.inspect_err(|_| self.roll_back(key_state, scope))?;
        // A result's version is the time of the key's newest record, which the expiry follows. So a timer that
        // fires at the end of a partial input cannot outrank the same timer in a run that has seen the rest.
        let newest = key_state.expires.map_or(0, |expires| expires.saturating_sub(Self::ttl()));
        let knowledge = u64::try_from(newest).unwrap_or(0);
        for json in step.results.split(|&byte| byte == b'\n').filter(|json| !json.is_empty()) {
            self.results.emit(scope, &step.key, &format!("@{time}#{}", key_state.results), time, knowledge, json);
            key_state.results += 1;
        }
        key_state.timer = step.timer;
        if step.forgets {
            key_state.reset();
            key_state.timer = None;
            key_state.expires = Some(time.saturating_add(1));
        }
        Ok(())
    }
}

/// Sets the engine's timer to when something is due next.
fn set_next_timer<S>(key_state: &JobKeyState<S>, scope: &mut Scope<'_>) {
    let next_record = key_state.waiting.keys().next().map(|first| first + 1);
    let next_timer = key_state.timer.or(key_state.expires);
    if let Some(time) = [next_record, next_timer].into_iter().flatten().min() {
        scope.set_timer(time);
    }
}

impl<J: Job> Operator for JobOperator<J> {
    type Format = PipelineFormat<JobDecoder<J>>;
    type State = JobKeyState<J::State>;

    fn on_record(&mut self, key_state: &mut Self::State, input: Input<'_>, scope: &mut Scope<'_>) {
        let Some(KeyedRecord { time, is_first, body, .. }) = KeyedRecord::take(input, scope) else { return };
        if !(self.by_event_time && scope.is_live()) {
            self.fire(key_state, time, scope);
            self.apply(key_state, time, body, input.origin, is_first, scope);
        } else if time < scope.clock() {
            return self.late.keep(scope, time, scope.clock(), input.origin, body);
        } else {
            let waiting = BufferedRecord { text: body.into(), origin: input.origin.to_string(), is_first };
            key_state.waiting.entry(time).or_default().push(waiting);
            scope.count("held", is_first.into());
        }
        set_next_timer(key_state, scope);
    }

    fn on_timer(&mut self, key_state: &mut Self::State, scope: &mut Scope<'_>) {
        self.catch_up(key_state, scope.clock(), scope);
        set_next_timer(key_state, scope);
    }
}

impl<J: Job> LiveOperator for JobOperator<J> {
    /// Checkpoints use [`LiveOperator::store`], which can fail.
    fn save(key_state: &Self::State, out: &mut Vec<u8>) {
        key_state.save(out).ok();
    }

    fn store(key_state: &mut Self::State, _whole: bool, out: &mut Vec<u8>) -> Result<StoredAs> {
        key_state.save(out).map(|()| StoredAs::Whole)
    }

    fn load(saved: &[u8]) -> Result<Self::State> {
        JobKeyState::load(saved)
    }

    fn is_open(key_state: &Self::State) -> bool {
        key_state.timer.is_some() || !key_state.waiting.is_empty()
    }
}
