//! The one file of a ZIP archive, read from the front, as an object store gives it.
//!
//! Folders and hidden files, such as those that macOS adds, are passed over. The directory at the
//! archive's end is not needed, since each entry has its checksum beside it.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};

use flate2::{Decompress, FlushDecompress, Status};

use super::invalid;

const ENTRY: [u8; 4] = *b"PK\x03\x04";
const DIRECTORY: [[u8; 4]; 2] = [*b"PK\x01\x02", *b"PK\x05\x06"];
const DESCRIPTOR: [u8; 4] = *b"PK\x07\x08";

const ENCRYPTED: u16 = 1;
const HAS_DESCRIPTOR: u16 = 1 << 3;

const STORED: u16 = 0;
const DEFLATED: u16 = 8;

/// The extra field that holds sizes of 64 bits.
const ZIP64: u16 = 1;

/// How the first name in an office document begins.
const OFFICE_NAMES: [&[u8]; 5] = [b"[Content_Types].xml", b"_rels/", b"docProps/", b"xl/", b"mimetype"];

const INPUT_BYTES: usize = 64 << 10;

pub(super) struct Reader<R> {
    input: BufReader<R>,
    entry: Option<Entry>,
    has_file: bool,
    ended: bool,
}

struct Entry {
    is_wanted: bool,
    body: Body,
    /// None if a descriptor follows the body, and has it.
    checksum: Option<u32>,
    has_wide_sizes: bool,
    seen: crc32fast::Hasher,
}

enum Body {
    Stored { left: u64 },
    Deflated { inflater: Decompress, ended: bool },
}

impl<R: Read> Reader<R> {
    pub(super) fn new(stored: R) -> Self {
        Self { input: BufReader::with_capacity(INPUT_BYTES, stored), entry: None, has_file: false, ended: false }
    }

    fn fixed<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.input.read_exact(&mut bytes).map(|()| bytes)
    }

    fn field(&mut self, length: u16) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length.into()];
        self.input.read_exact(&mut bytes).map(|()| bytes)
    }

    /// None once the directory begins.
    fn next_entry(&mut self) -> io::Result<Option<Entry>> {
        match self.fixed()? {
            ENTRY => {}
            mark if DIRECTORY.contains(&mark) => return Ok(None),
            _ => return Err(invalid("it is damaged")),
        }
        let header: [u8; 26] = self.fixed()?;
        let short = |at: usize| u16::from_le_bytes([header[at], header[at + 1]]);
        let long = |at: usize| u32::from(short(at)) | u32::from(short(at + 2)) << 16;
        let (flags, method, checksum, size) = (short(2), short(4), long(10), long(14));
        let (name, extra) = (self.field(short(22))?, self.field(short(24))?);
        if OFFICE_NAMES.iter().any(|start| name.starts_with(start)) {
            return Err(invalid("it is an Excel workbook or another office document; save it as CSV"));
        }
        if flags & ENCRYPTED != 0 {
            return Err(invalid("it is encrypted"));
        }
        let (is_folder, base) = (name.ends_with(b"/"), name.rsplit(|byte| *byte == b'/').next().unwrap_or_default());
        let is_wanted = !is_folder && !base.starts_with(b".");
        if is_wanted && std::mem::replace(&mut self.has_file, true) {
            return Err(invalid("it holds more than one file; unpack it into a folder"));
        }
        let (wide_size, has_descriptor) = (wide_size(&extra), flags & HAS_DESCRIPTOR != 0);
        let left = wide_size.filter(|_| size == u32::MAX).unwrap_or(size.into());
        let body = match method {
            DEFLATED => Body::Deflated { inflater: Decompress::new(false), ended: false },
            STORED if left > 0 || is_folder || !has_descriptor => Body::Stored { left },
            STORED => return Err(invalid("a file in it is stored without its size; pack it with deflate")),
            _ => return Err(invalid(format!("it uses compression method {method}; pack it with deflate"))),
        };
        let checksum = (!has_descriptor).then_some(checksum);
        Ok(Some(Entry { is_wanted, body, checksum, has_wide_sizes: wide_size.is_some(), seen: Default::default() }))
    }

    fn end_entry(&mut self, entry: Entry) -> io::Result<()> {
        let checksum = match entry.checksum {
            Some(checksum) => checksum,
            None => {
                let first = self.fixed()?;
                let checksum = if first == DESCRIPTOR { self.fixed()? } else { first };
                // Java widens the sizes of a large file without having said so.
                let is_large = matches!(&entry.body, Body::Deflated { inflater, .. }
                    if inflater.total_in().max(inflater.total_out()) >= u64::from(u32::MAX));
                self.field(if entry.has_wide_sizes || is_large { 16 } else { 8 })?;
                u32::from_le_bytes(checksum)
            }
        };
        if entry.seen.finalize() == checksum { Ok(()) } else { Err(invalid("its checksum is wrong")) }
    }
}

/// The packed size, if the extra fields have it in 64 bits. It follows the plain one.
fn wide_size(mut extra: &[u8]) -> Option<u64> {
    loop {
        let ([a, b, c, d], rest) = extra.split_first_chunk()?;
        let (field, rest) = rest.split_at_checked(u16::from_le_bytes([*c, *d]).into())?;
        if u16::from_le_bytes([*a, *b]) == ZIP64 {
            return field.get(8..)?.first_chunk().copied().map(u64::from_le_bytes);
        }
        extra = rest;
    }
}

impl Body {
    /// Gives 0 only at its end. `into` is not empty.
    fn read(&mut self, input: &mut impl BufRead, into: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Stored { left: 0 } | Self::Deflated { ended: true, .. } => Ok(0),
            Self::Stored { left } => {
                let read = input.take(*left).read(into)?;
                *left -= read as u64;
                if read == 0 { Err(ErrorKind::UnexpectedEof.into()) } else { Ok(read) }
            }
            Self::Deflated { inflater, ended } => loop {
                let (packed, before) = (input.fill_buf()?, (inflater.total_in(), inflater.total_out()));
                let status = inflater.decompress(packed, into, FlushDecompress::None);
                *ended = status.map_err(|_| invalid("it is damaged"))? == Status::StreamEnd;
                let (used, made) = (inflater.total_in() - before.0, inflater.total_out() - before.1);
                input.consume(used as usize);
                if made > 0 || *ended {
                    return Ok(made as usize);
                } else if used == 0 {
                    return Err(ErrorKind::UnexpectedEof.into());
                }
            },
        }
    }
}

impl<R: Read> Read for Reader<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while !self.ended && !into.is_empty() {
            let Some(entry) = &mut self.entry else {
                self.entry = self.next_entry()?;
                self.ended = self.entry.is_none();
                continue;
            };
            let read = entry.body.read(&mut self.input, into)?;
            entry.seen.update(&into[..read]);
            if read > 0 && entry.is_wanted {
                return Ok(read);
            }
            if let Some(entry) = self.entry.take_if(|_| read == 0) {
                self.end_entry(entry)?;
            }
        }
        Ok(0)
    }
}
