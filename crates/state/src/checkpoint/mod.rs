//! Checkpoints as they are stored. `docs/internals/checkpoints.md` describes the format.
//!
//! Each scope has a folder. A checkpoint is a numbered [`Manifest`] there, which names the parts
//! that hold its keys. Parts are never changed, and later checkpoints go on using them. They are a changelog for
//! each [`KeyRange`], which is compacted a little at each checkpoint.
//!
//! What an earlier release has stored is converted as it is read, so the engine sees only the present format.

mod compaction;
mod fold;
mod folder;
mod frame;
mod inspect;
mod key_range;
mod manifest;
pub mod migration;
pub mod part;
mod part_cutter;
mod recover;
#[cfg(test)]
mod tests;
mod unusable;
mod writer;

pub use fold::{FoldedKey, SortedEntries};
pub use folder::{CheckpointFolder, IO_THREADS, KEPT, WHOLE};
pub use inspect::{CheckpointInspector, CheckpointSummary, SavedKey};
pub use key_range::{FetchedRange, KeyRange};
pub use manifest::{BroadcastSnapshot, MAIN_SOURCE, MAIN_STAGE, Manifest, Repartitioning, SourceSnapshot};
pub use recover::{Expected, OWNER, Recovered, Recovery, compare_settings, recover};
pub use unusable::Unusable;
pub use writer::{Retry, StateWriter};
