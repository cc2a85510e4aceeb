//! What a report says, as numbers. Checkpoints hold this layout too, so the variants keep their order.

use systole_connectors::cmcd::line::CmcdLine;
use systole_core::binary::{Put, Reader};

use super::context::text;
use crate::wire::values;

/// Longer error codes and hosts are cut to this many bytes.
const MAX_TEXT_BYTES: usize = 255;

/// The error codes that are kept of one report.
const MAX_ERROR_CODES: usize = 16;

/// Stands between two error codes. A string of CMCD cannot hold it.
const CODE_SEPARATOR: char = '\n';

/// Why a report was sent: `e`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum CmcdEvent {
    StateChange,
    Tick,
    Error,
    /// A change of bitrate, content or host.
    Change,
    /// A response was received. Its time is that of the request.
    Response,
    AdBreakStart,
    AdStart,
    /// The ad has ended, or was skipped.
    AdEnd,
    AdBreakEnd,
    /// It says nothing of playback, as when the page is hidden.
    Other,
}

impl CmcdEvent {
    const ALL: [Self; 10] = {
        use CmcdEvent::*;
        [StateChange, Tick, Error, Change, Response, AdBreakStart, AdStart, AdEnd, AdBreakEnd, Other]
    };

    fn named(name: &str) -> Self {
        match name {
            "ps" => Self::StateChange,
            "t" => Self::Tick,
            "e" => Self::Error,
            "bc" | "c" | "h" => Self::Change,
            "rr" => Self::Response,
            "abs" => Self::AdBreakStart,
            "as" => Self::AdStart,
            "ae" | "sk" => Self::AdEnd,
            "abe" => Self::AdBreakEnd,
            _ => Self::Other,
        }
    }
}

/// What the player says that it is doing: `sta`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum CmcdState {
    Preloading,
    Starting,
    Seeking,
    /// Rebuffering, or what dash.js calls waiting.
    Buffering,
    Playing,
    Paused,
    Fatal,
    Ended,
    Quit,
}

impl CmcdState {
    const ALL: [Self; 9] = {
        use CmcdState::*;
        [Preloading, Starting, Seeking, Buffering, Playing, Paused, Fatal, Ended, Quit]
    };

    fn named(name: &str) -> Option<Self> {
        Some(match name {
            "d" => Self::Preloading,
            "s" => Self::Starting,
            "k" => Self::Seeking,
            "r" | "w" => Self::Buffering,
            "p" => Self::Playing,
            "a" => Self::Paused,
            "f" => Self::Fatal,
            "e" => Self::Ended,
            "q" => Self::Quit,
            _ => return None,
        })
    }

    /// Whether the viewer waits for the picture.
    pub(crate) fn is_waiting(self) -> bool {
        matches!(self, Self::Starting | Self::Seeking | Self::Buffering)
    }

    /// Whether nothing is being watched, and nobody has asked for it.
    pub(crate) fn is_idle(self) -> bool {
        matches!(self, Self::Preloading | Self::Fatal | Self::Ended | Self::Quit)
    }
}

/// How a report names a host, from the weakest evidence of who serves the media.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum HostSource {
    None,
    ManifestUrl,
    MediaUrl,
    HostKey,
}

impl HostSource {
    pub(crate) const ALL: [Self; 4] = [Self::None, Self::ManifestUrl, Self::MediaUrl, Self::HostKey];
}

/// A report's numbers. Reports are taken in the order that these give.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Facts {
    /// `ts` or, without it, when the report was received.
    pub time: i64,
    /// `sn`, or -1.
    pub(crate) sequence: i32,
    pub event: CmcdEvent,
    pub state: Option<CmcdState>,
    /// In kbit/s, or 0.
    pub bitrate: i32,
    /// `msd`, or -1.
    pub(crate) start_delay: i32,
    /// `pt`, or 0.
    pub(crate) play_head: i32,
    /// By `st`.
    pub live: Option<bool>,
    pub(crate) host_source: HostSource,
}

impl Facts {
    /// Whether it is only the sign of an open page whose player is idle. Players send those without end.
    pub(crate) fn is_idle(&self) -> bool {
        matches!(self.event, CmcdEvent::Tick | CmcdEvent::Other) && self.state.is_some_and(CmcdState::is_idle)
    }

