//! Reads a session as version 1 stored it. That had one log, and held the heartbeats that did not link with it.

use std::sync::Arc;

use systole_core::Result;
use systole_core::binary::Reader;
use systole_runtime::Record;

use super::{OpenSessions, SharedPart};
use crate::stored::damaged;
use crate::view::Extent;
use crate::wire::{Beat, Skeleton, is_instant};

pub(crate) struct Version1 {
    /// Their documents lack figures that later ones have, so all are to be written again.
    pub sessions: OpenSessions,
    /// How far its documents had been written, and with which end event.
    pub written: Option<(Extent, Option<i64>)>,
}

impl Version1 {
    /// The caller asks whether `reader` overran.
    pub(crate) fn load(reader: &mut Reader<'_>) -> Result<Self> {
        let start = reader.i64();
        let _opener = order(reader);
        let clock = reader.i64();
        let base = reader.i64();
        let (newest, _) = order(reader);
        let _before_newest = reader.i64();
        let play_head = reader.i64();
        let over_lifetime = reader.optional();
        let changed_from = reader.optional();
        let written_end = reader.optional();
        let newest_at_end = reader.optional();
        let _count = reader.usize();
        let mut log = Reader::new(reader.bytes());
        let skeletons = reader.list(Reader::bytes);

        let mut sessions = OpenSessions { over_lifetime: over_lifetime.into_iter().collect(), ..Default::default() };
        let last = newest_at_end.or(changed_from).unwrap_or(newest).min(newest);
        let extent = Extent { start, first: start, last, own_ids: false };
        let written = (!log.is_empty() && last >= start).then_some((extent, written_end));
        while !log.is_empty() {
            let time = base.wrapping_add(log.i64());
            let sequence = log.i64() as i32;
            let skeleton = skeletons.get(log.usize()).ok_or_else(|| damaged("it lacks a heartbeat's labels"))?;
            let session_start = Skeleton::new(skeleton).session_start();
            let beat = Beat::without_text(session_start, (time, sequence), play_head, log.bytes());
            sessions.take_stored(&beat, skeleton, clock)?;
        }
        let held = reader.list(|reader| {
            let _order = order(reader);
            let clock = reader.i64();
            let record = Record { shared: reader.bytes(), own: reader.bytes() };
            let _origin = reader.bytes();
            (record, clock)
        });
        for (record, clock) in held {
            sessions.take_stored(&Beat::new(record), record.shared, clock)?;
        }
        Ok(Self { sessions, written })
    }
}

impl OpenSessions {
    fn take_stored(&mut self, beat: &Beat<'_>, skeleton: &[u8], clock: i64) -> Result<()> {
        if !is_instant(beat.time as f64) || !is_instant(beat.session_start as f64) {
            return Err(damaged("its times are out of range"));
        }
        let skeleton = Skeleton::migrated(skeleton);
        let shared = SharedPart { bytes: skeleton, keep: || Arc::from(skeleton), is_free: false };
        self.take(beat, shared, clock, None, &mut Vec::new()).map(drop)
    }
}

fn order(reader: &mut Reader<'_>) -> (i64, i32) {
    (reader.i64(), reader.i64() as i32)
}
