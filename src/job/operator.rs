//! Calls a [`Job`] for each key's records and timers, in order of time.
//!
//! Files are sorted first, and arrival is in order by nature. On a stream that goes by event time,
//! a record waits until the watermark has passed it. A timer comes before a record of its time.

use std::fmt::Display;
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use systole_core::{DeadLetter, Error, Rejection, Result};
use systole_pipeline::{KeyedRecord, LateRecords, PipelineFormat, ResultWriter, time};
use systole_runtime::{Input, LiveOperator, Operator, Scope, StoredAs};

use super::input::{self, Keys};
use super::rollback::Call;
use super::state::{Kept, Waiting, unfit};
use super::{Job, Outcome, Step};

pub(super) struct Keyed<J> {
    job: Arc<J>,
    by_event_time: bool,
    results: ResultWriter,
    late: LateRecords,
}

/// Runs the job's own code. A panic would come again after each restart, so it is a rejection.
pub(super) fn guarded<T>(call: impl FnOnce() -> Result<T, Rejection>) -> Result<T, Rejection> {
    catch_unwind(AssertUnwindSafe(call)).unwrap_or_else(|panic| {
        let message = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Err(Rejection { reason: "job_panicked", detail: message.unwrap_or_default().to_owned() })
    })
}

fn rejection(outcome: Outcome) -> Result<(), Rejection> {
    outcome.map_err(|cause| Rejection { reason: "job_failed", detail: cause.to_string() })
}

fn keep(scope: &mut Scope<'_>, Rejection { reason, detail }: Rejection, origin: impl Display, text: &[u8]) {
    // Without a text there is no record to replay, as there is none in output that a sink has refused.
    let mut letter = DeadLetter::refused(reason, detail, &origin.to_string(), text);
    letter.output = text.is_empty();
    scope.dead_letter(&letter);
}

impl<J: Job> Keyed<J> {
    pub(crate) fn new(job: Arc<J>, by_event_time: bool, results: ResultWriter) -> Self {
        Self { job, by_event_time, results, late: LateRecords::default() }
    }

    fn ttl() -> i64 {
        i64::try_from(J::TTL.as_millis()).unwrap_or(i64::MAX).max(1)
    }

    /// Does all that is due at `time`, in order: timers, the end of the state, and the records before it.
    fn catch_up(&self, kept: &mut Kept<J::State>, time: i64, scope: &mut Scope<'_>) {
        loop {
            let first = kept.waiting.keys().next().copied().filter(|&first| first < time);
            self.fire(kept, first.unwrap_or(time), scope);
            let Some((at, mut records)) = first.and_then(|_| kept.waiting.pop_first()) else { return };
            records.sort_unstable();
            scope.count("released", records.iter().filter(|it| it.is_first).count() as u64);
            records.iter().for_each(|it| self.apply(kept, at, &it.text, &it.origin, it.is_first, scope));
        }
    }

    fn fire(&self, kept: &mut Kept<J::State>, until: i64, scope: &mut Scope<'_>) {
        while let Some(time) = kept.timer.take_if(|timer| *timer <= until) {
            if let Err(rejection) = self.call(kept, time, None, scope) {
                let key = String::from_utf8_lossy(scope.key());
                keep(scope, rejection, format_args!("the timer of {key} at {}", time::shown(time)), b"");
            }
            // Timers alone must not keep a key for ever, nor lead the end of the input far into the future.
            kept.timer.take_if(|next| Some(*next) > kept.expires || time > scope.wall_clock());
            // Its ids may not begin anew at this same time.
            kept.expires = kept.expires.max(Some(time.saturating_add(1)));
        }
        if kept.timer.is_none() && kept.expires.take_if(|expires| *expires <= until).is_some() {
            kept.reset();
            kept.results = 0;
        }
    }

