//! Gathers the volatile members of a heartbeat, in any order, and makes its own part of them.
//!
//! Of a field sent twice the last stands, even if the first was of the wrong type. So each field
//! keeps its fault in place of its value, and faults count only at the end.

use std::ops::Range;

use systole_codec::framing::json::{Scan, Scanner, Value};
use systole_core::Rejection;
use systole_core::binary::Put;

use super::beat::{Beat, PlayerError, TimelineChange};
use super::fields::Volatile;
use super::values::{self, Typed, WrongType, instant, narrow, rate};

const END_EVENT: &[u8] = b"CwsSessionEndEvent";

/// A player sends a few. Each takes memory here and in its session, however short its text.
const MAX_EVENTS: usize = 10_000;

#[derive(Clone)]
struct EventDraft {
    sequence: Typed<i32>,
    age: Typed<f64>,
    state: Typed<i32>,
    bitrate: Typed<i32>,
    end: Typed<bool>,
    /// Where [`BeatDraft::codes`] has it.
    code: Typed<Range<usize>>,
    fatal: Typed<bool>,
    new: Typed<()>,
}

#[derive(Clone)]
struct Patch {
    /// Its place in the skeleton's text.
    at: usize,
    /// Its place in the record's.
    text: Range<usize>,
}

#[derive(Clone)]
pub(super) struct BeatDraft {
    /// The value of each [`Volatile`] that is a whole number.
    wholes: [Typed<i64>; Volatile::Unused as usize + 1],
    /// `st`, unless it is among those.
    age: Typed<f64>,
    list: Typed<()>,
    events: Vec<EventDraft>,
    codes: Vec<u8>,
    patches: Vec<Patch>,
    changes: Vec<u8>,
}

impl BeatDraft {
    pub(super) fn new() -> Self {
        Self {
            wholes: [Ok(None); _],
            age: Ok(None),
            list: Ok(None),
            events: Vec::new(),
            codes: Vec::new(),
            patches: Vec::new(),
            changes: Vec::new(),
        }
    }

    #[inline]
    pub(super) fn clear(&mut self) {
        self.wholes = [Ok(None); _];
        self.age = Ok(None);
        self.list = Ok(None);
        self.events.clear();
        self.codes.clear();
        self.patches.clear();
    }

    /// Passes and keeps the value of `field`.
    #[inline(always)]
    pub(super) fn take(&mut self, field: Volatile, scanner: &mut Scanner<'_>) -> Scan<()> {
        if field == Volatile::Events {
            return self.take_events(scanner);
        }
        self.wholes[field as usize] = match scanner.small_natural() {
            Some(natural) => Ok(Some(natural)),
            None => match (field, scanner.value()?) {
                (Volatile::Unused, _) => Ok(None),
                (Volatile::Age, value) => {
                    self.age = values::decimal(value);
                    Ok(None)
                }
                (Volatile::Sequence | Volatile::State, value) => values::long(value),
                (_, value) => values::measurement(value),
            },
        };
        Ok(())
    }

    /// Notes that `text` of the record is left out of the skeleton, at `at`.
    #[inline(always)]
    pub(super) fn patch(&mut self, at: usize, text: Range<usize>) {
        match self.patches.last_mut() {
            Some(last) if last.at == at => last.text.end = text.end,
            _ => self.patches.push(Patch { at, text }),
        }
    }

    /// Appends the own part of the record `text`, whose `sst` is `start`, and gives its time.
    #[inline]
    pub(super) fn finish(&mut self, text: &[u8], start: f64, own: &mut Vec<u8>) -> Result<i64, Rejection> {
        let whole = |field: Volatile| self.wholes[field as usize];
        let age = field(whole(Volatile::Age), "st")?.map_or(self.age, |whole| Ok(Some(whole as f64)));
        let age = field(age, "st")?.unwrap_or(0.0);
        let time = instant(start + age, "`sst` + `st`")?;
        field(self.list, "sevs")?;
        if self.events.len() > MAX_EVENTS {
            return Err(too_many_events());
        }
        self.changes.clear();
        self.events.sort_by_key(|event| event.sequence.unwrap_or_default().unwrap_or(0));
        for event in &self.events {
            event.change(start, &self.codes)?.encode(time, &mut self.changes);
        }
        let state = field(narrow(whole(Volatile::State)), "ps")?.map(known_state);
        let bitrate = field(rate(whole(Volatile::Bitrate)), "br")?;
        let frame_rate = field(rate(whole(Volatile::FrameRate)), "afps")?;
        TimelineChange { time, state, bitrate, frame_rate, ..TimelineChange::default() }
            .encode(time, &mut self.changes);
        // Rounds away from zero. `ceil` would be a library call for each heartbeat.
        let whole_age = age as i64;
        let beat = Beat {
            session_start: start as i64,
            time,
            sequence: field(narrow(whole(Volatile::Sequence)), "hbseq")?.unwrap_or(0),
            age: whole_age + i64::from(age > whole_age as f64) - i64::from(age < whole_age as f64),
            play_head: field(whole(Volatile::PlayHead), "pht")?.unwrap_or(0),
            changes: &self.changes,
            patches: &[],
        };
        beat.encode(own);
        let mut passed = 0;
        for patch in &self.patches {
            own.put_u64((patch.at - passed) as u64);
            own.put_bytes(&text[patch.text.clone()]);
            passed = patch.at;
        }
        Ok(time)
    }

