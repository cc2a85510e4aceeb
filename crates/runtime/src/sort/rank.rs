//! The sort key.

/// A record's place in the order: by partition, then `major`, then `minor`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    pub partition: u32,
    pub major: u64,
    pub minor: i64,
}
