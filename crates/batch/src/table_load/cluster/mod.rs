//! A load on a cluster. Tasks do the two steps that go through rows: they send home an entry for each row of the
//! snapshot, and later the row groups of those that are appended. The process that has started the load compares
//! the entries, joins the row groups into files, and commits.

pub(super) mod client;
mod executor;
mod protocol;

pub use executor::work;
