//! The sink that counts what it is given, and discards it.

use systole_core::{Batch, Counter, DeadLetter, Flushed, Result, Seal, Sink, SinkWriter};

#[derive(Clone)]
pub(super) struct Dummy {
    pub(super) delivered: Counter,
}

impl Sink for Dummy {
    fn writer(&self, _task: usize) -> Result<Box<dyn SinkWriter>> {
        Ok(Box::new(self.clone()))
    }
}

impl SinkWriter for Dummy {
    fn write(&mut self, batch: &Batch) -> Result<Vec<DeadLetter>> {
        self.delivered.add(batch.len() as u64);
        Ok(Vec::new())
    }

    fn seal(&mut self) -> Result<Seal> {
        Ok(Box::new(|| Ok(Flushed::default())))
    }
}
