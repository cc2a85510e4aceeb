//! Gzip in and out, as streams.

mod deflate;
mod inflate;
#[cfg(test)]
mod tests;

pub(crate) use deflate::{Deflater, Level};
pub(super) use inflate::Inflater;
