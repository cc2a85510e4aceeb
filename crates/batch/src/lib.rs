//! The batch pipelines: the taxi aggregate, RCSE and table loads. None of them uses another.
#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod delimited;
mod job;
mod masks;
#[cfg(feature = "sql")]
pub mod rcse;
#[cfg(feature = "sql")]
pub mod table_load;
pub mod taxi;
