//! Keyed operators: state and timers for each key.

use std::sync::Arc;

use systole_core::{Batch, DeadLetter, Error, Origin};
use systole_state::{Blocks, State, Timers};

use super::output::{Output, version_of};
use super::{Format, Record, text_of};

/// A job's rules for one key at a time. Each worker has its own instance.
///
/// The same operator serves a stream, where records come as they arrive, and a replay, where
/// each key's records come in order of time. It does no I/O and never reads a clock.
///
/// A call can fail in two ways: [`Scope::dead_letter`] gives up its record, and [`Scope::fail`] the run.
pub trait Operator: Send + 'static {
    /// The format of its input.
    type Format: Format;

    /// What it remembers of a key. It lives for as long as the key has a timer.
    type State: Default + Send;

    /// Applies a record.
    fn on_record(&mut self, state: &mut Self::State, input: Input<'_>, scope: &mut Scope<'_>);

    /// The watermark has reached one of the key's timers, or the input has ended. That timer is now unset.
    /// A new one must be later, and in the end there must be none.
    fn on_timer(&mut self, state: &mut Self::State, scope: &mut Scope<'_>);
}

/// What an [`Operator`] needs besides, to be a stage of a [`Graph`](crate::Graph) and to run on a stream.
pub trait LiveOperator: Operator<State: State> {
    /// Whether each key gets its records in order of time on a stream too, and not as they arrive. Where that takes
    /// it, the engine holds them until the watermark has passed them. The format must be [`Keyed`](crate::Keyed).
    const IN_TIME_ORDER: bool = false;

    /// A record cannot be put in order, since it is behind the watermark. That is the scope's clock.
    fn on_late(&mut self, input: Input<'_>, scope: &mut Scope<'_>) {
        let text = text_of::<Self::Format>(input.record);
        scope.dead_letter(&DeadLetter::new("late", "it is behind the watermark", input.origin, &text));
    }

    /// Writes what has changed. It is called for each key that has had a record since its last
    /// call, within the emit interval. It must leave the timers alone.
    fn on_flush(&mut self, _state: &mut Self::State, _scope: &mut Scope<'_>) {}

    /// Whether [`LiveOperator::on_flush`] has written all that had changed. If not, the next flush calls it again.
    fn is_flushed(_state: &Self::State) -> bool {
        true
    }

    /// Whether the state is open, and not just a memory of a closed key. A drain fires timers until no key is open.
    /// A key with a named timer or a held record is open in any case.
    fn is_open(_state: &Self::State) -> bool {
        true
    }
}

/// A record on its way into an [`Operator`].
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct Input<'a> {
    /// The record.
    pub record: Record<'a>,
    /// Where it came from.
    pub origin: Origin<'a>,
    /// The allocation that holds the shared part, if it has one of its own.
    pub holder: Option<&'a Arc<[u8]>>,
}

impl<'a> Input<'a> {
    /// A record whose shared part has no allocation of its own.
    pub fn new(record: Record<'a>, origin: Origin<'a>) -> Self {
        Self { record, origin, holder: None }
    }

    /// The record's shared part, to be kept. It is copied only if it must be.
    pub fn keep_shared(&self) -> Arc<[u8]> {
        self.holder.cloned().unwrap_or_else(|| self.record.shared.into())
    }

    /// Whether [`Input::keep_shared`] costs no copy.
    pub fn is_held(&self) -> bool {
        self.holder.is_some()
    }
}

/// What an [`Operator`] can see and do during one call.
pub struct Scope<'a> {
    pub key: &'a [u8],
    pub clock: i64,
    pub live: bool,
    pub timers: &'a mut Timers,
    pub timer_name: Option<&'a str>,
    pub output: &'a mut Output,
    pub blocks: Option<&'a mut dyn Blocks>,
}

impl<'a> Scope<'a> {
    /// The scope of a call that is not for a named timer.
    #[inline]
    pub fn new(key: &'a [u8], clock: i64, live: bool, timers: &'a mut Timers, output: &'a mut Output) -> Self {
        Self { key, clock, live, timers, timer_name: None, output, blocks: None }
    }

