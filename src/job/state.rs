//! All that is kept of one key, and its stored form.

use std::collections::BTreeMap;

use serde::Serialize;
use serde::de::DeserializeOwned;
use systole_core::binary::{Put, Reader};
use systole_core::{Error, Result};

use super::rollback::{self, Rollback};
use super::validate::validate;

/// How the stored form begins: the kind of state, and its version.
const KIND: &[u8] = b"job";
const VERSION: u8 = 1;

/// A record that waits for the watermark.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct BufferedRecord {
    pub text: Vec<u8>,
    pub origin: String,
    /// Whether it is the first record of its text. Only that one is counted.
    pub is_first: bool,
}

#[derive(Default)]
pub(super) struct JobKeyState<S> {
    pub state: S,
    /// Restores `state` after a call that fails. It is not stored.
    pub rollback: Rollback,
    pub timer: Option<i64>,
    /// When the state is dropped, unless there is a timer then. None if there is no state.
    pub expires: Option<i64>,
    /// The results since the key last had no state. It numbers their ids.
    pub results: u64,
    /// The records that wait for the watermark, by their times.
    pub waiting: BTreeMap<i64, Vec<BufferedRecord>>,
}

impl<S: Default + Serialize + DeserializeOwned> JobKeyState<S> {
    /// Fails if the job's state would not come back from JSON.
    pub(crate) fn save(&self, out: &mut Vec<u8>) -> Result<()> {
        let state = match to_json(&self.state) {
            Ok(json) => json,
            // A default such as a minimum of infinity is stored as no bytes.
            Err(_) if self.rollback.is_at_default() => Vec::new(),
            Err(cause) => return Err(Error::failed(not_storable(&cause))),
        };
        out.extend_from_slice(KIND);
        out.push(VERSION);
        out.put_bytes(&state);
        out.put_i64(self.timer.unwrap_or(i64::MIN));
        out.put_i64(self.expires.unwrap_or(i64::MIN));
        out.put_u64(self.results);
        for (&time, records) in &self.waiting {
            for record in records {
                out.put_i64(time);
                out.put_bytes(&record.text);
                out.put_bytes(record.origin.as_bytes());
                out.push(record.is_first.into());
            }
        }
        Ok(())
    }

    /// Drops the job's state.
    pub(crate) fn reset(&mut self) {
        self.state = S::default();
        self.rollback = Rollback::default();
    }

    pub(crate) fn load(saved: &[u8]) -> Result<Self> {
        let saved = saved.strip_prefix(KIND).ok_or_else(|| Error::failed("it is the state of another kind of job"))?;
        let mut reader = Reader::new(saved);
        let version = reader.u8();
        if version > VERSION {
            return Err(Error::failed(format!("it is of version {version}, but this release reads up to {VERSION}")));
        }
        let snapshot = reader.bytes();
        let state = rollback::read(snapshot)
            .map_err(|cause| Error::failed(format!("it does not fit the job's type of state: {}", unquoted(&cause))))?;
        let [timer, expires] = [reader.i64(), reader.i64()].map(|time| (time != i64::MIN).then_some(time));
        let rollback = Rollback::to(snapshot.into());
        let mut key_state = Self { state, rollback, timer, expires, results: reader.u64(), waiting: BTreeMap::new() };
        while !reader.is_empty() {
            let time = reader.i64();
            let text = reader.bytes().into();
            let origin = String::from_utf8_lossy(reader.bytes()).into();
            let is_first = reader.u8() == 1;
            key_state.waiting.entry(time).or_default().push(BufferedRecord { text, origin, is_first });
        }
        if reader.overran() { Err(Error::failed("it is cut short")) } else { Ok(key_state) }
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

    #[test]
    fn a_state_of_another_type_is_refused_without_its_values() {
        let mut saved = Vec::new();
        JobKeyState { state: "alice".to_owned(), ..JobKeyState::default() }.save(&mut saved).unwrap();
        let refusal = JobKeyState::<u32>::load(&saved).err().unwrap().to_string();
        assert!(refusal.contains("expected u32") && !refusal.contains("alice"), "{refusal}");
    }

    #[test]
    fn fuzz_stored_job_state() {
        let waiting =
            BTreeMap::from([(7, vec![BufferedRecord { text: "{}".into(), origin: "in".into(), is_first: true }])]);
        let saved = |key_state: &JobKeyState<Vec<i64>>| {
            let mut saved = Vec::new();
            key_state.save(&mut saved).map(|()| saved).unwrap()
        };
        systole_testkit::fuzz::run(
            [saved(&JobKeyState {
                state: vec![1],
                timer: Some(9),
                expires: None,
                results: 2,
                waiting,
                ..JobKeyState::default()
            })],
            |bytes| {
                let Ok(once) = JobKeyState::load(bytes).map(|key_state| saved(&key_state)) else { return };
                assert_eq!(saved(&JobKeyState::load(&once).unwrap()), once);
            },
        );
    }
}
