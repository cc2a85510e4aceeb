//! An event's line: which ones are usable, and how they are ranked so that the latest come first.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::Arc;

use jiff::civil::{Date, Time};
use parking_lot::Mutex;
use systole_connectors::lines::MAX_LINE_BYTES;
use systole_core::Rejection;
use systole_runtime::{Decoded, Format, Parts, Rank, Record};

use crate::delimited::{Rounded, is_heading, refuse_rounded};
use crate::rcse::dimensions::EventDevice;
use crate::rcse::fields::{PipeFields, whole_number};

const COLUMNS: [&str; FIELDS] = [
    "date_id",
    "msisdn",
    "imsi",
    "rcse_event_type",
    "rcse_subscribed_status_id",
    "rcse_active_status_id",
    "rcse_tc_status_id",
    "imei",
    "rcse_version",
    "client_vendor",
    "client_version",
    "terminal_vendor",
    "terminal_model",
    "terminal_sw_version",
];
const FIELDS: usize = 14;
const TIME: usize = 0;
const MSISDN: usize = 1;
const IMSI: usize = 2;
const TYPE: usize = 3;
const STATUSES: [usize; 3] = [4, 5, 6];
const IMEI: usize = 7;
const VERSION: usize = 8;
const CLIENT_VENDOR: usize = 9;
const CLIENT_VERSION: usize = 10;
const TERMINAL_VENDOR: usize = 11;
const TERMINAL_MODEL: usize = 12;
const SOFTWARE: usize = 13;

const TAC_LENGTH: usize = 8;

/// The types that the sorter tells apart without reading the line. Any other has the next number.
pub(super) const TYPES: [&str; 3] = ["DM", "REG", "DER"];

/// What goes before the line in the sorter: the type's number, whether there is an MSISDN, the
/// MSISDN, and the line's place in the input.
const HEAD: usize = 1 + 1 + 8 + 8;

/// The bits of a line's place that count the usable lines of its split.
const LINE_BITS: u32 = 40;

/// The format of the event files. The time of a record is the number `yyyyMMddHHmmss`.
#[derive(Clone, Default)]
pub(super) struct EventFormat {
    /// The split, and then the line in it.
    place: u64,
    has_lines: bool,
    scratch: String,
    /// For each split that had lines, whether any was usable. All workers share it.
    pub usable: Arc<Mutex<BTreeMap<usize, bool>>>,
}

impl Format for EventFormat {
    fn begin_split(&mut self, split: usize) {
        self.place = (split as u64) << LINE_BITS;
        self.has_lines = false;
    }

    fn end_split(&mut self) {
        if self.has_lines {
            let split = (self.place >> LINE_BITS) as usize;
            let usable_lines = self.place & ((1 << LINE_BITS) - 1);
            self.usable.lock().insert(split, usable_lines > 0);
        }
    }

    fn decode(&mut self, line: &[u8], _: bool, parts: &mut Parts) -> Result<Decoded, Rejection> {
        let had_lines = std::mem::replace(&mut self.has_lines, true);
        let fields = split(line, &mut self.scratch)?;
        let Some(time) = fields.get(TIME).and_then(time) else {
            if is_header(&fields) {
                check_header(&fields)?;
                self.has_lines = had_lines;
                return Ok(Decoded { length: line.len(), time: None });
            }
            refuse_rounded_in(&fields, TIME)?;
            return Err(reject("bad_timestamp", "date_id is no time of the form yyyyMMddHHmmss"));
        };
        let msisdn = integer::<i64>(&fields, MSISDN)?;
        let kind = fields.get(TYPE).ok_or_else(|| reject("no_event_type", "rcse_event_type is empty"))?;
        for index in STATUSES {
            integer::<i32>(&fields, index)?;
        }
        refuse_rounded_in(&fields, IMSI)?;
        refuse_rounded_in(&fields, IMEI)?;

        self.place += 1;
        let kind = TYPES.iter().position(|known| *known == kind).unwrap_or(TYPES.len());
        parts.own.extend_from_slice(&[kind as u8, msisdn.is_some().into()]);
        parts.own.extend_from_slice(&msisdn.unwrap_or(0).to_be_bytes());
        parts.own.extend_from_slice(&self.place.to_be_bytes());
        parts.own.extend_from_slice(line);
        Ok(Decoded { length: line.len(), time: Some(time) })
    }

