//! One shard's part in the gauges that all shards share.

use systole_core::{Context, Gauge};

use super::metric;
use super::restore::PendingRanges;
use super::shard_state::ShardState;

pub(super) struct ShardGauges {
    keys: GaugeShare,
    open_keys: GaugeShare,
    keys_on_disk: GaugeShare,
    memory: GaugeShare,
    pending: GaugeShare,
}

struct GaugeShare {
    gauge: Gauge,
    shown: i64,
}

impl GaugeShare {
    fn show(&mut self, value: i64) {
        if value != self.shown {
            self.gauge.add(value - self.shown);
            self.shown = value;
        }
    }
}

impl ShardGauges {
    pub(super) fn new(context: &Context) -> Self {
        let share = |name| GaugeShare { gauge: context.metrics().gauge(name, ""), shown: 0 };
        Self {
            keys: share(metric::KEYS),
            open_keys: share(metric::OPEN_KEYS),
            keys_on_disk: share(metric::KEYS_ON_DISK),
            memory: share(metric::STATE_MEMORY),
            pending: share(metric::STATE_TO_RESTORE),
        }
    }

    pub(super) fn show(&mut self, state: &ShardState) {
        self.keys.show(state.counts.all);
        self.open_keys.show(state.counts.open);
        self.keys_on_disk.show(state.keys_on_disk as i64);
        self.memory.show(state.memory.used() as i64);
    }

    pub(super) fn show_pending(&mut self, pending: Option<&PendingRanges>) {
        self.pending.show(pending.map_or(0, PendingRanges::size) as i64);
    }
}
