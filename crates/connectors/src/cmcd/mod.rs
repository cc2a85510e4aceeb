//! CMCD, the standard in which video players report, and the collector that takes their reports.
//!
//! - The source `cmcd://host:port` keeps requests in a journal, and gives a job a stored report for each line.
//! - A [`Forwarder`] is the same server without a journal. It answers once its target has the reports.
//! - [`line`] reads one report. It is pure.

mod client;
mod cors;
mod forwarder;
mod handler;
pub mod line;
mod options;
mod query;
mod report;
mod script;
mod source;
#[cfg(test)]
mod tests;

pub use forwarder::{Forwarder, ForwarderOutput};
pub use options::{COLLECTOR, CollectorOptions, JOURNAL, SourceOptions};
pub(super) use source::{check, listen};
