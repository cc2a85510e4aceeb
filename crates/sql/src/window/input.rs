//! Decodes a record into rows, and groups the rows that share a key and a time into one keyed record.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;

use systole_connectors::ngsi::notification::{Notification, check_expanded_size};
use systole_core::Rejection;
use systole_core::binary::{Put, Reader};
use systole_pipeline::{KeyedDecoder, RecordCollector, time};

use super::ngsi::{self, EntityRows};
use super::settings::WindowRules;
use super::{json, row};

#[derive(Clone)]
pub(super) struct RowDecoder {
    rules: Arc<WindowRules>,
    /// The rows of the record in hand, one after another.
    bytes: Vec<u8>,
    /// Their keys, likewise.
    keys: Vec<u8>,
    positions: Vec<RowPosition>,
    scratch: Vec<u8>,
}

#[derive(Clone)]
struct RowPosition {
    time: i64,
    key: Range<usize>,
    row: Range<usize>,
}

impl RowDecoder {
    pub(crate) fn new(rules: &Arc<WindowRules>) -> Self {
        Self { rules: rules.clone(), bytes: Vec::new(), keys: Vec::new(), positions: Vec::new(), scratch: Vec::new() }
    }

    fn read_object(&mut self, text: &[u8], out: &mut RecordCollector<'_>) -> Result<(), Rejection> {
        json::put_row(text, &self.rules.columns, &mut self.bytes)?;
        let time_in = |column: usize| row::cells(&self.bytes).nth(column)?.time(self.rules.columns[column].kind);
        if self.rules.is_ngsi
            && let Some(time) = time_in(ngsi::EVENT_TIME)
        {
            out.first_arrived(time);
        }
        let time = out.time(self.rules.time.and_then(time_in))?;
        self.index_row(time);
        Ok(())
    }

    /// It rejects the rows that have no usable time.
    fn read_notification(&mut self, text: &[u8], out: &mut RecordCollector<'_>) -> Result<(), Rejection> {
        let mut notification = Notification::parse(text)?;
        let mut size = 0;
        if let Some(time) = notification.arrived_at {
            out.first_arrived(time);
        }
        let arrived_at = notification.arrived_at.and_then(time::in_range).unwrap_or(out.arrived());
        notification.arrived_at = Some(arrived_at);
        for entity in &notification.entities {
            let rows = EntityRows::new(&notification, entity, arrived_at);
            let for_all = out.field().and_then(|field| time::of_entity(field, &notification, entity));
            for attribute in entity.attributes.iter().map(Some).chain(entity.attributes.is_empty().then_some(None)) {
                let own = out.field().zip(attribute).and_then(|(field, it)| time::of_attribute(field, it));
                let time = out.time(own.or(for_all));
                let start = self.bytes.len();
                rows.put(
                    attribute,
                    time.as_ref().ok().copied().or(own).or(for_all),
                    &mut self.scratch,
                    &mut self.bytes,
                );
                size += self.bytes.len() - start;
                check_expanded_size(size)?;
                match time {
                    Ok(time) => self.index_row(time),
                    Err(cause) => out.reject(cause, self.rules.row_to_json(&self.bytes.split_off(start)).into()),
                }
            }
        }
        Ok(())
    }

    /// Records the key, time and position of the row that has just been appended to `bytes`.
    fn index_row(&mut self, time: i64) {
        let (key, row) = self.positions.last().map_or((0, 0), |last| (last.key.end, last.row.end));
        row::put_key(&self.bytes[row..], &self.rules.key, &mut self.keys);
        self.positions.push(RowPosition { time, key: key..self.keys.len(), row: row..self.bytes.len() });
    }
}

impl KeyedDecoder for RowDecoder {
    fn decode(&mut self, text: &[u8], out: &mut RecordCollector<'_>) -> Result<(), Rejection> {
        self.bytes.clear();
        self.keys.clear();
        self.positions.clear();
        if self.rules.is_ngsi && !ngsi::is_row(text) {
            self.read_notification(text, out)?;
        } else {
            self.read_object(text, out)?;
        }
        // The newest comes first, so that a record counts as accepted unless all of it is late.
        let sort_key = |position: &RowPosition| (Reverse(position.time), &self.keys[position.key.clone()]);
        self.positions.sort_by_key(sort_key);
        for group in self.positions.chunk_by(|a, b| sort_key(a) == sort_key(b)) {
            // The text is kept for the dead letter of a late record. A job that goes by arrival has late records
            // only after a drain, and a notification's rows serve as its dead letter then.
            let needs_text = out.is_live() && (out.field().is_some() || !self.rules.is_ngsi);
            let has_text = needs_text && group.len() == self.positions.len() && !out.has_rejected();
            out.push(sort_key(&group[0]).1, group[0].time, |body| {
                body.put_bytes(if has_text { text } else { &[] });
                for position in group {
                    body.put_bytes(&self.bytes[position.row.clone()]);
                }
            });
        }
        Ok(())
    }
}

/// Splits a keyed record's body into the original text, which is empty if it was not kept, and the rows.
pub(super) fn split_body(body: &[u8]) -> (&[u8], impl Iterator<Item = &[u8]>) {
    let mut reader = Reader::new(body);
    (reader.bytes(), std::iter::from_fn(move || (!reader.is_empty()).then(|| reader.bytes())))
}
