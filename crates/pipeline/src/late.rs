//! Keeps the records that come too late.

use systole_core::{DeadLetter, Origin};
use systole_runtime::Scope;

use super::{table, time};

/// The least time between two warnings, in ms.
const QUIET: i64 = 60_000;

#[derive(Default)]
pub struct LateRecords {
    next_warning: i64,
}

impl LateRecords {
    /// Makes a dead letter of a record of this `time`, which came when all before `closed` was done with.
    pub fn keep(&mut self, scope: &mut Scope<'_>, time: i64, closed: i64, origin: Origin<'_>, text: &[u8]) {
        // Only a drain closes anything ahead of the watermark.
        let (cause, advice) = match closed > scope.clock() {
            true => ("a drain had closed all until", "after a drain, start with new checkpoints".into()),
            false => ("the job had come to", format!("see `{}`", table::TIME_LAG.name)),
        };
        let detail = format!("its time is {}, and {cause} {}", time::shown(time), time::shown(closed));
        if scope.wall_clock() >= self.next_warning {
            self.next_warning = scope.wall_clock() + QUIET;
            tracing::warn!("{origin} is late, and kept as a dead letter: {detail}; {advice}");
        }
        scope.dead_letter(&DeadLetter::new("late", detail, origin, text));
    }
}
