//! The own part of a heartbeat: its figures in binary, and then the text that they came from.
//!
//! The layout, which checkpoints hold too: `T` less `sst`, `hbseq`, `st` rounded up and `pht`; the
//! changes; and the patches that turn the skeleton's text back into the record. A change is a byte
//! of flags, its time less `T`, and the values that the flags name. A patch is the number of
//! skeleton bytes that precede it, and its text.

use systole_core::binary::{Put, Reader};
use systole_runtime::Record;

use super::Skeleton;

const STATE: u8 = 1;
const BITRATE: u8 = 2;
const FRAME_RATE: u8 = 4;
const ERROR: u8 = 8;
const FATAL: u8 = 16;
const END: u8 = 32;

/// A decoded heartbeat.
#[derive(Clone, Copy)]
pub(crate) struct Beat<'a> {
    /// The session start that it claims.
    pub(crate) session_start: i64,
    /// `T`.
    pub time: i64,
    /// `hbseq`.
    pub(crate) sequence: i32,
    /// `st`, rounded away from zero.
    pub age: i64,
    pub(crate) play_head: i64,
    /// What [`TimelineChange::all`] reads.
    pub changes: &'a [u8],
    pub(super) patches: &'a [u8],
}

impl<'a> Beat<'a> {
    #[inline(always)]
    pub(crate) fn new(record: Record<'a>) -> Self {
        let session_start = Skeleton::new(record.shared).session_start();
        let mut reader = Reader::new(record.own);
        Self {
            session_start,
            time: session_start.wrapping_add(reader.i64()),
            sequence: reader.i64() as i32,
            age: reader.i64(),
            play_head: reader.i64(),
            changes: reader.bytes(),
            patches: reader.rest(),
        }
    }

    /// A heartbeat of which a session has stored only what its results need.
    pub(crate) fn without_text(session_start: i64, order: (i64, i32), play_head: i64, changes: &'a [u8]) -> Self {
        let (time, sequence) = order;
        Self { session_start, time, sequence, age: time.wrapping_sub(session_start), play_head, changes, patches: &[] }
    }

    /// `T` less `sst`, without decoding the rest.
    #[inline(always)]
    pub(super) fn time_since_start(record: Record<'_>) -> i64 {
        Reader::new(record.own).i64()
    }

    /// Appends all but the patches.
    #[inline(always)]
    pub(super) fn encode(&self, own: &mut Vec<u8>) {
        own.put_i64(self.time - self.session_start);
        own.put_i64(self.sequence.into());
        own.put_i64(self.age);
        own.put_i64(self.play_head);
        own.put_bytes(self.changes);
    }

    /// Heartbeats of a session are taken in this order.
    #[inline]
    pub(crate) fn order(&self) -> (i64, i32) {
        (self.time, self.sequence)
    }
}

/// What an event, or the heartbeat itself, adds to the timelines.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct TimelineChange<'a> {
    pub time: i64,
    /// From 0 to 15.
    pub state: Option<u8>,
    pub bitrate: Option<i32>,
    pub(crate) frame_rate: Option<i32>,
    pub error: Option<PlayerError<'a>>,
    pub end: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PlayerError<'a> {
    /// The event's `seq`.
    pub(crate) sequence: i32,
    /// UTF-8, and not empty.
    pub(crate) code: &'a [u8],
    pub(crate) fatal: bool,
}

impl<'a> TimelineChange<'a> {
    /// The changes of the heartbeat at `time`, in the order that they are applied in.
    #[inline(always)]
    pub(crate) fn all(changes: &'a [u8], time: i64) -> impl Iterator<Item = Self> {
        let mut reader = Reader::new(changes);
        std::iter::from_fn(move || {
            if reader.is_empty() {
                return None;
            }
            let flags = reader.u8();
            let has = |flag: u8| flags & flag != 0;
            Some(Self {
                time: time.wrapping_add(reader.i64()),
                state: has(STATE).then(|| reader.u8()),
                bitrate: has(BITRATE).then(|| reader.i64() as i32),
                frame_rate: has(FRAME_RATE).then(|| reader.i64() as i32),
                error: has(ERROR).then(|| PlayerError {
                    sequence: reader.i64() as i32,
                    code: reader.bytes(),
                    fatal: has(FATAL),
                }),
                end: has(END),
            })
        })
    }

    /// Appends it as a change of the heartbeat at `time`, unless it changes nothing.
    #[inline(always)]
    pub(super) fn encode(&self, time: i64, changes: &mut Vec<u8>) {
        let flag = |flag: u8, set: bool| if set { flag } else { 0 };
        let flags = flag(STATE, self.state.is_some())
            | flag(BITRATE, self.bitrate.is_some())
            | flag(FRAME_RATE, self.frame_rate.is_some())
            | flag(ERROR, self.error.is_some())
            | flag(FATAL, self.error.is_some_and(|error| error.fatal))
            | flag(END, self.end);
        if flags == 0 {
            return;
        }
        changes.push(flags);
        changes.put_i64(self.time - time);
        changes.extend(self.state);
        for rate in [self.bitrate, self.frame_rate].into_iter().flatten() {
            changes.put_i64(rate.into());
        }
        if let Some(error) = self.error {
            changes.put_i64(error.sequence.into());
            changes.put_bytes(error.code);
        }
    }
}
