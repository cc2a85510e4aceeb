//! Turns an Avro container file into rows.
//!
//! `arrow-avro` reads a file that is cut short as if it ended at its last whole block, and each lost
//! row would become a delete. Here every block must hold exactly its records, and end in the file's mark.

use std::borrow::Cow;
use std::io::Read;

use super::avro_schema::{self, Type};
use crate::engine::codec::Reader;
use crate::jobs::table_load::kind::{self, Unfit};
use crate::jobs::table_load::row::{self, BREAK};

pub(super) const MAGIC: &[u8] = b"Obj\x01";

pub(super) const DAMAGED: Unfit = "it is damaged or cut short";

/// The most that a block may hold, unpacked.
pub(super) const MAX_BLOCK: usize = 128 << 20;

/// Only nulls take no room, and nobody stores many of them. A nested value may have this many parts beyond what the
/// bytes could hold.
const SPARE_PARTS: usize = 1 << 16;

#[derive(Clone, Copy)]
enum Codec {
    Null,
    Deflate,
    Snappy,
    Zstandard,
}

/// What a file's header says.
pub(super) struct Container {
    pub(super) fields: Vec<(String, Type)>,
    /// It ends the header and every block.
    pub(super) mark: Vec<u8>,
    /// Where the first block begins.
    pub(super) start: usize,
    codec: Codec,
}

impl Container {
    /// `start` is the beginning of the file.
    pub(super) fn read(start: &[u8]) -> Result<Self, String> {
        let (mut reader, mut schema, mut codec) = (Reader::new(&start[MAGIC.len()..]), &[][..], &b"null"[..]);
        items(&mut reader, |reader| {
            match (bytes(reader, None), bytes(reader, None)) {
                (b"avro.schema", value) => schema = value,
                (b"avro.codec", value) => codec = value,
                _ => {}
            }
            Ok(())
        })?;
        let mark = reader.take(16).to_vec();
        let codec = match codec {
            _ if reader.overran() => return Err(DAMAGED.into()),
            b"null" => Codec::Null,
            b"deflate" => Codec::Deflate,
            b"snappy" => Codec::Snappy,
            b"zstandard" => Codec::Zstandard,
            other => return Err(format!("its codec is {}; use null, deflate, snappy or zstandard", row::shown(other))),
        };
        Ok(Self { fields: avro_schema::fields(schema)?, mark, start: start.len() - reader.rest().len(), codec })
    }

    /// Takes a block off the front of `blocks`, and gives its number of records and their stored bytes.
    pub(super) fn next_block<'a>(&self, blocks: &mut Reader<'a>) -> Result<(u64, &'a [u8]), Unfit> {
        let (records, stored) = (blocks.i64(), bytes(blocks, None));
        if blocks.take(16) == self.mark && records >= 0 { Ok((records as u64, stored)) } else { Err(DAMAGED) }
    }

    pub(super) fn unpack<'a>(&self, stored: &'a [u8]) -> Result<Cow<'a, [u8]>, Unfit> {
        fn all(packed: impl Read) -> Option<Vec<u8>> {
            let mut plain = Vec::new();
            packed.take(MAX_BLOCK as u64).read_to_end(&mut plain).ok().map(|_| plain)
        }
        let snappy = |(packed, sum): (&[u8], &[u8; 4])| {
            snap::raw::decompress_len(packed).ok().filter(|length| *length <= MAX_BLOCK)?;
            let plain = snap::raw::Decoder::new().decompress_vec(packed).ok()?;
            (crc32fast::hash(&plain).to_be_bytes() == *sum).then_some(plain)
        };
        let plain = match self.codec {
            Codec::Null => return Ok(stored.into()),
            Codec::Deflate => all(flate2::bufread::DeflateDecoder::new(stored)),
            Codec::Snappy => stored.split_last_chunk().and_then(snappy),
            Codec::Zstandard => zstd::Decoder::with_buffer(stored).ok().and_then(all),
        };
        plain.map(Cow::Owned).ok_or(DAMAGED)
    }

    /// Makes `row` of the next record. The floats of the fields that are `wide` become doubles.
    /// `is_last` says that the block must end with it.
    #[inline]
    pub(super) fn record(
        &self,
        block: &mut Reader<'_>,
        is_last: bool,
        wide: &[bool],
        row: &mut Vec<u8>,
    ) -> Result<(), Unfit> {
        row.clear();
        for (index, (_, field)) in self.fields.iter().enumerate() {
            let start = row.len();
            if value(field, block, wide.get(index) == Some(&true), row)? && row.len() == start {
                row.extend_from_slice(row::EMPTY);
            }
            row.push(BREAK);
        }
        row.pop();
        if block.overran() || (is_last && !block.is_empty()) { Err(DAMAGED) } else { Ok(()) }
    }
}

