//! The waits that follow from a watched source's settings, and when its files count as having appeared. No I/O.

use systole_core::FileArrival;

use crate::store::Object;
use crate::streams::StreamOptions;

/// The least time for which a local file must stand still, or a copy in S3 must keep its original.
const SHORTEST_WAIT: i64 = 10_000;

const FIVE_MINUTES: i64 = 300_000;

/// All times are in ms.
#[derive(Clone, Copy)]
pub(super) struct WatchTiming {
    /// How late a file may appear.
    pub(super) delay: i64,
    delay_is_set: bool,
    local: bool,
    rescans: bool,
}

/// When a listing was made, and what was known by then.
#[derive(Clone, Copy, Default)]
pub(super) struct ListingTimes {
    pub(super) listed: i64,
    /// The time of the last listing that was read to its end.
    pub(super) previous: Option<i64>,
    /// The latest modification time among the files to read.
    pub(super) newest_file: i64,
}

impl WatchTiming {
    pub(super) fn new(options: &StreamOptions, local: bool) -> Self {
        let delay = options.watch_delay.as_millis() as i64;
        Self { delay, delay_is_set: options.watch_delay_is_set, local, rescans: options.rescan.is_some() }
    }

    /// Whether nobody can still be writing a file. Objects in S3 appear whole, but local files are written in place.
    pub(super) fn is_settled(self, object: &Object, listed: i64) -> bool {
        !(self.local && self.rescans) || object.modified <= listed - self.delay.max(SHORTEST_WAIT)
    }

    /// How long a copy waits for its original to be deleted, which would make it a rename.
    pub(super) fn copy_wait(self) -> i64 {
        match (self.rescans, self.local) {
            (false, _) => 0,
            (true, true) => self.delay.min(FIVE_MINUTES),
            (true, false) => self.delay.clamp(SHORTEST_WAIT, FIVE_MINUTES),
        }
    }

    /// How long writers get to catch up after an outage of this length.
    pub(super) fn wait_after_outage(self, outage: i64) -> i64 {
        outage.min(self.delay.max(FIVE_MINUTES))
    }

    /// A file appeared between the previous listing and this one, whatever its modification time says.
    ///
    /// After a stop that can be long, and modification times then give the order. But a shipper that keeps them may
    /// run far behind, so the newest files count as just arrived.
    pub(super) fn arrival(self, object: &Object, is_known: bool, times: ListingTimes, now: i64) -> FileArrival {
        let modified = object.modified.min(now);
        let is_among_newest = modified >= times.newest_file.min(times.listed) - (4 * self.delay).max(FIVE_MINUTES);
        let earliest = if is_among_newest { Some(times.listed) } else { times.previous };
        let appeared = earliest.map_or(modified, |earliest| earliest.max(modified));

        // A file that grew while the job was stopped covers a long time, but its writer has not paused.
        let was_unwatched = times.previous.is_none_or(|previous| times.listed - previous > self.delay);
        let grew_unwatched = self.local && is_known && was_unwatched;
        FileArrival { modified, appeared, periodic: !self.delay_is_set && !grew_unwatched }
    }
}
