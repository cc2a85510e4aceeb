//! Parses each line of the three logs into an event, or says why it is dropped. A clean line costs no allocation.
//!
//! A number that is written as `1.0` or `7.9E+10` is looked for only once it has failed to parse or to match, and in
//! the subscriber of an event. That keeps the cost away from clean lines.

use std::cmp::Ordering;
use std::sync::Arc;

use systole_connectors::lines::MAX_LINE_BYTES;
use systole_core::Rejection;
use systole_runtime::{Decoded, Format, Ordered, Parts, Record};

use super::dictionaries::Dictionaries;
use super::event::{self, TaxiEvent, TripGroup};
use super::fields::FieldSplitter;
use super::outcomes::{CountsByOutcome, LogFile, OutcomeCounts, RecordOutcome};
use super::period::{RunPeriod, TaxiTime, number};
use super::rules::TripRules;
use crate::delimited::{Rounded, is_heading, plain_digits};

/// Start time, action code, duration, called and calling number, cell, LAC and service type.
const CALL_FIELDS: [usize; 8] = [2, 6, 8, 9, 10, 23, 26, 32];

/// Unix time, subscriber, LAC, cell, and host or address.
const HIT_FIELDS: [usize; 5] = [0, 2, 6, 7, 9];

/// What Hive, pandas and spreadsheets write for a missing number. All such records would be one subscriber's.
const NULLS: [&str; 10] = ["\\N", "null", "None", "NaN", "NA", "N/A", "#N/A", "#DIV/0!", "#VALUE!", "#REF!"];

/// All that the workers of a run share.
pub(super) struct ReferenceData {
    pub(super) dictionaries: Dictionaries,
    pub(super) period: RunPeriod,
    pub(super) rules: TripRules,
}

/// Why a line does not become an event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Dropped {
    Malformed(MalformedLine),
    Filtered(RecordOutcome),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum MalformedLine {
    TooLong,
    TooFewFields { found: usize, needed: usize },
    Unreadable { position: usize },
    Rounded { field: &'static str },
    NoSubscriber,
    CallTime,
    Duration,
    UnixTime,
}

impl From<MalformedLine> for Dropped {
    fn from(cause: MalformedLine) -> Self {
        Self::Malformed(cause)
    }
}

impl From<RecordOutcome> for Dropped {
    fn from(outcome: RecordOutcome) -> Self {
        Self::Filtered(outcome)
    }
}

impl From<MalformedLine> for Rejection {
    #[cold]
    fn from(cause: MalformedLine) -> Self {
        let (reason, detail) = match cause {
            MalformedLine::TooLong => {
                ("too_long", format!("the line has over {MAX_LINE_BYTES} bytes; this is its start"))
            }
            MalformedLine::TooFewFields { found, needed } => {
                ("missing_field", format!("it has {found} of {needed} fields"))
            }
            MalformedLine::Unreadable { position } => {
                ("bad_field", format!("field {position} has a tab or is not UTF-8"))
            }
            MalformedLine::Rounded { field } => ("rounded_number", format!("{field} {Rounded}")),
            MalformedLine::NoSubscriber => ("missing_field", "the subscriber's number is empty or null".into()),
            MalformedLine::CallTime => ("bad_time", "field 2 is not a real date and time, as yyyyMMddHHmmss".into()),
            MalformedLine::Duration => ("bad_field", "field 8 is not a duration of 1 to 10 digits".into()),
            MalformedLine::UnixTime => ("bad_time", "field 0 is not a Unix time in seconds, of 1 to 10 digits".into()),
        };
        Self { reason, detail }
    }
}

/// A record that has passed every test but the look-ups.
struct Contact<'a> {
    subscriber: &'a [u8],
    moment: TaxiTime,
    /// The number, host or address.
    service: &'a [u8],
    lac: &'a [u8],
    cell: &'a [u8],
}

/// The format of all three logs.
#[derive(Clone)]
pub(super) struct LogFormat {
    reference: Arc<ReferenceData>,
    /// The log that each split is of.
    logs: Arc<[LogFile]>,
    counts: OutcomeCounts,
    log: LogFile,
    tally: CountsByOutcome,
    fields: FieldSplitter,
    scratch: Vec<u8>,
    /// The digits of a subscriber who is written as a decimal.
    subscriber: String,
}

