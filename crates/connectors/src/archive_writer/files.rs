//! What an archive writer needs of the place that it writes to.

use std::time::Duration;

use systole_core::Result;

/// Files on a disk or objects in S3. After a failure, what was not committed is gone, and the next write begins anew.
pub(super) trait ArchiveFiles: Send {
    /// Adds whole lines to the present file. If there is none, `name` gives a new one its name, without extension.
    fn write(&mut self, lines: &[u8], name: &dyn Fn() -> String) -> Result<()>;

    /// Makes all that has been written durable and visible.
    fn commit(&mut self) -> Result<()>;

    /// Has the next write begin a new file. It is called after a commit.
    fn roll(&mut self) {}

    /// How long to wait before the next commit.
    fn pause(&self) -> Duration {
        Duration::ZERO
    }
}
