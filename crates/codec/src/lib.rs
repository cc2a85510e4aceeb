//! From stored bytes to records: compression, text encodings and the framing of JSON.
#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

pub mod compression;
pub mod framing;
pub mod gzip;
pub mod text;
