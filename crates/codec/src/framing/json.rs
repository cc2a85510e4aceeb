//! A pull scanner for JSON that checks all it passes over and allocates nothing.
//!
//! It differs from `serde_json` in what the hot path needs: it can start and stop in the middle of
//! an object, says where each value ends, and keeps numbers as they were written.
//! It also reads `NaN`, `Infinity` and `-Infinity`, which Python writes without quotes, as `null`.

use std::borrow::Cow;

/// Arrays and objects may nest this deep.
pub(super) const MAX_DEPTH: u32 = 64;

/// A 1 in each byte.
const ONES: u64 = u64::MAX / 255;

/// Why scanning stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScanError {
    /// The text ends before the value does.
    Incomplete,
    /// No continuation makes this JSON.
    Invalid,
    /// A string is in some other encoding.
    NotUtf8,
    /// The nesting is beyond [`MAX_DEPTH`].
    TooDeep,
}

pub type Scan<T> = Result<T, ScanError>;

/// A valid string, as it stands between its quotes.
#[derive(Clone, Copy, Debug)]
pub struct JsonString<'a> {
    raw: &'a [u8],
    escaped: bool,
}

impl<'a> JsonString<'a> {
    /// A string that is not from JSON, and so has no escapes.
    #[inline]
    pub fn plain(text: &'a str) -> Self {
        Self { raw: text.as_bytes(), escaped: false }
    }

    /// Appends what [`JsonString::bytes`] gives. Text whose only escapes are of quotes needs no allocation.
    #[inline]
    pub fn append_to(self, out: &mut Vec<u8>) {
        let mut rest = self.raw;
        while let Some(at) = memchr::memchr(b'\\', rest).filter(|_| self.escaped) {
            if rest.get(at + 1) != Some(&b'"') {
                return out.extend_from_slice(unescape(rest).as_bytes());
            }
            out.extend_from_slice(&rest[..at]);
            rest = &rest[at + 1..];
        }
        out.extend_from_slice(rest);
    }

    /// The string's UTF-8. Half a surrogate pair, which players make by cutting text, becomes U+FFFD.
    #[inline]
    pub fn bytes(self) -> Cow<'a, [u8]> {
        if self.escaped { Cow::Owned(unescape(self.raw).into_bytes()) } else { Cow::Borrowed(self.raw) }
    }

    #[inline]
    pub fn string(self) -> Cow<'a, str> {
        debug_assert!(std::str::from_utf8(self.raw).is_ok());
        // SAFETY: a `JsonString` is made of a `str`, or by the scanner of ASCII or of bytes that it has checked.
        let raw = unsafe { std::str::from_utf8_unchecked(self.raw) };
        if self.escaped { Cow::Owned(unescape(self.raw)) } else { Cow::Borrowed(raw) }
    }
}

/// A value that has been passed over.
#[derive(Clone, Copy, Debug)]
pub enum Value<'a> {
    Null,
    Bool(bool),
    /// As it was written.
    Number(&'a [u8]),
    Text(JsonString<'a>),
    /// An array or an object.
    Nested,
}

pub struct Scanner<'a> {
    text: &'a [u8],
    at: usize,
    depth: u32,
}

impl<'a> Scanner<'a> {
    #[inline]
    pub fn new(text: &'a [u8], at: usize) -> Self {
        Self { text, at, depth: 0 }
    }

    /// A scanner among the members of a record, so that nesting counts as it would from its start.
    #[inline]
    pub fn inside_object(text: &'a [u8], at: usize) -> Self {
        Self { text, at, depth: 1 }
    }

    /// The offset of the first byte not yet passed.
    #[inline]
    pub fn at(&self) -> usize {
        self.at
    }

    /// Passes white space, and gives the next byte without passing it.
    #[inline(always)]
    pub fn peek(&mut self) -> Scan<u8> {
        loop {
            let byte = self.byte()?;
            if byte > b' ' || !is_space(byte) {
                return Ok(byte);
            }
            self.at += 1;
        }
    }

    /// Passes white space and then `byte`.
    #[inline(always)]
    pub fn expect(&mut self, byte: u8) -> Scan<()> {
        if self.peek()? != byte {
            return Err(ScanError::Invalid);
        }
        self.at += 1;
        Ok(())
    }

