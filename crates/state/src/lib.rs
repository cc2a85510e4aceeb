//! What a job remembers: each key's [`State`], its [`Timers`], the records that wait for the watermark, and the
//! [`checkpoint`]s that store them. What does not fit in memory is on the local disk. It knows no operator.
#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod backend;
mod blocks;
mod changelog;
pub mod checkpoint;
mod collections;
mod held;
mod keyed_record;
mod limits;
mod local;
mod schedule;
mod state;
pub mod table;
mod timers;

pub use backend::{MemoryAccount, RangeReservation, StateBackend};
pub use blocks::{BlockId, Blocks, MemoryBlocks};
pub use changelog::{Changelog, Spool};
pub use collections::{ListState, MapState, ValueState};
pub use held::HeldRecord;
pub use keyed_record::KeyedRecord;
pub use limits::StateLimits;
pub use local::{DiskKeys, KeyId};
pub use schedule::{Due, Schedule};
pub use state::{Saved, State};
pub use timers::{Timer, Timers};
