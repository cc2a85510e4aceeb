//! Viewing quality from video-player heartbeats.
