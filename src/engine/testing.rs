//! Stand-ins for unit tests: a clock that is set by hand, and sources and sinks in memory.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use parking_lot::Mutex;

use super::*;

#[derive(Default)]
pub(crate) struct FakeClock(pub(crate) AtomicI64);

impl Clock for FakeClock {
    fn now(&self) -> i64 {
        self.0.load(SeqCst)
    }
}

/// A [`Context`] with a runtime and a clock of its own.
pub(crate) struct TestContext {
    context: Context,
    clock: Arc<FakeClock>,
    _runtime: tokio::runtime::Runtime,
}

impl TestContext {
    pub(crate) fn new() -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let clock = Arc::new(FakeClock::default());
        Self { context: Context::new(runtime.handle().clone(), clock.clone()), clock, _runtime: runtime }
    }

    pub(crate) fn set_clock(&self, now: i64) {
        self.clock.0.store(now, SeqCst);
    }
}

impl Deref for TestContext {
    type Target = Context;

    fn deref(&self) -> &Context {
        &self.context
    }
}

/// A split of these records.
pub(crate) struct Lines(pub(crate) Vec<String>);

impl Split for Lines {
    fn name(&self) -> &str {
        "lines"
    }

    fn size(&self) -> u64 {
        self.0.len() as u64
    }

    fn read(&self, collector: &mut dyn Collector, _progress: &Counter) -> Result<()> {
        for (line, at) in self.0.iter().zip(0..) {
            collector.record(line.as_bytes(), Origin { source: self.name(), place: Place::Offset(at) })?;
        }
        Ok(())
    }
}

/// A sink that delivers at once. It keeps each record's version and text.
#[derive(Clone, Default)]
pub(crate) struct Recorder(Arc<Mutex<Vec<(u64, String)>>>);

impl Recorder {
    /// Each record's version and content, in the order of writing.
    pub(crate) fn versioned(&self) -> Vec<(u64, serde_json::Value)> {
        self.0.lock().iter().map(|(version, text)| (*version, serde_json::from_str(text).unwrap())).collect()
    }

    /// The records, in the order of writing.
    pub(crate) fn records(&self) -> Vec<serde_json::Value> {
        self.versioned().into_iter().map(|(_, record)| record).collect()
    }

    /// The same, and it forgets them.
    pub(crate) fn take(&self) -> Vec<serde_json::Value> {
        let records = self.records();
        self.0.lock().clear();
        records
    }
}

impl Sink for Recorder {
    fn writer(&self, _task: usize) -> Result<Box<dyn SinkWriter>> {
        Ok(Box::new(self.clone()))
    }
}

impl SinkWriter for Recorder {
    fn write(&mut self, batch: &Batch) -> Result<Vec<DeadLetter>> {
        self.0.lock().extend(batch.items().map(|item| (item.version, String::from_utf8(item.body().into()).unwrap())));
        Ok(Vec::new())
    }

    fn seal(&mut self) -> Result<Seal> {
        Ok(Box::new(|| Ok(Flushed::default())))
    }
}

/// Drives an operator by hand, for one key.
pub(crate) struct OneKey<O: LiveOperator> {
    decoder: format::Decoder<O::Format>,
    operator: O,
    live: bool,
    key: Vec<u8>,
    state: O::State,
    timer: Option<i64>,
    output: output::Output,
}

impl<O: LiveOperator> OneKey<O> {
    /// The last of `sinks` takes dead letters.
    pub(crate) fn new(context: &Context, format: O::Format, operator: O, sinks: &[Recorder], live: bool) -> Self {
        let mut outputs: Vec<_> = sinks.iter().map(|sink| Arc::new(sink.clone()) as Arc<dyn Sink>).collect();
        let output = output::Output::new(context, &Sinks { dead_letters: outputs.pop().unwrap(), outputs }, 0, 0);
        let decoder = format::Decoder::new(format);
        Self { decoder, operator, live, key: Vec::new(), state: O::State::default(), timer: None, output }
    }

    pub(crate) fn record(&mut self, text: &str, clock: i64) {
        self.decoder.decode(text.as_bytes(), None).unwrap();
        let Parts { shared, own } = std::mem::take(&mut self.decoder.parts);
        let (record, origin) =
            (Record { shared: &shared, own: &own }, Origin { source: "test", place: Place::Offset(0) });
        self.key = O::Format::key(record).to_vec();
        self.call(clock, |operator, state, scope| {
            operator.on_record(state, Input { record, origin, holder: None }, scope)
        });
    }

    /// Has the operator write what has changed, and hands all output on.
    pub(crate) fn flush(&mut self) {
        self.call(0, O::on_flush);
        self.output.flush().unwrap();
    }

    /// Moves the watermark, and hands all output on.
    pub(crate) fn advance(&mut self, watermark: i64) {
        while let Some(clock) = self.timer.take_if(|timer| *timer <= watermark) {
            self.call(clock, O::on_timer);
        }
        self.output.flush().unwrap();
    }

    pub(crate) fn timer(&self) -> Option<i64> {
        self.timer
    }

    pub(crate) fn saved(&self) -> Vec<u8> {
        let mut saved = Vec::new();
        O::save(&self.state, &mut saved);
        saved
    }

    pub(crate) fn restart(&mut self) {
        self.restore(&self.saved());
    }

    pub(crate) fn restore(&mut self, saved: &[u8]) {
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
