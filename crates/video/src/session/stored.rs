//! Open sessions as bytes. Their version is that of the key's state around them.

use systole_core::binary::{Put, Reader};

use super::log::HeartbeatLog;
use super::skeletons::{SkeletonRef, Skeletons};
use super::summary::SessionSummary;
use super::{HeartbeatSession, OpenSessions};
use crate::stored::TimeBase;
use crate::wire::{TimelineChange, is_instant};

impl OpenSessions {
    pub(crate) fn save(&self, base: TimeBase, out: &mut Vec<u8>) {
        out.put_list(&self.over_lifetime, |out, time| base.put(*time, out));
        out.put_list(&self.sessions, |out, session| session.save(base, out));
    }

    /// Reads what [`OpenSessions::save`] wrote. The caller asks whether `reader` overran.
    pub(crate) fn load(base: TimeBase, reader: &mut Reader<'_>) -> Self {
        let mut loaded = Self {
            over_lifetime: reader.list(|reader| base.read(reader)),
            sessions: reader.list(|reader| Box::new(HeartbeatSession::load(base, reader))),
            ..Self::default()
        };
        loaded.recount();
        loaded
    }

    /// Whether its times are in range and in order.
    pub(crate) fn is_valid(&self) -> bool {
        self.sessions().all(HeartbeatSession::is_valid)
    }
}

impl HeartbeatSession {
    fn is_valid(&self) -> bool {
        let is_time = |time: i64| is_instant(time as f64);
        let mut before = None;
        for entry in self.log.entries() {
            let mut changes = TimelineChange::all(entry.changes, entry.time);
            let is_in_range = is_time(entry.time)
                && is_time(SkeletonRef::session_start(entry.skeleton))
                && changes.all(|change| is_time(change.time));
            if !is_in_range || before.replace(entry.order()) >= Some(entry.order()) {
                return false;
            }
        }
        before.is_some() && is_time(self.oldest)
    }

    fn save(&self, base: TimeBase, out: &mut Vec<u8>) {
        let Self { log, summary, skeletons, oldest, first_start, size, clock, waits_since, .. } = self;
        base.put(*oldest, out);
        TimeBase(*oldest).put(*first_start, out);
        out.put_u64(*size as u64);
        base.put(*clock, out);
        base.put_optional(*waits_since, out);
        base.put_optional(Some(self.shows_partial_until).filter(|time| *time > i64::MIN), out);
        base.put_optional(self.changed_from, out);
        out.push(self.is_reordered.into());
        skeletons.save(out);
        SessionSummary::save(summary.as_deref(), base, out);
        log.save(out);
    }

    fn load(base: TimeBase, reader: &mut Reader<'_>) -> Self {
        let oldest = base.read(reader);
        Self {
            oldest,
            first_start: TimeBase(oldest).read(reader),
            size: reader.u64() as u32 as usize,
            clock: base.read(reader),
            waits_since: base.read_optional(reader),
            shows_partial_until: base.read_optional(reader).unwrap_or(i64::MIN),
            changed_from: base.read_optional(reader),
            is_reordered: reader.u8() != 0,
            skeletons: Skeletons::load(reader),
            summary: SessionSummary::load(base, reader),
            log: HeartbeatLog::load(reader),
        }
    }
}
