//! Moves a player's older reports to blocks, and brings them back, as `session/sealing.rs` does with heartbeats.

use std::ops::Range;

use systole_core::Result;
use systole_core::binary::{Put, Reader};
use systole_state::{BlockId, Blocks};

use super::step::{self, MOMENT, ReportStep};
use super::summary::{PlayerSummary, ViewTraits};
use super::views::{AnalysedView, Analysis};
use super::{PlayerSession, ReportLog, ViewDigest, boundaries, clock, cuts, is_stateless, labels, log, views};
use crate::rules::SessionRules;
use crate::session::ReopenedBlock;
use crate::stored::{check_length, damaged, read_block};
use crate::view::{FinishedViews, ViewSummary};
use crate::wire::report::CmcdEvent;

/// The newest reports stay in memory. That of a response is dated at its request, so it often comes out of order.
const KEPT: usize = 6;

/// Reports are sealed once there are this many of them.
const MIN_BLOCK_LENGTH: usize = 12;

/// A block takes no more reports than this, where a cut is possible.
const MAX_BLOCK_LENGTH: usize = 32;

impl PlayerSession {
    /// Seals what is worth it, unless it has changes to write.
    ///
    /// `attach` may add bytes to each block. It is given the times up to the block's cut.
    pub(crate) fn seal(
        &mut self,
        rules: &SessionRules,
        blocks: &mut dyn Blocks,
        mut attach: impl FnMut(Range<i64>, &mut Vec<u8>),
    ) {
        let Some(last_cut) = self.log.entries.len().checked_sub(KEPT) else { return };
        if self.has_changed || last_cut < MIN_BLOCK_LENGTH || self.log.entries.len() < self.next_seal_at {
            return;
        }
        self.next_seal_at = self.log.entries.len() + self.log.entries.len() / 8;
        let Ok(analysis) = views::of(&self.log) else { return };
        let mut newest: Option<PlayerSummary> = None;
        let mut sealed = 0;
        for (view, end) in block_ends(&self.log, &analysis, last_cut) {
            let before = newest.as_ref().or(self.log.summary.as_deref());
            let Some(summary) = summarise(&self.log, &analysis, before, (view, sealed..end), rules) else { continue };
            let mut block = Vec::with_capacity(512);
            PlayerSummary::save(before, &mut block);
            log::save_entries(&self.log.entries[sealed..end], &mut block);
            let mut attachment = Vec::new();
            attach(i64::MIN..summary.cut, &mut attachment);
            block.put_bytes(&attachment);
            newest = Some(PlayerSummary { block: blocks.append(&block), ..summary });
            sealed = end;
        }
        let Some(summary) = newest else { return };
        drop(analysis);
        self.log.entries = self.log.entries.split_off(sealed);
        self.log.summary = Some(Box::new(summary));
        self.next_seal_at = 0;
        self.known_gaps = self.log.gaps();
        if let Ok(analysis) = views::of(&self.log) {
            let digests = analysis.views.iter().map(|analysed| ViewDigest::of(&analysed.view)).collect();
            drop(analysis);
            self.written = digests;
        }
    }

    /// Reads blocks until the cut is no later than `time`.
    pub(crate) fn reopen(&mut self, time: i64, blocks: Option<&dyn Blocks>) -> Result<Vec<ReopenedBlock>> {
        let mut reopened = Vec::new();
        if self.log.cut() <= time {
            return Ok(reopened);
        }
        let gaps_before = self.log.gaps();
        let mut parts = Vec::new();
        while let Some(&PlayerSummary { cut, block: id, .. }) = self.log.summary.as_deref().filter(|it| it.cut > time) {
            let block = read_block(blocks, id)?;
            let mut reader = Reader::new(&block);
            let summary = PlayerSummary::load(&mut reader);
            parts.push(log::load_entries(&mut reader));
            let attachment = reader.bytes().to_vec();
            check_length(&reader)?;
            if summary.as_ref().is_some_and(|summary| summary.cut >= cut) {
                return Err(damaged("its blocks are out of order"));
            }
            self.log.summary = summary;
            reopened.push(ReopenedBlock { id, attachment });
        }
        self.log.entries.splice(..0, parts.into_iter().rev().flatten());
        self.known_gaps = (self.known_gaps + self.log.gaps()).saturating_sub(gaps_before);
        Ok(reopened)
    }
}