    /// Passes a member's name and its colon.
    #[inline(always)]
    pub fn name(&mut self) -> Scan<JsonString<'a>> {
        let name = self.string()?;
        self.expect(b':')?;
        Ok(name)
    }

    /// Passes any value.
    #[inline(always)]
    pub fn value(&mut self) -> Scan<Value<'a>> {
        match self.peek()? {
            b'"' => self.string().map(Value::Text),
            b'0'..=b'9' => self.number().map(Value::Number),
            first => self.rarer_value(first),
        }
    }

    /// Passes a whole number of at most 8 digits, if that and a comma or `}` come next, and else nothing.
    ///
    /// It takes all digits at once, since the end of a loop over them is mostly mispredicted.
    #[inline(always)]
    pub fn small_natural(&mut self) -> Option<i64> {
        let bytes: &[u8; 9] = self.text.get(self.at..)?.first_chunk()?;
        let word = u64::from_le_bytes(*bytes.first_chunk()?) ^ (ONES * u64::from(b'0'));
        // A carry can mark a digit too, but only above a byte that is rightly marked.
        let digits = ((word.wrapping_add(ONES * 0x76) | word) & (ONES * 0x80)).trailing_zeros() as usize / 8;
        if (digits == 0) | !matches!(bytes[digits], b',' | b'}') | (digits > 1) & (bytes[0] == b'0') {
            return None;
        }
        self.at += digits;
        let pairs = ((word << (64 - 8 * digits)).wrapping_mul(10 << 8 | 1) >> 8) & 0x00ff_00ff_00ff_00ff;
        let fours = (pairs.wrapping_mul(100 << 16 | 1) >> 16) & 0x0000_ffff_0000_ffff;
        Some((fours.wrapping_mul(10_000 << 32 | 1) >> 32) as i64)
    }

    /// Passes an object. `member` is given each name, and must pass the value.
    #[inline(always)]
    pub fn object(&mut self, mut member: impl FnMut(&mut Self, JsonString<'a>) -> Scan<()>) -> Scan<()> {
        let mut more = self.open(b'{', b'}')?;
        while more {
            let name = self.name()?;
            member(self, name)?;
            more = self.next(b'}')?;
        }
        Ok(())
    }

    /// Passes an array. `element` must pass one value each time.
    #[inline(always)]
    pub fn array(&mut self, mut element: impl FnMut(&mut Self) -> Scan<()>) -> Scan<()> {
        let mut more = self.open(b'[', b']')?;
        while more {
            element(self)?;
            more = self.next(b']')?;
        }
        Ok(())
    }

    /// Enters an array or object, and says whether it holds anything.
    #[inline(always)]
    fn open(&mut self, opener: u8, closer: u8) -> Scan<bool> {
        self.expect(opener)?;
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return Err(ScanError::TooDeep);
        }
        if self.peek()? == closer { self.next(closer) } else { Ok(true) }
    }

    /// Passes a comma or `closer`, and says whether it was a comma.
    #[inline(always)]
    fn next(&mut self, closer: u8) -> Scan<bool> {
        let more = self.peek()? == b',';
        if more {
            self.at += 1;
        } else {
            self.expect(closer)?;
            self.depth -= 1;
        }
        Ok(more)
    }

    #[inline(always)]
    fn byte(&self) -> Scan<u8> {
        self.text.get(self.at).copied().ok_or(ScanError::Incomplete)
    }

    fn rarer_value(&mut self, first: u8) -> Scan<Value<'a>> {
        let (word, value): (&[u8], _) = match first {
            b'{' => return self.object(|scanner, _| scanner.value().map(drop)).map(|()| Value::Nested),
            b'[' => return self.array(|scanner| scanner.value().map(drop)).map(|()| Value::Nested),
            b't' => (b"true", Value::Bool(true)),
            b'f' => (b"false", Value::Bool(false)),
            b'-' if self.text.get(self.at + 1) != Some(&b'I') => return self.number().map(Value::Number),
            b'-' => (b"-Infinity", Value::Null),
            b'I' => (b"Infinity", Value::Null),
            b'N' => (b"NaN", Value::Null),
            _ => (b"null", Value::Null),
        };
        for &expected in word {
            if self.byte()? != expected {
                return Err(ScanError::Invalid);
            }
            self.at += 1;
        }
        Ok(value)
    }

    fn number(&mut self) -> Scan<&'a [u8]> {
        let start = self.at;
        self.at += usize::from(self.byte()? == b'-');
        if self.byte()? == b'0' {
            self.at += 1;
        } else {
            self.digits()?;
        }
        if self.byte()? == b'.' {
            self.at += 1;
            self.digits()?;
        }
        if matches!(self.byte()?, b'e' | b'E') {
            self.at += 1;
            self.at += usize::from(matches!(self.byte()?, b'+' | b'-'));
            self.digits()?;
        }
        Ok(&self.text[start..self.at])
    }

    #[inline]
    fn digits(&mut self) -> Scan<()> {
        let start = self.at;
        while self.byte()?.is_ascii_digit() {
            self.at += 1;
        }
        if self.at == start { Err(ScanError::Invalid) } else { Ok(()) }
    }

    #[inline(always)]
    fn string(&mut self) -> Scan<JsonString<'a>> {
        self.expect(b'"')?;
        let start = self.at;
        self.pass_plain_ascii();
        if self.byte()? != b'"' {
            return self.rest_of_string(start);
        }
        self.at += 1;
        Ok(JsonString { raw: &self.text[start..self.at - 1], escaped: false })
    }

    /// Goes many bytes at a time to a quote, backslash, control or non-ASCII byte, or near the end.
    #[inline(always)]
    fn pass_plain_ascii(&mut self) {
        #[cfg(target_arch = "x86_64")]
        while let Some(bytes) = self.text.get(self.at..).and_then(<[u8]>::first_chunk) {
            let marks = special_bytes(bytes);
            if marks != 0 {
                self.at += marks.trailing_zeros() as usize;
                return;
            }
            self.at += bytes.len();
        }
        while let Some(bytes) = self.text.get(self.at..).and_then(<[u8]>::first_chunk) {
            let word = u64::from_le_bytes(*bytes);
            // A borrow can mark a plain byte too, but only above a byte that is rightly marked.
            let equal = |byte: u8| (word ^ (ONES * u64::from(byte))).wrapping_sub(ONES);
            let marks = (equal(b'"') | equal(b'\\') | word.wrapping_sub(ONES * 0x20) | word) & (ONES * 0x80);
            if marks != 0 {
                self.at += marks.trailing_zeros() as usize / 8;
                return;
            }
            self.at += 8;
        }
    }

    fn rest_of_string(&mut self, start: usize) -> Scan<JsonString<'a>> {
        let mut escaped = false;
        loop {
            match self.byte()? {
                b'"' => break,
                b'\\' => {
                    escaped = true;
                    self.escape()?;
                }
                ..0x20 => return Err(ScanError::Invalid),
                _ => self.at += 1,
            }
            self.pass_plain_ascii();
        }
        let raw = &self.text[start..self.at];
        simdutf8::basic::from_utf8(raw).map_err(|_| ScanError::NotUtf8)?;
        self.at += 1;
        Ok(JsonString { raw, escaped })
    }

    fn escape(&mut self) -> Scan<()> {
        self.at += 1;
        let hex_digits = match self.byte()? {
            b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't' => 0,
            b'u' => 4,
            _ => return Err(ScanError::Invalid),
        };
        for _ in 0..hex_digits {
            self.at += 1;
            if !self.byte()?.is_ascii_hexdigit() {
                return Err(ScanError::Invalid);
            }
        }
        self.at += 1;
        Ok(())
    }
}

