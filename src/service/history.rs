//! The runs that the service has seen, in a folder: `<id>.json` for each, replaced whole whenever it changes.
//!
//! A thread of its own does the writing, so that a slow disk holds up no job and no answer.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use crossbeam_channel::{Sender, bounded, unbounded};
use serde::{Deserialize, Serialize};
use systole_core::{Error, Result};

use super::api::types::Run;
use super::settings::HISTORY;

const VERSION: u32 = 1;

/// The longest that anyone waits for the disk.
const WRITE_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Serialize, Deserialize)]
struct StoredRun<R> {
    history_version: u32,
    run: R,
}

enum HistoryWrite {
    Save(Box<Run>),
    Forget(String),
    /// The sender is dropped once all earlier writes are done, which wakes its receiver.
    Flush(Sender<()>),
}

pub(super) struct RunHistory {
    writes: Sender<HistoryWrite>,
    /// The highest id that has been given out.
    last_id: u64,
    /// The system releases this lock when the process ends, even in a crash.
    _lock: File,
}

impl RunHistory {
    /// Takes the folder for this process alone, and reads its runs. A file that cannot be read is
    /// left as it is, and its id is not given out again.
    pub(crate) fn open(folder: &Path) -> Result<(Self, BTreeMap<u64, Run>)> {
        let place = format!("`{}` = {}", HISTORY.name, folder.display());
        let failed = |cause: io::Error| Error::caused(format_args!("cannot use {place}"), &cause);
        let lock = fs::create_dir_all(folder).and_then(|()| File::create(folder.join(".lock"))).map_err(failed)?;
        lock.try_lock().map_err(|cause| match cause {
            TryLockError::WouldBlock => Error::failed(format!("another service is using {place}")),
            TryLockError::Error(cause) => failed(cause),
        })?;
        let mut runs = BTreeMap::new();
        let mut last_id = 0;
        for entry in fs::read_dir(folder).map_err(failed)? {
            let path = entry.map_err(failed)?.path();
            let name = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".json"));
            let Some(id) = name.and_then(|name| name.parse::<u32>().ok()).map(u64::from) else { continue };
            last_id = last_id.max(id);
            match fs::read(&path).map_err(|cause| cause.to_string()).and_then(|bytes| decode(&bytes)) {
                Ok(run) => drop(runs.insert(id, Run { id: id.to_string(), ..run })),
                Err(cause) => tracing::warn!("{} is left out of the history: {cause}", path.display()),
            }
        }
        let (writes, receiver) = unbounded();
        let folder = folder.to_owned();
        let write_all = move || {
            for write in receiver {
                apply(&folder, write);
            }
        };
        std::thread::Builder::new().name("history".into()).spawn(write_all).map_err(failed)?;
        Ok((Self { writes, last_id, _lock: lock }, runs))
    }

    pub(crate) fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub(crate) fn save(&self, run: &Run) {
        let _ = self.writes.send(HistoryWrite::Save(run.clone().into()));
    }

    pub(crate) fn forget(&self, run: &Run) {
        let _ = self.writes.send(HistoryWrite::Forget(run.id.clone()));
    }

    /// Gives a call that waits until all that has been saved so far is on disk.
    pub(crate) fn written(&self) -> impl FnOnce() + use<> {
        let (mark, reached) = bounded(0);
        let _ = self.writes.send(HistoryWrite::Flush(mark));
        move || {
            if reached.recv_timeout(WRITE_TIMEOUT).is_err_and(|cause| cause.is_timeout()) {
                tracing::warn!("`{}` is slow to write to, so a restart may not know of the latest runs", HISTORY.name);
            }
        }
    }
}

/// A failure is only logged: a full disk is no reason to keep a job from running.
fn apply(folder: &Path, write: HistoryWrite) {
    let path = |id: &str| folder.join(format!("{id}.json"));
    let replace = |run: &Run| {
        let staged = folder.join(".next");
        let mut file = File::create(&staged)?;
        file.write_all(encode(run)?.as_bytes())?;
        file.sync_all()?;
        fs::rename(&staged, path(&run.id))?;
        File::open(folder)?.sync_all()
    };
    match write {
        HistoryWrite::Save(run) => replace(&run).unwrap_or_else(|cause| {
            tracing::warn!("cannot write {}, so a restart will not know of this: {cause}", path(&run.id).display());
        }),
        // A file that stays is read at the next start, and forgotten again.
        HistoryWrite::Forget(id) => drop(fs::remove_file(path(&id))),
        HistoryWrite::Flush(mark) => drop(mark),
    }
}

fn encode(run: &Run) -> serde_json::Result<String> {
    Ok(serde_json::to_string_pretty(&StoredRun { history_version: VERSION, run })? + "\n")
}

fn decode(bytes: &[u8]) -> Result<Run, String> {
    let stored: StoredRun<serde_json::Value> = serde_json::from_slice(bytes).map_err(|cause| cause.to_string())?;
    match stored.history_version {
        VERSION => serde_json::from_value(stored.run).map_err(|cause| cause.to_string()),
        other => Err(format!("it has version {other}, and this release reads version {VERSION}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::service::api::types::RunState;

    const FIXTURE: &str = include_str!("../../tests/fixtures/run-v1.json");

    #[test]
    fn version_1_is_read_and_written_as_it_was() {
        let run = decode(FIXTURE.as_bytes()).unwrap();
        assert_eq!(
            (run.state, run.dates["startDate"].as_str(), run.counts["read"]),
            (RunState::Running, "2020-02-24", 1200)
        );
        assert_eq!(encode(&run).unwrap(), FIXTURE);
    }

    #[test]
    fn a_file_that_cannot_be_read_keeps_its_id_and_harms_no_other() {
        let folder = tempfile::tempdir().unwrap();
        let newer = FIXTURE.replace(r#""history_version": 1"#, r#""history_version": 2"#);
        for (name, text) in [("7.json", FIXTURE), ("8.json", &FIXTURE[..90]), ("9.json", &newer), ("notes.json", "")] {
            fs::write(folder.path().join(name), text).unwrap();
        }
        let (mut history, runs) = RunHistory::open(folder.path()).unwrap();
        assert_eq!((runs.into_keys().collect::<Vec<_>>(), history.next_id()), (vec![7], 10));
        assert!(RunHistory::open(folder.path()).err().unwrap().to_string().starts_with("another service is using"));
    }

    #[test]
    fn fuzz_stored_runs() {
        systole_testkit::fuzz::run([FIXTURE], |bytes| {
            if let Ok(run) = decode(bytes) {
                assert_eq!(decode(encode(&run).unwrap().as_bytes()).unwrap().counts, run.counts);
            }
        });
    }
}
