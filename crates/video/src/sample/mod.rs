//! A made-up evening of viewing, for trying the job without data of one's own.
//!
//! The audience peaks at nine, when one CDN has a bad quarter of an hour. As in real archives, some
//! heartbeats are late, some come twice and a few are broken. The same [`SampleEvening`] always gives the
//! same records.

mod audience;
mod live;
mod player;
mod random;
#[cfg(test)]
mod tests;

pub use audience::cdn_map;
use fastrand::Rng;
pub use live::Audience;

use crate::dates::{MINUTE, SECOND};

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
