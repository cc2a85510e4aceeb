//! Tests of the real binary. They are one crate, so that they are linked once.
//!
//! Those that need a server start it themselves; `scripts/test-servers` installs them.

mod case;
mod cli;
mod demo;
mod faults;
mod formats;
mod properties;
mod support;