    fn take_events(&mut self, scanner: &mut Scanner<'_>) -> Scan<()> {
        const WANTED: WrongType = WrongType("an array of objects");
        self.events.clear();
        if scanner.peek()? != b'[' {
            self.list = only_unknown(scanner, WANTED)?;
            return Ok(());
        }
        self.list = Ok(None);
        scanner.array(|scanner| {
            if scanner.peek()? != b'{' {
                self.list = self.list.and(only_unknown(scanner, WANTED)?);
                return Ok(());
            }
            if self.events.len() <= MAX_EVENTS {
                return EventDraft::read(scanner, &mut self.codes).map(|event| self.events.push(event));
            }
            scanner.value().map(drop)
        })
    }
}

impl EventDraft {
    #[inline]
    fn read(scanner: &mut Scanner<'_>, codes: &mut Vec<u8>) -> Scan<Self> {
        let mut event = Self {
            sequence: Ok(None),
            age: Ok(None),
            state: Ok(None),
            bitrate: Ok(None),
            end: Ok(None),
            code: Ok(None),
            fatal: Ok(None),
            new: Ok(None),
        };
        scanner.object(|scanner, name| {
            match &*name.bytes() {
                b"seq" | b"sseq" => event.sequence = narrow(whole(scanner, values::long)?),
                b"st" => event.age = decimal(scanner)?,
                b"t" => {
                    event.end = match scanner.value()? {
                        Value::Text(text) => Ok(Some(*text.bytes() == *END_EVENT)),
                        other => values::text(other).map(|_| None),
                    }
                }
                b"new" => event.read_new(scanner)?,
                b"err" | b"errorCode" => {
                    event.code = values::text(scanner.value()?).map(|code| {
                        let code = code.filter(|code| !code.is_empty())?;
                        codes.extend_from_slice(code.as_bytes());
                        Some(codes.len() - code.len()..codes.len())
                    });
                }
                b"isFatal" => event.fatal = values::flag(scanner.value()?),
                _ => drop(scanner.value()?),
            }
            Ok(())
        })?;
        Ok(event)
    }

    #[inline]
    fn read_new(&mut self, scanner: &mut Scanner<'_>) -> Scan<()> {
        self.new = Ok(None);
        self.state = Ok(None);
        self.bitrate = Ok(None);
        if scanner.peek()? != b'{' {
            self.new = only_unknown(scanner, WrongType("an object"))?;
            return Ok(());
        }
        scanner.object(|scanner, name| {
            match &*name.bytes() {
                b"ps" => self.state = narrow(whole(scanner, values::long)?),
                b"br" => self.bitrate = rate(whole(scanner, values::measurement)?),
                _ => drop(scanner.value()?),
            }
            Ok(())
        })
    }

    #[inline]
    fn change<'a>(&self, start: f64, codes: &'a [u8]) -> Result<TimelineChange<'a>, Rejection> {
        field(self.new, "sevs[].new")?;
        let sequence = field(self.sequence, "sevs[].seq")?.unwrap_or(0);
        let fatal = field(self.fatal, "sevs[].isFatal")?.unwrap_or(false);
        let age = field(self.age, "sevs[].st")?.unwrap_or(0.0);
        Ok(TimelineChange {
            time: instant(start + age, "`sst` + an event's `st`")?,
            state: field(self.state, "sevs[].new.ps")?.map(known_state),
            bitrate: field(self.bitrate, "sevs[].new.br")?,
            frame_rate: None,
            error: field(self.code.clone(), "sevs[].err")?.map(|code| PlayerError {
                sequence,
                code: &codes[code],
                fatal,
            }),
            end: field(self.end, "sevs[].t")?.unwrap_or(false),
        })
    }
}

#[inline(always)]
fn field<T>(value: Typed<T>, name: &str) -> Result<Option<T>, Rejection> {
    value.map_err(|wanted| wanted.in_field(name))
}

#[cold]
fn too_many_events() -> Rejection {
    Rejection { reason: "too_many_events", detail: format!("it has over {MAX_EVENTS} events, which is the limit") }
}

fn known_state(state: i32) -> u8 {
    if (0..=15).contains(&state) { state as u8 } else { 0 }
}

fn only_unknown(scanner: &mut Scanner<'_>, wanted: WrongType) -> Scan<Typed<()>> {
    Ok(if values::is_unknown(scanner.value()?) { Ok(None) } else { Err(wanted) })
}

/// Reads a whole number. `convert` is for any value but a small natural number.
#[inline(always)]
fn whole(scanner: &mut Scanner<'_>, convert: impl FnOnce(Value<'_>) -> Typed<i64>) -> Scan<Typed<i64>> {
    match scanner.small_natural() {
        Some(natural) => Ok(Ok(Some(natural))),
        None => scanner.value().map(convert),
    }
}

#[inline(always)]
fn decimal(scanner: &mut Scanner<'_>) -> Scan<Typed<f64>> {
    match scanner.small_natural() {
        Some(natural) => Ok(Ok(Some(natural as f64))),
        None => scanner.value().map(values::decimal),
    }
}
