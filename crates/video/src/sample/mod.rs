//! A made-up evening of viewing, for trying the job without data of one's own.
//!
//! The audience peaks at nine, when one CDN has a bad quarter of an hour. As in real archives, some
//! heartbeats are late, some come twice and a few are broken. The same [`SampleEvening`] always gives the
//! same records.

mod audience;
mod live;
mod player;
#[cfg(test)]
mod tests;

use std::ops::Range;

pub use audience::cdn_map;
use fastrand::Rng;
pub use live::Audience;

const SECOND: i64 = 1000;
const MINUTE: i64 = 60 * SECOND;

/// How long the evening lasts. Everyone has left by its end.
const EVENING: i64 = 240 * MINUTE;

/// When, after the start of the evening, one CDN is in trouble.
const TROUBLE: Range<i64> = 120 * MINUTE..135 * MINUTE;

/// One heartbeat in this many is cut short on its way.
const BROKEN_ONE_IN: usize = 8000;

/// One evening.
#[derive(Clone, Copy, Debug)]
pub struct SampleEvening {
    pub seed: u64,
    pub sessions: u32,
    /// When the evening begins, in ms since the epoch.
    pub start: i64,
}

/// A record as a collector receives it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SampleRecord {
    /// When it arrives, in ms since the epoch.
    pub time: i64,
    /// The id of its session, by which a stream would be partitioned.
    pub(crate) sid: u32,
    /// One line of JSON, unless it is broken.
    pub text: String,
}

impl SampleEvening {
    /// All the records, in order of arrival.
    pub fn arrivals(&self) -> Vec<SampleRecord> {
        let mut rng = Rng::with_seed(self.seed);
        let mut arrivals = Vec::new();
        for sid in 1..=self.sessions {
            let viewer = audience::Viewer::draw(&mut rng, sid);
            deliver(&mut rng, &viewer, self.start, |time, text| arrivals.push(SampleRecord { time, sid, text }));
        }
        arrivals.sort_by_key(|arrival| arrival.time);
        for arrival in arrivals.iter_mut().skip(BROKEN_ONE_IN / 8).step_by(BROKEN_ONE_IN) {
            arrival.text.truncate(arrival.text.floor_char_boundary(rng.u32(20..200) as usize));
        }
        arrivals
    }
}

/// Plays a session, and gives each heartbeat with the time at which it arrives. Some are late, and some come twice.
fn deliver(rng: &mut Rng, viewer: &audience::Viewer, evening_start: i64, mut arrive: impl FnMut(i64, String)) {
    for (sent, text) in player::heartbeats(rng, viewer, evening_start) {
        let time = sent + if rng.f64() < 0.02 { rng.i64(SECOND..MINUTE) } else { rng.i64(20..400) };
        if rng.f64() < 0.004 {
            arrive(time + rng.i64(SECOND..MINUTE), text.clone());
        }
        arrive(time, text);
    }
}

/// One of `choices`, each as likely as its weight.
fn weighted<'a, T, const N: usize>(rng: &mut Rng, choices: &'a [(u32, T); N]) -> &'a T {
    let mut ticket = rng.u32(..choices.iter().map(|(weight, _)| weight).sum::<u32>());
    let mut index = 0;
    while ticket >= choices[index].0 {
        ticket -= choices[index].0;
        index += 1;
    }
    &choices[index].1
}

/// A draw from the standard normal distribution, near enough.
fn normal(rng: &mut Rng) -> f64 {
    ((0..4).map(|_| rng.f64()).sum::<f64>() - 2.0) * 3f64.sqrt()
}

/// A length of time with the long tail that waits have. Half are below `median`.
fn around(rng: &mut Rng, median: i64, spread: f64) -> i64 {
    1 + (median as f64 * (spread * normal(rng)).exp()) as i64
}
