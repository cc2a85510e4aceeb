use std::io::{self, Read, Write};

use systole_testkit::Trickle;

use super::*;

fn text(rng: &mut fastrand::Rng, length: usize) -> Vec<u8> {
    (0..length).map(|at| if at % 7 < 3 { b'a' } else { rng.alphanumeric() as u8 }).collect()
}

fn named_member(plain: &[u8]) -> Vec<u8> {
    let builder = flate2::GzBuilder::new().filename("a.json").comment("note").extra(*b"xy\0\0");
    let mut encoder = builder.write(Vec::new(), flate2::Compression::fast());
    encoder.write_all(plain).unwrap();
    encoder.finish().unwrap()
}

fn unpacked(stored: &[u8], step: usize) -> io::Result<Vec<u8>> {
    let mut plain = Vec::new();
    Inflater::new(Trickle(stored, step)).read_to_end(&mut plain)?;
    Ok(plain)
}

#[test]
fn reads_every_member_however_the_bytes_arrive() {
    let mut rng = fastrand::Rng::with_seed(1);
    for step in [1, 2, 3, 7, 11, 4096, usize::MAX] {
        let parts = [90_000, 0, 5, 3000].map(|length| text(&mut rng, length));
        let mut stored = parts.iter().flat_map(|part| named_member(part)).collect::<Vec<_>>();
        stored.extend([0; 9]);
        assert!(unpacked(&stored, step).unwrap() == parts.concat(), "step {step}");
    }
}

#[test]
fn a_cut_anywhere_inside_a_member_is_an_error() {
    let member = named_member(&text(&mut fastrand::Rng::with_seed(2), 300));
    let stored = member.repeat(2);
    for cut in (2..stored.len()).filter(|&cut| cut != member.len()) {
        let error = unpacked(&stored[..cut], usize::MAX).unwrap_err();
        assert_eq!(error.to_string(), "the gzip data is cut short", "cut at {cut}");
    }
}

#[test]
fn what_comes_before_a_cut_is_given_and_nothing_after_the_error() {
    let plain = text(&mut fastrand::Rng::with_seed(2), 20_000);
    let member = named_member(&plain);
    let (mut inflater, mut read, mut byte) = (Inflater::new(&member[..member.len() - 20]), Vec::new(), [0]);
    while let Ok(1) = inflater.read(&mut byte) {
        read.extend(byte);
    }
    assert!(plain.starts_with(&read) && read.len() > plain.len() - 200, "{} bytes", read.len());
    assert!(inflater.read(&mut byte).is_err());
}

#[test]
fn damage_and_trailing_text_are_errors() {
    let mut member = named_member(b"some text");
    let trailing = [&member[..], b"and then some more"].concat();
    assert!(unpacked(&trailing, 4).unwrap_err().to_string().contains("not gzip"));
    let checksum = member.len() - 6;
    member[checksum] ^= 1;
    assert!(unpacked(&member, 4).unwrap_err().to_string().contains("checksum"));
}

/// Text with all that an inflater treats apart: rare bytes, and matches that are short, long, near and far.
fn varied(rng: &mut fastrand::Rng, length: usize) -> Vec<u8> {
    let (mut plain, alphabet, longest) = (vec![0], 1 << rng.u32(1..=8), 4 << rng.u32(..8));
    while plain.len() < length {
        let (reach, rarity) = (plain.len().min(1 << rng.u32(..17)), rng.u32(..).leading_zeros().min(7));
        let distance = rng.usize(1..=reach);
        match rng.u8(..3) {
            0 => (0..rng.usize(..longest)).for_each(|_| plain.push(plain[plain.len() - distance])),
            _ => plain.extend((0..rng.usize(..12)).map(|_| (rng.u32(..alphabet) << rarity) as u8)),
        }
    }
    plain
}

