//! The calls that a stream makes for one key.

use systole_state::{Due, HeldRecord, Schedule};

use crate::output::Output;
use crate::slots::LiveSlotOperator;
use crate::{Input, Keyed, Record, Scope};

/// One key, while it changes.
pub(super) struct KeyAccess<'a> {
    pub(super) operator: &'a mut dyn LiveSlotOperator,
    pub(super) slot: usize,
    pub(super) key: &'a [u8],
    pub(super) schedule: &'a mut Schedule,
    pub(super) output: &'a mut Output,
}

impl KeyAccess<'_> {
    #[inline]
    pub(super) fn apply(self, clock: i64, input: Input<'_>) {
        let mut scope = Scope::new(self.key, clock, true, &mut self.schedule.timers, self.output);
        self.operator.apply(self.slot, input, &mut scope);
    }

    /// Applies a record at its own time, after the timers up to then, as a bounded run does.
    pub(super) fn apply_in_order(&mut self, input: Input<'_>) {
        let time = Keyed::read(input.record).time;
        let mut scope = Scope::new(self.key, time, true, &mut self.schedule.timers, self.output);
        self.operator.fire_until(self.slot, time, &mut scope);
        self.operator.apply(self.slot, input, &mut scope);
    }

    pub(super) fn hold(self, input: Input<'_>) {
        self.schedule.hold(HeldRecord::new(input.origin, input.record.own));
        self.output.count("held", Keyed::read(input.record).is_first.into());
    }

    /// Says whether it has applied records.
    pub(super) fn run_due(mut self) -> bool {
        match self.schedule.pop() {
            Some(Due::Records(records)) => {
                for held in &records {
                    let (origin, own) = held.parts();
                    self.output.count("released", held.record().is_first.into());
                    self.apply_in_order(Input::new(Record { shared: &[], own }, origin));
                }
                true
            }
            Some(Due::Timer(timer)) => {
                let mut scope = Scope::new(self.key, timer.time, true, &mut self.schedule.timers, self.output);
                self.operator.fire(self.slot, &timer, &mut scope);
                false
            }
            None => false,
        }
    }

    /// Says whether all that had changed has been written.
    pub(super) fn flush(self, watermark: i64) -> bool {
        let mut scope = Scope::new(self.key, watermark, true, &mut self.schedule.timers, self.output);
        self.operator.flush(self.slot, &mut scope)
    }
}
