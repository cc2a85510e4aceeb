//! Finds the end of a broken or over-long record, in bounded memory.

use super::MAX_RECORD_BYTES;
use crate::engine::{DeadLetter, Origin};

/// A record that will be a dead letter, once its end is found.
pub(super) struct Junk {
    letter: DeadLetter,
    length: u64,
    end: End,
}

/// What ends the record, besides a line feed.
enum End {
    /// The middle of `}{`.
    NextObject { after_brace: bool },
    /// The brace that matches the first, since the text is JSON as far as it was checked.
    MatchingBrace { depth: u64, in_string: bool, after_backslash: bool, closed: bool },
}

impl Junk {
    /// Text that stops being a JSON object after `valid` bytes.
    pub(super) fn text(origin: Origin<'_>, valid: usize) -> Self {
        let detail = format_args!("not a JSON object: the fault shows {valid} bytes from its start");
        let letter = DeadLetter::new("not_json", detail, origin, &[]);
        Self { letter, length: 0, end: End::NextObject { after_brace: false } }
    }

    /// An object that has not ended within the limit.
    pub(super) fn long_object(origin: Origin<'_>) -> Self {
        let letter = DeadLetter::new("not_json", "an object that does not end", origin, &[]);
        let end = End::MatchingBrace { depth: 0, in_string: false, after_backslash: false, closed: false };
        Self { letter, length: 0, end }
    }

    /// Takes the bytes of `text` that belong to the record, and gives their number.
    pub(super) fn absorb(&mut self, text: &[u8]) -> usize {
        let taken = text.iter().take_while(|&&byte| byte != b'\n' && self.end.goes_on_with(byte)).count();
        let room = MAX_RECORD_BYTES - self.letter.bytes.len();
        self.letter.bytes.extend_from_slice(&text[..taken.min(room)]);
        self.length += taken as u64;
        taken
    }

    pub(super) fn into_letter(self) -> DeadLetter {
        let Self { mut letter, length, .. } = self;
        if length > MAX_RECORD_BYTES as u64 {
            letter.reason = "too_long".into();
            letter.detail = format!("{length} bytes long; the limit is {MAX_RECORD_BYTES}, and that many are kept");
        } else if letter.bytes.ends_with(b"\r") {
            letter.bytes.pop();
        }
        letter
    }
}

impl End {
    fn goes_on_with(&mut self, byte: u8) -> bool {
        match self {
            Self::NextObject { after_brace } => !(std::mem::replace(after_brace, byte == b'}') && byte == b'{'),
            Self::MatchingBrace { closed: true, .. } => false,
            Self::MatchingBrace { depth, in_string, after_backslash, closed } => {
                match byte {
                    _ if std::mem::take(after_backslash) => {}
                    b'\\' if *in_string => *after_backslash = true,
                    b'"' => *in_string = !*in_string,
                    b'{' if !*in_string => *depth += 1,
                    b'}' if !*in_string => {
                        *depth = depth.saturating_sub(1);
                        *closed = *depth == 0;
                    }
                    _ => {}
                }
                true
            }
        }
    }
}
