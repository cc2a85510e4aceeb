//! What a session keeps in memory of the heartbeats that it has moved to blocks.

use systole_core::binary::{Put, Reader};
use systole_state::BlockId;

use super::grouping::ViewSpan;
use crate::stored::{ALLOCATION, TimeBase};
use crate::view::{FinishedViews, ViewSummary};

/// Stands for all of a session's heartbeats before a time, the cut. None of those has an event at or after the cut.
#[derive(Default)]
pub(super) struct SessionSummary {
    pub(super) cut: i64,
    /// The block with the last of those heartbeats. It begins with the summary of the ones before them.
    pub(super) block: BlockId,
    pub(super) count: usize,
    /// The last views at the cut. One has a summary if it also has heartbeats after the cut.
    pub(super) views: Vec<(ViewSpan, Option<ViewSummary>)>,
    /// For each interval length that has any.
    pub(super) finished: Vec<FinishedViews>,
    /// Whether no document after the cut is settled: see [`InputKnowledge`](crate::view::InputKnowledge).
    pub(super) is_unsettled: bool,
    /// The highest `hbseq` of a heartbeat with changes. A later heartbeat with a lower one unsettles the documents.
    pub(super) highest_sequence: Option<i32>,
}

impl SessionSummary {
    pub(super) fn heap_size(&self) -> usize {
        let of_views = self.views.iter().filter_map(|(_, summary)| summary.as_ref()).map(ViewSummary::heap_size);
        size_of::<Self>() + size_of_val(&*self.views) + 2 * ALLOCATION + of_views.sum::<usize>()
    }

    pub(super) fn save(summary: Option<&Self>, base: TimeBase, out: &mut Vec<u8>) {
        base.put_optional(summary.map(|summary| summary.cut), out);
        let Some(Self { cut, block, count, views, finished, is_unsettled, highest_sequence }) = summary else { return };
        out.put_u64((*block).into());
        out.put_u64(*count as u64);
        out.put_list(views, |out, (span, summary)| {
            span.save(TimeBase(*cut), out);
            out.push(summary.is_some().into());
            if let Some(summary) = summary {
                summary.save(TimeBase(span.claimed_start), out);
            }
        });
        out.put_list(finished, |out, finished| finished.save(TimeBase(*cut), out));
        out.push((*is_unsettled).into());
        out.put_optional(highest_sequence.map(i64::from));
    }

    /// Reads what [`SessionSummary::save`] wrote. The caller asks whether `reader` overran.
    pub(super) fn load(base: TimeBase, reader: &mut Reader<'_>) -> Option<Box<Self>> {
        let cut = base.read_optional(reader)?;
        Some(Box::new(Self {
            cut,
            block: reader.u64() as BlockId,
            count: reader.u64() as u32 as usize,
            views: reader.list(|reader| {
                let span = ViewSpan::load(TimeBase(cut), reader);
                (span, (reader.u8() != 0).then(|| ViewSummary::load(cut, TimeBase(span.claimed_start), reader)))
            }),
            finished: reader.list(|reader| FinishedViews::load(TimeBase(cut), reader)),
            is_unsettled: reader.u8() != 0,
            highest_sequence: reader.optional().map(|sequence| sequence as i32),
        }))
    }
}
