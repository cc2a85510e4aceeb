//! Files in each compression that is read.

use std::io::Write;

use flate2::Compression;
use flate2::write::{GzEncoder, ZlibEncoder};

pub type Compress = fn(&[u8]) -> Vec<u8>;

pub const HADOOP: &str = "Hadoop Snappy or LZ4";

pub const ALL: [(&str, Compress); 12] = [
    ("gzip", gzip),
    ("ZIP", |plain| zip(&[("beats", plain)])),
    ("zstd", |plain| zstd::encode_all(plain, 1).unwrap()),
    ("Snappy", framed_snappy),
    ("Snappy", java_snappy),
    (HADOOP, |plain| hadoop(plain, snappy_block)),
    (HADOOP, |plain| hadoop(plain, lz4_flex::block::compress)),
    ("LZ4", framed_lz4),
    ("LZ4", legacy_lz4),
    ("bzip2", bzip2),
    ("xz", |plain| liblzma::encode_all(plain, 0).unwrap()),
    ("zlib", zlib),
];

pub fn gzip(plain: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(plain).unwrap();
    encoder.finish().unwrap()
}

/// As Java writes it: the sizes and the checksum follow each file.
pub fn zip(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = ::zip::ZipWriter::new_stream(Vec::new());
    for (name, plain) in files {
        archive.start_file(*name, ::zip::write::SimpleFileOptions::default()).unwrap();
        archive.write_all(plain).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

fn zlib(plain: &[u8]) -> Vec<u8> {
    // This level begins with `x^`.
    let mut encoder = ZlibEncoder::new(Vec::new(), Compression::new(3));
    encoder.write_all(plain).unwrap();
    encoder.finish().unwrap()
}

fn bzip2(plain: &[u8]) -> Vec<u8> {
    let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    encoder.write_all(plain).unwrap();
    encoder.finish().unwrap()
}

fn framed_lz4(plain: &[u8]) -> Vec<u8> {
    let frame = lz4_flex::frame::FrameInfo::new().content_checksum(true);
    let mut encoder = lz4_flex::frame::FrameEncoder::with_frame_info(frame, Vec::new());
    encoder.write_all(plain).unwrap();
    encoder.finish().unwrap()
}

fn legacy_lz4(plain: &[u8]) -> Vec<u8> {
    let compressed = lz4_flex::block::compress(plain);
    [&b"\x02\x21\x4c\x18"[..], &(compressed.len() as u32).to_le_bytes(), &compressed].concat()
}

fn framed_snappy(plain: &[u8]) -> Vec<u8> {
    let mut encoder = snap::write::FrameEncoder::new(Vec::new());
    encoder.write_all(plain).unwrap();
    encoder.into_inner().unwrap()
}

fn snappy_block(plain: &[u8]) -> Vec<u8> {
    snap::raw::Encoder::new().compress_vec(plain).unwrap()
}

fn blocks(plain: &[u8], compress: Compress) -> Vec<u8> {
    let block = |plain: &[u8]| {
        let compressed = compress(plain);
        [&(compressed.len() as u32).to_be_bytes()[..], &compressed].concat()
    };
    plain.chunks(32 << 10).flat_map(block).collect()
}

fn java_snappy(plain: &[u8]) -> Vec<u8> {
    [&b"\x82SNAPPY\0\0\0\0\x01\0\0\0\x01"[..], &blocks(plain, snappy_block)].concat()
}

/// In runs of several blocks. An empty run ends the file.
fn hadoop(plain: &[u8], compress: Compress) -> Vec<u8> {
    let run = |plain: &[u8]| [&(plain.len() as u32).to_be_bytes()[..], &blocks(plain, compress)].concat();
    plain.chunks(80_000).chain([&[][..]]).flat_map(run).collect()
}
