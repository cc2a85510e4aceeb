//! An audience that never goes home, and whose troubled CDN fails again and again.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use fastrand::Rng;

use super::audience::{Evening, Viewer};
use super::deliver;
use crate::dates::{MINUTE, SECOND};

/// How long the audience has gathered before the present.
const HISTORY: i64 = 40 * MINUTE;

/// The first trouble begins at the present.
const TROUBLE_LASTS: i64 = 6 * MINUTE;
const TROUBLE_EVERY: i64 = 20 * MINUTE;

const EVENING: Evening = Evening {
    ends: i64::MAX,
    period: 20 * SECOND,
    trouble: |time| time >= HISTORY && (time - HISTORY) % TROUBLE_EVERY < TROUBLE_LASTS,
};

/// One heartbeat in this many is spoilt on its way.
const SPOILT_ONE_IN: u32 = 4000;

/// Records in order of arrival, without end. It holds only those of the sessions under way.
pub struct Audience {
    rng: Rng,
    /// When the first viewer may join, in ms since the epoch.
    start: i64,
    /// The mean time from one viewer to the next.
    gap: f64,
    /// When the next viewer joins, after `start`.
    next_joins: f64,
    coming: BinaryHeap<Reverse<(i64, String)>>,
}

impl Audience {
    /// An audience that began to gather some time before `now`, and is about to have trouble.
    pub fn new(seed: u64, sessions_an_hour: u32, now: i64) -> Self {
        let gap = (60 * MINUTE) as f64 / f64::from(sessions_an_hour.max(1));
        Self { rng: Rng::with_seed(seed), start: now - HISTORY, gap, next_joins: 0.0, coming: BinaryHeap::new() }
    }

    /// When it began to gather, in ms since the epoch.
    pub fn start(&self) -> i64 {
        self.start
    }

    /// The records that have arrived by `time` and have not been given yet, each ended by a line feed.
    pub fn until(&mut self, time: i64) -> String {
        let Self { rng, start, gap, next_joins, coming } = self;
        while *start + *next_joins as i64 <= time {
            // As real ids are, these are too large for a JavaScript number.
            let sid = rng.i64(1 << 62..);
            let viewer = Viewer::new(rng, &EVENING, sid, *next_joins as i64);
            deliver(rng, &viewer, *start, |time, text| coming.push(Reverse((time, text))));
            *next_joins -= *gap * (1.0 - rng.f64()).ln();
        }
        let mut lines = String::new();
        while coming.peek().is_some_and(|next| next.0.0 <= time) {
            let Some(Reverse((_, text))) = coming.pop() else { break };
            let line = if rng.u32(..SPOILT_ONE_IN) == 0 { spoil(rng, &text) } else { text };
            lines.push_str(&line);
            lines.push('\n');
        }
        lines
    }
}

fn spoil(rng: &mut Rng, text: &str) -> String {
    match rng.u8(..6) {
        0 => text.replace(r#""afps":30"#, r#""afps":"auto""#),
        1 | 2 => text.replace(r#""vid":"#, r#""viewer":"#),
        _ => text[..text.floor_char_boundary(rng.usize(20..200))].to_owned(),
    }
}
