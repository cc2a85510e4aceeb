//! What the tests of all crates share: fakes, test servers, fuzzing, and the fault simulation.

#[cfg(feature = "servers")]
pub mod aws;
pub mod collector;
pub mod compressed;
mod counting_blocks;
mod fakes;
mod files;
pub mod fuzz;
pub mod live;
pub mod mmdb;
mod one_key;
#[cfg(feature = "servers")]
pub mod servers;
mod small_disk;
#[cfg(feature = "servers")]
pub mod stub;
mod wait;

pub use counting_blocks::CountingBlocks;
pub use fakes::{FakeClock, Lines, Recorder, TestContext, Trickle};
pub use files::repository;
pub use one_key::OneKey;
pub use small_disk::SmallDisk;
pub use wait::eventually;
