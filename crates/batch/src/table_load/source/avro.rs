//! Reads an Avro container file with `arrow-avro`, and checks the blocks that it is given.
//!
//! Left to itself, that crate takes a cut-off file to end at its last whole block, ignores sync markers, decompresses
//! blocks of any size, and never returns from a block that is longer than its records.

use std::io::Read;

use arrow_avro::compression::CompressionCodec;
use arrow_avro::reader::{ReaderBuilder, read_header_info};
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::error::ArrowError;
use systole_core::binary::{Put, Reader};

use super::avro_schema;
use super::decoder::{DAMAGED, guarded};

pub(super) const MAGIC: &[u8] = b"Obj\x01";

/// The most that a block may hold after decompression.
pub(super) const MAX_BLOCK: usize = 128 << 20;

/// Blocks are decoded together until they have this many records or bytes.
const BATCH_RECORDS: usize = 2048;
const BATCH_BYTES: usize = 1 << 20;

/// What a file's header says.
pub(super) struct Container {
    pub(super) schema: SchemaRef,
    /// It ends the header and every block.
    pub(super) sync_marker: [u8; 16],
    /// Where the first block begins.
    pub(super) start: u64,
    codec: Option<CompressionCodec>,
    /// The header that the decoder is given. It has the adapted schema and no codec.
    plain_header: Vec<u8>,
}

impl Container {
    /// `head` is the beginning of the file. For `untyped`, see [`avro_schema::adapt`].
    pub(super) fn open(head: &[u8], untyped: &[String]) -> Result<Self, String> {
        let header = guarded(|| read_header_info(head))?;
        let schema = avro_schema::adapt(&guarded(|| header.writer_schema())?.json_string, untyped)?;
        let mut plain_header = MAGIC.to_vec();
        plain_header.put_i64(1);
        for text in ["avro.schema", &schema] {
            plain_header.put_i64(text.len() as i64);
            plain_header.extend(text.as_bytes());
        }
        plain_header.put_i64(0);
        plain_header.extend(header.sync());
        Ok(Self {
            schema: guarded(|| ReaderBuilder::new().build(&plain_header[..]))?.schema(),
            sync_marker: header.sync(),
            start: header.header_len(),
            codec: header.compression().map_err(|cause| cause.to_string())?,
            plain_header,
        })
    }

    /// The records of some whole blocks.
    pub(super) fn batches(&self, blocks: &[u8]) -> impl Iterator<Item = Result<RecordBatch, String>> {
        let mut blocks = Reader::new(blocks);
        std::iter::from_fn(move || self.next_batch(&mut blocks).transpose())
    }

    fn next_batch(&self, blocks: &mut Reader<'_>) -> Result<Option<RecordBatch>, String> {
        let mut records = 0;
        let mut plain = Vec::new();
        while !blocks.is_empty() && records < BATCH_RECORDS && plain.len() < BATCH_BYTES {
            let (count, stored) = self.next_block(blocks).ok_or(DAMAGED)?;
            let length = self.decompress(stored, &mut plain).ok_or(DAMAGED)?;
            if length > MAX_BLOCK {
                return Err("a block unpacks to over 128 MB, which is the limit".into());
            }
            if count > length || (count == 0 && length > 0) {
                return Err(DAMAGED.into());
            }
            records += count;
        }
        if records == 0 { Ok(None) } else { self.decode(records, &plain).map(Some) }
    }

    /// Takes a block off the front of `blocks`, and gives its number of records and their stored bytes.
    pub(super) fn next_block<'a>(&self, blocks: &mut Reader<'a>) -> Option<(usize, &'a [u8])> {
        let records = usize::try_from(blocks.i64()).ok()?;
        let length = usize::try_from(blocks.i64()).ok()?;
        let stored = blocks.take(length);
        (blocks.take(16) == self.sync_marker).then_some((records, stored))
    }

    /// Appends a block's records to `plain`, and gives their length. It stops once they are too long.
    fn decompress(&self, stored: &[u8], plain: &mut Vec<u8>) -> Option<usize> {
        let mut append = |from: &mut dyn Read| from.take(MAX_BLOCK as u64 + 1).read_to_end(plain).ok();
        match self.codec {
            None => append(&mut &*stored),
            Some(CompressionCodec::Deflate) => append(&mut flate2::bufread::DeflateDecoder::new(stored)),
            Some(CompressionCodec::ZStandard) => append(&mut zstd::Decoder::with_buffer(stored).ok()?),
            Some(CompressionCodec::Bzip2) => append(&mut bzip2::bufread::BzDecoder::new(stored)),
            Some(CompressionCodec::Xz) => append(&mut liblzma::bufread::XzDecoder::new(stored)),
            Some(CompressionCodec::Snappy) => {
                let (compressed, checksum) = stored.split_last_chunk()?;
                let length = snap::raw::decompress_len(compressed).ok()?;
                if length > MAX_BLOCK {
                    return Some(length);
                }
                let records = snap::raw::Decoder::new().decompress_vec(compressed).ok()?;
                (crc32fast::hash(&records).to_be_bytes() == *checksum).then(|| append(&mut &records[..]))?
            }
        }
    }

    /// Fails unless `plain` is exactly that many records.
    fn decode(&self, records: usize, plain: &[u8]) -> Result<RecordBatch, String> {
        // The block header claims the greatest possible number of records, so that any bytes left over give a second
        // batch or an error.
        let mut block_header = Vec::new();
        block_header.put_i64(i64::MAX);
        block_header.put_i64(plain.len() as i64);
        let file = self.plain_header.as_slice().chain(&block_header[..]).chain(plain).chain(&self.sync_marker[..]);
        let (batch, has_more) = guarded(|| {
            let mut batches = ReaderBuilder::new().with_batch_size(records).build(file)?;
            Ok::<_, ArrowError>((batches.next().transpose()?, batches.next().is_some()))
        })?;
        batch.filter(|batch| batch.num_rows() == records && !has_more).ok_or_else(|| DAMAGED.into())
    }
}