impl LogFormat {
    pub(super) fn new(reference: Arc<ReferenceData>, logs: Arc<[LogFile]>, counts: OutcomeCounts) -> Self {
        Self {
            reference,
            logs,
            counts,
            log: LogFile::Calls,
            tally: CountsByOutcome::default(),
            fields: FieldSplitter::new(),
            scratch: Vec::new(),
            subscriber: String::new(),
        }
    }

    #[inline]
    pub(super) fn parse<'a>(&'a mut self, line: &'a [u8]) -> Result<TaxiEvent<'a>, Dropped> {
        if line.len() > MAX_LINE_BYTES {
            return Err(MalformedLine::TooLong.into());
        }
        let reference = &*self.reference;
        let online = self.log != LogFile::Calls;
        let Contact { mut subscriber, moment, service, lac, cell } = if online {
            hit(reference, pick(&mut self.fields, line, b'\t', HIT_FIELDS)?)?
        } else {
            call(reference, pick(&mut self.fields, line, b'|', CALL_FIELDS)?)?
        };
        let dictionaries = &reference.dictionaries;
        let scratch = &mut self.scratch;
        let mut offer = dictionaries.offer(self.log, service, scratch);
        if offer.is_none()
            && !online
            && let Some(number) = digits(service, "the other party's number")?
        {
            offer = dictionaries.offer(self.log, number.as_bytes(), scratch);
        }
        let offer = offer.ok_or(RecordOutcome::UnknownService)?;
        let region = match dictionaries.region(lac, cell, scratch) {
            Some(region) => region,
            None => region_of_decimals(dictionaries, lac, cell, scratch)?,
        };
        if let Some(number) = digits(subscriber, "the subscriber's number")? {
            self.subscriber = number;
            subscriber = self.subscriber.as_bytes();
        }
        if NULLS.iter().any(|null| subscriber.eq_ignore_ascii_case(null.as_bytes())) {
            return Err(MalformedLine::NoSubscriber.into());
        }
        Ok(TaxiEvent { subscriber, moment, group: TripGroup { offer, region, online } })
    }
}

#[inline]
fn call<'a>(
    ReferenceData { period, rules, .. }: &ReferenceData,
    fields: [&'a [u8]; 8],
) -> Result<Contact<'a>, Dropped> {
    let [time, action, duration, called, calling, cell, lac, kind] = fields;
    let action_digits = if action.len() > 1 { plain_digits(action).ok().flatten() } else { None };
    let action = action_digits.as_deref().map_or(action, str::as_bytes);
    let incoming = action == b"1";
    let (subscriber, service) = if incoming { (called, calling) } else { (calling, called) };
    if subscriber.is_empty() {
        return Err(MalformedLine::NoSubscriber.into());
    }
    let moment = match period.of_local_time(time) {
        Some(moment) => moment,
        None if is_header(&fields, &CALL_FIELDS) => return Err(RecordOutcome::Header.into()),
        None => decimal(time, "the time", |time| period.of_local_time(time))?.ok_or(MalformedLine::CallTime)?,
    };
    let duration = match number(duration) {
        Some(duration) => duration,
        None => decimal(duration, "the duration", number)?.ok_or(MalformedLine::Duration)?,
    };
    let moment = moment.ok_or(RecordOutcome::OutsidePeriod)?;
    if kind != b"V" {
        Err(RecordOutcome::NotVoice.into())
    } else if !(action == b"2" || (incoming && rules.incoming_calls)) {
        Err(RecordOutcome::WrongDirection.into())
    } else if duration <= rules.min_call {
        Err(RecordOutcome::TooShort.into())
    } else {
        Ok(Contact { subscriber, moment, service, lac, cell })
    }
}

