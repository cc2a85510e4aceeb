//! A load on a cluster. Remote tasks do the two steps that go through rows. They return an entry for each row of the
//! snapshot, and later the encoded row groups of the rows to append. The process that has started the load compares the
//! entries, joins the row groups into files, and commits.

pub(super) mod client;
mod executor;
mod protocol;

pub use executor::work;
