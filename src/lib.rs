//! Systole is a stateful stream processor. The same input gives the same results, live or
//! replayed, on one worker or many.
//!
//! [`job`] is the place to start: a keyed job of your own, as a whole program.
//! [`engine`] is the part that knows no job and no outside service: sources, keyed operators,
//! sinks, the external sort and dead letters. [`cli`] is the `systole` command.
#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

pub mod cli;
mod config;
mod connectors;
pub mod engine;
#[cfg(test)]
mod fuzz;
pub mod job;
mod jobs;
pub mod ngsi;
mod service;
#[cfg(feature = "sql")]
mod sql;
mod stream;
