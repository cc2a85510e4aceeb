//! The jobs that the binary ships with.

pub(crate) mod heartbeats;
pub(crate) mod taxi;
