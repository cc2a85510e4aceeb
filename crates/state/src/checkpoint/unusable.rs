//! The ways in which reading a checkpoint can fail.

use systole_core::Error;

/// Why a stored file cannot be used.
#[derive(Debug)]
pub enum Unusable {
    /// It is missing, or not as it was written. The text names it.
    Damaged(String),
    /// The file may well be sound: the store failed, or this release cannot read it.
    Failed(Error),
}

impl From<Error> for Unusable {
    fn from(failure: Error) -> Self {
        Self::Failed(failure)
    }
}

impl From<Unusable> for Error {
    fn from(unusable: Unusable) -> Self {
        match unusable {
            Unusable::Damaged(damage) => Self::failed(damage),
            Unusable::Failed(failure) => failure,
        }
    }
}
