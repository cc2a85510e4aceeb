//! Viewing quality from what video players send: heartbeats, and reports in CMCD.

pub(crate) mod check;
pub(crate) mod collect;
mod control;
mod custom_labels;
mod dates;
pub(crate) mod enrich;
pub(crate) mod operator;
mod output;
mod player;
pub(crate) mod quality;
mod replay;
mod rules;
pub(crate) mod run;
pub(crate) mod sample;
mod session;
pub(crate) mod settings;
mod sorter;
pub(crate) mod state;
mod view;
mod wire;
