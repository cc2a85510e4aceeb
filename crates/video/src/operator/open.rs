//! The input of a key whose views have not closed.

use std::sync::Arc;

use systole_core::Result;
use systole_core::binary::{Put, Reader};
use systole_runtime::Scope;
use systole_state::Blocks;

use super::written::Written;
use crate::player::PlayerSession;
use crate::rules::SessionRules;
use crate::session::{Admission, OpenSessions, ReopenedBlock, SharedPart};
use crate::stored::{TimeBase, check_length};
use crate::view::View;
use crate::wire::Beat;
use crate::wire::report::CmcdReport;

/// Stores the times in a block's attachment.
const EPOCH: TimeBase = TimeBase(0);

/// It is heartbeats or reports, but nothing forbids both.
#[derive(Default)]
pub struct OpenState {
    pub heartbeats: OpenSessions,
    pub player: Option<Box<PlayerSession>>,
    pub(super) written: Written,
    /// The [`SessionRules::fingerprint`] that its summaries were made with.
    pub(super) summarised_with: u32,
}

impl OpenState {
    #[inline]
    pub(super) fn take_heartbeat(
        &mut self,
        beat: &Beat<'_>,
        shared: SharedPart<'_, impl FnOnce() -> Arc<[u8]>>,
        scope: &mut Scope<'_>,
    ) -> Result<Admission> {
        let mut reopened = Vec::new();
        let clock = scope.clock();
        let blocks = scope.blocks().map(|blocks| blocks as &mut dyn Blocks);
        let admission = self.heartbeats.take(beat, shared, clock, blocks, &mut reopened)?;
        if !reopened.is_empty() {
            self.absorb(reopened, scope)?;
        }
        Ok(admission)
    }

    /// Brings back the reports that must be in memory before the player's session takes this one.
    #[inline]
    pub(super) fn reopen_for_report(&mut self, report: &CmcdReport<'_>, scope: &mut Scope<'_>) -> Result<()> {
        let Some(player) = &mut self.player else { return Ok(()) };
        let time = player.needs_reports_from(report);
        let reopened = player.reopen(time, scope.blocks.as_deref())?;
        self.absorb(reopened, scope)
    }

    /// Whether it has both heartbeats and reports. Their views are numbered together, so all of them stay in memory.
    pub(super) fn is_mixed(&self) -> bool {
        self.player.is_some() && !self.heartbeats.is_empty()
    }

    /// Moves older records to blocks, with what is remembered of their documents. All changes must be written.
    pub(super) fn seal(&mut self, (rules, fingerprint): (&SessionRules, u32), blocks: &mut dyn Blocks) -> Result<()> {
        self.summarised_with = fingerprint;
        if self.is_mixed() {
            return Ok(());
        }
        let mut attach =
            |times, attachment: &mut Vec<u8>| self.written.take_within(times, rules).save(EPOCH, attachment);
        if let Some(player) = &mut self.player {
            player.seal(rules, blocks, &mut attach);
        }
        self.heartbeats.seal(rules, blocks, attach)
    }

    /// Brings the records from `time` on back into memory.
    pub(super) fn reopen(&mut self, time: i64, scope: &mut Scope<'_>) -> Result<()> {
        let reopened = self.read_from(time, scope.blocks.as_deref())?;
        self.absorb(reopened, scope)
    }

    fn read_from(&mut self, time: i64, blocks: Option<&dyn Blocks>) -> Result<Vec<ReopenedBlock>> {
        let mut reopened = self.heartbeats.reopen(time, blocks)?;
        if let Some(player) = &mut self.player {
            reopened.extend(player.reopen(time, blocks)?);
        }
        Ok(reopened)
    }

    /// The records from this time on are all in memory.
    pub(super) fn in_memory_from(&self) -> i64 {
        self.heartbeats.in_memory_from().max(self.player.as_ref().map_or(i64::MIN, |player| player.log.cut()))
    }

