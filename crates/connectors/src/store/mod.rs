//! The implementations of [`Store`]: a disk, S3 and HDFS.

#[cfg(feature = "hdfs")]
mod hdfs;
mod local;
mod s3;
#[cfg(test)]
mod tests;
mod write_behind;

use std::time::Duration;

#[cfg(feature = "hdfs")]
pub use hdfs::HdfsStore;
pub(super) use local::{LocalStore, create_folder, sync_folder};
pub(super) use s3::{S3Retrier, S3Store};
pub use s3::{is_directory_bucket, s3_endpoint};
pub use systole_core::store::{DraftFile, Object, PendingFile, Root, Store};

/// A draft on a file system is named with a dot, the file's name and this.
const DRAFT_SUFFIX: &str = ".unfinished";

/// How long a call that must not be cut off may go on after cancellation.
const GRACE: Duration = Duration::from_secs(10);

/// An empty draft of `key` on a file system, with an id of its own.
fn new_draft(key: &str) -> PendingFile {
    PendingFile { key: key.to_owned(), size: 0, upload: format!("{:016x}", fastrand::u64(..)), parts: Vec::new() }
}

/// The name of the file that `draft` is to become, if it is the name of a draft.
fn drafted_file(draft: &str) -> Option<&str> {
    let (name, _id) = draft.strip_prefix('.')?.strip_suffix(DRAFT_SUFFIX)?.rsplit_once('.')?;
    Some(name)
}

fn is_hidden(name: &str) -> bool {
    name.starts_with(['.', '_'])
}

/// Whether a listing shows `name`, given the `start` that it asks for.
fn is_listed(name: &str, start: &str) -> bool {
    name.starts_with(start) && (!start.is_empty() || !is_hidden(name))
}

/// A prefix's folder, with its slash, and the start of a name that follows it.
fn split_prefix(prefix: &str) -> (&str, &str) {
    prefix.split_at(prefix.rfind('/').map_or(0, |slash| slash + 1))
}
