//! The figures of a window that add up over consecutive windows.

/// How often one error occurred.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ErrorCount<'a> {
    pub(crate) code: &'a [u8],
    pub(crate) fatal: bool,
    pub count: usize,
}

/// Durations are in ms.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Sums {
    pub(crate) play: i64,
    pub rebuffering: i64,
    /// The part of `rebuffering` that no seek or ad explains.
    pub(crate) connection_induced: i64,
    pub(crate) interrupts: i64,
    pub(crate) stalls: i64,
    pub(crate) watched: i64,
    pub restarts: i64,
    pub(crate) restart_total: i64,
    pub bitrate: WeightedSum,
    pub(crate) frame_rate: WeightedSum,
}

/// A rate, summed over the time in which it is above 0 and the state is playable.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct WeightedSum {
    pub(super) sum: i128,
    pub(super) weight: i64,
}
