//! The one error type, named by what the caller does next.

use std::fmt::{Display, Write};

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What a caller can do about an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The settings are wrong; running again with the same ones cannot help.
    Settings,
    /// The run was asked to stop.
    Cancelled,
    /// The run failed. It is safe to run again once the cause is mended.
    Failed,
}

/// A failure, with a message that names its place and cause.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    denied: bool,
    storage_full: bool,
}

impl Error {
    fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, message: message.to_string(), denied: false, storage_full: false }
    }

    /// A failure of the run.
    pub fn failed(message: impl Display) -> Self {
        Self::new(ErrorKind::Failed, message)
    }

    /// A fault in the settings.
    pub fn settings(message: impl Display) -> Self {
        Self::new(ErrorKind::Settings, message)
    }

    /// The run was asked to stop.
    pub fn cancelled() -> Self {
        Self::new(ErrorKind::Cancelled, "interrupted before the run was complete")
    }

    /// A failure of `action`, followed by each cause in the chain that says something new.
    ///
    /// An [`Error`] that travelled inside an [`std::io::Error`] comes out as it went in.
    pub fn caused(action: impl Display, cause: &(dyn std::error::Error + 'static)) -> Self {
        let io = cause.downcast_ref::<std::io::Error>();
        let inner = io.and_then(|io| io.get_ref());
        if let Some(own) = inner.and_then(|inner| inner.downcast_ref::<Self>()) {
            return own.clone();
        }
        let mut message = action.to_string();
        for cause in std::iter::successors(Some(cause), |cause| cause.source()) {
            let text = cause.to_string();
            if !message.contains(&text) {
                let _ = write!(message, ": {text}");
            }
        }
        let io_kind = io.map(std::io::Error::kind);
        Self {
            denied: io_kind == Some(std::io::ErrorKind::PermissionDenied),
            storage_full: matches!(io_kind, Some(std::io::ErrorKind::StorageFull | std::io::ErrorKind::QuotaExceeded)),
            ..Self::failed(message)
        }
    }

    /// Adds what the user can do about it.
    pub fn with_advice(self, advice: &str) -> Self {
        Self { message: format!("{}; {advice}", self.message), ..self }
    }

    /// Marks a failure as a refusal of access, if it is one.
    pub fn denied_if(self, denied: bool) -> Self {
        Self { denied, ..self }
    }

    /// Whether a store has refused access to one thing, so that another try right away cannot help.
    pub fn is_denied(&self) -> bool {
        self.denied
    }

    /// Whether a disk is full or a quota used up, so that the same write may succeed once there is room.
    pub fn is_storage_full(&self) -> bool {
        self.storage_full
    }

    /// What the caller can do about it.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

/// Names the action that another library's error has ended.
pub trait ResultExt<T> {
    /// Turns an error into a failure of `action`, as [`Error::caused`] does.
    fn context(self, action: impl Display) -> Result<T>;
}

impl<T, E: std::error::Error + 'static> ResultExt<T> for Result<T, E> {
    #[inline]
    fn context(self, action: impl Display) -> Result<T> {
        self.map_err(|cause| Error::caused(action, &cause))
    }
}

impl From<Error> for std::io::Error {
    fn from(error: Error) -> Self {
        Self::other(error)
    }
}
