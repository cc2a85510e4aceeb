//! The calls that a stream makes for one key.

use systole_state::{Blocks, Due, HeldRecord, Schedule};

use crate::output::Output;
use crate::slots::LiveSlotOperator;
use crate::{Input, Keyed, Record, Scope};

/// One key, while it changes.
pub(super) struct KeyAccess<'a> {
    pub(super) operator: &'a mut dyn LiveSlotOperator,
    pub(super) slot: usize,
    pub(super) key: &'a [u8],
    pub(super) schedule: &'a mut Schedule,
    pub(super) blocks: &'a mut dyn Blocks,
    pub(super) output: &'a mut Output,
    /// Whether it has had a record since it was last flushed.
    pub(super) unflushed: bool,
    /// The bytes of the records that have been applied.
    pub(super) applied_bytes: usize,
}

impl KeyAccess<'_> {
    #[inline]
    pub(super) fn apply(&mut self, clock: i64, input: Input<'_>) {
        self.unflushed = true;
        self.applied_bytes += input.record.shared.len() + input.record.own.len();
        self.call(clock, |operator, slot, scope| operator.apply(slot, input, scope));
    }

    /// Applies a record at its own time, after the timers up to then, as a bounded run does.
    pub(super) fn apply_in_order(&mut self, input: Input<'_>) {
        let time = Keyed::read(input.record).time;
        self.call(time, |operator, slot, scope| operator.fire_until(slot, time, scope));
        self.apply(time, input);
    }

    pub(super) fn hold(&mut self, input: Input<'_>) {
        self.schedule.hold(HeldRecord::new(input.origin, input.record.own));
        self.output.count("held", Keyed::read(input.record).is_first.into());
    }

    /// Fires the key's next timer, or applies its next held records.
    pub(super) fn run_due(&mut self) {
        match self.schedule.pop() {
            Some(Due::Records(records)) => {
                for held in &records {
                    let (origin, own) = held.parts();
                    self.output.count("released", held.record().is_first.into());
                    self.apply_in_order(Input::new(Record { shared: &[], own }, origin));
                }
            }
            Some(Due::Timer(timer)) => {
                self.call(timer.time, |operator, slot, scope| operator.fire(slot, &timer, scope))
            }
            None => {}
        }
    }

    pub(super) fn flush(&mut self, watermark: i64) {
        self.unflushed = !self.call(watermark, |operator, slot, scope| operator.flush(slot, scope));
    }

    #[inline]
    fn call<T>(&mut self, clock: i64, call: impl FnOnce(&mut dyn LiveSlotOperator, usize, &mut Scope<'_>) -> T) -> T {
        let scope = Scope::new(self.key, clock, true, &mut self.schedule.timers, self.output);
        call(self.operator, self.slot, &mut Scope { blocks: Some(self.blocks), ..scope })
    }
}