    fn apply(
        &self,
        kept: &mut Kept<J::State>,
        time: i64,
        text: &[u8],
        origin: impl Display,
        is_first: bool,
        scope: &mut Scope<'_>,
    ) {
        let expires = kept.expires;
        kept.expires = expires.max(Some(time.saturating_add(Self::ttl())));
        match self.call(kept, time, Some(text), scope) {
            Ok(()) => scope.count("accepted", is_first.into()),
            Err(rejection) => {
                kept.expires = expires;
                keep(scope, rejection, origin, text);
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
    fn roll_back(&self, kept: &mut Kept<J::State>, scope: &mut Scope<'_>) {
        let key = scope.key();
        let restored = guarded(|| Ok(kept.rollback.restore(|state, call| self.invoke(key, state, call).is_ok())));
        match restored {
            Ok(Some(state)) => kept.state = state,
            _ => scope.fail(Error::failed(
                "cannot undo a failed call, because an earlier call failed when it was made again; \
                 the job's calls must depend only on their arguments",
            )),
        }
    }

    /// Calls the job for a record or, without one, for its timer. A call that fails has no effect.
    fn call(
        &self,
        kept: &mut Kept<J::State>,
        time: i64,
        record: Option<&[u8]>,
        scope: &mut Scope<'_>,
    ) -> Result<(), Rejection> {
        let call = Call { time, timer: kept.timer, record };
        let outcome = guarded(|| {
            let step = self.invoke(scope.key(), &mut kept.state, &call)?;
            if !step.forgets {
                rejection(kept.rollback.commit(&kept.state, &call).map_err(|cause| unfit(&cause).into()))?;
            }
            Ok(step)
        });
        let step = outcome.inspect_err(|_| self.roll_back(kept, scope))?;
        // The expiry follows the key's newest record. A timer that fires at the end of a partial input
        // has an older one behind it than the same timer in a run that has seen the rest.
        let newest = kept.expires.map_or(0, |expires| expires.saturating_sub(Self::ttl()));
        let knowledge = u64::try_from(newest).unwrap_or(0);
        for json in step.results.split(|&byte| byte == b'\n').filter(|json| !json.is_empty()) {
            self.results.emit(scope, &step.key, &format!("@{time}#{}", kept.results), time, knowledge, json);
            kept.results += 1;
        }
        kept.timer = step.timer;
        if step.forgets {
            kept.reset();
            kept.timer = None;
            kept.expires = Some(time.saturating_add(1));
        }
        Ok(())
    }
}

/// Sets the engine's timer to when something is due next.
fn wake<S>(kept: &Kept<S>, scope: &mut Scope<'_>) {
    let passed = kept.waiting.keys().next().map(|first| first + 1);
    passed.into_iter().chain(kept.timer.or(kept.expires)).min().into_iter().for_each(|time| scope.set_timer(time));
}

impl<J: Job> Operator for Keyed<J> {
    type Format = PipelineFormat<Keys<J>>;
    type State = Kept<J::State>;

    fn on_record(&mut self, kept: &mut Self::State, input: Input<'_>, scope: &mut Scope<'_>) {
        let Some(KeyedRecord { time, is_first, body, .. }) = KeyedRecord::take(input, scope) else { return };
        if !(self.by_event_time && scope.is_live()) {
            self.fire(kept, time, scope);
            self.apply(kept, time, body, input.origin, is_first, scope);
        } else if time < scope.clock() {
            return self.late.keep(scope, time, scope.clock(), input.origin, body);
        } else {
            let waiting = Waiting { text: body.into(), origin: input.origin.to_string(), is_first };
            kept.waiting.entry(time).or_default().push(waiting);
            scope.count("held", is_first.into());
        }
        wake(kept, scope);
    }

    fn on_timer(&mut self, kept: &mut Self::State, scope: &mut Scope<'_>) {
        self.catch_up(kept, scope.clock(), scope);
        wake(kept, scope);
    }
}

impl<J: Job> LiveOperator for Keyed<J> {
    /// Checkpoints use [`LiveOperator::store`], which can fail.
    fn save(kept: &Self::State, out: &mut Vec<u8>) {
        kept.save(out).ok();
    }

    fn store(kept: &mut Self::State, _whole: bool, out: &mut Vec<u8>) -> Result<StoredAs> {
        kept.save(out).map(|()| StoredAs::Whole)
    }

    fn load(saved: &[u8]) -> Result<Self::State> {
        Kept::load(saved)
    }

    fn is_open(kept: &Self::State) -> bool {
        kept.timer.is_some() || !kept.waiting.is_empty()
    }
}
