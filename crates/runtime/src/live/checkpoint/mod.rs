//! Checkpoints as they are stored. `docs/internals/checkpoints.md` describes the format.
//!
//! Each scope has a folder. A checkpoint is a numbered [`Manifest`] there, which names the parts
//! that hold its keys. Parts are never changed, and later checkpoints go on using them.

mod chain;
mod folder;
mod inspect;
mod manifest;
pub(super) mod part;
mod recover;
mod store;

pub(super) use chain::CheckpointChain;
pub(super) use folder::{CheckpointFolder, WHOLE};
pub use inspect::{CheckpointInspector, CheckpointSummary, SavedKey};
pub(super) use manifest::{Manifest, Repartitioning};
pub use recover::compare_settings;
pub(super) use recover::{Recovered, Recovery, check_settings, recover};
pub use store::CheckpointStore;
pub(super) use store::IO_THREADS;