    fn key(record: Record<'_>) -> &[u8] {
        &record.own[1..HEAD - 8]
    }

    fn restore(record: Record<'_>, text: &mut Vec<u8>) {
        text.extend_from_slice(&record.own[HEAD..]);
    }

    /// The later line comes first.
    fn break_tie(a: Record<'_>, b: Record<'_>) -> Ordering {
        b.own[HEAD - 8..HEAD].cmp(&a.own[HEAD - 8..HEAD])
    }
}

/// DM events go to the first half of the partitions, and all others to the second. In each, the
/// subscribers are in order, and the events of one go back in time.
#[inline]
pub(super) fn rank(record: Record<'_>, time: i64, partitions: usize) -> Rank {
    let major = record.own[2..].first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes));
    let half = partitions as u64 / 2;
    let partition = ((major.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) * half) >> 32;
    Rank { partition: (partition + if record.own[0] == 0 { 0 } else { half }) as u32, major, minor: -time }
}

/// An event that is kept.
pub(super) struct RcseEvent<'a> {
    /// The number `yyyyMMdd`.
    pub day: i64,
    pub msisdn: Option<i64>,
    pub device: EventDevice<'a>,
    fields: PipeFields<'a, FIELDS>,
}

impl<'a> RcseEvent<'a> {
    pub(crate) fn imsi(&self) -> Option<Cow<'a, str>> {
        whole_number(self.fields.get(IMSI)?).ok()
    }

    pub(crate) fn kind(&self) -> Option<&'a str> {
        self.fields.get(TYPE)
    }

    /// Subscribed, active, and terms.
    pub(crate) fn statuses(&self) -> [Option<i32>; 3] {
        STATUSES.map(|index| integer(&self.fields, index).ok()?)
    }

    pub(crate) fn version(&self) -> Option<&'a str> {
        self.fields.get(VERSION)
    }
}

/// Picks the latest event of each subscriber and type from records in the order of [`rank`].
#[derive(Default)]
pub(super) struct Latest {
    major: u64,
    /// The types that `major` has had, by their numbers. A null MSISDN shares its place with 0.
    seen: [[bool; 2]; TYPES.len()],
    others: foldhash::HashSet<(bool, String)>,
    scratch: String,
    upper: String,
    imei: String,
}

impl Latest {
    /// The record's event, unless a later one has taken its place.
    #[inline]
    pub(crate) fn keep<'a>(&'a mut self, rank: Rank, record: Record<'a>) -> Option<RcseEvent<'a>> {
        if std::mem::replace(&mut self.major, rank.major) != rank.major {
            self.seen = Default::default();
            self.others.clear();
        }
        let kind = usize::from(record.own[0]);
        let has_msisdn = record.own[1] != 0;
        if self.seen.get_mut(kind).is_some_and(|seen| std::mem::replace(&mut seen[usize::from(has_msisdn)], true)) {
            return None;
        }
        // It has been split once before, so this cannot fail.
        let fields = split(&record.own[HEAD..], &mut self.scratch).ok()?;
        if kind == TYPES.len() && !self.others.insert((has_msisdn, fields.get(TYPE)?.into())) {
            return None;
        }
        let upper = fields.upper_case(&mut self.upper);
        let imei = match fields.get(IMEI).map(whole_number).transpose().ok()? {
            Some(Cow::Owned(digits)) => {
                self.imei = digits;
                Some(self.imei.as_str())
            }
            _ => fields.get(IMEI),
        };
        let device = EventDevice {
            tac_code: imei.map(tac_code),
            client_vendor: upper.get(CLIENT_VENDOR),
            client_version: upper.get(CLIENT_VERSION),
            terminal_vendor: upper.get(TERMINAL_VENDOR),
            terminal_model: upper.get(TERMINAL_MODEL),
            software: upper.get(SOFTWARE),
        };
        Some(RcseEvent {
            day: -rank.minor / 1_000_000,
            msisdn: has_msisdn.then_some(rank.major as i64),
            device,
            fields,
        })
    }
}

