//! Files in each compression that is read. The unit tests of the readers use this file too.

use std::io::Write;

use flate2::Compression;
use flate2::write::{DeflateEncoder, GzEncoder};

pub type Pack = fn(&[u8]) -> Vec<u8>;

pub const ALL: [(&str, Pack); 6] = [
    ("gzip", gzip),
    ("ZIP", |plain| zip(&[("beats", plain)])),
    ("zstd", |plain| zstd::encode_all(plain, 1).unwrap()),
    ("Snappy", framed_snappy),
    ("Snappy", java_snappy),
    ("Snappy", hadoop_snappy),
];

pub fn gzip(plain: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(plain).unwrap();
    encoder.finish().unwrap()
}

/// As Java writes it: each checksum follows its file. Of the directory there is only the mark.
pub fn zip(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut out = Vec::new();
    for (name, plain) in files {
        let mut encoder = DeflateEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(plain).unwrap();
        let packed = encoder.finish().unwrap();
        let lengths = [name.len() as u8, 0, 0, 0];
        out.extend([b"PK\x03\x04\x14\0\x08\0\x08\0", &[0; 16][..], &lengths, name.as_bytes(), &packed].concat());
        out.extend(b"PK\x07\x08");
        out.extend([crc32fast::hash(plain), packed.len() as u32, plain.len() as u32].map(u32::to_le_bytes).concat());
    }
    [&out[..], b"PK\x01\x02"].concat()
}

fn framed_snappy(plain: &[u8]) -> Vec<u8> {
    let mut encoder = snap::write::FrameEncoder::new(Vec::new());
    encoder.write_all(plain).unwrap();
    encoder.into_inner().unwrap()
}

fn blocks(plain: &[u8]) -> Vec<u8> {
    let block = |plain: &[u8]| {
        let packed = snap::raw::Encoder::new().compress_vec(plain).unwrap();
        [&(packed.len() as u32).to_be_bytes()[..], &packed].concat()
    };
    plain.chunks(32 << 10).flat_map(block).collect()
}

fn java_snappy(plain: &[u8]) -> Vec<u8> {
    [&b"\x82SNAPPY\0\0\0\0\x01\0\0\0\x01"[..], &blocks(plain)].concat()
}

/// In runs of several blocks. An empty run ends the file.
fn hadoop_snappy(plain: &[u8]) -> Vec<u8> {
    let run = |plain: &[u8]| [&(plain.len() as u32).to_be_bytes()[..], &blocks(plain)].concat();
    plain.chunks(80_000).chain([&[][..]]).flat_map(run).collect()
}
