//! Gives each line of the three logs its fate. Only a malformed one costs an allocation.

use std::cmp::Ordering;
use std::sync::Arc;

use super::dictionaries::Dictionaries;
use super::event::{self, Event, Group};
use super::fates::{Counts, Fate, Log, Tally};
use super::fields::Fields;
use super::period::{Moment, Period, number};
use super::rules::Rules;
use crate::connectors::lines::MAX_LINE_BYTES;
use crate::engine::{Decoded, Format, Ordered, Parts, Record, Rejection};

/// Start time, action code, duration, called and calling number, cell, LAC and service type.
const CALL_FIELDS: [usize; 8] = [2, 6, 8, 9, 10, 23, 26, 32];

/// Unix time, subscriber, LAC, cell, and host or address.
const HIT_FIELDS: [usize; 5] = [0, 2, 6, 7, 9];

/// All that the workers of a run share.
pub(super) struct Knowledge {
    pub(super) dictionaries: Dictionaries,
    pub(super) period: Period,
    pub(super) rules: Rules,
}

/// Why a line is no event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Dropped {
    Malformed(Flaw),
    Filtered(Fate),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Flaw {
    TooLong,
    TooFewFields { found: usize, needed: usize },
    Unreadable { position: usize },
    NoSubscriber,
    CallTime,
    Duration,
    UnixTime,
}

impl From<Flaw> for Dropped {
    fn from(flaw: Flaw) -> Self {
        Self::Malformed(flaw)
    }
}

impl From<Fate> for Dropped {
    fn from(fate: Fate) -> Self {
        Self::Filtered(fate)
    }
}

impl From<Flaw> for Rejection {
    #[cold]
    fn from(flaw: Flaw) -> Self {
        let (reason, detail) = match flaw {
            Flaw::TooLong => ("too_long", format!("the line has over {MAX_LINE_BYTES} bytes; this is its start")),
            Flaw::TooFewFields { found, needed } => ("missing_field", format!("it has {found} of {needed} fields")),
            Flaw::Unreadable { position } => ("bad_field", format!("field {position} has a tab or is not UTF-8")),
            Flaw::NoSubscriber => ("missing_field", "the subscriber's number is empty".into()),
            Flaw::CallTime => ("bad_time", "field 2 is not a real date and time, as yyyyMMddHHmmss".into()),
            Flaw::Duration => ("bad_field", "field 8 is not a duration of 1 to 10 digits".into()),
            Flaw::UnixTime => ("bad_time", "field 0 is not a Unix time in seconds, of 1 to 10 digits".into()),
        };
        Self { reason, detail }
    }
}

/// A record that has passed every test but the look-ups.
struct Contact<'a> {
    subscriber: &'a [u8],
    moment: Moment,
    /// The number, host or address.
    service: &'a [u8],
    lac: &'a [u8],
    cell: &'a [u8],
}

/// The format of all three logs.
#[derive(Clone)]
pub(super) struct Records {
    knowledge: Arc<Knowledge>,
    /// The log that each split is of.
    logs: Arc<[Log]>,
    counts: Counts,
    log: Log,
    tally: Tally,
    fields: Fields,
    scratch: Vec<u8>,
}

impl Records {
    pub(super) fn new(knowledge: Arc<Knowledge>, logs: Arc<[Log]>, counts: Counts) -> Self {
        let (tally, scratch) = Default::default();
        Self { knowledge, logs, counts, log: Log::Calls, tally, fields: Fields::new(), scratch }
    }

