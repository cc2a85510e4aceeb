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
pub(super) struct Waiting {
    pub text: Vec<u8>,
    pub origin: String,
    /// Whether it stands for its text in the counts.
    pub is_first: bool,
}

#[derive(Default)]
pub(super) struct Kept<S> {
    pub state: S,
    /// The way back to `state` from a call that fails. It is not stored.
    pub rollback: Rollback,
    pub timer: Option<i64>,
    /// When the state is dropped, unless there is a timer then. None if there is no state.
    pub expires: Option<i64>,
    /// The results since the key last had no state. It numbers their ids.
    pub results: u64,
    /// By their times.
    pub waiting: BTreeMap<i64, Vec<Waiting>>,
}

impl<S: Default + Serialize + DeserializeOwned> Kept<S> {
    /// Fails if the job's state would not come back from JSON.
    pub(crate) fn save(&self, out: &mut Vec<u8>) -> Result<()> {
        let state = match to_json(&self.state) {
            Ok(json) => json,
            // A default such as a minimum of infinity is stored as no bytes.
            Err(_) if self.rollback.is_at_default() => Vec::new(),
            Err(cause) => return Err(Error::failed(unfit(&cause))),
        };
        out.extend_from_slice(KIND);
        out.push(VERSION);
        out.put_bytes(&state);
        [self.timer, self.expires].into_iter().for_each(|time| out.put_i64(time.unwrap_or(i64::MIN)));
        out.put_u64(self.results);
        for (time, waiting) in self.waiting.iter().flat_map(|(time, all)| all.iter().map(move |it| (*time, it))) {
            out.put_i64(time);
            out.put_bytes(&waiting.text);
            out.put_bytes(waiting.origin.as_bytes());
            out.push(waiting.is_first.into());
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
        let mut kept = Self { state, rollback, timer, expires, results: reader.u64(), waiting: BTreeMap::new() };
        while !reader.is_empty() {
            let (time, text, origin) = (reader.i64(), reader.bytes().into(), String::from_utf8_lossy(reader.bytes()));
            kept.waiting.entry(time).or_default().push(Waiting {
                text,
                origin: origin.into(),
                is_first: reader.u8() == 1,
            });
        }
        if reader.overran() { Err(Error::failed("it is cut short")) } else { Ok(kept) }
    }
}

fn to_json<S: Serialize + DeserializeOwned>(state: &S) -> serde_json::Result<Vec<u8>> {
    let json = serde_json::to_vec(state)?;
    // That is what becomes of a number that is not finite.
    if memchr::memmem::find(&json, b"null").is_some() {
        validate(state)?;
        serde_json::from_slice::<S>(&json)?;
    }
    Ok(json)
}

/// Says why a state cannot be stored.
pub(super) fn unfit(cause: &serde_json::Error) -> String {
    let cure = "keep it free of NaN and infinity, and of maps whose keys are not text or numbers";
    format!("the job's state does not fit JSON ({}); {cure}", unquoted(cause))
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
        Kept { state: "alice".to_owned(), ..Kept::default() }.save(&mut saved).unwrap();
        let refusal = Kept::<u32>::load(&saved).err().unwrap().to_string();
        assert!(refusal.contains("expected u32") && !refusal.contains("alice"), "{refusal}");
    }

    #[test]
    fn fuzz_stored_job_state() {
        let waiting = BTreeMap::from([(7, vec![Waiting { text: "{}".into(), origin: "in".into(), is_first: true }])]);
        let saved = |kept: &Kept<Vec<i64>>| {
            let mut saved = Vec::new();
            kept.save(&mut saved).map(|()| saved).unwrap()
        };
        systole_testkit::fuzz::run(
            [saved(&Kept { state: vec![1], timer: Some(9), expires: None, results: 2, waiting, ..Kept::default() })],
            |bytes| {
                let Ok(once) = Kept::load(bytes).map(|kept| saved(&kept)) else { return };
                assert_eq!(saved(&Kept::load(&once).unwrap()), once);
            },
        );
    }
}
