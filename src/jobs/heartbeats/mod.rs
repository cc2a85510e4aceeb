//! Viewing quality from video-player heartbeats.

pub(crate) mod check;
pub(crate) mod collect;
mod control;
mod dates;
pub(crate) mod enrich;
pub(crate) mod operator;
mod output;
pub(crate) mod quality;
mod replay;
mod rules;
pub(crate) mod run;
pub(crate) mod sample;
mod session;
pub(crate) mod settings;
mod sorter;
pub(crate) mod state;
mod wire;
