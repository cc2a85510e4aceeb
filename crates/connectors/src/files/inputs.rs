//! The files that a job reads, by which a run tells that it repeats an earlier one.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read};
use std::sync::Arc;

use parking_lot::Mutex;
use systole_core::{Counter, Result};
use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use super::names::InputDigest;
use crate::archive;
use crate::store::{Object, Store};

/// How much of a file's first line tells it from other files.
const FIRST_LINE_BYTES: u64 = 4096;

/// What shows that a run repeats an earlier one of its scope, all of whose output it then replaces.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Rerun {
    /// The scope alone, since it names the day.
    #[default]
    Scope,
    /// It reads the earlier run's files, unchanged, and any others are newer.
    Files,
    /// One of its files begins as the earlier run's first did. This is for jobs whose times are those of the
    /// files, so that a file that was touched gives other results.
    FirstLine,
}

/// Each file and its store, by its path or URL.
type InputFiles = BTreeMap<String, (Arc<dyn Store>, Object)>;

/// Clones share the list.
#[derive(Clone, Default)]
pub(crate) struct Inputs(Arc<Mutex<InputFiles>>);

impl Inputs {
    pub(crate) fn note(&self, store: &Arc<dyn Store>, file: &Object) {
        self.0.lock().insert(store.locate(&file.key), (store.clone(), file.clone()));
    }

    /// Whether a file of this name is read. Dead letters may be replayed from the folder that they go to.
    pub(super) fn has_file_named(&self, name: &str) -> bool {
        self.0.lock().keys().any(|path| path.rsplit('/').next() == Some(name))
    }

    pub(super) fn digest(&self, rerun: Rerun) -> Result<InputDigest> {
        let files = self.0.lock();
        Ok(match rerun {
            Rerun::Scope => InputDigest::default(),
            Rerun::Files => digest_up_to(&files, i64::MAX),
            Rerun::FirstLine => {
                let first = files.values().find(|(_, file)| file.size > 0);
                let hash = first.map(|(store, file)| hash_first_line(&**store, file)).transpose()?;
                InputDigest { hash: hash.unwrap_or_default(), newest: 0 }
            }
        })
    }

    /// Whether these files include those of an earlier run. Release 7887262 kept no digest.
    pub(super) fn include(&self, earlier: Option<InputDigest>, rerun: Rerun) -> Result<bool> {
        let files = self.0.lock();
        match (rerun, earlier) {
            (Rerun::Scope, _) => Ok(true),
            (_, None) => Ok(false),
            (Rerun::Files, Some(earlier)) => Ok(digest_up_to(&files, earlier.newest) == earlier),
            (Rerun::FirstLine, Some(earlier)) => {
                for (store, file) in files.values() {
                    if hash_first_line(&**store, file)? == earlier.hash {
                        return Ok(true);
                    }
                }
                Ok(false)
            }
        }
    }
}

/// The digest of the files that were written no later than `time`.
fn digest_up_to(files: &InputFiles, time: i64) -> InputDigest {
    let mut hash = Xxh3::new();
    let mut newest = 0;
    for (_, file) in files.values().filter(|(_, file)| file.modified <= time) {
        let etag = file.etag.as_deref().unwrap_or_default();
        hash.update(format!("{}\0{} {} {etag}\0", file.key, file.size, file.modified).as_bytes());
        newest = newest.max(file.modified);
    }
    InputDigest { hash: hash.digest(), newest }
}

fn hash_first_line(store: &dyn Store, file: &Object) -> Result<u64> {
    let mut start = BufReader::new(archive::open(store, file, &Counter::default())?.take(FIRST_LINE_BYTES));
    let mut line = Vec::new();
    start.read_until(b'\n', &mut line).map_err(archive::unreadable(&store.locate(&file.key)))?;
    Ok(xxh3_64(line.trim_ascii_end()))
}
