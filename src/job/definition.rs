//! The trait that a job implements, and what one call of it can see and do.

use std::marker::PhantomData;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::input::Input;

/// How a call of a [`Job`] ends. After an error or a panic, its record is kept as a dead letter and
/// the job goes on. The call then has no effect on the state, the timers or the results.
pub type Outcome = Result<(), Box<dyn std::error::Error + Send + Sync>>;

/// Rules for one key at a time. A key's calls never overlap. They come in the order of
/// `time.field` or, without one, of arrival.
///
/// If they depend on nothing but their arguments, the same input gives the same results live or
/// from files, on one worker or many, and after a crash. By arrival, that takes a source with all
/// of a key's records in one partition. To undo a call that has failed, earlier ones may be made again.
pub trait Job: Send + Sync + Sized + 'static {
    /// The program's name in its help and its summary. A checkpoint serves only the job that took it.
    /// In a [`Stream`](super::Stream), it names the job's stage, and the last job names the program.
    const NAME: &'static str;

    /// For how long after its last record a key's state is kept. A timer that a record has set
    /// keeps it until that fires.
    const TTL: Duration;

    /// Properties for when the command line and the property file do not set them, such as `time.field`.
    const DEFAULTS: &'static [(&'static str, &'static str)] = &[];

    /// What a record is read as.
    type Input: Input;

    /// What is remembered of a key. Checkpoints hold it as JSON, so a call fails if it leaves NaN or
    /// infinity in it, or a map key that is not text or a number.
    type State: Default + Serialize + DeserializeOwned + Send;

    /// What the job writes, as JSON.
    type Output: Serialize;

    /// The key whose state a record belongs to. `None` filters the record out.
    fn key(&self, input: &Self::Input) -> Option<String>;

    /// Applies a record.
    fn on_record(&self, input: Self::Input, state: &mut Self::State, step: &mut Step<Self>) -> Outcome;

    /// Takes back a record that [`Job::on_record`] was given. It is called if the job before this one in a
    /// [`Stream`](super::Stream) calls [`Step::retract`]. Unless it is implemented, each retraction is a dead letter.
    fn on_retraction(&self, _input: Self::Input, _state: &mut Self::State, _step: &mut Step<Self>) -> Outcome {
        Err("the job has no `on_retraction`, so it cannot take a record back".into())
    }

    /// The time of one of the key's timers has come, or the input has ended. That timer is now unset.
    ///
    /// A new one counts only within [`Job::TTL`] of the key's last record, and not if this call has
    /// come ahead of the wall clock because the input ended.
    fn on_timer(&self, _state: &mut Self::State, _step: &mut Step<Self>) -> Outcome {
        Ok(())
    }
}

/// What a [`Job`] can see and do during one call.
pub struct Step<J> {
    pub(super) key: String,
    pub(super) time: i64,
    pub(super) timer: Option<i64>,
    /// The name of the timer that has fired. The key's own timer has the empty name.
    pub(super) fired: String,
    /// The timers to set or cancel, by name, in order.
    pub(super) timer_changes: Vec<(String, Option<i64>)>,
    pub(super) forgets: bool,
    pub(super) results: Vec<JobResult>,
    pub(super) job: PhantomData<fn(J)>,
}

/// What a call has written, as one line of JSON.
pub(super) struct JobResult {
    pub(super) json: Vec<u8>,
    pub(super) is_retraction: bool,
}

impl<J: Job> Step<J> {
    /// The key that the call is for.
    pub fn key(&self) -> &str {
        &self.key
    }

    /// The time of the record, which is its arrival unless `time.field` is set; or that of the timer.
    pub fn time(&self) -> i64 {
        self.time
    }

    /// Writes a result, or passes it to the next job of a [`Stream`](super::Stream), unless the call fails.
    pub fn emit(&mut self, result: J::Output) -> Outcome {
        self.push(&result, false)
    }

    /// Takes back a result that this key has emitted. The next job gets it in [`Job::on_retraction`].
    /// The last job writes `{"retracts": <result>}` to the target.
    pub fn retract(&mut self, result: J::Output) -> Outcome {
        self.push(&result, true)
    }

    fn push(&mut self, result: &J::Output, is_retraction: bool) -> Outcome {
        let mut json = serde_json::to_vec(result)?;
        // A line break can only be white space in raw JSON.
        json.retain(|byte| !matches!(byte, b'\n' | b'\r'));
        self.results.push(JobResult { json, is_retraction });
        Ok(())
    }

    /// The key's timer.
    pub fn timer(&self) -> Option<i64> {
        self.timer
    }

    /// Sets the key's timer, or moves it. It is at least 1 ms after [`Step::time`].
    pub fn set_timer(&mut self, time: i64) {
        self.set_named_timer("", time);
    }

    /// Unsets the key's timer.
    pub fn cancel_timer(&mut self) {
        self.cancel_named_timer("");
    }

    /// Like [`Step::set_timer`], for a further timer. A key may have any number, and those of one time fire in order
    /// of name.
    pub fn set_named_timer(&mut self, name: &str, time: i64) {
        self.change_timer(name, Some(time.max(self.time.saturating_add(1))));
    }

    /// Unsets the timer with this name.
    pub fn cancel_named_timer(&mut self, name: &str) {
        self.change_timer(name, None);
    }

    /// In [`Job::on_timer`], the name of the timer that has fired. It is empty for that of [`Step::set_timer`].
    pub fn timer_name(&self) -> &str {
        &self.fired
    }

    fn change_timer(&mut self, name: &str, time: Option<i64>) {
        if name.is_empty() {
            self.timer = time;
        }
        self.timer_changes.push((name.into(), time));
    }

    /// Drops the key's state and timers when the call returns, and not only after [`Job::TTL`].
    pub fn forget(&mut self) {
        self.forgets = true;
    }
}
