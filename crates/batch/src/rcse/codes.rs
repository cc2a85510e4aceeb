//! Where the codes of identifiers come from: a key, or the two files that an encoder wrote.

use std::hash::BuildHasher;
use std::io::Read;
use std::ops::Range;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use systole_config::sheet::SEPARATORS;
use systole_connectors::store::Root;
use systole_connectors::{archive, formats};
use systole_core::{Counter, Error, Result, ResultExt};
use systole_sql::{Storage, StoragePath};

use super::encoding::{EncodingKey, IdEncoder, trim_end};
use super::settings::Encoding;
use crate::delimited::{DelimitedRow, is_heading, plain_digits};

/// What an encoder gives as the code of an empty line.
pub(super) const NO_CODE: &str = "--- ERROR ---";

pub(super) enum CodeSource<'a> {
    Key(&'a EncodingKey),
    Files { msisdns: CodeFile, imsis: CodeFile },
}

impl<'a> CodeSource<'a> {
    pub(crate) fn open(storage: &Storage, encoding: &'a Encoding) -> Result<Self> {
        Ok(match encoding {
            Encoding::Key(key) => Self::Key(key),
            Encoding::Files { msisdns, imsis } => {
                Self::Files { msisdns: CodeFile::read(storage, msisdns)?, imsis: CodeFile::read(storage, imsis)? }
            }
        })
    }

    /// The memory that the files of codes take.
    pub(crate) fn bytes(&self) -> usize {
        let bytes = |file: &CodeFile| file.text.len() + file.lines.allocation_size();
        if let Self::Files { msisdns, imsis } = self { bytes(msisdns) + bytes(imsis) } else { 0 }
    }

    /// One thread's coders: of MSISDNs, and of IMSIs.
    pub(crate) fn coders(&self) -> [Coder<'_>; 2] {
        match self {
            Self::Key(key) => [(); 2].map(|()| Coder::Key(IdEncoder::new(key), Vec::new())),
            Self::Files { msisdns, imsis } => [msisdns, imsis].map(Coder::File),
        }
    }
}

pub(super) enum Coder<'a> {
    Key(IdEncoder<'a>, Vec<u8>),
    File(&'a CodeFile),
}

impl Coder<'_> {
    /// A blank value has no code. One that a file lacks is an error.
    #[inline]
    pub(crate) fn code(&mut self, value: &str) -> Result<Option<&[u8]>> {
        match (trim_end(value.as_bytes()), self) {
            ([], _) => Ok(None),
            (value, Self::Key(encoder, code)) => {
                code.clear();
                encoder.encode(value, code);
                Ok(Some(code))
            }
            (value, Self::File(file)) => file.code(value).map(Some),
        }
    }
}

/// Lines of `<code>,<value>`. They are kept as they were read, since there are millions.
#[derive(Default)]
pub(super) struct CodeFile {
    name: String,
    text: Vec<u8>,
    /// Where each line is, by its value.
    lines: HashTable<Range<u32>>,
    hasher: RandomState,
}

impl CodeFile {
    /// Reads a file, or all the parts in a folder.
    fn read(storage: &Storage, place: &StoragePath) -> Result<Self> {
        let store = storage.store(place)?;
        if store.root()? == Root::Missing {
            return Err(Error::failed(format!("cannot read {place}: no such file; or set `config.encodingKey`")));
        }
        let parts = archive::find(&*store, &[])?;
        let mut file = Self { name: place.to_string(), ..Self::default() };
        file.text.reserve(parts.iter().map(|part| part.size as usize).sum());
        for part in parts {
            file.add(&store.locate(&part.key), archive::open(&*store, &part, &Counter::default())?)?;
        }
        Ok(file)
    }

    fn add(&mut self, name: &str, part: impl Read) -> Result<()> {
        let Self { text, lines, hasher, .. } = self;
        let mut start = text.len();
        let read = formats::expect_lines(part).and_then(|mut part| part.read_to_end(text));
        read.context(format_args!("cannot read {name}"))?;
        if text[start..].starts_with("\u{feff}".as_bytes()) {
            start += 3;
        }
        let part_end = text.len();
        let count = memchr::memchr_iter(b'\n', &text[start..]).count() + 1;
        lines.reserve(count, |line| hasher.hash_one(split(text, line).1));
        for number in 1..=count {
            let fault = |fault: &str| Error::failed(format!("{name}:{number}: {fault}"));
            let end = memchr::memchr(b'\n', &text[start..part_end]).map_or(part_end, |length| start + length);
            let mut line = start..end;
            start = end + 1;
            if !is_plain(&text[line.clone()]) {
                let Some(plain) = as_plain(&text[line], number == 1).map_err(|cause| fault(&cause))? else { continue };
                line = text.len()..text.len() + plain.len();
                text.extend(plain);
            }
            if u32::try_from(text.len()).is_err() {
                return Err(Error::failed(format!(
                    "{name} takes the codes past 4 GB; set `config.encodingKey` instead"
                )));
            }
            let line = line.start as u32..line.end as u32;
            let (code, value) = split(text, &line);
            let is_same = |known: &Range<u32>| split(text, known).1 == value;
            let known = lines.entry(hasher.hash_one(value), is_same, |line| hasher.hash_one(split(text, line).1));
            if split(text, known.or_insert(line).get()).0 != code {
                return Err(fault("an earlier line gives this value another code"));
            }
        }
        Ok(())
    }