    /// The key that the call is for.
    pub fn key(&self) -> &'a [u8] {
        self.key
    }

    /// The time that timers go by, in ms. For a record it is the arrival stamp on a stream and
    /// the event time in a replay. For a timer it is the time that was set.
    pub fn clock(&self) -> i64 {
        self.clock
    }

    /// The wall clock, in ms, as of the batch of records in hand.
    pub fn wall_clock(&self) -> i64 {
        self.output.now()
    }

    /// Whether records come as they arrive, so that one may turn up after its key's timer.
    pub fn is_live(&self) -> bool {
        self.live
    }

    /// The key's default timer.
    #[inline]
    pub fn timer(&self) -> Option<i64> {
        self.timers.default
    }

    /// Sets the key's default timer, or moves it.
    #[inline]
    pub fn set_timer(&mut self, time: i64) {
        self.timers.default = Some(time);
    }

    /// Sets or moves the timer with this name or, without a time, cancels it. A key may have any number of them.
    pub fn set_named_timer(&mut self, name: &str, time: Option<i64>) {
        self.timers.set_named(name, time);
    }

    /// In [`Operator::on_timer`], the name of the timer that has fired. The default timer has none.
    pub fn timer_name(&self) -> Option<&'a str> {
        self.timer_name
    }

    /// Where the key's state can keep what it seldom reads. A replay has no such place, since it holds only one key
    /// at a time.
    pub fn blocks(&mut self) -> Option<&mut (dyn Blocks + 'a)> {
        self.blocks.as_deref_mut()
    }

    /// Sends a text to the stages that read this one. Its time is [`Scope::clock`].
    pub fn send(&mut self, text: &[u8]) {
        self.output.sent.push(self.key, self.clock, false, text);
    }

    /// Takes back a text that this key has sent. It reaches the next stages after that text, marked as a retraction.
    pub fn retract(&mut self, text: &[u8]) {
        self.output.sent.push(self.key, self.clock, true, text);
    }

    /// Fails the run. What is written from now on is dropped, and no checkpoint covers it.
    pub fn fail(&mut self, failure: Error) {
        self.output.fail(failure);
    }

    /// Writes a record to the job's sink of this index: see [`Batch::push`].
    ///
    /// # Panics
    /// If the job has no such sink.
    #[inline]
    pub fn emit(&mut self, sink: usize, key: &str, rest_of_id: &str, time: i64, encode: impl FnOnce(&mut Vec<u8>)) {
        self.output.emit(sink, |batch: &mut Batch| batch.push(key, rest_of_id, time, encode));
    }

    /// Like [`Scope::emit`], for a record that other runs may write too, from more or less input.
    ///
    /// `knowledge` measures the input that the record was made from, and must never fall as input
    /// is added. In an index the record with the most stands, and among equals the last written.
    #[inline]
    pub fn emit_with_knowledge(
        &mut self,
        sink: usize,
        key: &str,
        rest_of_id: &str,
        time: i64,
        knowledge: u64,
        encode: impl FnOnce(&mut Vec<u8>),
    ) {
        let version = version_of(knowledge);
        self.output.emit(sink, |batch: &mut Batch| batch.push_versioned(key, rest_of_id, time, version, encode));
    }

    /// Keeps a record that cannot be used.
    pub fn dead_letter(&mut self, letter: &DeadLetter) {
        self.output.dead_letter(letter);
    }

    /// Adds to one of the job's counters.
    #[inline]
    pub fn count(&mut self, name: &'static str, amount: u64) {
        self.output.count(name, amount);
    }

    /// Adds to a counter of something that an operator should act on. The first time in a run, it logs `warning`.
    pub fn count_and_warn(&mut self, name: &'static str, amount: u64, warning: &str) {
        if amount > 0 && self.output.count_at_once(name, amount) == 0 {
            tracing::warn!("{warning}");
        }
    }
}
