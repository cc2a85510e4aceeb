//! Files of the repository, such as fixtures and docs.

use std::path::{Path, PathBuf};

/// The absolute path of `path`, which is relative to the top of the repository.
pub fn repository(path: &str) -> PathBuf {
    let top = Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).unwrap();
    top.join(path)
}
