//! What a receiver writes to: a job's journal, or the target of `collect`.

use std::time::Duration;

use systole_core::Result;

use super::journal::JournalBlock;

/// Where requests are kept before they are acknowledged.
pub(crate) trait Destination: Send + 'static {
    /// Once this has succeeded, the block's entries outlast the process and a power cut. It may block.
    fn append(&mut self, block: &mut JournalBlock) -> Result<()>;

    /// How long to gather requests before the next append.
    fn pause(&mut self) -> Duration {
        Duration::ZERO
    }
}