#[test]
fn reads_what_each_library_writes_at_each_level() {
    let mut rng = fastrand::Rng::with_seed(4);
    for case in 0..150 {
        // Some are longer than the window, and than the buffer of input.
        let length = if case % 25 < 3 { 700_000 } else { 1 << rng.u32(..16) };
        let (plain, level) = (varied(&mut rng, length), rng.u32(..10));
        let stored = if case % 3 == 0 {
            let mut packer = libdeflater::Compressor::new(libdeflater::CompressionLvl::new(level as i32).unwrap());
            let mut stored = vec![0; packer.gzip_compress_bound(plain.len())];
            let size = packer.gzip_compress(&plain, &mut stored).unwrap();
            stored[..size].to_vec()
        } else {
            let mut deflater = Deflater::new(Vec::new(), if case % 3 == 1 { Level::Fast } else { Level::Zlib(level) });
            deflater.write_all(&plain).unwrap();
            deflater.finish().unwrap()
        };
        let (mut inflater, mut read) = (Inflater::new(&stored[..]), Vec::new());
        while inflater.by_ref().take(1 << rng.u32(..19)).read_to_end(&mut read).unwrap() > 0 {}
        assert!(read == plain, "case {case}");
    }
}

/// A member of these blocks, whose sums are those of `plain`.
fn member_of(blocks: &[u8], plain: &[u8]) -> Vec<u8> {
    let sums = [crc32fast::hash(plain), plain.len() as u32].map(u32::to_le_bytes);
    [&[0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 0], blocks, sums.as_flattened()].concat()
}

#[test]
fn a_match_may_not_reach_into_the_member_before() {
    // A last block with the fixed codes: three bytes from a distance of one, and the end.
    let stored = [named_member(b"a"), member_of(&[0x03, 0x02, 0x00], b"aaa")].concat();
    assert_eq!(unpacked(&stored, usize::MAX).unwrap_err().to_string(), "the gzip data is damaged");
    assert_eq!(unpacked(&member_of(&[0x4b, 0x04, 0x02, 0x00], b"aaaa"), usize::MAX).unwrap(), b"aaaa");
}

#[test]
fn the_flags_and_the_checksum_of_a_header_are_checked() {
    let mut stored = member_of(&[0x03, 0x00], b"");
    stored[3] = 0x20;
    assert!(unpacked(&stored, usize::MAX).is_err());
    stored[3] = 2;
    let sum = crc32fast::hash(&stored[..10]) as u16;
    stored.splice(10..10, sum.to_le_bytes());
    assert_eq!(unpacked(&stored, usize::MAX).unwrap(), b"");
    stored[4] = 1;
    assert!(unpacked(&stored, usize::MAX).unwrap_err().to_string().contains("checksum"));
}

/// Whatever blocks zlib reads give the same here, and no others make it panic or hang.
#[test]
fn fuzz_deflated_blocks() {
    let mut rng = fastrand::Rng::with_seed(5);
    let examples = [(0, 40), (1, 30), (1, 900), (6, 300), (6, 3000), (9, 9000)].map(|(level, length)| {
        let mut encoder = flate2::write::DeflateEncoder::new(Vec::new(), flate2::Compression::new(level));
        for _ in 0..2 {
            encoder.write_all(&varied(&mut rng, length)).and_then(|()| encoder.flush()).unwrap();
        }
        encoder.finish().unwrap()
    });
    systole_testkit::fuzz::run(examples, |blocks| {
        let (mut zlib, mut plain) = (flate2::Decompress::new(false), Vec::with_capacity(1 << 20));
        if let Ok(flate2::Status::StreamEnd) = zlib.decompress_vec(blocks, &mut plain, flate2::FlushDecompress::Finish)
        {
            assert!(unpacked(&member_of(&blocks[..zlib.total_in() as usize], &plain), usize::MAX).unwrap() == plain);
        } else {
            let _ = Inflater::new(&member_of(blocks, b"")[..]).take(1 << 20).read_to_end(&mut Vec::new());
        }
    });
}

#[test]
fn zlib_reads_what_each_level_writes() {
    let mut rng = fastrand::Rng::with_seed(3);
    for (level, length) in [("fast", 0), ("fast", 1), ("FAST", 1_500_000), ("1", 0), ("9", 50_000)] {
        let plain = text(&mut rng, length);
        let mut deflater = Deflater::new(Vec::new(), level.parse().unwrap());
        for piece in plain.chunks(rng.usize(1000..400_000)) {
            deflater.write_all(piece).unwrap();
        }
        let mut read = Vec::new();
        flate2::read::GzDecoder::new(&deflater.finish().unwrap()[..]).read_to_end(&mut read).unwrap();
        assert!(read == plain, "level {level}, {length} bytes");
    }
    assert!("0".parse::<Level>().is_err() && "best".parse::<Level>().is_err());
}