    fn code(&self, value: &[u8]) -> Result<&[u8]> {
        let line = self.lines.find(self.hasher.hash_one(value), |line| split(&self.text, line).1 == value);
        line.map(|line| split(&self.text, line).0).ok_or_else(|| {
            // The value is a phone number or an IMSI, and this goes to the log.
            Error::failed(format!(
                "{} has no code for a value of length {}; encode all of the day's values, or set `config.encodingKey`",
                self.name,
                value.len()
            ))
        })
    }
}

fn is_code(text: &[u8]) -> bool {
    !text.is_empty() && text.len().is_multiple_of(16) && text.iter().all(u8::is_ascii_hexdigit)
}

/// Whether a line is a code, a comma and digits, as nearly all are.
fn is_plain(line: &[u8]) -> bool {
    let Some(comma) = memchr::memchr(b',', line) else { return false };
    let value = trim_end(&line[comma + 1..]);
    is_code(&line[..comma]) && !value.is_empty() && value.iter().all(u8::is_ascii_digit)
}

/// Any other line as `<code>,<value>`, without quotes or `.0`. A blank line and a header give `None`.
fn as_plain(line: &[u8], may_be_header: bool) -> Result<Option<Vec<u8>>, String> {
    let separator = line.iter().copied().find(|byte| SEPARATORS.contains(byte)).unwrap_or(b',');
    let mut row = DelimitedRow::new(line, separator);
    let code = row.next().unwrap_or_default();
    let rest = trim_end(row.rest);
    // An encoder writes the value as it is, even if it holds the separator.
    let value = if rest.starts_with(b"\"") { row.next().unwrap_or_default() } else { rest.into() };
    let value = trim_end(&value);
    if is_code(&code) && !value.is_empty() {
        let digits = plain_digits(value).map_err(|cause| format!("the value {cause}"))?;
        return Ok(Some([&code[..], b",", digits.as_deref().map_or(value, str::as_bytes)].concat()));
    }
    let is_blank = value.is_empty() && (*code == *NO_CODE.as_bytes() || trim_end(&code).is_empty());
    if is_blank || (may_be_header && is_heading(&code, 0) && is_heading(value, 1)) {
        return Ok(None);
    }
    Err("expected a code of hex digits, a comma and a value".into())
}

/// The code and the value of a line.
fn split<'a>(text: &'a [u8], line: &Range<u32>) -> (&'a [u8], &'a [u8]) {
    let line = &text[line.start as usize..line.end as usize];
    memchr::memchr(b',', line).map_or((line, &[]), |comma| (&line[..comma], trim_end(&line[comma + 1..])))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn index(text: &str) -> Result<CodeFile> {
        let mut file = CodeFile { name: "codes.csv".into(), ..CodeFile::default() };
        file.add("codes.csv", text.as_bytes()).map(|()| file)
    }

    #[test]
    fn a_file_is_read_as_encoders_and_editors_write_it() {
        let text = "\u{feff}00000000000000AA,1 \r\n--- ERROR ---,\r\n\r\n00000000000000AA,1\n00000000000000BB, 1";
        let file = index(text).unwrap();
        assert_eq!(
            [b"1".as_slice(), b" 1"].map(|it| file.code(it).unwrap()),
            [b"00000000000000AA", b"00000000000000BB"]
        );
        assert!(file.code(b"2").unwrap_err().to_string().starts_with("codes.csv has no code for a value of length 1;"));
    }

    #[test]
    fn parts_may_have_headers_quotes_and_decimals() {
        let mut file = index("code,msisdn\n\"00000000000000AA\",\"1\"").unwrap();
        file.add("part-1", "_c0;_c1\r\n00000000000000BB;2.0\r\n".as_bytes()).unwrap();
        assert_eq!([b"1", b"2"].map(|it| file.code(it).unwrap()), [b"00000000000000AA", b"00000000000000BB"]);
        let error = file.add("part-2", "00000000000000CC,7.9E+10".as_bytes()).unwrap_err().to_string();
        assert!(error.starts_with("part-2:1: the value is in scientific notation"), "{error}");
    }

    #[test]
    fn a_line_that_is_no_code_or_contradicts_another_is_named() {
        for second in ["1,00000000000000AA", "00000000000000AA", "00000000000000BB,1"] {
            let error = index(&format!("00000000000000AA,1\n{second}\n")).err().unwrap();
            assert!(error.to_string().starts_with("codes.csv:2: "), "{error}");
        }
    }

    #[test]
    fn fuzz_code_files() {
        systole_testkit::fuzz::run(["\u{feff}00000000000000AA,1 \r\n--- ERROR ---,\n\n00000000000000BB,2"], |bytes| {
            let mut file = CodeFile::default();
            let Ok(()) = file.add("codes.csv", bytes) else { return };
            for (code, value) in file.lines.iter().map(|line| split(&file.text, line)) {
                assert_eq!(file.code(value).unwrap(), code);
            }
        });
    }
}
