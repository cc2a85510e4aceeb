//! Calls an operator directly, without an executor.

use std::sync::Arc;

use systole_core::{Context, Origin, Place, Result, Sink};
use systole_runtime::output::Output;
use systole_runtime::{Format, Input, LiveOperator, Parts, Record, Scope, Sinks};
use systole_state::{Blocks, State, Timers};

use crate::{CountingBlocks, Recorder};

/// Drives an operator by hand, for one key.
pub struct OneKey<O: LiveOperator> {
    format: O::Format,
    operator: O,
    live: bool,
    key: Vec<u8>,
    state: O::State,
    timers: Timers,
    output: Output,
    /// A stream has them, and a replay has none.
    pub blocks: Option<CountingBlocks>,
}

impl<O: LiveOperator> OneKey<O> {
    /// The last of `sinks` takes dead letters.
    pub fn new(context: &Context, format: O::Format, operator: O, sinks: &[Recorder], live: bool) -> Self {
        let mut outputs: Vec<_> = sinks.iter().map(|sink| Arc::new(sink.clone()) as Arc<dyn Sink>).collect();
        let output = Output::new(context, &Sinks { dead_letters: outputs.pop().unwrap(), outputs }, 0, 0);
        let (state, timers, blocks) = (O::State::default(), Timers::default(), live.then(CountingBlocks::default));
        Self { format, operator, live, key: Vec::new(), state, timers, output, blocks }
    }

    pub fn record(&mut self, text: &str, clock: i64) {
        let mut parts = Parts::default();
        self.format.decode(text.as_bytes(), false, &mut parts).unwrap();
        let record = Record { shared: &parts.shared, own: &parts.own };
        let origin = Origin { source: "test", place: Place::Offset(0) };
        self.key = O::Format::key(record).to_vec();
        self.call(clock, |operator, state, scope| operator.on_record(state, Input::new(record, origin), scope));
    }

    /// Has the operator write what has changed, and hands all output on.
    pub fn flush(&mut self) {
        self.try_flush().unwrap();
    }

    /// Moves the watermark, and hands all output on.
    pub fn advance(&mut self, watermark: i64) {
        while let Some(timer) = self.timers.pop(watermark) {
            self.call(timer.time, O::on_timer);
        }
        self.output.flush().unwrap();
    }

    pub fn timer(&self) -> Option<i64> {
        self.timers.default
    }

    pub fn state(&mut self) -> &mut O::State {
        &mut self.state
    }

    /// Goes on with another operator, as after a restart with other settings.
    pub fn replace_operator(&mut self, operator: O) {
        self.operator = operator;
    }

    /// Like [`OneKey::flush`], for a call that may fail the run.
    pub fn try_flush(&mut self) -> Result<()> {
        self.call(0, O::on_flush);
        self.output.flush()
    }

    pub fn saved(&mut self) -> Vec<u8> {
        let mut saved = Vec::new();
        self.state.save(true, &mut saved).unwrap();
        saved
    }

    pub fn restart(&mut self) {
        let saved = self.saved();
        self.restore(&saved);
    }

    pub fn restore(&mut self, saved: &[u8]) {
        self.state = O::State::default();
        self.state.load(saved).unwrap();
    }

    fn call(&mut self, clock: i64, call: impl FnOnce(&mut O, &mut O::State, &mut Scope<'_>)) {
        let mut scope = Scope::new(&self.key, clock, self.live, &mut self.timers, &mut self.output);
        scope.blocks = self.blocks.as_mut().map(|blocks| blocks as &mut dyn Blocks);
        call(&mut self.operator, &mut self.state, &mut scope);
        if self.timers.is_empty() {
            self.state = O::State::default();
        }
    }
}
