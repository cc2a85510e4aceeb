//! Decodes each JSON object of a source into keyed records, by the source's rules of time.

use systole_core::Rejection;
use systole_runtime::{Decoder, Records};

use super::time::TimeSettings;

/// How a job reads its input. Each thread works on a clone.
pub trait KeyedDecoder: Clone + Send + Sync + 'static {
    /// Gives the keyed records of one JSON object to `out`. If there are none, the object counts as filtered out.
    fn decode(&mut self, text: &[u8], out: &mut RecordCollector<'_>) -> Result<(), Rejection>;
}

/// Collects the keyed records of one text.
pub struct RecordCollector<'a> {
    timing: &'a TimeSettings,
    records: &'a mut Records,
    /// When it reached the stream, or when its file was written.
    arrived: i64,
}

impl RecordCollector<'_> {
    /// Where records have their time, unless the job goes by arrival.
    pub fn field(&self) -> Option<&str> {
        self.timing.field.as_deref()
    }

    /// When the text arrived.
    pub fn arrived(&self) -> i64 {
        self.arrived
    }

    /// Whether it comes from a stream, where it may be late.
    pub fn is_live(&self) -> bool {
        self.records.is_live()
    }

    /// Takes the arrival time that a record from a file states itself. On a stream, the source's timestamp stays.
    pub fn first_arrived(&mut self, time: i64) {
        if !self.is_live()
            && let Some(time) = super::time::in_range(time)
        {
            self.arrived = time;
        }
    }

    /// The time that the job goes by, for a record that has `own` in [`RecordCollector::field`].
    pub fn time(&self, own: Option<i64>) -> Result<i64, Rejection> {
        match self.field() {
            Some(_) => self.timing.validate(own, self.is_live().then_some(self.arrived)),
            None => Ok(self.arrived),
        }
    }

    /// Adds a keyed record, whose bytes `body` appends.
    pub fn push(&mut self, key: &[u8], time: i64, body: impl FnOnce(&mut Vec<u8>)) {
        self.records.push(key, time, body);
    }

    /// See [`Records::reject`].
    pub fn reject(&mut self, rejection: Rejection, part: Vec<u8>) {
        self.records.reject(rejection, part);
    }

    /// Whether a part of the text has been rejected.
    pub fn has_rejected(&self) -> bool {
        self.records.has_rejected()
    }
}

/// A [`KeyedDecoder`] as the engine takes it.
#[derive(Clone)]
pub(super) struct TimedDecoder<D> {
    pub(super) decoder: D,
    pub(super) timing: TimeSettings,
}

impl<D: KeyedDecoder> Decoder for TimedDecoder<D> {
    fn decode(&mut self, text: &[u8], records: &mut Records) -> Result<(), Rejection> {
        let arrived = records.arrived();
        self.decoder.decode(text, &mut RecordCollector { timing: &self.timing, records, arrived })
    }
}