    #[inline]
    pub(super) fn judge<'a>(&mut self, line: &'a [u8]) -> Result<Event<'a>, Dropped> {
        if line.len() > MAX_LINE_BYTES {
            return Err(Flaw::TooLong.into());
        }
        let online = self.log != Log::Calls;
        let Contact { subscriber, moment, service, lac, cell } = if online { self.hit(line) } else { self.call(line) }?;
        let dictionaries = &self.knowledge.dictionaries;
        let offer = dictionaries.offer(self.log, service, &mut self.scratch).ok_or(Fate::UnknownService)?;
        let region = dictionaries.region(lac, cell, &mut self.scratch).ok_or(Fate::UnknownTower)?;
        Ok(Event { subscriber, moment, group: Group { offer, region, online } })
    }

    #[inline]
    fn call<'a>(&mut self, line: &'a [u8]) -> Result<Contact<'a>, Dropped> {
        let [time, action, duration, called, calling, cell, lac, kind] = self.pick(line, b'|', CALL_FIELDS)?;
        let (Knowledge { period, rules, .. }, incoming) = (&*self.knowledge, action == b"1");
        let (subscriber, service) = if incoming { (called, calling) } else { (calling, called) };
        if subscriber.is_empty() {
            return Err(Flaw::NoSubscriber.into());
        }
        let moment = period.of_local_time(time).ok_or(Flaw::CallTime)?;
        let duration = number(duration).ok_or(Flaw::Duration)?;
        let moment = moment.ok_or(Fate::OutsidePeriod)?;
        if kind != b"V" {
            Err(Fate::NotVoice.into())
        } else if !(action == b"2" || (incoming && rules.incoming_calls)) {
            Err(Fate::WrongDirection.into())
        } else if duration <= rules.min_call {
            Err(Fate::TooShort.into())
        } else {
            Ok(Contact { subscriber, moment, service, lac, cell })
        }
    }

    #[inline]
    fn hit<'a>(&mut self, line: &'a [u8]) -> Result<Contact<'a>, Dropped> {
        let [time, subscriber, lac, cell, service] = self.pick(line, b'\t', HIT_FIELDS)?;
        if subscriber.is_empty() {
            return Err(Flaw::NoSubscriber.into());
        }
        let unix = number(time).ok_or(Flaw::UnixTime)?;
        let moment = self.knowledge.period.of_unix_time(unix).ok_or(Fate::OutsidePeriod)?;
        Ok(Contact { subscriber, moment, service, lac, cell })
    }

    /// The fields at these rising positions, trimmed.
    #[inline(always)]
    fn pick<'a, const N: usize>(
        &mut self,
        line: &'a [u8],
        separator: u8,
        positions: [usize; N],
    ) -> Result<[&'a [u8]; N], Flaw> {
        let needed = positions[N - 1] + 1;
        self.fields.find(line, separator, needed).map_err(|found| Flaw::TooFewFields { found, needed })?;
        let mut picked = [&line[..0]; N];
        for (field, position) in picked.iter_mut().zip(positions) {
            *field = self.fields.get(line, position).ok_or(Flaw::Unreadable { position })?;
        }
        Ok(picked)
    }
}

impl Format for Records {
    #[inline]
    fn decode(&mut self, line: &[u8], _changed: bool, parts: &mut Parts) -> Result<Decoded, Rejection> {
        let (fate, time) = match self.judge(line) {
            Ok(event) => {
                event.encode(&mut parts.own);
                (Fate::Accepted, Some(milliseconds(event.moment)))
            }
            Err(Dropped::Filtered(fate)) => (fate, None),
            Err(Dropped::Malformed(flaw)) => {
                self.tally[Fate::Malformed as usize] += 1;
                return Err(flaw.into());
            }
        };
        self.tally[fate as usize] += 1;
        Ok(Decoded { length: line.len(), time })
    }

    #[inline]
    fn key(record: Record<'_>) -> &[u8] {
        event::key(record.own)
    }

    /// An event keeps no more of its line than this.
    fn restore(record: Record<'_>, text: &mut Vec<u8>) {
        text.extend_from_slice(Event::decode(record.own).subscriber);
    }

    fn break_tie(a: Record<'_>, b: Record<'_>) -> Ordering {
        a.own.cmp(b.own)
    }

    fn begin_split(&mut self, split: usize) {
        self.log = self.logs[split];
    }

    fn end_split(&mut self) {
        self.counts.add(self.log, std::mem::take(&mut self.tally));
    }
}

impl Ordered for Records {
    #[inline]
    fn abbreviate(record: Record<'_>) -> (u64, i64) {
        Event::decode(record.own).abbreviate()
    }

    #[inline]
    fn time(record: Record<'_>) -> i64 {
        milliseconds(Event::decode(record.own).moment)
    }
}

fn milliseconds(moment: Moment) -> i64 {
    i64::from(moment.clock) * 1000
}
