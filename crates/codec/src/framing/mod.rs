//! Cuts a run of JSON objects into records.
//!
//! Objects may be parted by any white space or by nothing, as Firehose writes them, or be the
//! elements of an array. Text that is not an object is one broken record, from its start to the
//! end of its line or element, or the middle of the next `}{`. A stored dead letter is replaced by
//! the record that it holds.

mod broken;
pub mod json;
mod message;
mod push;
#[cfg(test)]
mod tests;
pub mod unknown;

use std::borrow::Cow;
use std::io::Read;

use broken::BrokenRecord;
pub use broken::MAX_RECORD_BYTES;
use json::{ScanError, Scanner, is_space};
pub use push::PushFramer;
use systole_core::{Collector, DeadLetter, Origin, Place, Rejection, Result, ResultExt};

/// A stored dead letter may spend six bytes on each byte of its record.
const MAX_DEAD_LETTER_BYTES: usize = 7 * MAX_RECORD_BYTES;

/// Small enough that text is still in the core's own cache when it is parsed.
const READ_BYTES: usize = 256 << 10;

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// Hands every record of a file's plain bytes to `collector`.
pub fn read_json(plain: &mut dyn Read, source: &str, collector: &mut dyn Collector) -> Result<()> {
    let mut state = FramingState::default();
    let mut buffer = vec![0; READ_BYTES];
    let mut filled = 0;
    // Where in the file the buffer begins.
    let mut offset = 0;
    let mut last = false;
    while !last {
        if filled > buffer.len() / 2 {
            buffer.resize(2 * buffer.len(), 0);
        }
        while !last && filled < buffer.len() {
            let read = plain.read(&mut buffer[filled..]).context(format_args!("cannot read {source}"))?;
            filled += read;
            last = read == 0;
        }
        let origin = |at: usize| Origin { source, place: Place::Byte(offset + at as u64) };
        let used = frame(&buffer[..filled], last, &mut state, &origin, collector)?;
        buffer.copy_within(used..filled, 0);
        filled -= used;
        offset += used as u64;
    }
    Ok(())
}

/// Hands over the records in a text that is whole and not wrapped, such as the body of a request.
pub fn read_text(bytes: &[u8], origin: Origin<'_>, collector: &mut dyn Collector) -> Result<()> {
    frame_whole(bytes, FramingState::default(), origin, collector)
}

/// Hands over the records in one message of a stream: as a rule, exactly one.
///
/// A message without bytes is a tombstone, and is filtered. One that cannot be unwrapped is a dead letter, whole.
pub fn read_message(bytes: &[u8], origin: Origin<'_>, collector: &mut dyn Collector) -> Result<()> {
    if bytes.is_empty() {
        collector.filtered();
        return Ok(());
    }
    match message::unwrap(bytes) {
        Ok(text) => {
            let state = FramingState { is_unwrapped: matches!(text, Cow::Owned(_)), ..FramingState::default() };
            frame_whole(&text, state, origin, collector)
        }
        Err(Rejection { reason, detail }) => collector.broken(DeadLetter::new(reason, detail, origin, bytes)),
    }
}

fn frame_whole(bytes: &[u8], mut state: FramingState, origin: Origin<'_>, collector: &mut dyn Collector) -> Result<()> {
    if bytes.iter().copied().all(is_space) {
        return collector.broken(DeadLetter::new("not_json", "the message is empty", origin, bytes));
    }
    frame(bytes, true, &mut state, &|_| origin, collector).map(drop)
}

/// What framing keeps from one piece of a file to the next.
#[derive(Default)]
struct FramingState {
    /// A broken record whose end has not been seen.
    broken: Option<BrokenRecord>,
    preceding: Preceding,
    /// Whether the text came out of a message's wrapping. A stored dead letter in it is not unwrapped
    /// in turn, or each layer would multiply what one message inflates to.
    is_unwrapped: bool,
}

