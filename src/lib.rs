//! Systole is a stateful stream processor. The same input gives the same results, live or
//! replayed, on one worker or many.
//!
//! [`job`] is the place to start: a keyed job of your own, as a whole program.
//! [`engine`] is the part that knows no job and no outside service: sources, keyed operators,
//! sinks, the external sort and dead letters. [`cli`] is the `systole` command.
#![warn(missing_docs)]
#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

pub mod cli;
pub mod engine;
pub mod job;
pub mod ngsi;
mod service;
