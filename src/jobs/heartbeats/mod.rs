//! Viewing quality from video-player heartbeats.

pub(crate) mod enrich;
pub(crate) mod operator;
mod output;
mod replay;
mod rules;
pub(crate) mod sample;
mod session;
mod sorter;
mod wire;
