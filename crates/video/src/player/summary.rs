//! What a player's session keeps in memory of the reports that it has moved to blocks.

use systole_core::binary::{Put, Reader};
use systole_state::BlockId;

use crate::stored::{TimeBase, pack_flags, unpack_flags};
use crate::view::{Beginning, Extent, FinishedViews, ViewSummary};
use crate::wire::report::HostSource;

/// Stands for all of a session's reports before the cut. The first report after those is at the cut, and is steady:
/// see [`cuts`](super::cuts). Its view is *the* view here.
pub(super) struct PlayerSummary {
    pub(super) cut: i64,
    /// The block with the last of those reports. It begins with the summary of the ones before them.
    pub(super) block: BlockId,
    pub(super) count: usize,
    /// The time of the session's first report.
    pub(super) oldest: i64,
    /// The time of the first report in the view's run, and when that was received.
    pub(super) run_start: (i64, i64),
    /// The time of the view's first report.
    pub(super) first_report: i64,
    /// It is of no account beyond its start and its first document.
    pub(super) extent: Extent,
    pub(super) beginning: Beginning,
    pub(super) traits: ViewTraits,
    /// The hosts that have served the view in the intervals that hold the cut: the time and the number of a text.
    pub(super) hosts: Vec<(i64, u16)>,
    pub(super) view: ViewSummary,
    pub(super) finished: Vec<FinishedViews>,
    /// The earlier views that have no states.
    pub(super) stateless: usize,
    /// The highest number of a response, and of a report before a first play that follows missing ones. Where numbers
    /// start again, a response counts as present in any gap.
    pub(super) highest_response: i32,
    pub(super) highest_after_gap: i32,
}

/// What any one report can settle for the whole of its view, also for the time before it. Each of these changes only a
/// few times in a view, and the view is then worked out anew from its first report.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct ViewTraits {
    pub(super) says_starting: bool,
    pub(super) has_start_delay: bool,
    pub(super) host_source: HostSource,
    pub(super) live: Option<bool>,
    pub(super) content: String,
    /// The number of different labels.
    pub(super) labels: usize,
    /// The contexts that give those, in the order that they were last used in.
    pub(super) contexts: Vec<u16>,
}

impl ViewTraits {
    pub(super) const NONE: Self = Self {
        says_starting: false,
        has_start_delay: false,
        host_source: HostSource::None,
        live: None,
        content: String::new(),
        labels: 0,
        contexts: Vec::new(),
    };
}

impl PlayerSummary {
    pub(super) fn heap_size(&self) -> usize {
        size_of::<Self>() + self.view.heap_size() + self.traits.content.len() + size_of_val(&*self.hosts)
    }

    pub(super) fn save(summary: Option<&Self>, out: &mut Vec<u8>) {
        out.put_optional(summary.map(|summary| summary.cut));
        let Some(summary) = summary else { return };
        let (base, traits) = (TimeBase(summary.cut), &summary.traits);
        out.put_u64(summary.block.into());
        out.put_u64(summary.count as u64);
        for time in [summary.oldest, summary.run_start.0, summary.run_start.1, summary.first_report] {
            base.put(time, out);
        }
        summary.extent.save(base, out);
        out.push(pack_flags([
            summary.beginning == Beginning::Known,
            traits.says_starting,
            traits.has_start_delay,
            traits.live.is_some(),
            traits.live == Some(true),
        ]));
        out.push(traits.host_source as u8);
        out.put_bytes(traits.content.as_bytes());
        out.put_u64(traits.labels as u64);
        out.put_list(&traits.contexts, |out, context| out.put_u64((*context).into()));
        out.put_list(&summary.hosts, |out, (time, host)| {
            base.put(*time, out);
            out.put_u64((*host).into());
        });
        summary.view.save(TimeBase(summary.extent.start), out);
        out.put_list(&summary.finished, |out, finished| finished.save(base, out));
        out.put_u64(summary.stateless as u64);
        out.put_i64(summary.highest_response.into());
        out.put_i64(summary.highest_after_gap.into());
    }

    /// Reads what [`PlayerSummary::save`] wrote. The caller asks whether `reader` overran.
    pub(super) fn load(reader: &mut Reader<'_>) -> Option<Box<Self>> {
        let cut = reader.optional()?;
        let base = TimeBase(cut);
        let block = reader.u64() as BlockId;
        let count = reader.u64() as u32 as usize;
        let [oldest, run_time, run_received, first_report] = [(); 4].map(|()| base.read(reader));
        let extent = Extent::load(base, reader);
        let [is_known, says_starting, has_start_delay, knows_live, is_live] = unpack_flags(reader.u8());
        Some(Box::new(Self {
            cut,
            block,
            count,
            oldest,
            run_start: (run_time, run_received),
            first_report,
            extent,
            beginning: if is_known { Beginning::Known } else { Beginning::Unknown { has_played: false } },
            traits: ViewTraits {
                says_starting,
                has_start_delay,
                live: knows_live.then_some(is_live),
                host_source: HostSource::ALL.get(usize::from(reader.u8())).copied().unwrap_or(HostSource::None),
                content: String::from_utf8_lossy(reader.bytes()).into_owned(),
                labels: reader.usize(),
                contexts: reader.list(|reader| reader.u64() as u16),
            },
            hosts: reader.list(|reader| (base.read(reader), reader.u64() as u16)),
            view: ViewSummary::load(cut, TimeBase(extent.start), reader),
            finished: reader.list(|reader| FinishedViews::load(base, reader)),
            stateless: reader.usize(),
            highest_response: reader.i64() as i32,
            highest_after_gap: reader.i64() as i32,
        }))
    }
}
