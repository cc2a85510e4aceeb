//! Finds the end of a broken or over-long record, in bounded memory.

use systole_core::{DeadLetter, Origin};

use super::json::{MAX_DEPTH, ScanError};

/// A longer record is a dead letter, which keeps this many bytes of it.
pub const MAX_RECORD_BYTES: usize = 1 << 20;

/// A record that will be a dead letter, once its end is found.
pub(super) struct BrokenRecord {
    dead_letter: DeadLetter,
    length: u64,
    end: BrokenRecordEnd,
}

/// What ends the record, besides a line feed.
enum BrokenRecordEnd {
    /// A `{` that follows `}` or a carriage return.
    NextObject { may_follow: bool },
    /// The comma after an element of an array.
    Comma,
    /// The brace that matches the first, since the text is JSON as far as it was checked.
    MatchingBrace { depth: u64, in_string: bool, after_backslash: bool, closed: bool },
}

impl BrokenRecord {
    /// Text that begins with `first`, and stops being a JSON object after `valid` bytes.
    pub(super) fn text(origin: Origin<'_>, first: u8, valid: usize, stop: ScanError, in_array: bool) -> Self {
        let detail = match stop {
            ScanError::NotUtf8 => format!("a string that ends {valid} bytes from its start is not UTF-8"),
            ScanError::TooDeep => format!("it nests over {MAX_DEPTH} levels deep, which is the limit"),
            ScanError::Incomplete | ScanError::Invalid => {
                format!("not a JSON object: the fault shows {valid} bytes from its start")
            }
        };
        let end = match first {
            b'{' if in_array => BrokenRecordEnd::MATCHING_BRACE,
            _ if in_array => BrokenRecordEnd::Comma,
            _ => BrokenRecordEnd::NextObject { may_follow: false },
        };
        Self { dead_letter: DeadLetter::new("not_json", detail, origin, &[]), length: 0, end }
    }

    /// An object that has not ended within the limit.
    pub(super) fn long_object(origin: Origin<'_>) -> Self {
        let dead_letter = DeadLetter::new("not_json", "an object that does not end", origin, &[]);
        Self { dead_letter, length: 0, end: BrokenRecordEnd::MATCHING_BRACE }
    }

    /// Takes the bytes of `text` that belong to the record, and gives their number.
    pub(super) fn absorb(&mut self, text: &[u8]) -> usize {
        let taken = text.iter().take_while(|&&byte| byte != b'\n' && self.end.goes_on_with(byte)).count();
        let room = MAX_RECORD_BYTES - self.dead_letter.bytes.len();
        self.dead_letter.bytes.extend_from_slice(&text[..taken.min(room)]);
        self.length += taken as u64;
        taken
    }

    pub(super) fn into_dead_letter(self) -> DeadLetter {
        let Self { mut dead_letter, length, .. } = self;
        if length > MAX_RECORD_BYTES as u64 {
            dead_letter.reason = "too_long".into();
            dead_letter.detail =
                format!("{length} bytes long; the limit is {MAX_RECORD_BYTES}, and that many are kept");
        } else if dead_letter.bytes.ends_with(b"\r") {
            dead_letter.bytes.pop();
        }
        dead_letter
    }
}

impl BrokenRecordEnd {
    const MATCHING_BRACE: Self =
        Self::MatchingBrace { depth: 0, in_string: false, after_backslash: false, closed: false };

    fn goes_on_with(&mut self, byte: u8) -> bool {
        match self {
            Self::NextObject { may_follow } => {
                let begins_object = *may_follow && byte == b'{';
                *may_follow = matches!(byte, b'}' | b'\r');
                !begins_object
            }
            Self::Comma => byte != b',',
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