/// A bit for each quote, backslash, control and non-ASCII byte. Most strings end within one such block, so the end of
/// the loop over them is seldom mispredicted.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn special_bytes(block: &[u8; 16]) -> u32 {
    use std::arch::x86_64::{
        _mm_cmpeq_epi8, _mm_cmplt_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_or_si128, _mm_set1_epi8,
    };
    // SAFETY: every x86-64 has these instructions, and the load is of the block's 16 bytes.
    unsafe {
        let bytes = _mm_loadu_si128(block.as_ptr().cast());
        let equal = |byte: u8| _mm_cmpeq_epi8(bytes, _mm_set1_epi8(byte as i8));
        // The comparison is signed, so it takes in the bytes from 0x80 on.
        let outside = _mm_cmplt_epi8(bytes, _mm_set1_epi8(0x20));
        _mm_movemask_epi8(_mm_or_si128(_mm_or_si128(equal(b'"'), equal(b'\\')), outside)) as u32
    }
}

#[inline]
pub(crate) fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\n' | b'\r' | b'\t')
}

/// Bytes that the scanner has checked, as a string.
#[inline]
pub fn utf8(checked: &[u8]) -> Cow<'_, str> {
    std::str::from_utf8(checked).map_or_else(|_| String::from_utf8_lossy(checked), Cow::Borrowed)
}

#[cold]
fn unescape(raw: &[u8]) -> String {
    let raw = utf8(raw);
    let mut units = Vec::with_capacity(raw.len());
    let mut chars = raw.chars();
    while let Some(plain) = chars.next() {
        if plain != '\\' {
            units.extend_from_slice(plain.encode_utf16(&mut [0; 2]));
            continue;
        }
        units.push(match chars.next().unwrap_or('\\') {
            'u' => chars.by_ref().take(4).fold(0, |unit, digit| unit << 4 | digit.to_digit(16).unwrap_or(0) as u16),
            'b' => 0x08,
            't' => 0x09,
            'n' => 0x0a,
            'f' => 0x0c,
            'r' => 0x0d,
            itself => itself as u16,
        });
    }
    String::from_utf16_lossy(&units)
}
