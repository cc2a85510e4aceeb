//! Which documents a key must write, given its views as they were written and as they are now.

use super::written::WrittenView;
use crate::output::OutdatedDocuments;
use crate::rules::IDLE_TIMEOUT;
use crate::view::{Extent, View};

pub(super) struct CurrentView<'a> {
    pub(super) view: View<'a>,
    pub(super) closes: bool,
    /// See [`View::first_labels`].
    pub(super) first_labels: u64,
}

impl CurrentView<'_> {
    pub(super) fn as_written(&self) -> WrittenView {
        let View { extent, timelines, .. } = &self.view;
        let outcome = timelines.outcome();
        WrittenView { extent: *extent, end: timelines.end, outcome, first_labels: self.first_labels }
    }
}

pub(super) struct WritePlan {
    /// For each current view.
    pub(super) outdated: Vec<OutdatedDocuments>,
    /// Whether a written document may belong to no view any more.
    pub(super) may_retract: bool,
    /// No document that ends by this time is written or retracted, and no figure before it has changed.
    pub(super) from: i64,
}

impl WritePlan {
    /// Both lists are in order of their starts.
    pub(super) fn new(views: &[CurrentView<'_>], written: &[WrittenView]) -> Self {
        let continued = views.iter().zip(written).take_while(|(current, written)| continues(current, written)).count();
        let replaced_from = written[continued..].iter().map(|written| written.extent.first).min();
        let mut plan = Self {
            outdated: Vec::with_capacity(views.len()),
            may_retract: replaced_from.is_some(),
            from: replaced_from.unwrap_or(i64::MAX),
        };
        // Where a view has grown, it may take an id from the views after it.
        let mut grown_from = i64::MAX;
        for (index, current) in views.iter().enumerate() {
            let View { extent, timelines, .. } = &current.view;
            let Some(written) = written[..continued].get(index) else {
                plan.add(extent, OutdatedDocuments::ALL, None);
                continue;
            };
            if extent.last > written.extent.last {
                grown_from = grown_from.min(written.extent.last);
            }
            plan.add(extent, outdated(current, written, grown_from), timelines.end);
        }
        plan
    }

    fn add(&mut self, extent: &Extent, outdated: OutdatedDocuments, end: Option<i64>) {
        let ending = outdated.ending.then(|| end.unwrap_or(extent.last));
        for time in [outdated.from, ending].into_iter().flatten() {
            self.from = self.from.min(time.clamp(extent.first, extent.last.max(extent.first)));
        }
        self.outdated.push(outdated);
    }
}

/// Whether a view carries on from what is written, under the same ids.
fn continues(current: &CurrentView<'_>, written: &WrittenView) -> bool {
    let now = current.view.extent;
    now.last >= written.extent.last && (Extent { last: written.extent.last, ..now }) == written.extent
}

fn outdated(current: &CurrentView<'_>, written: &WrittenView, grown_from: i64) -> OutdatedDocuments {
    let now = current.as_written();
    // A label's first value counts for the time before it too. An end is lost only if it moves to another view.
    if now.first_labels != written.first_labels || (current.view.player.is_none() && now.end < written.end) {
        return OutdatedDocuments::ALL;
    }
    // Watched time stops at the end, so a later end changes the documents from the earlier one on.
    let moved_end = written.end.filter(|_| written.end != now.end);
    let grown_from = Some(grown_from).filter(|time| *time <= now.extent.last);
    let from = [current.view.changed_from, moved_end, grown_from].into_iter().flatten().min();
    let ending = match now.end {
        None => current.closes,
        // Further heartbeats only raise the version of the document with the end. Long after it, that waits for the close.
        Some(end) if now.extent.last - end > IDLE_TIMEOUT => {
            current.closes || (now.end, now.outcome) != (written.end, written.outcome)
        }
        Some(_) => from.is_some(),
    };
    OutdatedDocuments { from, ending }
}
