//! What is remembered of a key's written documents.

use std::ops::Range;

use systole_core::binary::{Put, Reader};

use crate::quality::KeyContributions;
use crate::rules::SessionRules;
use crate::stored::TimeBase;
use crate::view::{Extent, ViewOutcome};

const OUTCOMES: [ViewOutcome; 4] =
    [ViewOutcome::EndedPlay, ViewOutcome::ExitBeforeStart, ViewOutcome::PlaybackFailure, ViewOutcome::StartFailure];

/// The part that concerns the time before a session's cut goes into that session's blocks, and comes back with them.
#[derive(Default)]
pub(super) struct Written {
    /// The open views, in order of their starts.
    pub(super) views: Vec<WrittenView>,
    /// Empty unless the job has a monitor.
    pub(super) contributions: KeyContributions,
}

/// An open view, as its written documents have it.
#[derive(Clone, Copy)]
pub(super) struct WrittenView {
    pub(super) extent: Extent,
    pub(super) end: Option<i64>,
    pub(super) outcome: Option<ViewOutcome>,
    /// See [`View::first_labels`](crate::view::View::first_labels).
    pub(super) first_labels: u64,
}

impl Written {
    /// Takes out the views whose last heartbeat is within `times`, and the contributions of the intervals that are
    /// over at their end.
    pub(super) fn take_within(&mut self, times: Range<i64>, rules: &SessionRules) -> Self {
        let counted_length = rules.lengths.iter().min_by_key(|length| length.millis());
        Self {
            views: self.views.extract_if(.., |view| times.contains(&view.extent.last)).collect(),
            contributions: self.contributions.take_before(counted_length.map_or(i64::MIN, |it| it.start_of(times.end))),
        }
    }

    /// Puts back what [`Written::take_within`] gave.
    pub(super) fn put_back(&mut self, mut taken: Vec<Self>) {
        self.views.splice(..0, taken.iter_mut().rev().flat_map(|taken| std::mem::take(&mut taken.views)));
        self.views.sort_by_key(|view| view.extent.start);
        self.contributions.put_back(taken.into_iter().map(|taken| taken.contributions));
    }

    pub(super) fn heap_size(&self) -> usize {
        self.views.capacity() * size_of::<WrittenView>() + self.contributions.heap_size()
    }

    pub(super) fn save(&self, base: TimeBase, out: &mut Vec<u8>) {
        out.put_list(&self.views, |out, WrittenView { extent, end, outcome, first_labels }| {
            extent.save(base, out);
            base.put_optional(*end, out);
            out.push(OUTCOMES.iter().position(|it| Some(*it) == *outcome).unwrap_or(OUTCOMES.len()) as u8);
            out.put_u64(*first_labels);
        });
        self.contributions.save(out);
    }

    /// Reads what [`Written::save`] wrote. The caller asks whether `reader` overran.
    pub(super) fn load(base: TimeBase, reader: &mut Reader<'_>) -> Self {
        let views = reader.list(|reader| WrittenView {
            extent: Extent::load(base, reader),
            end: base.read_optional(reader),
            outcome: OUTCOMES.get(usize::from(reader.u8())).copied(),
            first_labels: reader.u64(),
        });
        Self { views, contributions: KeyContributions::load(reader) }
    }
}
