//! Gives a job's inputs their keys and times.

use std::sync::Arc;

use systole_core::Rejection;
use systole_pipeline::{KeyedDecoder, RecordCollector};
use systole_runtime::{Decoder, Records};

use super::Job;
use super::input::{DecodedInput, InputReader};
use super::panics::catch_panic;

/// Makes a keyed record of each input in a text that has a key. The record holds that input's text.
pub(super) struct JobDecoder<J: Job> {
    pub(super) job: Arc<J>,
    pub(super) reader: Arc<dyn InputReader<J::Input>>,
    /// Whether the texts are NGSI notifications.
    pub(super) is_ngsi: bool,
}

impl<J: Job> Clone for JobDecoder<J> {
    fn clone(&self) -> Self {
        Self { job: self.job.clone(), reader: self.reader.clone(), is_ngsi: self.is_ngsi }
    }
}

/// It reads a source.
impl<J: Job> KeyedDecoder for JobDecoder<J> {
    fn decode(&mut self, text: &[u8], out: &mut RecordCollector<'_>) -> Result<(), Rejection> {
        for DecodedInput { input, text, time, arrived } in catch_panic(|| self.reader.all(text, out.field()))? {
            if let Some(key) = catch_panic(|| Ok(self.job.key(&input)))? {
                if let Some(time) = arrived {
                    out.first_arrived(time);
                }
                let by_arrival = self.is_ngsi && out.field() == Some("arrived_at");
                match out.time(time.or(by_arrival.then_some(out.arrived()))) {
                    Ok(time) => out.push(key.as_bytes(), time, |body| body.extend_from_slice(&text)),
                    Err(cause) => out.reject(cause, text.into()),
                }
            }
        }
        Ok(())
    }
}

/// It reads the results of an earlier job, each of which has the time of the call that made it.
impl<J: Job> Decoder for JobDecoder<J> {
    fn decode(&mut self, text: &[u8], out: &mut Records) -> Result<(), Rejection> {
        if let Some(key) = catch_panic(|| Ok(self.job.key(&self.reader.one(text)?)))? {
            out.push(key.as_bytes(), out.arrived(), |body| body.extend_from_slice(text));
        }
        Ok(())
    }
}