/// For each block that is worth making, the view and the index of the step that it ends before.
fn block_ends(log: &ReportLog, analysis: &Analysis<'_>, last_cut: usize) -> Vec<(usize, usize)> {
    let mut ends = Vec::new();
    let mut last_end = None;
    let mut begin = 0;
    let is_looked_ahead_to = boundaries::looked_ahead_to(&analysis.steps);
    // The documents of a view whose clock is corrected have other times than its reports.
    for (index, view) in analysis.views.iter().enumerate().take_while(|(_, view)| view.clock_offset == 0) {
        let (earlier, own) = analysis.steps[..view.steps.end].split_at(view.steps.start);
        let cuts = cuts::find(log, earlier, own).into_iter().map(|cut| view.steps.start + cut);
        for end in cuts.take_while(|end| *end <= last_cut).filter(|end| !is_looked_ahead_to[*end]) {
            if end - begin >= MAX_BLOCK_LENGTH {
                ends.push((index, end));
                last_end = None;
                begin = end;
            } else if end - begin >= MIN_BLOCK_LENGTH {
                last_end = Some((index, end));
            }
        }
    }
    ends.extend(last_end);
    ends
}

/// Brings a summary forward over the steps in `sealed`, which end within the view of this index.
/// It gives `None` if the steps after them would disprove it.
fn summarise(
    log: &ReportLog,
    analysis: &Analysis<'_>,
    before: Option<&PlayerSummary>,
    (index, sealed): (usize, Range<usize>),
    rules: &SessionRules,
) -> Option<PlayerSummary> {
    let Analysis { steps, views } = analysis;
    let AnalysedView { view, steps: own, run_start, .. } = &views[index];
    let cut = steps[sealed.end].time;
    let of_same_view = before.filter(|_| own.start <= sealed.start);
    let newly_sealed = &steps[own.start.max(sealed.start)..sealed.end];
    let is_on_time = of_same_view.is_some() || newly_sealed.iter().any(|step| !clock::is_behind(step));
    let has_started = view.extent.start < cut && view.timelines.has_played_before(cut - MOMENT);
    if !is_on_time || !has_started || views[..index].iter().any(|earlier| earlier.view.extent.last >= cut) {
        return None;
    }
    let mut traits = of_same_view.map_or(ViewTraits::NONE, |before| before.traits.clone());
    traits.extend(log, newly_sealed);

    let extents = || views.iter().map(|analysed| analysed.view.extent);
    let earlier_cut = before.map_or(i64::MIN, |before| before.cut);
    let earlier_finished = before.map_or(&[][..], |before| &before.finished);
    let finished = FinishedViews::at(cut, (earlier_finished, earlier_cut), extents, &rules.lengths)?;
    let newly_finished = views[..index].iter().filter(|earlier| earlier.steps.start >= sealed.start);
    let stateless = newly_finished.filter(|earlier| is_stateless(&earlier.view, false)).count();
    let sealed_steps = &steps[sealed.clone()];
    let responses = sealed_steps.iter().filter(|step| step.event == CmcdEvent::Response).map(ReportStep::sequence);
    let start_ups = views[..=index].iter().filter(|analysed| analysed.view.timelines.summary.is_none());
    let after_gaps = start_ups.flat_map(|analysed| step::up_to_first_play(&steps[analysed.steps.clone()]));

    let summary = PlayerSummary {
        cut,
        block: BlockId::default(),
        count: before.map_or(0, |before| before.count) + sealed.len(),
        oldest: before.map_or(steps[0].time, |before| before.oldest),
        run_start: *run_start,
        first_report: *view.heard.start(),
        extent: view.extent,
        beginning: view.timelines.beginning,
        hosts: hosts_at(cut, of_same_view, (newly_sealed, &traits), rules),
        traits,
        view: ViewSummary::new(view, of_same_view.map(|before| &before.view), cut, rules),
        finished,
        stateless: before.map_or(0, |before| before.stateless) + stateless,
        highest_response: responses.fold(before.map_or(-1, |before| before.highest_response), i32::max),
        highest_after_gap: after_gaps
            .filter(|step| step.follows_gap_from.is_some())
            .map(ReportStep::sequence)
            .fold(before.map_or(-1, |before| before.highest_after_gap), i32::max),
    };
    let has_clock_ahead = newly_sealed.iter().any(clock::is_ahead);
    (!has_clock_ahead && !summary.is_disproved_by(log, &steps[sealed.end..own.end])).then_some(summary)
}

/// The hosts that have served a view in the intervals that hold `cut`.
fn hosts_at(
    cut: i64,
    before: Option<&PlayerSummary>,
    (steps, traits): (&[ReportStep<'_>], &ViewTraits),
    rules: &SessionRules,
) -> Vec<(i64, u16)> {
    let mut hosts = before.map(|before| before.hosts.clone()).unwrap_or_default();
    hosts.extend(labels::named_hosts(steps.iter().filter(|step| !step.in_ad), traits.host_source));
    hosts.dedup_by_key(|(_, host)| *host);
    let first_interval = rules.lengths.iter().map(|length| length.start_of(cut)).min().unwrap_or(cut);
    hosts.split_off(hosts.partition_point(|(time, _)| *time <= first_interval).saturating_sub(1))
}
