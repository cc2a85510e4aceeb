//! A small keyed job on the engine: finds each stretch in which a sensor reported without falling
//! quiet for a minute. The readings come in no order, and one is broken.
//!
//! Run it with `cargo run --example quiet_sensors`.

use std::io::Write;
use std::sync::Arc;

use serde_json::json;
use systole::engine::{
    Batch, Bounded, Budget, Collector, Context, Counter, DeadLetter, Decoded, Error, Flushed, Format, Input, Operator,
    Origin, Parts, Place, Record, Rejection, Result, Scope, Seal, Sink, SinkWriter, Sinks, Split, SystemClock,
};

const QUIET_MS: i64 = 60_000;

/// Lines of `SENSOR MILLISECONDS`.
const READINGS: &str = "\
boiler 200000
boiler 30000
freezer 5000
boiler 0
freezer soon
freezer 50000
boiler 75000";

/// The format. A record's shared part is the sensor, and its own part the time, as it was written.
#[derive(Clone)]
struct Readings;

impl Format for Readings {
    fn decode(&mut self, text: &[u8], _changed: bool, parts: &mut Parts) -> Result<Decoded, Rejection> {
        let reject = || Rejection { reason: "not_a_reading", detail: "expected SENSOR MILLISECONDS".into() };
        let (sensor, time) = str::from_utf8(text).ok().and_then(|line| line.split_once(' ')).ok_or_else(reject)?;
        parts.shared.extend(sensor.bytes());
        parts.own.extend(time.bytes());
        Ok(Decoded { length: text.len(), time: Some(time.parse().map_err(|_| reject())?) })
    }

    fn key(record: Record<'_>) -> &[u8] {
        record.shared
    }

    fn restore(record: Record<'_>, text: &mut Vec<u8>) {
        text.extend([record.shared, record.own].join(&b' '));
    }
}

/// The operator. Each reading pushes its sensor's timer back, so the timer marks the quiet.
struct Stretches;

#[derive(Default)]
struct Stretch {
    from: i64,
    to: i64,
    readings: u64,
}

impl Operator for Stretches {
    type Format = Readings;
    type State = Stretch;

    fn on_record(&mut self, stretch: &mut Stretch, _input: Input<'_>, scope: &mut Scope<'_>) {
        if stretch.readings == 0 {
            stretch.from = scope.clock();
        }
        stretch.to = scope.clock();
        stretch.readings += 1;
        scope.set_timer(scope.clock() + QUIET_MS);
    }

    fn on_timer(&mut self, stretch: &mut Stretch, scope: &mut Scope<'_>) {
        let Stretch { from, to, readings } = std::mem::take(stretch);
        let sensor = String::from_utf8_lossy(scope.key());
        let line = json!({"sensor": sensor, "from": from, "to": to, "readings": readings}).to_string();
        scope.emit(0, &sensor, &format!("@{from}"), from, |out| out.extend(line.bytes()));
    }
}

/// The source: one split, held in memory.
struct Lines(&'static str);

impl Split for Lines {
    fn name(&self) -> &str {
        "readings"
    }

    fn size(&self) -> u64 {
        self.0.len() as u64
    }

    fn read(&self, collector: &mut dyn Collector, progress: &Counter) -> Result<()> {
        for (line, offset) in self.0.lines().zip(0..) {
            collector.record(line.as_bytes(), Origin { source: self.name(), place: Place::Offset(offset) })?;
        }
        progress.add(self.size());
        Ok(())
    }
}

/// The sink. It delivers at once, so it has nothing to stage.
struct Stdout;

impl Sink for Stdout {
    fn writer(&self, _task: usize) -> Result<Box<dyn SinkWriter>> {
        Ok(Box::new(Self))
    }
}

impl SinkWriter for Stdout {
    fn write(&mut self, batch: &Batch) -> Result<Vec<DeadLetter>> {
        std::io::stdout().write_all(batch.lines()).map_err(|cause| Error::caused("cannot print", &cause))?;
        Ok(Vec::new())
    }

    fn seal(&mut self) -> Result<Seal> {
        Ok(Box::new(|| Ok(Flushed::default())))
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let runtime = tokio::runtime::Runtime::new()?;
    let context = Context::new(runtime.handle().clone(), Arc::new(SystemClock));
    let budget = Budget { workers: 2, memory: 64 << 20, spill_dir: std::env::temp_dir() };
    let splits: [Arc<dyn Split>; 1] = [Arc::new(Lines(READINGS))];
    let sinks = Sinks { outputs: vec![Arc::new(Stdout)], dead_letters: Arc::new(Stdout) };

    Bounded::new(&context, &budget, &splits).replay(&Readings, || Stretches, 0, &sinks)?;

    let count = |name| context.metrics().total(name);
    eprintln!("read {}, dead letters {}", count("read"), count("dead_letters"));
    Ok(())
}
