//! Cuts a record into pieces, each with the rows that share a key and a time.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;

use systole_connectors::ngsi::notification::{Notification, check_expanded_size};
use systole_core::Rejection;
use systole_core::binary::{Put, Reader};
use systole_pipeline::{KeyedDecoder, RecordCollector, time};

use super::notified::{self, EntityRows};
use super::settings::Rules;
use super::{plain, row};

#[derive(Clone)]
pub(super) struct Rows {
    rules: Arc<Rules>,
    /// The rows of the record in hand, one after another.
    bytes: Vec<u8>,
    /// Their keys, likewise.
    keys: Vec<u8>,
    found: Vec<Found>,
    scratch: Vec<u8>,
}

#[derive(Clone)]
struct Found {
    time: i64,
    key: Range<usize>,
    row: Range<usize>,
}

impl Rows {
    pub(crate) fn new(rules: &Arc<Rules>) -> Self {
        Self { rules: rules.clone(), bytes: Vec::new(), keys: Vec::new(), found: Vec::new(), scratch: Vec::new() }
    }

    fn read_object(&mut self, text: &[u8], out: &mut RecordCollector<'_>) -> Result<(), Rejection> {
        plain::put_row(text, &self.rules.columns, &mut self.bytes)?;
        let time_in = |column: usize| row::cells(&self.bytes).nth(column)?.time(self.rules.columns[column].kind);
        if let Some(time) = self.rules.is_ngsi.then_some(notified::EVENT_TIME).and_then(time_in) {
            out.first_arrived(time);
        }
        let time = out.time(self.rules.time.and_then(time_in))?;
        self.note(time);
        Ok(())
    }

    /// Gives the rows that have no usable time.
    fn read_notification(
        &mut self,
        text: &[u8],
        out: &mut RecordCollector<'_>,
    ) -> Result<Vec<(Rejection, Vec<u8>)>, Rejection> {
        let (mut notification, mut rejected, mut size) = (Notification::parse(text)?, Vec::new(), 0);
        notification.arrived_at.into_iter().for_each(|time| out.first_arrived(time));
        let arrived_at = notification.arrived_at.and_then(time::in_range).unwrap_or(out.arrived());
        notification.arrived_at = Some(arrived_at);
        for entity in &notification.entities {
            let rows = EntityRows::new(&notification, entity, arrived_at);
            let for_all = out.field().and_then(|field| time::of_entity(field, &notification, entity));
            for attribute in entity.attributes.iter().map(Some).chain(entity.attributes.is_empty().then_some(None)) {
                let own = out.field().zip(attribute).and_then(|(field, it)| time::of_attribute(field, it));
                let (time, start) = (out.time(own.or(for_all)), self.bytes.len());
                rows.put(
                    attribute,
                    time.as_ref().ok().copied().or(own).or(for_all),
                    &mut self.scratch,
                    &mut self.bytes,
                );
                size += self.bytes.len() - start;
                check_expanded_size(size)?;
                match time {
                    Ok(time) => self.note(time),
                    Err(cause) => rejected.push((cause, self.rules.row_to_json(&self.bytes.split_off(start)).into())),
                }
            }
        }
        Ok(rejected)
    }

    /// Follows each row.
    fn note(&mut self, time: i64) {
        let (key, row) = self.found.last().map_or((0, 0), |last| (last.key.end, last.row.end));
        row::put_key(&self.bytes[row..], &self.rules.key, &mut self.keys);
        self.found.push(Found { time, key: key..self.keys.len(), row: row..self.bytes.len() });
    }
}

impl KeyedDecoder for Rows {
    fn cut(&mut self, text: &[u8], out: &mut RecordCollector<'_>) -> Result<(), Rejection> {
        self.bytes.clear();
        self.keys.clear();
        self.found.clear();
        let mut rejected = Vec::new();
        if self.rules.is_ngsi && !notified::is_row(text) {
            rejected = self.read_notification(text, out)?;
        } else {
            self.read_object(text, out)?;
        }
        // The newest comes first, so that a record counts as accepted unless all of it is late.
        let place = |found: &Found| (Reverse(found.time), &self.keys[found.key.clone()]);
        self.found.sort_by_key(place);
        for piece in self.found.chunk_by(|a, b| place(a) == place(b)) {
            // By arrival only a drain makes a record late, and a notification's rows can stand for it then.
            let needs_text = out.is_live() && (out.field().is_some() || !self.rules.is_ngsi);
            let has_text = needs_text && piece.len() == self.found.len() && rejected.is_empty();
            out.push(place(&piece[0]).1, piece[0].time, |body| {
                body.put_bytes(if has_text { text } else { &[] });
                piece.iter().for_each(|found| body.put_bytes(&self.bytes[found.row.clone()]));
            });
        }
        out.reject(rejected)
    }
}

/// The text of a piece's record, if that is kept in case it is late; and its rows.
pub(super) fn take_apart(body: &[u8]) -> (&[u8], impl Iterator<Item = &[u8]>) {
    let mut reader = Reader::new(body);
    (reader.bytes(), std::iter::from_fn(move || (!reader.is_empty()).then(|| reader.bytes())))
}
