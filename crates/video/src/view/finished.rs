//! What the views that are no longer in memory mean for the ids of later ones.

use systole_core::binary::{Put, Reader};

use super::Extent;
use crate::rules::IntervalLength;
use crate::stored::TimeBase;

/// The views that are over before a session's cut, and that have a document in the interval which holds the cut.
#[derive(Clone, Copy)]
pub(crate) struct FinishedViews {
    /// The interval's length in ms, and its start.
    pub(crate) length: i64,
    pub(crate) interval: i64,
    /// Those that have ids of their own are left out.
    pub(crate) count: u32,
    /// The views that start after this are numbered after them.
    pub(crate) latest_start: i64,
}

impl FinishedViews {
    /// Those at `cut`, for each length that has any. `earlier` are those at an earlier cut, and `extents` the views
    /// that are not over by that. It gives `None` if a view that goes on is numbered before one that is over.
    pub(crate) fn at<I: Iterator<Item = Extent>>(
        cut: i64,
        (earlier, earlier_cut): (&[Self], i64),
        extents: impl Fn() -> I,
        lengths: &[IntervalLength],
    ) -> Option<Vec<Self>> {
        let numbered = || extents().filter(|extent| !extent.own_ids);
        let mut all = Vec::new();
        for length in lengths {
            let interval = length.start_of(cut);
            let none = Self { length: length.millis(), interval, count: 0, latest_start: i64::MIN };
            let known = earlier.iter().find(|it| it.length == none.length && it.interval == interval);
            let mut finished = known.copied().unwrap_or(none);
            for extent in numbered().filter(|extent| (interval.max(earlier_cut)..cut).contains(&extent.last)) {
                finished.count += 1;
                finished.latest_start = finished.latest_start.max(extent.start);
            }
            if numbered().any(|extent| extent.last >= cut && extent.start <= finished.latest_start) {
                return None;
            }
            all.extend((finished.count > 0).then_some(finished));
        }
        Some(all)
    }

    pub(crate) fn save(&self, base: TimeBase, out: &mut Vec<u8>) {
        out.put_i64(self.length);
        base.put(self.interval, out);
        out.put_u64(self.count.into());
        base.put(self.latest_start, out);
    }

    pub(crate) fn load(base: TimeBase, reader: &mut Reader<'_>) -> Self {
        let length = reader.i64();
        Self { length, interval: base.read(reader), count: reader.u64() as u32, latest_start: base.read(reader) }
    }
}
