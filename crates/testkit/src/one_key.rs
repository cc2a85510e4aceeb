//! Calls an operator directly, without an executor.

use std::sync::Arc;

use systole_core::{Context, Origin, Place, Sink};
use systole_runtime::format::Decoder;
use systole_runtime::output::Output;
use systole_runtime::{Format, Input, LiveOperator, Parts, Record, Scope, Sinks};

use crate::Recorder;

/// Drives an operator by hand, for one key.
pub struct OneKey<O: LiveOperator> {
    decoder: Decoder<O::Format>,
    operator: O,
    live: bool,
    key: Vec<u8>,
    state: O::State,
    timer: Option<i64>,
    output: Output,
}

impl<O: LiveOperator> OneKey<O> {
    /// The last of `sinks` takes dead letters.
    pub fn new(context: &Context, format: O::Format, operator: O, sinks: &[Recorder], live: bool) -> Self {
        let mut outputs: Vec<_> = sinks.iter().map(|sink| Arc::new(sink.clone()) as Arc<dyn Sink>).collect();
        let output = Output::new(context, &Sinks { dead_letters: outputs.pop().unwrap(), outputs }, 0, 0);
        let decoder = Decoder::new(format);
        Self { decoder, operator, live, key: Vec::new(), state: O::State::default(), timer: None, output }
    }

    pub fn record(&mut self, text: &str, clock: i64) {
        self.decoder.decode(text.as_bytes(), None).unwrap();
        let Parts { shared, own } = std::mem::take(&mut self.decoder.parts);
        let record = Record { shared: &shared, own: &own };
        let origin = Origin { source: "test", place: Place::Offset(0) };
        self.key = O::Format::key(record).to_vec();
        self.call(clock, |operator, state, scope| operator.on_record(state, Input::new(record, origin), scope));
    }

    /// Has the operator write what has changed, and hands all output on.
    pub fn flush(&mut self) {
        self.call(0, O::on_flush);
        self.output.flush().unwrap();
    }

    /// Moves the watermark, and hands all output on.
    pub fn advance(&mut self, watermark: i64) {
        while let Some(clock) = self.timer.take_if(|timer| *timer <= watermark) {
            self.call(clock, O::on_timer);
        }
        self.output.flush().unwrap();
    }

    pub fn timer(&self) -> Option<i64> {
        self.timer
    }

    pub fn saved(&self) -> Vec<u8> {
        let mut saved = Vec::new();
        O::save(&self.state, &mut saved);
        saved
    }

    pub fn restart(&mut self) {
        self.restore(&self.saved());
    }

    pub fn restore(&mut self, saved: &[u8]) {
        self.state = O::load(saved).unwrap();
    }

    fn call(&mut self, clock: i64, call: impl FnOnce(&mut O, &mut O::State, &mut Scope<'_>)) {
        let mut scope =
            Scope { key: &self.key, clock, live: self.live, timer: &mut self.timer, output: &mut self.output };
        call(&mut self.operator, &mut self.state, &mut scope);
        if self.timer.is_none() {
            self.state = O::State::default();
        }
    }
}
