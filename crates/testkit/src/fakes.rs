//! Stand-ins for unit tests: a clock that is set by hand, and sources and sinks in memory.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;
use systole_core::*;

#[derive(Default)]
pub struct FakeClock(pub AtomicI64);

impl Clock for FakeClock {
    fn now(&self) -> i64 {
        self.0.load(SeqCst)
    }
}

/// A [`Context`] with a runtime and a clock of its own.
pub struct TestContext {
    context: Context,
    clock: Arc<FakeClock>,
    _runtime: tokio::runtime::Runtime,
}

impl TestContext {
    pub fn new() -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let clock = Arc::new(FakeClock::default());
        Self { context: Context::new(runtime.handle().clone(), clock.clone()), clock, _runtime: runtime }
    }

    pub fn set_clock(&self, now: i64) {
        self.clock.0.store(now, SeqCst);
    }
}

impl Default for TestContext {
    fn default() -> Self {
        Self::new()
    }
}

impl Deref for TestContext {
    type Target = Context;

    fn deref(&self) -> &Context {
        &self.context
    }
}

/// A split of these records.
pub struct Lines(pub Vec<String>);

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
pub struct Recorder(Arc<Mutex<Vec<(u64, String)>>>);

impl Recorder {
    /// Each record's version and content, in the order of writing.
    pub fn versioned(&self) -> Vec<(u64, serde_json::Value)> {
        self.0.lock().iter().map(|(version, text)| (*version, serde_json::from_str(text).unwrap())).collect()
    }

    /// The records, in the order of writing.
    pub fn records(&self) -> Vec<serde_json::Value> {
        self.versioned().into_iter().map(|(_, record)| record).collect()
    }

    /// The same, and it forgets them.
    pub fn take(&self) -> Vec<serde_json::Value> {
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

/// Gives at most `step` bytes a read, as a slow network does.
pub struct Trickle<'a>(pub &'a [u8], pub usize);

impl std::io::Read for Trickle<'_> {
    fn read(&mut self, out: &mut [u8]) -> std::io::Result<usize> {
        let step = out.len().min(self.1);
        self.0.read(&mut out[..step])
    }
}