    /// Takes back the attachments of blocks, and removes those.
    fn absorb(&mut self, reopened: Vec<ReopenedBlock>, scope: &mut Scope<'_>) -> Result<()> {
        let Some(blocks) = scope.blocks().filter(|_| !reopened.is_empty()) else { return Ok(()) };
        let mut attachments = Vec::with_capacity(reopened.len());
        for ReopenedBlock { id, attachment } in reopened {
            let mut reader = Reader::new(&attachment);
            attachments.push(Written::load(EPOCH, &mut reader));
            check_length(&reader)?;
            blocks.remove(id);
        }
        self.written.put_back(attachments);
        Ok(())
    }

    /// Takes out the sessions that close at the scope's clock, with all their records in memory.
    pub(super) fn take_due(&mut self, rules: &SessionRules, scope: &mut Scope<'_>) -> Result<Self> {
        let heartbeats = self.heartbeats.take_due(scope.clock(), rules);
        let player = self.player.take_if(|player| player.timer(rules, scope.is_live()) <= scope.clock());
        let mut due = Self { heartbeats, player, ..Self::default() };
        let reopened = due.read_from(i64::MIN, scope.blocks.as_deref())?;
        self.absorb(reopened, scope)?;
        Ok(due)
    }

    /// A copy of its input that refers to no block.
    pub fn whole_copy(&self, blocks: Option<&dyn Blocks>) -> Result<Self> {
        let mut bytes = Vec::new();
        self.save(&mut bytes);
        let mut copy = Self { written: Written::default(), ..Self::load(&mut Reader::new(&bytes)) };
        copy.read_from(i64::MIN, blocks)?;
        copy.heartbeats.read_skeletons(blocks)?;
        Ok(copy)
    }

    /// The views of a [whole copy](OpenState::whole_copy), even those that a stream still holds back.
    pub fn whole_views(&self) -> Result<Vec<View<'_>>> {
        let mut views = Vec::new();
        self.heartbeats.add_views(true, None, |view| views.push(view))?;
        if let Some(player) = &self.player {
            player.add_views(|view| views.push(view));
        }
        Ok(views)
    }

    /// When a session next closes, or gives up waiting.
    #[inline]
    pub(super) fn timer(&self, rules: &SessionRules, live: bool) -> Option<i64> {
        let of_player = self.player.as_ref().map(|player| player.timer(rules, live));
        [self.heartbeats.timer(rules, live), of_player].into_iter().flatten().min()
    }

    pub fn is_empty(&self) -> bool {
        self.heartbeats.is_empty() && self.player.is_none()
    }

    /// The engine's clock when its latest record came.
    pub fn clock(&self) -> Option<i64> {
        let of_heartbeats = self.heartbeats.sessions().map(|session| session.clock);
        of_heartbeats.chain(self.player.as_ref().map(|player| player.clock)).max()
    }

    pub(super) fn heap_size(&self) -> usize {
        let of_player = self.player.as_ref().map_or(0, |player| player.heap_size());
        self.heartbeats.heap_size() + of_player + self.written.heap_size()
    }

    /// Whether what was loaded could have been saved.
    pub(super) fn is_valid(&self) -> bool {
        self.heartbeats.is_valid() && self.player.as_ref().is_none_or(|player| player.log.is_valid())
    }

    pub fn save(&self, out: &mut Vec<u8>) {
        let base = TimeBase(self.clock().unwrap_or_default());
        out.put_i64(base.0);
        self.heartbeats.save(base, out);
        out.put_list(self.player.as_slice(), |out, player| player.save(out));
        self.written.save(base, out);
        out.put_u64(self.summarised_with.into());
    }

    /// Reads what [`OpenState::save`] wrote. The caller asks whether `reader` overran.
    pub fn load(reader: &mut Reader<'_>) -> Self {
        let base = TimeBase(reader.i64());
        Self {
            heartbeats: OpenSessions::load(base, reader),
            player: (reader.u8() != 0).then(|| Box::new(PlayerSession::load(reader))),
            written: Written::load(base, reader),
            summarised_with: reader.u64() as u32,
        }
    }
}
