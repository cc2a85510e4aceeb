//! Bounded sources: splits that are each read from start to end by one task.

use crate::{Counter, DeadLetter, Origin, Result};

/// A piece of bounded input, such as one file. Reading it again gives the same records.
pub trait Split: Send + Sync {
    /// The name that errors and dead letters use.
    fn name(&self) -> &str;

    /// Its stored size in bytes.
    fn size(&self) -> u64;

    /// Hands every record to `collector`, in order, and adds the stored bytes to `progress`.
    fn read(&self, collector: &mut dyn Collector, progress: &Counter) -> Result<()>;

    /// Text from which its connector can make the same split on another machine.
    #[doc(hidden)]
    fn descriptor(&self) -> Option<String> {
        None
    }
}

/// Receives what a source reads.
pub trait Collector {
    /// Takes one whole record.
    fn record(&mut self, bytes: &[u8], origin: Origin<'_>) -> Result<()>;

    /// Takes text that could not be framed as a record.
    fn broken(&mut self, letter: DeadLetter) -> Result<()>;

    /// Counts a record that the source itself passes over.
    fn filtered(&mut self);

    /// A short cut past framing. If `text` begins with a record that the collector can tell
    /// from the records before it, takes that record and gives its length. It may take the
    /// objects that follow too, if only white space lies between them.
    fn recognise(&mut self, _text: &[u8], _origin: Origin<'_>) -> Result<Option<usize>> {
        Ok(None)
    }
}