/// What precedes the current position. It decides whether a comma or a bracket is punctuation, or broken text.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Preceding {
    #[default]
    Nothing,
    Records,
    Elements,
}

/// Hands over the records of `text`, and gives the number of bytes that it is done with.
/// That is all of them if `last`.
fn frame<'a>(
    text: &[u8],
    last: bool,
    FramingState { broken, preceding, is_unwrapped }: &mut FramingState,
    origin: &dyn Fn(usize) -> Origin<'a>,
    collector: &mut dyn Collector,
) -> Result<usize> {
    let mut at = 0;
    loop {
        if let Some(mut open) = broken.take() {
            at += open.absorb(&text[at..]);
            if at == text.len() && !last {
                *broken = Some(open);
                return Ok(at);
            }
            collector.broken(open.into_dead_letter())?;
        }
        at += text[at..].iter().take_while(|&&byte| is_space(byte)).count();
        let rest = &text[at..];
        let Some(&first) = rest.first() else { return Ok(at) };
        if first != b'{' {
            let next = rest[1..].iter().take(MAX_RECORD_BYTES).find(|&&byte| !is_space(byte));
            let punctuation = match (first, next) {
                (b'[', None) if !last && rest.len() <= MAX_RECORD_BYTES => return Ok(at),
                (b'[', Some(b'{')) => Some(Preceding::Elements),
                (b',', _) if *preceding != Preceding::Nothing => Some(Preceding::Elements),
                (b']', _) if *preceding != Preceding::Nothing => Some(Preceding::Nothing),
                _ => None,
            };
            if let Some(then) = punctuation {
                at += 1;
                *preceding = then;
                continue;
            }
        }
        if let Some(length) = collector.recognise(&rest[..rest.len().min(MAX_RECORD_BYTES)], origin(at))? {
            at += length;
            *preceding = Preceding::Records.max(*preceding);
            continue;
        }
        if rest.starts_with(BYTE_ORDER_MARK) {
            at += BYTE_ORDER_MARK.len();
            continue;
        }
        let is_dead_letter = rest.starts_with(DeadLetter::MARK);
        let limit = if is_dead_letter { MAX_DEAD_LETTER_BYTES } else { MAX_RECORD_BYTES };
        let mut scanner = Scanner::new(&rest[..rest.len().min(limit)], 0);
        match scanner.object(|scanner, _| scanner.value().map(drop)) {
            Ok(()) => {
                let record = &rest[..scanner.at()];
                if is_dead_letter {
                    replay_dead_letter(record, *is_unwrapped, origin(at), collector)?;
                } else {
                    collector.record(record, origin(at))?;
                }
                at += record.len();
                *preceding = Preceding::Records.max(*preceding);
            }
            Err(ScanError::Incomplete) if rest.len() >= limit => *broken = Some(BrokenRecord::long_object(origin(at))),
            Err(ScanError::Incomplete) if !last => return Ok(at),
            Err(ScanError::Invalid) if !last && BYTE_ORDER_MARK.starts_with(rest) => return Ok(at),
            Err(stop) => {
                let in_array = *preceding == Preceding::Elements;
                *broken = Some(BrokenRecord::text(origin(at), first, scanner.at(), stop, in_array));
            }
        }
    }
}

/// Gives a dead letter's record another try. One that a sink refused is no input, and is passed over.
fn replay_dead_letter(
    stored: &[u8],
    is_unwrapped: bool,
    origin: Origin<'_>,
    collector: &mut dyn Collector,
) -> Result<()> {
    match DeadLetter::decode(stored) {
        Ok(dead_letter) if dead_letter.output => {
            collector.filtered();
            Ok(())
        }
        Ok(dead_letter) if is_unwrapped => {
            frame_whole(&dead_letter.bytes, FramingState { is_unwrapped, ..FramingState::default() }, origin, collector)
        }
        Ok(dead_letter) => read_message(&dead_letter.bytes, origin, collector),
        Err(fault) => collector.broken(DeadLetter::new("not_json", fault, origin, stored)),
    }
}
