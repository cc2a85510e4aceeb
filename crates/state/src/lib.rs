//! What a job remembers: each key's [`State`], its [`Timers`], the records that wait for the watermark, and the
//! [`checkpoint`]s that store them. It knows no operator and no thread.
#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod blocks;
pub mod checkpoint;
mod collections;
mod held;
mod keyed_record;
mod schedule;
mod state;
pub mod table;
mod timers;

pub use blocks::{BlockId, Blocks, MemoryBlocks};
pub use collections::{ListState, MapState, ValueState};
pub use held::HeldRecord;
pub use keyed_record::KeyedRecord;
pub use schedule::{Due, Schedule};
pub use state::{Saved, State};
pub use timers::{Timer, Timers};
