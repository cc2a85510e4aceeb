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
    /// The records, parsed, from the lowest version up.
    pub(crate) fn records(&self) -> Vec<serde_json::Value> {
        let mut records = self.0.lock().clone();
        records.sort();
        records.iter().map(|(_, text)| serde_json::from_str(text).unwrap()).collect()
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
