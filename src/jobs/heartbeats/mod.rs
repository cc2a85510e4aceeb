//! Viewing quality from video-player heartbeats.

pub(crate) mod enrich;
