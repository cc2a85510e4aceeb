//! What commands have changed, kept beside the checkpoints so that a restart does not undo it.

use std::collections::BTreeMap;
use std::io::Write;

use serde::{Deserialize, Serialize};
use systole_connectors::store::Store;
use systole_core::{Error, Positions, Result};

const VERSION: u32 = 1;

/// Listings pass over a name that begins with `_`, so it is never taken for part of a checkpoint.
const FILE: &str = "_control.json";

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Memory {
    version: u32,
    /// The endpoint that `positions` are in.
    pub source: String,
    pub positions: Option<Positions>,
    /// The files that were last loaded from a command's `arg`, by the property that names them.
    pub(super) moved: BTreeMap<String, Moved>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Moved {
    /// The property's value at the time. Once that is changed, the property counts again.
    pub from: Option<String>,
    pub to: String,
}

impl Memory {
    pub(crate) fn load(store: &dyn Store) -> Result<Self> {
        let unreadable = |cause| {
            Error::failed(format!("cannot read {}: {cause}; remove it to forget earlier commands", store.locate(FILE)))
        };
        match store.get(FILE)? {
            Some(bytes) => Self::decode(&bytes).map_err(unreadable),
            None => Ok(Self::default()),
        }
    }

    fn decode(bytes: &[u8]) -> Result<Self, String> {
        let memory: Self = serde_json::from_slice(bytes).map_err(|cause| cause.to_string())?;
        if memory.version > VERSION {
            return Err(format!("it is of version {}, but this release reads up to version {VERSION}", memory.version));
        }
        Ok(memory)
    }

    /// Removes what a [`Memory::save`] that was cut off has left.
    pub(crate) fn sweep(store: &dyn Store) -> Result<()> {
        store.sweep(&|name| name == FILE)
    }

    /// Replaces the stored form in one step.
    pub(crate) fn save(&self, store: &dyn Store) -> Result<()> {
        let action = format!("cannot write {}", store.locate(FILE));
        let text = serde_json::to_vec(&Self { version: VERSION, ..self.clone() });
        let text = text.map_err(|cause| Error::caused(&action, &cause))?;
        let mut draft = store.draft(FILE)?;
        draft.write_all(&text).map_err(|cause| Error::caused(&action, &cause))?;
        if store.publish(&draft.finish()?)? { Ok(()) } else { Err(Error::failed(format!("{action}: it was removed"))) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STORED: &str = r#"{"version":1,"source":"kafka://a:1/control","positions":{"control-0":"1:7"},
        "moved":{"cdn.map.location":{"from":null,"to":"s3://maps/cdn.csv"}}}"#;

    #[test]
    fn version_1_is_read_and_a_later_one_is_refused() {
        let memory = Memory::decode(STORED.as_bytes()).unwrap();
        assert_eq!(memory.positions.unwrap()["control-0"], "1:7");
        assert_eq!(memory.moved["cdn.map.location"], Moved { from: None, to: "s3://maps/cdn.csv".into() });
        assert!(Memory::decode(STORED.replace(":1,", ":2,").as_bytes()).unwrap_err().contains("version 2"));
    }

    #[test]
    fn fuzz_commands_and_their_memory() {
        systole_testkit::fuzz::run([STORED, r#"{"code": "2", "arg": "s3://maps/city.mmdb"}"#], |bytes| {
            drop(crate::control::command::parse(bytes));
            if let Ok(memory) = Memory::decode(bytes) {
                assert_eq!(Memory::decode(&serde_json::to_vec(&memory).unwrap()), Ok(memory));
            }
        });
    }
}
