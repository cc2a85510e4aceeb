//! The jobs that the binary ships with.

pub(crate) mod heartbeats;
#[cfg(feature = "sql")]
pub(crate) mod rcse;
pub(crate) mod taxi;
