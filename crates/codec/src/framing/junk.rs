//! Finds the end of a broken or over-long record, in bounded memory.

use systole_core::{DeadLetter, Origin};

use super::json::{MAX_DEPTH, Stop};
use super::{Among, MAX_RECORD_BYTES};

/// A record that will be a dead letter, once its end is found.
pub(super) struct Junk {
    letter: DeadLetter,
    length: u64,
    end: End,
}

/// What ends the record, besides a line feed.
enum End {
    /// A `{` that follows `}` or a carriage return.
    NextObject { may_follow: bool },
    /// The comma after an element of an array.
    Comma,
    /// The brace that matches the first, since the text is JSON as far as it was checked.
    MatchingBrace { depth: u64, in_string: bool, after_backslash: bool, closed: bool },
}

impl Junk {
    /// Text that begins with `first`, and stops being a JSON object after `valid` bytes.
    pub(super) fn text(origin: Origin<'_>, first: u8, (valid, stop): (usize, Stop), among: Among) -> Self {
        let detail = match stop {
            Stop::NotUtf8 => format!("a string that ends {valid} bytes from its start is not UTF-8"),
            Stop::TooDeep => format!("it nests over {MAX_DEPTH} levels deep, which is the limit"),
            Stop::Incomplete | Stop::Invalid => {
                format!("not a JSON object: the fault shows {valid} bytes from its start")
            }
        };
        let end = match (among, first) {
            (Among::Elements, b'{') => End::MATCHING_BRACE,
            (Among::Elements, _) => End::Comma,
            _ => End::NextObject { may_follow: false },
        };
        Self { letter: DeadLetter::new("not_json", detail, origin, &[]), length: 0, end }
    }

    /// An object that has not ended within the limit.
    pub(super) fn long_object(origin: Origin<'_>) -> Self {
        let letter = DeadLetter::new("not_json", "an object that does not end", origin, &[]);
        Self { letter, length: 0, end: End::MATCHING_BRACE }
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
    const MATCHING_BRACE: Self =
        Self::MatchingBrace { depth: 0, in_string: false, after_backslash: false, closed: false };

    fn goes_on_with(&mut self, byte: u8) -> bool {
        match self {
            Self::NextObject { may_follow } => {
                !(std::mem::replace(may_follow, matches!(byte, b'}' | b'\r')) && byte == b'{')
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
