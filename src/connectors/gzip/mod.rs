//! Gzip in and out, as streams.
//!
//! The work is done by ISA-L, which picks its vector code at run time. Its own Rust wrapper
//! cannot tell a file that is cut short from a whole one, so the two files here call it directly.

mod deflate;
mod inflate;
#[cfg(test)]
mod tests;

pub(crate) use deflate::{Deflater, Level};
pub(super) use inflate::Inflater;
