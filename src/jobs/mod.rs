//! The jobs that the binary ships with.

mod delimited;
pub(crate) mod heartbeats;
#[cfg(feature = "sql")]
pub(crate) mod rcse;
#[cfg(feature = "sql")]
pub(crate) mod table_load;
pub(crate) mod taxi;
#[cfg(feature = "sql")]
pub(crate) mod window_sql;
