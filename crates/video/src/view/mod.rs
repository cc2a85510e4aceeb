//! A view: one viewer's watching of one video, whether heartbeats or reports in CMCD tell of it.
//!
//! Both kinds of input are turned into views, and all figures and all output are made of those.

mod figures;
mod finished;
mod knowledge;
mod labels;
mod states;
mod summarise;
mod summary;
mod sums;
mod timelines;

use std::ops::RangeInclusive;
use std::rc::Rc;

pub(crate) use figures::ViewFigures;
pub(crate) use finished::FinishedViews;
pub(crate) use knowledge::InputKnowledge;
pub(crate) use labels::{LabelCursor, LabelVersion, ViewLabels};
pub(crate) use states::state;
pub(crate) use summary::ViewSummary;
pub(crate) use sums::ErrorCount;
use systole_core::binary::Reader;
pub(crate) use timelines::{Beginning, TimelineEntries, Timelines, ViewMessage, ViewOutcome};

use crate::stored::TimeBase;

pub struct View<'a> {
    pub(crate) extent: Extent,
    /// The times of the input that it accounts for, by the player's clock.
    pub(crate) heard: RangeInclusive<i64>,
    pub(crate) timelines: Timelines<'a>,
    /// The newest `pht`.
    pub(crate) play_head: i64,
    /// Whether it would have gone on, but for the lifetime.
    pub(crate) is_cut_off: bool,
    pub(crate) shared: Rc<dyn SharedPartLookup + 'a>,
    /// Only a view that is made of reports has them.
    pub player: Option<PlayerLabels<'a>>,
    /// Its documents from this time on have changed since it was last written.
    pub(crate) changed_from: Option<i64>,
    /// All the input of its session.
    pub knowledge: InputKnowledge,
}

/// What decides which documents a view has, and their ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    /// `sst`.
    pub start: i64,
    /// It has a document for each interval from that of `first` to that of `last`.
    pub first: i64,
    pub last: i64,
    /// Whether its ids end with its start, and so can never be those of another view.
    pub(crate) own_ids: bool,
}

impl Extent {
    pub(crate) fn save(&self, base: TimeBase, out: &mut Vec<u8>) {
        base.put(self.start, out);
        TimeBase(self.start).put(self.first, out);
        TimeBase(self.start).put(self.last, out);
        out.push(self.own_ids.into());
    }

    pub(crate) fn load(base: TimeBase, reader: &mut Reader<'_>) -> Self {
        let start = base.read(reader);
        let [first, last] = [(); 2].map(|()| TimeBase(start).read(reader));
        Self { start, first, last, own_ids: reader.u8() != 0 }
    }
}

/// The shared parts of a view's records, by [`ViewMessage::shared`].
pub(crate) trait SharedPartLookup {
    fn shared(&self, index: usize) -> &[u8];
}

/// What reports say of a view besides the labels of their requests.
pub struct PlayerLabels<'a> {
    pub(crate) session_id: &'a str,
    /// Empty if no report has one.
    pub(crate) content_id: &'a str,
    pub live: Option<bool>,
    /// Each media host, and the time from which it served. The first also counts for the time before.
    pub hosts: Vec<(i64, &'a str)>,
    /// Applied in this order, these shared parts give the labels that hold at the cut of its summary.
    pub(crate) earlier_contexts: &'a [u16],
    /// The shared parts of its reports after the last that counts. They give the labels that no other has.
    pub(crate) later_contexts: Vec<usize>,
}
