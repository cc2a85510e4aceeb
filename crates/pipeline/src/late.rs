//! Keeps the records that come too late.

use systole_core::{DeadLetter, Origin};
use systole_runtime::Scope;

use super::{table, time};

/// The least time between two warnings, in ms.
const WARNING_INTERVAL: i64 = 60_000;

#[derive(Default)]
pub struct LateRecords {
    next_warning: i64,
}

impl LateRecords {
    /// Makes a dead letter of a record of this `time`, which came after the job had closed all times before `closed`.
    pub fn keep(&mut self, scope: &mut Scope<'_>, time: i64, closed: i64, origin: Origin<'_>, text: &[u8]) {
        // Only a drain closes anything ahead of the watermark.
        let (cause, advice) = if closed > scope.clock() {
            ("a drain had closed all until", "after a drain, start with new checkpoints".into())
        } else {
            ("the job had come to", format!("see `{}`", table::TIME_LAG.name))
        };
        let detail = format!("its time is {}, and {cause} {}", time::shown(time), time::shown(closed));
        if scope.wall_clock() >= self.next_warning {
            self.next_warning = scope.wall_clock() + WARNING_INTERVAL;
            tracing::warn!("{origin} is late, and kept as a dead letter: {detail}; {advice}");
        }
        scope.dead_letter(&DeadLetter::new("late", detail, origin, text));
    }
}
