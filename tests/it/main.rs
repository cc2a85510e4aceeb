//! Tests of the real binary. They are one crate, so that they are linked once.
//!
//! Those that need a server start it themselves; `scripts/test-servers` installs them.

mod case;
mod cli;
mod demo;
mod end_to_end;
mod faults;
mod firehose;
mod formats;
mod opensearch;
mod properties;
mod s3;
mod support;
mod taxi;