#[inline]
fn split<'a>(line: &'a [u8], scratch: &'a mut String) -> Result<PipeFields<'a, FIELDS>, Rejection> {
    if line.len() > MAX_LINE_BYTES {
        return Err(reject("too_long", format_args!("the line is longer than {MAX_LINE_BYTES} bytes")));
    }
    let line = simdutf8::basic::from_utf8(line).map_err(|_| reject("not_utf8", "the line is not UTF-8"))?;
    PipeFields::split(line, scratch)
        .map_err(|count| reject("field_count", format_args!("{count} fields, not {FIELDS}")))
}

/// The date that the number `yyyyMMdd` stands for.
pub(super) fn date(day: i64) -> Option<Date> {
    Date::new((day / 10_000) as i16, (day / 100 % 100) as i8, (day % 100) as i8).ok()
}

/// Whether a line is a header. Each part of a folder may begin with one.
#[cold]
fn is_header(fields: &PipeFields<'_, FIELDS>) -> bool {
    (0..FIELDS).all(|index| fields.get(index).is_some_and(|field| is_heading(field.as_bytes(), index)))
}

/// Fields are read by position, so a header that has a known name in another place is rejected instead of skipped.
fn check_header(fields: &PipeFields<'_, FIELDS>) -> Result<(), Rejection> {
    for index in 0..FIELDS {
        let heading = fields.get(index).unwrap_or_default().trim();
        if let Some(usual) = COLUMNS.iter().position(|name| name.eq_ignore_ascii_case(heading))
            && usual != index
        {
            let detail = format!("{heading} is field {}, but is read from field {}", index + 1, usual + 1);
            return Err(reject("column_order", detail));
        }
    }
    Ok(())
}

#[inline]
fn time(text: &str) -> Option<i64> {
    time_of_digits(text).or_else(|| time_of_digits(&whole_number(text).ok()?))
}

#[inline]
fn time_of_digits(text: &str) -> Option<i64> {
    let digits: &[u8; 14] =
        text.as_bytes().try_into().ok().filter(|it: &&[u8; 14]| it.iter().all(u8::is_ascii_digit))?;
    let time = digits.iter().fold(0, |time, digit| time * 10 + i64::from(digit - b'0'));
    let [hour, minute, second] = [10_000, 100, 1].map(|unit| (time / unit % 100) as i8);
    date(time / 1_000_000).and(Time::new(hour, minute, second, 0).ok()).map(|_| time)
}

#[inline]
fn integer<T: FromStr>(fields: &PipeFields<'_, FIELDS>, index: usize) -> Result<Option<T>, Rejection> {
    let Some(text) = fields.get(index) else { return Ok(None) };
    text.parse().or_else(|_| decimal(text, index)).map(Some)
}

/// Reads a whole number that is written as `1.0`.
#[cold]
fn decimal<T: FromStr>(text: &str, index: usize) -> Result<T, Rejection> {
    let malformed =
        |_| reject("bad_integer", format_args!("{} is no whole number, or is out of range", COLUMNS[index]));
    whole_number(text).map_err(|cause| rounded(cause, index))?.parse().map_err(malformed)
}

#[inline]
fn refuse_rounded_in(fields: &PipeFields<'_, FIELDS>, index: usize) -> Result<(), Rejection> {
    refuse_rounded(fields.get(index).unwrap_or_default().as_bytes()).map_err(|cause| rounded(cause, index))
}

#[cold]
fn rounded(cause: Rounded, index: usize) -> Rejection {
    reject("rounded_number", format_args!("{} {cause}", COLUMNS[index]))
}

/// The start of an IMEI. One of eight characters or fewer stays as it is.
#[inline]
fn tac_code(imei: &str) -> &str {
    let end = |text: &str| match text.as_bytes().get(..=TAC_LENGTH) {
        Some(start) if start.is_ascii() => Some(TAC_LENGTH),
        _ => text.char_indices().nth(TAC_LENGTH).map(|(at, _)| at),
    };
    if end(imei).is_none() {
        return imei;
    }
    let trimmed = imei.trim_matches(' ');
    &trimmed[..end(trimmed).unwrap_or(trimmed.len())]
}

