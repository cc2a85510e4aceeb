//! The messages in a log that repartitions. `docs/internals/checkpoints.md` describes the format.

use systole_core::binary::{Put, Reader};
use systole_core::{DeadLetter, Error, Origin, Place, Result};

const MARK: &[u8] = b"systole";
const VERSION: u8 = 1;

const RECORD: u8 = 0;
const DEAD_LETTER: u8 = 1;
const PROGRESS: u8 = 2;
const FASTEST: u8 = 3;

/// A record's place in the input.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct InputPosition<'a> {
    pub(super) partition: &'a str,
    /// Numbers with dots between them: the source's own, and then the record's in its message.
    pub(super) place: &'a str,
    /// The clock that the operator is to be given with the record.
    pub(super) stamp: i64,
}

impl InputPosition<'_> {
    /// Whether it comes later in its partition than `place`. The numbers may be of any length.
    pub(super) fn is_after(&self, place: &str) -> bool {
        fn numbers(place: &str) -> impl Iterator<Item = (usize, &str)> {
            place.split('.').map(|number| number.trim_start_matches('0')).map(|digits| (digits.len(), digits))
        }
        numbers(self.place).gt(numbers(place))
    }
}

/// How far a forwarder has come, in the partition of its share that is furthest behind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct ForwarderProgress {
    /// Its clock, before the lag is taken off.
    pub(super) clock: i64,
    /// All that had arrived by this time has been sent.
    pub(super) sent_until: i64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum MessageEntry<'a> {
    Record(InputPosition<'a>, Origin<'a>, &'a [u8]),
    /// Text that could not be framed.
    DeadLetter(InputPosition<'a>, DeadLetter),
    Progress(usize, ForwarderProgress),
    /// The highest event time that a forwarder has seen. Silent partitions follow it, in whatever process they are.
    Fastest(i64),
}

impl MessageEntry<'_> {
    /// Appends the entry to a message of `job`, which it begins if `out` is empty.
    pub(super) fn encode(&self, job: u32, out: &mut Vec<u8>) {
        if out.is_empty() {
            out.extend(MARK);
            out.push(VERSION);
            out.put_u64(job.into());
        }
        let mut begin = |tag, position: &InputPosition<'_>| {
            out.push(tag);
            out.put_bytes(position.partition.as_bytes());
            out.put_bytes(position.place.as_bytes());
            out.put_i64(position.stamp);
        };
        match self {
            Self::Record(position, origin, text) => {
                begin(RECORD, position);
                origin.encode(out);
                out.put_bytes(text);
            }
            Self::DeadLetter(position, dead_letter) => {
                begin(DEAD_LETTER, position);
                out.put_bytes(dead_letter.reason.as_bytes());
                out.put_bytes(dead_letter.detail.as_bytes());
                out.put_bytes(dead_letter.origin.as_bytes());
                out.put_bytes(&dead_letter.bytes);
            }
            Self::Progress(forwarder, progress) => {
                out.push(PROGRESS);
                out.put_u64(*forwarder as u64);
                out.put_i64(progress.clock);
                out.put_i64(progress.sent_until);
            }
            Self::Fastest(time) => {
                out.push(FASTEST);
                out.put_i64(*time);
            }
        }
    }
}

/// A message's job and entries, unless it is not of this format.
pub(super) fn decode<'a>(message: &'a [u8], place: Origin<'_>) -> Result<Option<(u64, Vec<MessageEntry<'a>>)>> {
    let Some(mut reader) = message.strip_prefix(MARK).map(Reader::new) else { return Ok(None) };
    let version = reader.u8();
    let job = reader.u64();
    // Text that happens to begin with the mark has no control character next.
    if version > VERSION && version < b'\t' {
        return Err(Error::failed(format!(
            "{place} is of format {version}, but this release reads up to format {VERSION}"
        )));
    }
    let mut entries = Vec::new();
    while !reader.is_empty() {
        let Some(entry) = entry(&mut reader) else { return Ok(None) };
        entries.push(entry);
    }
    if version != VERSION || reader.overran() {
        return Ok(None);
    }
    Ok(Some((job, entries)))
}

fn entry<'a>(reader: &mut Reader<'a>) -> Option<MessageEntry<'a>> {
    let tag = reader.u8();
    if tag == FASTEST {
        return Some(MessageEntry::Fastest(reader.i64()));
    }
    if tag == PROGRESS {
        return Some(MessageEntry::Progress(
            reader.usize(),
            ForwarderProgress { clock: reader.i64(), sent_until: reader.i64() },
        ));
    }
    let position = InputPosition { partition: text(reader)?, place: text(reader)?, stamp: reader.i64() };
    match tag {
        RECORD => {
            let origin = Origin { source: text(reader)?, place: Place::decode(reader) };
            Some(MessageEntry::Record(position, origin, reader.bytes()))
        }
        DEAD_LETTER => {
            let reason = text(reader)?.to_owned();
            let detail = text(reader)?.to_owned();
            let origin = text(reader)?.to_owned();
            Some(MessageEntry::DeadLetter(
                position,
                DeadLetter::from_parts(reason, detail, origin, reader.bytes().into()),
            ))
        }
        _ => None,
    }
}

fn text<'a>(reader: &mut Reader<'a>) -> Option<&'a str> {
    std::str::from_utf8(reader.bytes()).ok()
}
