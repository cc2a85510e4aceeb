//! Open sessions as bytes, for checkpoints. Their version is that of the key's state around them.

use std::sync::Arc;

use systole_core::binary::{Put, Reader};
use systole_runtime::Record;

use super::log::KeptSkeleton;
use super::{HeartbeatLog, HeartbeatSession, OpenSessions, SharedPart};
use crate::view::Extent;
use crate::wire::{Beat, Skeleton, TimelineChange, is_instant};

impl OpenSessions {
    pub fn save(&self, out: &mut Vec<u8>) {
        out.put_list(&self.over_lifetime, |out, time| out.put_i64(*time));
        out.put_list(
            &self.sessions,
            |out, HeartbeatSession { log, clock, waits_since, shows_partial_until, changed_from }| {
                out.put_i64(*clock);
                out.put_optional(*waits_since);
                out.put_i64(*shows_partial_until);
                out.put_optional(*changed_from);
                log.save(out);
            },
        );
    }

    /// Reads what [`OpenSessions::save`] wrote. The caller asks whether `reader` overran.
    pub fn load(reader: &mut Reader<'_>) -> Self {
        let over_lifetime = reader.list(Reader::i64);
        let mut sessions = reader.list(|reader| HeartbeatSession {
            clock: reader.i64(),
            waits_since: reader.optional(),
            shows_partial_until: reader.i64(),
            changed_from: reader.optional(),
            log: HeartbeatLog::load(reader),
        });
        sessions.retain(|session| !session.log.is_empty());
        Self { sessions, over_lifetime }
    }
}

impl HeartbeatLog {
    /// Whether its times are in range and in order.
    pub(crate) fn is_valid(&self) -> bool {
        let starts = self.skeletons.iter().map(|skeleton| Skeleton::new(&skeleton.bytes).session_start());
        let changes =
            self.entries().flat_map(|entry| TimelineChange::all(entry.changes, entry.time).map(|change| change.time));
        let mut times = starts.chain(changes).chain(self.entries().map(|entry| entry.time));
        times.all(|time| is_instant(time as f64)) && self.entries().is_sorted_by_key(|entry| entry.time)
    }

    fn save(&self, out: &mut Vec<u8>) {
        let Self { base, count, bytes, skeletons, skeleton_bytes: _, newest, before_newest } = self;
        for number in [*base, newest.0, newest.1.into(), *before_newest] {
            out.put_i64(number);
        }
        out.put_u64(*count as u64);
        out.put_bytes(bytes);
        out.put_list(skeletons, |out, KeptSkeleton { bytes, newest, play_head }| {
            out.put_bytes(bytes);
            for number in [newest.0, newest.1.into(), *play_head] {
                out.put_i64(number);
            }
        });
    }

    fn load(reader: &mut Reader<'_>) -> Self {
        let head = Self { base: reader.i64(), newest: order(reader), before_newest: reader.i64(), ..Self::default() };
        head.load_body(reader, |reader| KeptSkeleton {
            bytes: reader.bytes().into(),
            newest: order(reader),
            play_head: reader.i64(),
        })
    }

    fn load_body(self, reader: &mut Reader<'_>, skeleton: impl Fn(&mut Reader<'_>) -> KeptSkeleton) -> Self {
        let count = reader.usize();
        let bytes = reader.bytes().to_vec();
        let skeletons = reader.list(skeleton);
        let skeleton_bytes = skeletons.iter().map(|skeleton| skeleton.bytes.len()).sum();
        Self { count: count.min(bytes.len()), bytes, skeletons, skeleton_bytes, ..self }
    }
}

/// A session as version 1 stored it. It had one log, and held the heartbeats that did not link with that.
pub(crate) struct Version1 {
    pub sessions: OpenSessions,
    /// How far its documents had been written, and with which end event.
    pub written: Option<(Extent, Option<i64>)>,
}

impl Version1 {
    pub(crate) fn load(reader: &mut Reader<'_>) -> Self {
        let start = reader.i64();
        let _opener = order(reader);
        let clock = reader.i64();
        let head = HeartbeatLog {
            base: reader.i64(),
            newest: order(reader),
            before_newest: reader.i64(),
            ..HeartbeatLog::default()
        };
        let play_head = reader.i64();
        let over_lifetime = reader.optional();
        let changed_from = reader.optional();
        let written_end = reader.optional();
        let newest_at_end = reader.optional();
        let newest = head.newest;
        let log = head.load_body(reader, |reader| KeptSkeleton { bytes: reader.bytes().into(), newest, play_head });

        let mut sessions = OpenSessions { sessions: Vec::new(), over_lifetime: over_lifetime.into_iter().collect() };
        let mut written = None;
        if !log.is_empty() {
            let last = newest_at_end.or(changed_from).unwrap_or(newest.0).min(newest.0);
            let extent = Extent { start, first: start, last, own_ids: false };
            written = (last >= start).then_some((extent, written_end));
            // Its documents lack figures that later ones have, so all are written again.
            sessions.sessions.push(HeartbeatSession::new(log, clock));
        }
        // Whatever is left unread makes the caller refuse the state.
        if sessions.sessions.iter().all(|session| session.log.is_valid() && is_instant(newest.0 as f64)) {
            reader.list(|reader| sessions.take_held(reader));
        }
        Self { sessions, written }
    }
}

impl OpenSessions {
    fn take_held(&mut self, reader: &mut Reader<'_>) {
        let _order = order(reader);
        let clock = reader.i64();
        let record = Record { shared: reader.bytes(), own: reader.bytes() };
        let _origin = reader.bytes();
        let beat = Beat::new(record);
        if !reader.overran() && is_instant(beat.time as f64) {
            let shared = SharedPart { bytes: record.shared, keep: || Arc::from(record.shared), is_free: false };
            self.take(&beat, shared, clock, true);
        }
    }
}

fn order(reader: &mut Reader<'_>) -> (i64, i32) {
    (reader.i64(), reader.i64() as i32)
}