    /// Appends them, with the time counted from `base`.
    pub fn encode(&self, base: i64, out: &mut Vec<u8>) {
        out.put_i64(self.time.wrapping_sub(base));
        for number in [self.sequence, self.bitrate, self.start_delay, self.play_head] {
            out.put_i64(number.into());
        }
        let state = self.state.map_or(u8::MAX, |state| state as u8);
        out.extend([self.event as u8, state, self.live.map_or(u8::MAX, u8::from), self.host_source as u8]);
    }

    #[inline]
    pub fn decode(base: i64, reader: &mut Reader<'_>) -> Self {
        fn variant<T: Copy>(all: &[T], reader: &mut Reader<'_>) -> Option<T> {
            all.get(usize::from(reader.u8())).copied()
        }
        Self {
            time: base.wrapping_add(reader.i64()),
            sequence: reader.i64() as i32,
            bitrate: reader.i64() as i32,
            start_delay: reader.i64() as i32,
            play_head: reader.i64() as i32,
            event: variant(&CmcdEvent::ALL, reader).unwrap_or(CmcdEvent::Other),
            state: variant(&CmcdState::ALL, reader),
            live: variant(&[false, true], reader),
            host_source: variant(&HostSource::ALL, reader).unwrap_or(HostSource::None),
        }
    }
}

/// A decoded report, less its context.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CmcdReport<'a> {
    pub(crate) facts: Facts,
    pub(crate) received: i64,
    /// Empty if it names none.
    pub host: &'a str,
    /// For [`CmcdReport::split_codes`].
    pub(crate) error_codes: &'a str,
}

impl<'a> CmcdReport<'a> {
    #[inline]
    pub(super) fn decode(reader: &mut Reader<'a>) -> Self {
        let received = reader.i64();
        let facts = Facts::decode(received, reader);
        Self { facts, received, host: text(reader.bytes()), error_codes: text(reader.rest()) }
    }

    pub(crate) fn split_codes(error_codes: &str) -> impl Iterator<Item = &str> {
        error_codes.split_terminator(CODE_SEPARATOR)
    }
}

/// Appends what [`CmcdReport::decode`] reads. A number that cannot be meant counts as absent.
pub(super) fn encode_report(line: &CmcdLine<'_>, received: i64, out: &mut Vec<u8>) {
    let natural = |number: Option<i64>| i32::try_from(number?).ok().filter(|number| *number >= 0);
    let bitrates = [line.shown_bitrate, line.requested_bitrate, line.aggregate_bitrate];
    let (host_source, host) = host(line);
    let facts = Facts {
        time: line.time.filter(|time| values::is_instant(*time as f64)).unwrap_or(received),
        sequence: natural(line.sequence).unwrap_or(-1),
        event: line.event.as_deref().map_or(CmcdEvent::Tick, CmcdEvent::named),
        state: line.state.as_deref().and_then(CmcdState::named),
        bitrate: bitrates.into_iter().filter_map(natural).find(|bitrate| *bitrate > 0).unwrap_or(0),
        start_delay: natural(line.start_delay).unwrap_or(-1),
        play_head: natural(line.play_head).unwrap_or(0),
        live: match line.stream_type.as_deref() {
            Some("v") => Some(false),
            Some("l" | "ll") => Some(true),
            _ => None,
        },
        host_source,
    };
    out.put_i64(received);
    facts.encode(received, out);
    out.put_bytes(cut(host).as_bytes());
    for code in line.error_codes.iter().filter(|code| !code.is_empty()).take(MAX_ERROR_CODES) {
        out.extend_from_slice(cut(code).as_bytes());
        out.push(CODE_SEPARATOR as u8);
    }
}

fn host<'a>(line: &'a CmcdLine<'_>) -> (HostSource, &'a str) {
    if let Some(host) = line.host.as_deref().filter(|host| !host.is_empty()) {
        return (HostSource::HostKey, authority(host).unwrap_or(host));
    }
    let source = match line.object_type.as_deref() {
        None | Some("v" | "av" | "a" | "i") => HostSource::MediaUrl,
        Some("m") => HostSource::ManifestUrl,
        // Keys and subtitles often come from elsewhere.
        Some(_) => return (HostSource::None, ""),
    };
    line.url.as_deref().and_then(authority).map_or((HostSource::None, ""), |host| (source, host))
}

/// What lies between a URL's scheme and its path.
fn authority(url: &str) -> Option<&str> {
    let (_, rest) = url.split_once("://")?;
    rest.split(['/', '?', '#']).next().filter(|authority| !authority.is_empty())
}

fn cut(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_TEXT_BYTES)]
}
