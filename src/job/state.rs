//! All that is kept of one key, and its stored form.

use serde::Serialize;
use serde::de::DeserializeOwned;
use systole_core::binary::{Put, Reader};
use systole_core::{Error, Result};
use systole_state::{Saved, State};

use super::rollback::{self, Rollback};
use super::validate::validate;

/// How the stored form begins: the kind of state, and its version.
const KIND: &[u8] = b"job";
const VERSION: u8 = 2;

#[derive(Default)]
pub(super) struct JobKeyState<S> {
    pub state: S,
    /// Restores `state` after a call that fails. It is not stored.
    pub rollback: Rollback,
    /// When the state is dropped, unless there is a timer then. None if there is no state.
    pub expires: Option<i64>,
    /// The results since the key last had no state. It numbers their ids.
    pub results: u64,
}

impl<S: Default + Serialize + DeserializeOwned + Send + 'static> State for JobKeyState<S> {
    /// Fails if the job's state would not come back from JSON.
    fn save(&mut self, _whole: bool, out: &mut Vec<u8>) -> Result<Saved> {
        let state = match to_json(&self.state) {
            Ok(json) => json,
            // A default such as a minimum of infinity is stored as no bytes.
            Err(_) if self.rollback.is_at_default() => Vec::new(),
            Err(cause) => return Err(Error::failed(not_storable(&cause))),
        };
        out.extend_from_slice(KIND);
        out.push(VERSION);
        out.put_bytes(&state);
        out.put_optional(self.expires);
        out.put_u64(self.results);
        Ok(Saved::Whole)
    }

    fn load(&mut self, saved: &[u8]) -> Result<()> {
        let saved = saved.strip_prefix(KIND).ok_or_else(|| Error::failed("it is the state of another kind of job"))?;
        let mut reader = Reader::new(saved);
        let version = reader.u8();
        if version > VERSION {
            return Err(Error::failed(format!("it is of version {version}, but this release reads up to {VERSION}")));
        }
        let snapshot = reader.bytes();
        self.state = rollback::read(snapshot)
            .map_err(|cause| Error::failed(format!("it does not fit the job's type of state: {}", unquoted(&cause))))?;
        self.rollback = Rollback::to(snapshot.into());
        self.expires = reader.optional();
        self.results = reader.u64();
        if reader.overran() { Err(Error::failed("it is cut short")) } else { Ok(()) }
    }
}

fn to_json<S: Serialize + DeserializeOwned>(state: &S) -> serde_json::Result<Vec<u8>> {
    let json = serde_json::to_vec(state)?;
    // serde_json writes NaN and infinity as `null`, so only JSON with a `null` needs a closer look.
    if memchr::memmem::find(&json, b"null").is_some() {
        validate(state)?;
        serde_json::from_slice::<S>(&json)?;
    }
    Ok(json)
}

/// Says why a state cannot be stored.
pub(super) fn not_storable(cause: &serde_json::Error) -> String {
    let advice = "keep it free of NaN and infinity, and of maps whose keys are not text or numbers";
    format!("the job's state does not fit JSON ({}); {advice}", unquoted(cause))
}

/// The fault without the value at fault, which may be personal data.
fn unquoted(cause: &serde_json::Error) -> String {
    let text = cause.to_string();
    match text.rsplit_once(", expected ") {
        Some((_, expected)) => format!("expected {expected}"),
        // A fault in writing has no place in a text, and quotes nothing.
        None if cause.is_data() && cause.line() > 0 && !text.starts_with("missing field") => {
            "a value is refused".into()
        }
        None => text,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn saved<S: Default + Serialize + DeserializeOwned + Send + 'static>(mut key_state: JobKeyState<S>) -> Vec<u8> {
        let mut saved = Vec::new();
        key_state.save(true, &mut saved).map(|_| saved).unwrap()
    }

    fn loaded<S: Default + Serialize + DeserializeOwned + Send + 'static>(saved: &[u8]) -> Result<JobKeyState<S>> {
        let mut key_state = JobKeyState::default();
        key_state.load(saved).map(|()| key_state)
    }

    #[test]
    fn a_state_of_a_later_version_or_another_type_or_cut_short_is_refused_without_its_values() {
        let saved = saved(JobKeyState { state: "alice".to_owned(), ..JobKeyState::default() });
        let refusal = |saved: &[u8]| loaded::<String>(saved).err().unwrap().to_string();
        assert!(refusal(&saved[..saved.len() - 1]).contains("cut short") && refusal(b"job\x03").contains("version 3"));
        let refusal = loaded::<u32>(&saved).err().unwrap().to_string();
        assert!(refusal.contains("type of state: expected u32") && !refusal.contains("alice"), "{refusal}");
    }

    #[test]
    fn fuzz_stored_job_state() {
        let example = saved(JobKeyState { state: vec![1_i64], expires: Some(9), results: 2, ..JobKeyState::default() });
        systole_testkit::fuzz::run([example], |bytes| {
            let Ok(once) = loaded::<Vec<i64>>(bytes).map(saved) else { return };
            assert_eq!(saved(loaded::<Vec<i64>>(&once).unwrap()), once);
        });
    }
}
