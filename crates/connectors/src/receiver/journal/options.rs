//! Where a journal is and how large it may grow.

use std::path::PathBuf;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use systole_config::endpoint::Location;
use systole_config::{Properties, Property, choice};
use systole_core::Result;

#[derive(Clone)]
pub(crate) struct JournalOptions {
    pub folder: PathBuf,
    /// In bytes.
    pub limit: u64,
    /// Whether to go on from a checkpoint whose place in the journal is gone.
    pub(crate) ignore_missing: bool,
}

impl JournalOptions {
    /// Reads a protocol's own three properties. `checkpoints` is where the job keeps those.
    pub(crate) fn read(
        properties: &Properties<'_>,
        [folder, limit, missing]: [&Property; 3],
        checkpoints: &Location,
    ) -> Result<Self> {
        let usual_folder = || match checkpoints {
            Location::Local(folder) => folder.join("_journal"),
            Location::S3 { .. } => {
                format!("./journal/{}", utf8_percent_encode(properties.group(), NON_ALPHANUMERIC)).into()
            }
        };
        let local = |text: &str| match text.parse() {
            Ok(Location::Local(path)) => Ok(path),
            _ => Err("expected the path of a folder on this machine"),
        };
        Ok(Self {
            folder: properties.optional(folder, local)?.unwrap_or_else(usual_folder),
            limit: (properties.integer(limit, 1..=1 << 30)? as u64) << 20,
            ignore_missing: properties.get(missing, |text| choice(text, &[("fail", false), ("ignore", true)]))?,
        })
    }
}
