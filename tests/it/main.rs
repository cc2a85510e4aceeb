//! Tests of the real binary. They are one crate, so that they are linked once.
//!
//! Those that need a server start it themselves; `scripts/test-servers` installs them.

mod aws;
mod case;
mod cli;
#[cfg(feature = "sql")]
mod cluster;
mod collector;
mod crash;
mod daily;
mod dashboard;
mod demo;
mod deploy;
#[cfg(target_os = "linux")]
mod docs;
mod end_to_end;
mod faults;
mod firehose;
mod formats;
mod full_disk;
mod group;
#[cfg(feature = "sql")]
mod hdfs;
mod indices;
mod inputs;
mod kafka;
mod large_state;
mod library;
mod live;
mod manual;
mod ngsi;
mod opensearch;
mod players;
mod privacy;
mod properties;
#[cfg(feature = "sql")]
mod rcse;
mod reruns;
mod s3;
mod serve;
mod service;
#[cfg(feature = "sql")]
mod sql;
mod stored_reports;
mod streams;
mod support;
#[cfg(feature = "sql")]
mod tables;
mod taxi;
mod watch;
