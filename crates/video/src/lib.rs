//! Viewing quality from what video players send: heartbeats, and reports in CMCD.
#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

pub mod check;
pub mod collect;
mod control;
mod custom_labels;
mod dates;
pub(crate) mod enrich;
mod label_fields;
pub mod operator;
mod output;
mod player;
pub mod quality;
mod redaction;
mod replay;
mod rules;
pub mod run;
pub mod sample;
mod session;
pub mod settings;
pub mod state;
mod stored;
mod view;
mod wire;
