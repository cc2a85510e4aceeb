//! Deletes or damages the state's local cache between two runs. The job must not depend on it.

use std::fs;
use std::path::{Path, PathBuf};

use fastrand::Rng;

use crate::support::files;

/// Does one kind of harm, or none, to the caches in `spill_dir`. Says whether it found something to harm.
pub(super) fn harm(spill_dir: &Path, rng: &mut Rng) -> bool {
    let is_cache = |folder: &PathBuf| folder.file_name().unwrap().to_string_lossy().starts_with("systole-state-");
    let folders = fs::read_dir(spill_dir).into_iter().flatten().map(|entry| entry.unwrap().path());
    let mut cached: Vec<_> = folders.filter(is_cache).flat_map(files).collect();
    let kind = rng.usize(..6);
    // What is found differs from run to run, and must not change the numbers that the seed gives later.
    let mut rng = rng.fork();
    if cached.is_empty() || kind == 0 {
        return false;
    }
    if kind == 1 {
        fs::remove_dir_all(spill_dir).unwrap();
        return true;
    }
    rng.shuffle(&mut cached);
    for file in &cached[..rng.usize(1..=cached.len())] {
        let mut bytes = fs::read(file).unwrap();
        // A cache may be a hard link to a checkpoint's file, which is not what this test damages.
        fs::remove_file(file).unwrap();
        let at = rng.usize(..bytes.len().max(1));
        match (kind, bytes.get_mut(at)) {
            (2, _) => continue,
            (3, _) => bytes.truncate(at),
            (4, Some(byte)) => *byte ^= 1 << rng.u8(..8),
            _ => bytes[at..].fill(0),
        }
        fs::write(file, bytes).unwrap();
    }
    true
}
