//! Viewing quality from video-player heartbeats.

pub(crate) mod enrich;
pub(crate) mod operator;
mod output;
mod replay;
mod rules;
mod session;
mod sorter;
mod wire;
