//! The format of a pipeline's records: a job decodes each JSON object into keyed records, each with a time.

use std::cmp::Ordering;
use std::sync::Arc;

use systole_core::binary::{Put, Reader};
use systole_core::{DeadLetter, Rejection};
use systole_runtime::{Decoded, Format, Input, Parts, Pieces, Record, Scope};

use super::time::TimeSettings;

// The kinds of keyed record.
const FIRST: u8 = 0;
const FURTHER: u8 = 1;
const REJECTED: u8 = 2;

/// How a job reads its input. Each thread works on a clone.
pub trait KeyedDecoder: Clone + Send + Sync + 'static {
    /// Gives the keyed records of one JSON object to `out`. If there are none, the object counts as filtered out.
    fn decode(&mut self, text: &[u8], out: &mut RecordCollector<'_>) -> Result<(), Rejection>;
}

/// Collects the keyed records of one text.
pub struct RecordCollector<'a> {
    timing: &'a TimeSettings,
    pieces: &'a mut Pieces,
    /// When it reached the stream, or when its file was written.
    arrived: i64,
    live: bool,
    /// Its file's number, and its own in that file.
    position: (u64, u64),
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
        self.live
    }

    /// Takes the arrival time that a record from a file states itself. On a stream, the source's timestamp stays.
    pub fn first_arrived(&mut self, time: i64) {
        if !self.live
            && let Some(time) = super::time::in_range(time)
        {
            self.arrived = time;
        }
    }

    /// The time that the job goes by, for a record that has `own` in [`RecordCollector::field`].
    pub fn time(&self, own: Option<i64>) -> Result<i64, Rejection> {
        match self.field() {
            Some(_) => self.timing.validate(own, self.live.then_some(self.arrived)),
            None => Ok(self.arrived),
        }
    }

    /// Adds a keyed record. Only the first of a text is counted, so that each text counts once.
    pub fn push(&mut self, key: &[u8], time: i64, body: impl FnOnce(&mut Vec<u8>)) {
        self.put(key, time, if self.pieces.is_empty() { FIRST } else { FURTHER }, body);
    }

    /// Keeps the parts of the text that cannot be used as dead letters, each with a text of its own. Call it after
    /// the last [`RecordCollector::push`]. If nothing was pushed, the whole text is rejected.
    pub fn reject(&mut self, parts: Vec<(Rejection, Vec<u8>)>) -> Result<(), Rejection> {
        for (rejection, text) in parts {
            if self.pieces.is_empty() {
                return Err(rejection);
            }
            // A time that moves no watermark and fires no timer.
            self.put(b"", i64::MIN, REJECTED, |body| {
                body.put_bytes(rejection.reason.as_bytes());
                body.put_bytes(rejection.detail.as_bytes());
                body.extend_from_slice(&text);
            });
        }
        Ok(())
    }

    fn put(&mut self, key: &[u8], time: i64, kind: u8, body: impl FnOnce(&mut Vec<u8>)) {
        // A stream keeps its own order, and an order by event time must not depend on where a record stood.
        let (file, number) = if self.field().is_some() { (0, 0) } else { self.position };
        self.position.1 += 1;
        self.pieces.push(time, |own| {
            own.put_bytes(key);
            own.put_i64(time);
            own.put_u64(file);
            own.put_u64(number);
            own.push(kind);
            body(own);
        });
    }
}

/// What [`RecordCollector::push`] was given.
pub struct KeyedRecord<'a> {
    pub key: &'a [u8],
    pub time: i64,
    position: (u64, u64),
    pub is_first: bool,
    is_rejected: bool,
    pub body: &'a [u8],
}

impl<'a> KeyedRecord<'a> {
    /// The record for an operator to apply. One from [`RecordCollector::reject`] becomes a dead letter here instead.
    pub fn take(input: Input<'a>, scope: &mut Scope<'_>) -> Option<Self> {
        let record = Self::of(input.record);
        if !record.is_rejected {
            return Some(record);
        }
        let mut body = Reader::new(record.body);
        let [reason, detail] = [body.bytes(), body.bytes()].map(String::from_utf8_lossy);
        let mut dead_letter = DeadLetter::new("", detail, input.origin, body.rest());
        dead_letter.reason = reason.into_owned().into();
        scope.dead_letter(&dead_letter);
        None
    }

    fn of(record: Record<'a>) -> Self {
        let mut own = Reader::new(record.own);
        let key = own.bytes();
        let time = own.i64();
        let position = (own.u64(), own.u64());
        let kind = own.u8();
        Self { key, time, position, is_first: kind == FIRST, is_rejected: kind == REJECTED, body: own.rest() }
    }
}

/// A [`KeyedDecoder`] as the engine takes it.
#[derive(Clone)]
pub struct PipelineFormat<C> {
    decoder: C,
    timing: TimeSettings,
    /// In a run over files, when each was written.
    written: Arc<[i64]>,
    position: (u64, u64),
}

impl<C> PipelineFormat<C> {
    pub fn new(decoder: C, timing: &TimeSettings, written: Vec<i64>) -> Self {
        Self { decoder, timing: timing.clone(), written: written.into(), position: (0, 0) }
    }
}

impl<C: KeyedDecoder> Format for PipelineFormat<C> {
    const IN_PIECES: bool = true;

    fn cut(&mut self, text: &[u8], arrived: Option<i64>, pieces: &mut Pieces) -> Result<(), Rejection> {
        let live = arrived.is_some();
        let arrived = arrived.or_else(|| self.written.get(self.position.0 as usize).copied()).unwrap_or_default();
        let mut collector = RecordCollector { timing: &self.timing, pieces, arrived, live, position: self.position };
        self.decoder.decode(text, &mut collector)?;
        self.position = collector.position;
        Ok(())
    }

    fn decode(&mut self, _: &[u8], _: bool, _: &mut Parts) -> Result<Decoded, Rejection> {
        Err(Rejection { reason: "not_cut", detail: "this kind of run cannot cut a record into pieces".into() })
    }

    fn key(record: Record<'_>) -> &[u8] {
        Reader::new(record.own).bytes()
    }

    fn restore(record: Record<'_>, text: &mut Vec<u8>) {
        text.extend_from_slice(KeyedRecord::of(record).body);
    }

    fn break_tie(a: Record<'_>, b: Record<'_>) -> Ordering {
        let [a, b] = [a, b].map(KeyedRecord::of).map(|record| (record.key, record.position, record.body));
        a.cmp(&b)
    }

    fn begin_split(&mut self, split: usize) {
        self.position = (split as u64, 0);
    }
}