/// Appends a value's text, and says whether it has one.
#[inline]
fn value(of: &Type, from: &mut Reader<'_>, wide: bool, out: &mut Vec<u8>) -> Result<bool, Unfit> {
    let of = chosen(of, from)?;
    match of {
        Type::Null => return Ok(false),
        Type::String => out.extend_from_slice(string(from)?),
        Type::Int | Type::Long => out.extend_from_slice(itoa::Buffer::new().format(from.i64()).as_bytes()),
        Type::Boolean => out.extend_from_slice(if from.u8() == 0 { b"false" } else { b"true" }),
        Type::Double => kind::write_float(out, f64::from_bits(from.word()))?,
        Type::Float => {
            let float = f32::from_le_bytes(*from.take(4).first_chunk().ok_or(DAMAGED)?);
            if wide { kind::write_float(out, f64::from(float))? } else { kind::write_float(out, float)? }
        }
        Type::Bytes(size) => out.extend(bytes(from, *size).iter().flat_map(|byte| row::hex(*byte))),
        Type::Date => kind::write_date(out, from.i64())?,
        Type::Timestamp(unit) => kind::write_timestamp(out, from.i64().saturating_mul(*unit))?,
        Type::Decimal { size, precision, scale } => {
            let stored = bytes(from, *size);
            let sign = -i128::from(stored.first().is_some_and(|first| *first >= 0x80));
            let digits = stored.iter().try_fold(sign, |sum, byte| sum.checked_mul(256)?.checked_add((*byte).into()));
            kind::write_decimal(out, digits.ok_or(DAMAGED)?, *precision, *scale)?;
        }
        Type::Enum(symbols) => out.extend_from_slice(symbols.get(from.i64() as usize).ok_or(DAMAGED)?.as_bytes()),
        Type::Union(_) => return Err(DAMAGED),
        Type::Array(_) | Type::Map(_) | Type::Record(_) => {
            let mut parts = 8 * from.rest().len() + SPARE_PARTS;
            out.extend(json(of, from, &mut parts)?.to_string().into_bytes());
        }
    }
    Ok(true)
}

/// A nested value. Its keys are sorted, so that equal values have equal texts. It may have that many `parts`.
fn json(of: &Type, from: &mut Reader<'_>, parts: &mut usize) -> Result<serde_json::Value, Unfit> {
    *parts = parts.checked_sub(1).ok_or(DAMAGED)?;
    let (mut list, mut map) = (Vec::new(), std::collections::BTreeMap::new());
    match chosen(of, from)? {
        Type::Array(item) => {
            items(from, |from| json(item, from, parts).map(|item| list.push(item)))?;
            return Ok(list.into());
        }
        Type::Map(item) => items(from, |from| {
            map.insert(String::from_utf8_lossy(string(from)?).into_owned(), json(item, from, parts)?);
            Ok(())
        })?,
        Type::Record(fields) => {
            for (name, field) in fields {
                map.insert(name.clone(), json(field, from, parts)?);
            }
        }
        plain => {
            let mut text = Vec::new();
            let is_bare = matches!(plain, Type::Boolean | Type::Int | Type::Long | Type::Float | Type::Double);
            let text = value(plain, from, false, &mut text)?.then(|| String::from_utf8_lossy(&text).into_owned());
            return Ok(text.as_ref().filter(|_| is_bare).and_then(|it| it.parse().ok()).unwrap_or_else(|| text.into()));
        }
    }
    Ok(map.into_iter().collect())
}

/// The type of the next value.
#[inline]
fn chosen<'a>(of: &'a Type, from: &mut Reader<'_>) -> Result<&'a Type, Unfit> {
    if let Type::Union(choices) = of { choices.get(from.i64() as usize).ok_or(DAMAGED) } else { Ok(of) }
}

#[inline]
fn bytes<'a>(from: &mut Reader<'a>, size: Option<usize>) -> &'a [u8] {
    let size = size.unwrap_or_else(|| from.i64() as usize);
    from.take(size)
}

#[inline]
fn string<'a>(from: &mut Reader<'a>) -> Result<&'a [u8], Unfit> {
    let text = bytes(from, None);
    if text.is_ascii() || std::str::from_utf8(text).is_ok() { Ok(text) } else { Err("a string is not UTF-8") }
}

/// Whether these bytes may be that many records or items, of which a few may be nulls.
pub(super) fn may_hold(bytes: &[u8], count: u64) -> bool {
    count <= bytes.len() as u64 + 1024
}

/// Goes through an array or a map.
fn items<'a>(from: &mut Reader<'a>, mut item: impl FnMut(&mut Reader<'a>) -> Result<(), Unfit>) -> Result<(), Unfit> {
    loop {
        let count = from.i64();
        // The size in bytes follows a negative count.
        if count < 0 {
            from.i64();
        }
        if from.overran() || !may_hold(from.rest(), count.unsigned_abs()) {
            return Err(DAMAGED);
        }
        if count == 0 {
            return Ok(());
        }
        (0..count.unsigned_abs()).try_for_each(|_| item(from))?;
    }
}
