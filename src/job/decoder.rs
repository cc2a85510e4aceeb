//! Gives a job's inputs their keys and times.

use std::sync::Arc;

use systole_connectors::ngsi::record_type::RecordType;
use systole_core::Rejection;
use systole_pipeline::{KeyedDecoder, RecordCollector};

use super::Job;
use super::input::{DecodedInput, all};
use super::panics::catch_panic;

/// Makes a keyed record of each input in a text that has a key. The record holds that input's text.
pub(super) struct JobDecoder<J>(pub Arc<J>);

impl<J> Clone for JobDecoder<J> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<J: Job> KeyedDecoder for JobDecoder<J> {
    fn decode(&mut self, text: &[u8], out: &mut RecordCollector<'_>) -> Result<(), Rejection> {
        let mut rejected = Vec::new();
        for DecodedInput { input, text, time, arrived } in catch_panic(|| all::<J::Input>(text, out.field()))? {
            if let Some(key) = catch_panic(|| Ok(self.0.key(&input)))? {
                if let Some(time) = arrived {
                    out.first_arrived(time);
                }
                let by_arrival = J::Input::IS_NGSI && out.field() == Some("arrived_at");
                match out.time(time.or(by_arrival.then_some(out.arrived()))) {
                    Ok(time) => out.push(key.as_bytes(), time, |body| body.extend_from_slice(&text)),
                    Err(cause) => rejected.push((cause, text.into())),
                }
            }
        }
        out.reject(rejected)
    }
}
