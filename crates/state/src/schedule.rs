//! All that waits for the watermark in one key, and the order in which it becomes due.

use std::collections::BTreeMap;

use systole_core::binary::{Put, Reader};

use crate::timers::TREE_NODE_BYTES;
use crate::{HeldRecord, Timer, Timers};

/// A key's timers and held records. A key exists for as long as this is not empty.
///
/// A timer is due when the watermark reaches its time. A record is due once the watermark has passed its time, since
/// more records of that time may come until then. So a timer comes before a record of the same time.
#[derive(Debug, Default)]
pub struct Schedule {
    pub timers: Timers,
    /// It is never empty. Most keys have none, so it is boxed.
    held: Option<Box<HeldRecords>>,
}

#[derive(Debug, Default)]
struct HeldRecords {
    by_time: BTreeMap<i64, Vec<HeldRecord>>,
    heap_size: usize,
}

/// About the bytes that a held record takes besides its own, if it is the only one of its time.
const HELD_RECORD_OVERHEAD: usize = 144;

/// What is due next in a key.
#[derive(Debug, PartialEq, Eq)]
pub enum Due {
    Timer(Timer),
    /// All the records of one time, in order.
    Records(Vec<HeldRecord>),
}

impl Schedule {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.timers.is_empty() && self.held.is_none()
    }

    /// Whether it has anything besides the default timer.
    #[inline]
    pub fn has_more_than_default(&self) -> bool {
        self.timers.has_named() || self.held.is_some()
    }

    pub fn hold(&mut self, record: HeldRecord) {
        let time = record.record().time;
        let held = self.held.get_or_insert_default();
        held.heap_size += HELD_RECORD_OVERHEAD + record.0.len();
        held.by_time.entry(time).or_default().push(record);
    }

    /// About the bytes that it has allocated.
    #[inline]
    pub fn heap_size(&self) -> usize {
        self.timers.heap_size() + self.held.as_ref().map_or(0, |held| TREE_NODE_BYTES + held.heap_size)
    }

    /// The watermark at which something is next due.
    #[inline]
    pub fn next(&self) -> Option<i64> {
        let timer = self.timers.next();
        let Some(held) = self.first_held() else { return timer };
        Some(held.saturating_add(1).min(timer.unwrap_or(i64::MAX)))
    }

    /// Takes what is due next, however late that is.
    pub fn pop(&mut self) -> Option<Due> {
        if let Some(timer) = self.timers.pop(self.first_held().unwrap_or(i64::MAX)) {
            return Some(Due::Timer(timer));
        }
        let held = self.held.as_mut()?;
        let (_, mut records) = held.by_time.pop_first()?;
        held.heap_size -= records.iter().map(|record| HELD_RECORD_OVERHEAD + record.0.len()).sum::<usize>();
        self.held.take_if(|held| held.by_time.is_empty());
        records.sort_unstable_by(|a, b| a.record().break_tie(&b.record()).then_with(|| a.0.cmp(&b.0)));
        Some(Due::Records(records))
    }

    #[inline]
    fn first_held(&self) -> Option<i64> {
        self.held.as_ref()?.by_time.keys().next().copied()
    }

    /// Appends the stored form: the default timer, the named timers, and then held records to its end.
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_optional(self.timers.default);
        out.put_u64(self.timers.all_named().count() as u64);
        for (name, time) in self.timers.all_named() {
            out.put_bytes(name.as_bytes());
            out.put_i64(time);
        }
        for record in self.held.iter().flat_map(|held| held.by_time.values().flatten()) {
            out.put_bytes(&record.0);
        }
    }

    /// Reads what [`Schedule::encode`] wrote.
    pub fn decode(bytes: &[u8]) -> Self {
        let mut reader = Reader::new(bytes);
        let mut schedule = Self::default();
        schedule.timers.default = reader.optional();
        for (name, time) in reader.list(|reader| (reader.bytes(), reader.i64())) {
            schedule.timers.set_named(&String::from_utf8_lossy(name), Some(time));
        }
        while !reader.is_empty() {
            schedule.hold(HeldRecord(reader.bytes().into()));
        }
        schedule
    }
}

#[cfg(test)]
mod tests {
    use systole_core::{Origin, Place};

    use super::*;
    use crate::KeyedRecord;

    fn held(time: i64, input: usize, body: &str) -> HeldRecord {
        let mut bytes = Vec::new();
        KeyedRecord { time, input, body: body.as_bytes(), ..KeyedRecord::default() }.encode(&mut bytes);
        HeldRecord::new(Origin { source: "in", place: Place::Offset(3) }, &bytes)
    }

    #[test]
    fn a_timer_comes_before_the_records_of_its_time_and_those_come_in_order_after_a_restart() {
        let mut schedule = Schedule::default();
        for record in [held(5, 1, "a"), held(4, 0, "z"), held(5, 0, "c"), held(5, 0, "b")] {
            schedule.hold(record);
        }
        schedule.timers.default = Some(6);
        schedule.timers.set_named("t", Some(5));
        let mut stored = Vec::new();
        schedule.encode(&mut stored);

        let mut schedule = Schedule::decode(&stored);
        let steps: Vec<_> = std::iter::from_fn(|| schedule.next().zip(schedule.pop())).collect();
        let expected = [
            (5, Due::Records(vec![held(4, 0, "z")])),
            (5, Due::Timer(Timer { time: 5, name: Some("t".into()) })),
            (6, Due::Records(vec![held(5, 0, "b"), held(5, 0, "c"), held(5, 1, "a")])),
            (6, Due::Timer(Timer { time: 6, name: None })),
        ];
        assert_eq!((steps.as_slice(), schedule.is_empty()), (&expected[..], true));
    }
}
