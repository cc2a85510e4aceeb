//! Files in `spill.dir`.

use std::fs::{self, File};
use std::path::Path;

use super::{Error, Result};

/// A file without a name, so that none outlives the process. The folder is made if need be.
pub fn spool(folder: &Path) -> Result<File> {
    let file = fs::create_dir_all(folder).and_then(|()| tempfile::tempfile_in(folder));
    file.map_err(|cause| cannot_spill(folder, &cause))
}

/// The error for a temporary file in `folder` that cannot be made or written.
pub fn cannot_spill(folder: &Path, cause: &(dyn std::error::Error + 'static)) -> Error {
    Error::caused(format_args!("cannot spill to {}", folder.display()), cause)
        .with_advice("set spill.dir to a folder with room to write in")
}
