//! The outside systems that records come from and go to.

pub(crate) mod framing;
pub(crate) mod gzip;
