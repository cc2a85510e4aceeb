//! Gzip in and out, as streams.

mod deflate;
mod inflate;
#[cfg(test)]
mod tests;

pub use deflate::{Deflater, Level};
pub use inflate::Inflater;
