//! An operator together with the states of its keys, so that an executor needs to know neither type.
//!
//! The executor finds each key a numbered slot. The operator's calls are compiled for its own state.

use systole_core::Result;
use systole_core::prefetch::prefetch;
use systole_state::{Blocks, Saved, State, Timer};

use crate::format::{Format, Record};
use crate::operator::{Input, LiveOperator, Operator, Scope};

/// The calls of an [`Operator`], by slot. A slot that has not been used holds the default state.
pub(crate) trait SlotOperator: Send {
    fn key<'r>(&self, record: Record<'r>) -> &'r [u8];

    fn on_record(&mut self, slot: usize, input: Input<'_>, scope: &mut Scope<'_>);

    fn on_timer(&mut self, slot: usize, scope: &mut Scope<'_>);

    fn clear(&mut self, slot: usize);

    /// State lives only for as long as its key has a timer.
    #[inline]
    fn drop_if_timerless(&mut self, slot: usize, scope: &mut Scope<'_>) {
        if scope.timers.is_empty() {
            self.clear(slot);
            if let Some(blocks) = scope.blocks() {
                blocks.clear();
            }
        }
    }

    /// Applies a record at the scope's clock.
    #[inline]
    fn apply(&mut self, slot: usize, input: Input<'_>, scope: &mut Scope<'_>) {
        self.on_record(slot, input, scope);
        self.drop_if_timerless(slot, scope);
    }

    /// Calls the operator for a timer that has been taken from the scope's timers.
    fn fire(&mut self, slot: usize, timer: &Timer, scope: &mut Scope<'_>) {
        let of_timer = Scope::new(scope.key, timer.time, scope.live, scope.timers, scope.output);
        let blocks = scope.blocks.as_deref_mut().map(|blocks| blocks as &mut dyn Blocks);
        self.on_timer(slot, &mut Scope { timer_name: timer.name.as_deref(), blocks, ..of_timer });
        self.drop_if_timerless(slot, scope);
    }

    /// Fires the key's timers that are no later than `until`, in order.
    #[inline]
    fn fire_until(&mut self, slot: usize, until: i64, scope: &mut Scope<'_>) {
        while let Some(timer) = scope.timers.pop(until) {
            self.fire(slot, &timer, scope);
        }
    }
}

/// The further calls of a [`LiveOperator`], and those of its [`State`].
pub(crate) trait LiveSlotOperator: SlotOperator {
    fn on_late(&mut self, input: Input<'_>, scope: &mut Scope<'_>);

    /// Says whether the state is now flushed.
    fn flush(&mut self, slot: usize, scope: &mut Scope<'_>) -> bool;

    fn is_open(&mut self, slot: usize) -> bool;

    fn saves_changes(&self) -> bool;

    fn save(&mut self, slot: usize, whole: bool, out: &mut Vec<u8>) -> Result<Saved>;

    fn load(&mut self, slot: usize, saved: &[u8]) -> Result<()>;

    fn heap_size(&mut self, slot: usize) -> Option<usize>;

    fn drop_caches(&mut self, slot: usize);

    /// The bytes of a slot itself.
    fn slot_size(&self) -> usize;

    /// Says that the slot will soon be used.
    fn prefetch(&self, slot: usize);

    /// Keeps only the slots that `kept` marks, and moves them down in order.
    fn retain(&mut self, kept: &[bool]);
}

pub(crate) struct Slots<O: Operator> {
    pub operator: O,
    states: Vec<O::State>,
}

impl<O: Operator> Slots<O> {
    pub(crate) fn new(operator: O) -> Self {
        Self { operator, states: Vec::new() }
    }

    #[inline]
    fn at(&mut self, slot: usize) -> (&mut O, &mut O::State) {
        if slot >= self.states.len() {
            self.states.resize_with(slot + 1, O::State::default);
        }
        (&mut self.operator, &mut self.states[slot])
    }
}

impl<O: Operator> SlotOperator for Slots<O> {
    #[inline]
    fn key<'r>(&self, record: Record<'r>) -> &'r [u8] {
        O::Format::key(record)
    }

    #[inline]
    fn on_record(&mut self, slot: usize, input: Input<'_>, scope: &mut Scope<'_>) {
        let (operator, state) = self.at(slot);
        operator.on_record(state, input, scope);
    }

    fn on_timer(&mut self, slot: usize, scope: &mut Scope<'_>) {
        let (operator, state) = self.at(slot);
        operator.on_timer(state, scope);
    }

    fn clear(&mut self, slot: usize) {
        *self.at(slot).1 = O::State::default();
    }
}

impl<O: LiveOperator> LiveSlotOperator for Slots<O> {
    fn on_late(&mut self, input: Input<'_>, scope: &mut Scope<'_>) {
        self.operator.on_late(input, scope);
    }

    fn flush(&mut self, slot: usize, scope: &mut Scope<'_>) -> bool {
        let (operator, state) = self.at(slot);
        operator.on_flush(state, scope);
        O::is_flushed(state)
    }

    fn is_open(&mut self, slot: usize) -> bool {
        O::is_open(self.at(slot).1)
    }

    fn saves_changes(&self) -> bool {
        O::State::SAVES_CHANGES
    }

    fn save(&mut self, slot: usize, whole: bool, out: &mut Vec<u8>) -> Result<Saved> {
        self.at(slot).1.save(whole, out)
    }

    fn load(&mut self, slot: usize, saved: &[u8]) -> Result<()> {
        self.at(slot).1.load(saved)
    }

    fn heap_size(&mut self, slot: usize) -> Option<usize> {
        self.at(slot).1.heap_size()
    }

    fn drop_caches(&mut self, slot: usize) {
        self.at(slot).1.drop_caches();
    }

    fn slot_size(&self) -> usize {
        size_of::<O::State>()
    }

    fn prefetch(&self, slot: usize) {
        prefetch(self.states.get(slot..=slot).unwrap_or_default());
    }

    fn retain(&mut self, kept: &[bool]) {
        let mut kept = kept.iter();
        self.states.retain(|_| kept.next() == Some(&true));
        self.states.shrink_to_fit();
    }
}
