//! The commit file, which lists what a run is publishing so that another can finish it.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::StagedFile;
use super::names::{BatchRun, InputDigest, Marker, Span};
use super::precedence::WriterId;

/// The version of [`Commit`].
pub(super) const VERSION: u32 = 1;

/// The content of a commit file, as JSON.
#[derive(Serialize, Deserialize)]
pub(super) struct Commit {
    pub(super) version: u32,
    pub(super) scope: u64,
    pub(super) run: BatchRun,
    pub(super) files: Vec<StagedFile>,
    /// Whether the files are all that the run has to write.
    pub(super) is_complete: bool,
    /// The inputs of the earlier runs of this scope that it replaces as a whole.
    pub(super) repeats: HashSet<Option<InputDigest>>,
}

impl Commit {
    pub(super) fn writer(&self) -> WriterId {
        WriterId { scope: self.scope, run: Some(self.run) }
    }

    /// The name of each file, and the marker that it is to get.
    pub(super) fn markers(&self) -> impl Iterator<Item = (&str, Marker)> {
        let marker =
            |staged_file: &StagedFile| Marker { span: staged_file.span.unwrap_or(Span::ALL), run: Some(self.run) };
        self.files.iter().map(move |staged_file| (staged_file.file.key.as_str(), marker(staged_file)))
    }
}
