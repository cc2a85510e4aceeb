use std::io::{self, Read, Write};

use super::*;
use crate::connectors::testing::Trickle;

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
fn damage_and_trailing_text_are_errors() {
    let mut member = named_member(b"some text");
    let trailing = [&member[..], b"and then some more"].concat();
    assert!(unpacked(&trailing, 4).unwrap_err().to_string().contains("not gzip"));
    let checksum = member.len() - 6;
    member[checksum] ^= 1;
    assert!(unpacked(&member, 4).unwrap_err().to_string().contains("checksum"));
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
