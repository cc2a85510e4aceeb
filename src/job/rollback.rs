//! Takes a key's state back to what it was before a call that failed.
//!
//! A job's state need not be `Clone`, so the copy to go back to is JSON. A small state is copied
//! after every call. A large one is copied once the calls since the last copy add up to its size,
//! which keeps the cost of a call constant on average. To go back, those calls are made again.

use std::borrow::Cow;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Result;

use super::validate::validate;

/// A state of up to this size, by [`validate`], is copied after every call.
const SMALL_STATE: usize = 1024;

/// The arguments of a call, besides the key and the state.
pub(super) struct Call<'a> {
    pub time: i64,
    pub timer: Option<i64>,
    pub kind: CallKind,
    /// The record's text, or the timer's name.
    pub text: Cow<'a, [u8]>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum CallKind {
    Record { input: usize, is_retraction: bool },
    Timer,
}

impl Call<'_> {
    fn bytes(&self) -> usize {
        size_of::<Self>() + self.text.len()
    }
}

#[derive(Default)]
pub(super) struct Rollback {
    /// JSON that is known to read back. It is empty for the default state, which need not fit JSON.
    snapshot: Vec<u8>,
    /// The calls that have succeeded since.
    calls: Vec<Call<'static>>,
    /// The bytes of those calls, counted again each time that they were repeated.
    work: usize,
}

/// The state in a snapshot.
pub(super) fn read<S: Default + DeserializeOwned>(snapshot: &[u8]) -> Result<S> {
    if snapshot.is_empty() { Ok(S::default()) } else { serde_json::from_slice(snapshot) }
}

impl Rollback {
    pub(crate) fn to(snapshot: Vec<u8>) -> Self {
        Self { snapshot, ..Self::default() }
    }

    /// Whether no call has changed the default state.
    pub(crate) fn is_at_default(&self) -> bool {
        self.snapshot.is_empty() && self.calls.is_empty()
    }

    /// Makes `state`, which `call` has left, the one to go back to. Fails if a checkpoint could not hold it.
    pub(crate) fn commit<S: Serialize + DeserializeOwned>(&mut self, state: &S, call: &Call<'_>) -> Result<()> {
        if validate(state)? <= SMALL_STATE || self.work >= self.snapshot.len() {
            let mut snapshot = Vec::with_capacity(self.snapshot.len());
            serde_json::to_writer(&mut snapshot, state)?;
            serde_json::from_slice::<S>(&snapshot)?;
            *self = Self::to(snapshot);
        } else {
            let call = Call { time: call.time, timer: call.timer, kind: call.kind, text: call.text.to_vec().into() };
            self.work += call.bytes();
            self.calls.push(call);
        }
        Ok(())
    }

    /// The state as of the last commit. `repeat` makes a call again, and says whether it succeeded again.
    pub(crate) fn restore<S: Default + DeserializeOwned>(
        &mut self,
        mut repeat: impl FnMut(&mut S, &Call<'_>) -> bool,
    ) -> Option<S> {
        let mut state = read(&self.snapshot).ok()?;
        for call in &self.calls {
            self.work += call.bytes();
            if !repeat(&mut state, call) {
                return None;
            }
        }
        Some(state)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_growing_state_is_restored_exactly_and_copied_a_few_times_over_in_all() {
        let (mut rollback, mut state, mut copied) = (Rollback::default(), Vec::<i64>::new(), 0);
        for time in 0..20_000 {
            state.push(time);
            rollback.commit(&state, &Call { time, timer: None, kind: CallKind::Timer, text: b"{}".into() }).unwrap();
            if rollback.calls.is_empty() {
                copied += rollback.snapshot.len();
            }
            if time % 997 == 0 {
                let restored = rollback.restore(|state: &mut Vec<i64>, call| {
                    state.push(call.time);
                    true
                });
                assert_eq!(restored.as_ref(), Some(&state));
            }
        }
        assert!(copied < 100 * state.len(), "{copied}");
    }
}
