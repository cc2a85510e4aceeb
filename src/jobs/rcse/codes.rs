//! Where the codes of identifiers come from: a key, or the two files that an encoder wrote.

use std::hash::BuildHasher;
use std::io::Read;
use std::ops::Range;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::encoding::{Encoder, Key, trim_end};
use super::settings::Encoding;
use crate::connectors::archive;
use crate::connectors::store::Root;
use crate::engine::{Counter, Error, Result};
use crate::sql::{Place, Storage};

/// What an encoder gives as the code of an empty line.
pub(super) const NO_CODE: &str = "--- ERROR ---";

pub(super) enum Codes<'a> {
    Key(&'a Key),
    Files { msisdns: CodeFile, imsis: CodeFile },
}

impl<'a> Codes<'a> {
    pub fn open(storage: &Storage, encoding: &'a Encoding) -> Result<Self> {
        Ok(match encoding {
            Encoding::Key(key) => Self::Key(key),
            Encoding::Files { msisdns, imsis } => {
                Self::Files { msisdns: CodeFile::read(storage, msisdns)?, imsis: CodeFile::read(storage, imsis)? }
            }
        })
    }

    /// The memory that they take.
    pub fn bytes(&self) -> usize {
        let bytes = |file: &CodeFile| file.text.len() + file.lines.allocation_size();
        if let Self::Files { msisdns, imsis } = self { bytes(msisdns) + bytes(imsis) } else { 0 }
    }

    /// One thread's coders: of MSISDNs, and of IMSIs.
    pub fn coders(&self) -> [Coder<'_>; 2] {
        match self {
            Self::Key(key) => [(); 2].map(|()| Coder::Key(Encoder::new(key), Vec::new())),
            Self::Files { msisdns, imsis } => [msisdns, imsis].map(Coder::File),
        }
    }
}

pub(super) enum Coder<'a> {
    Key(Encoder<'a>, Vec<u8>),
    File(&'a CodeFile),
}

impl Coder<'_> {
    /// A blank value has no code. One that a file lacks is an error.
    #[inline]
    pub fn code(&mut self, value: &str) -> Result<Option<&[u8]>> {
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
pub(super) struct CodeFile {
    name: String,
    text: Vec<u8>,
    /// Where each line is, by its value.
    lines: HashTable<Range<u32>>,
    hasher: RandomState,
}

impl CodeFile {
    fn read(storage: &Storage, file: &Place) -> Result<Self> {
        let store = storage.store(file)?;
        let Root::File(object) = store.root()? else {
            return Err(Error::failed(format!("cannot read {file}: no such file; or set `config.encodingKey`")));
        };
        let mut text = Vec::with_capacity(object.size as usize);
        let read = archive::open(&*store, &object, &Counter::default())?.read_to_end(&mut text);
        read.map_err(|cause| Error::caused(format_args!("cannot read {file}"), &cause))?;
        Self::index(file.to_string(), text)
    }

    fn index(name: String, text: Vec<u8>) -> Result<Self> {
        if u32::try_from(text.len()).is_err() {
            return Err(Error::failed(format!("{name} is larger than 4 GB; set `config.encodingKey` instead")));
        }
        let hasher = RandomState::default();
        let parts = |line: &Range<u32>| split(&text, line);
        let mut lines = HashTable::with_capacity(memchr::memchr_iter(b'\n', &text).count() + 1);
        let mut start = if text.starts_with("\u{feff}".as_bytes()) { 3 } else { 0 };
        for (index, end) in memchr::memchr_iter(b'\n', &text).chain([text.len()]).enumerate() {
            let line = std::mem::replace(&mut start, end as u32 + 1)..end as u32;
            let (code, value) = parts(&line);
            let fault = |fault| Err(Error::failed(format!("{name}:{}: {fault}", index + 1)));
            if value.is_empty() && (code == NO_CODE.as_bytes() || trim_end(code).is_empty()) {
                continue;
            }
            if value.is_empty() || code.is_empty() || code.len() % 16 != 0 || !code.iter().all(u8::is_ascii_hexdigit) {
                return fault("expected a code of hex digits, a comma and a value");
            }
            let is_same = |known: &Range<u32>| parts(known).1 == value;
            let known = lines.entry(hasher.hash_one(value), is_same, |line| hasher.hash_one(parts(line).1));
            if parts(known.or_insert(line).get()).0 != code {
                return fault("an earlier line gives this value another code");
            }
        }
        Ok(Self { name, text, lines, hasher })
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

/// The code and the value of a line.
fn split<'a>(text: &'a [u8], line: &Range<u32>) -> (&'a [u8], &'a [u8]) {
    let line = &text[line.start as usize..line.end as usize];
    memchr::memchr(b',', line).map_or((line, &[]), |comma| (&line[..comma], trim_end(&line[comma + 1..])))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn index(text: &str) -> Result<CodeFile> {
        CodeFile::index("codes.csv".into(), text.into())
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
    fn a_line_that_is_no_code_or_contradicts_another_is_named() {
        for second in ["1,00000000000000AA", "00000000000000AA", "00000000000000BB,1"] {
            let error = index(&format!("00000000000000AA,1\n{second}\n")).err().unwrap();
            assert!(error.to_string().starts_with("codes.csv:2: "), "{error}");
        }
    }

    #[test]
    fn fuzz_code_files() {
        crate::fuzz::run(["\u{feff}00000000000000AA,1 \r\n--- ERROR ---,\n\n00000000000000BB,2"], |bytes| {
            let Ok(file) = CodeFile::index("codes.csv".into(), bytes.into()) else { return };
            for (code, value) in file.lines.iter().map(|line| split(bytes, line)) {
                assert_eq!(file.code(value).unwrap(), code);
            }
        });
    }
}