#[cold]
fn reject(reason: &'static str, detail: impl std::fmt::Display) -> Rejection {
    Rejection { reason, detail: detail.to_string() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_rejected_for_what_is_wrong_with_it() {
        for (start, reason) in [
            ("20200229235959|+007||DM|-1||2", None),
            ("20200229235959|||x|||", None),
            ("\"20200229235959\"|\"1\"||\"DM\"|\"\"||", None),
            ("20200229235959|1||DM||||", Some("field_count")),
            ("|1||DM|||", Some("bad_timestamp")),
            ("20210229000000|1||DM|||", Some("bad_timestamp")),
            ("20200229240000|1||DM|||", Some("bad_timestamp")),
            ("20200229235960|1||DM|||", Some("bad_timestamp")),
            ("+2020022923595|1||DM|||", Some("bad_timestamp")),
            ("20200229235959| 1||DM|||", Some("bad_integer")),
            ("20200229235959|9223372036854775808||DM|||", Some("bad_integer")),
            ("20200229235959|1||DM|||2147483648", Some("bad_integer")),
            ("20200229235959.0|1.0||DM|1.0|0,0|2.00", None),
            ("20200229235959|1||DM|1.5||", Some("bad_integer")),
            ("2.02002E+13|1||DM|||", Some("rounded_number")),
            ("20200229235959|7.9E+10||DM|||", Some("rounded_number")),
            ("20200229235959|1|2,62011E+14|DM|||", Some("rounded_number")),
            ("20200229235959|1|||||", Some("no_event_type")),
        ] {
            let decoded =
                EventFormat::default().decode(format!("{start}|||||||").as_bytes(), false, &mut Parts::default());
            assert_eq!(decoded.err().map(|rejection| rejection.reason), reason, "{start}");
        }
        assert_eq!(split(b"\xff", &mut String::new()).err().unwrap().reason, "not_utf8");
    }

    #[test]
    fn a_header_is_passed_over_unless_its_columns_are_in_another_order() {
        let decode = |line: String| EventFormat::default().decode(line.as_bytes(), false, &mut Parts::default());
        let numbered = |prefix| Vec::from_iter((0..FIELDS).map(|index| format!("{prefix}{index}"))).join("|");
        for header in [COLUMNS.join("|"), numbered("_c"), numbered("")] {
            assert_eq!(decode(header).unwrap().time, None);
        }
        let swapped = decode(COLUMNS.join("|").replace("msisdn|imsi", "IMSI|MSISDN")).unwrap_err();
        assert_eq!(swapped.to_string(), "column_order: IMSI is field 2, but is read from field 3");
    }

    #[test]
    fn only_a_long_imei_is_trimmed_and_cut() {
        for (imei, code) in [
            ("350001110000011", "35000111"),
            (" 350002 ", " 350002 "),
            ("  350002 ", "350002"),
            ("éééééééé9", "éééééééé"),
        ] {
            assert_eq!(tac_code(imei), code);
        }
    }

    #[test]
    fn fuzz_rcse_events() {
        let mut examples = systole_testkit::fuzz::lines("tests/cases/rcse/input/TMD_HcsRcsDwh_host1_20201006.csv");
        examples.push(r#""20200229235959"|"1"||"DM"|""|||"a\"|b"|ß|||||"#.into());
        systole_testkit::fuzz::run(examples, |line| {
            let (mut parts, mut latest) = (Parts::default(), Latest::default());
            let Ok(Decoded { time: Some(time), .. }) = EventFormat::default().decode(line, false, &mut parts) else {
                return;
            };
            let record = Record { shared: &parts.shared, own: &parts.own };
            let event = latest.keep(rank(record, time, 2), record).unwrap();
            assert!(date(event.day).is_some() && event.kind().is_some());
            event.fields.upper_case(&mut String::new()).get(FIELDS - 1);
        });
    }
}