#[inline]
fn hit<'a>(reference: &ReferenceData, fields: [&'a [u8]; 5]) -> Result<Contact<'a>, Dropped> {
    let [time, subscriber, lac, cell, service] = fields;
    if subscriber.is_empty() {
        return Err(MalformedLine::NoSubscriber.into());
    }
    // A header of column numbers has the time 0.
    let unix = match number(time) {
        None | Some(0) if is_header(&fields, &HIT_FIELDS) => return Err(RecordOutcome::Header.into()),
        Some(unix) => unix,
        None => decimal(time, "the time", number)?.ok_or(MalformedLine::UnixTime)?,
    };
    let moment = reference.period.of_unix_time(unix).ok_or(RecordOutcome::OutsidePeriod)?;
    Ok(Contact { subscriber, moment, service, lac, cell })
}

/// The fields at these rising positions, trimmed.
#[inline(always)]
fn pick<'a, const N: usize>(
    fields: &'a mut FieldSplitter,
    line: &'a [u8],
    separator: u8,
    positions: [usize; N],
) -> Result<[&'a [u8]; N], MalformedLine> {
    let needed = positions[N - 1] + 1;
    let found = fields.find(line, separator, needed).map_err(|found| MalformedLine::TooFewFields { found, needed })?;
    let mut picked = [&line[..0]; N];
    for (field, position) in picked.iter_mut().zip(positions) {
        *field = found.get(position).ok_or(MalformedLine::Unreadable { position })?;
    }
    Ok(picked)
}

/// Whether these fields are a header. Each part of a folder may begin with one.
#[cold]
fn is_header(fields: &[&[u8]], positions: &[usize]) -> bool {
    fields.iter().zip(positions).all(|(field, position)| is_heading(field, *position))
}

#[inline]
fn digits(text: &[u8], field: &'static str) -> Result<Option<String>, MalformedLine> {
    plain_digits(text).map_err(|Rounded| MalformedLine::Rounded { field })
}

/// What `parse` makes of a whole number that is written as a decimal.
#[cold]
fn decimal<T>(
    text: &[u8],
    field: &'static str,
    parse: impl Fn(&[u8]) -> Option<T>,
) -> Result<Option<T>, MalformedLine> {
    Ok(digits(text, field)?.and_then(|digits| parse(digits.as_bytes())))
}

#[cold]
fn region_of_decimals(
    dictionaries: &Dictionaries,
    lac: &[u8],
    cell: &[u8],
    scratch: &mut Vec<u8>,
) -> Result<u32, Dropped> {
    let lac_digits = digits(lac, "the LAC")?;
    let cell_digits = digits(cell, "the cell")?;
    let lac = lac_digits.as_deref().map_or(lac, str::as_bytes);
    let cell = cell_digits.as_deref().map_or(cell, str::as_bytes);
    dictionaries.region(lac, cell, scratch).ok_or(RecordOutcome::UnknownTower.into())
}

impl Format for LogFormat {
    #[inline]
    fn decode(&mut self, line: &[u8], _changed: bool, parts: &mut Parts) -> Result<Decoded, Rejection> {
        let (outcome, time) = match self.parse(line) {
            Ok(event) => {
                event.encode(&mut parts.own);
                (RecordOutcome::Accepted, Some(milliseconds(event.moment)))
            }
            Err(Dropped::Filtered(outcome)) => (outcome, None),
            Err(Dropped::Malformed(cause)) => {
                self.tally[RecordOutcome::Malformed as usize] += 1;
                return Err(cause.into());
            }
        };
        self.tally[outcome as usize] += 1;
        Ok(Decoded { length: line.len(), time })
    }

    #[inline]
    fn key(record: Record<'_>) -> &[u8] {
        event::key(record.own)
    }

    /// An event keeps no more of its line than this.
    fn restore(record: Record<'_>, text: &mut Vec<u8>) {
        text.extend_from_slice(TaxiEvent::decode(record.own).subscriber);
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

impl Ordered for LogFormat {
    #[inline]
    fn abbreviate(record: Record<'_>) -> (u64, i64) {
        TaxiEvent::decode(record.own).abbreviate()
    }

    #[inline]
    fn time(record: Record<'_>) -> i64 {
        milliseconds(TaxiEvent::decode(record.own).moment)
    }
}

fn milliseconds(moment: TaxiTime) -> i64 {
    i64::from(moment.clock) * 1000
}
