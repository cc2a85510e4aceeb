use compressed::{ALL, HADOOP, gzip, zip};
use systole_testkit::{Trickle, compressed};

use super::*;

fn text(length: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(1);
    (0..length).map(|at| if at % 7 < 3 { b'a' } else { rng.alphanumeric() as u8 }).collect()
}

fn unpacked(stored: &[u8], step: usize) -> Result<Vec<u8>, String> {
    let mut plain = Vec::new();
    let read = decompress(Trickle(stored, step)).and_then(|mut stream| stream.read_to_end(&mut plain));
    read.map(|_| plain).map_err(|cause| cause.to_string())
}

#[test]
fn every_packing_is_known_by_its_bytes_however_they_arrive() {
    for (length, step) in [(0, 1), (1, 1), (3000, 1), (3000, 7), (200_000, 4096), (200_000, usize::MAX)] {
        let plain = text(length);
        for (name, pack) in ALL {
            assert!(unpacked(&pack(&plain), step).unwrap() == plain, "{name}: {length} bytes, {step} at a time");
        }
    }
}

#[test]
fn joined_files_and_a_second_layer_are_read_but_no_third() {
    for (name, pack) in ALL {
        assert_eq!(unpacked(&pack(&[gzip(b"{}"), gzip(b"[]")].concat()), 5).unwrap(), b"{}[]", "{name}");
        assert!(unpacked(&pack(&gzip(&gzip(b"{}"))), 5).unwrap_err().contains("more than 2 layers"), "{name}");
        if name != "ZIP" {
            assert_eq!(unpacked(&[pack(b"one"), pack(b"two")].concat(), 5).unwrap(), b"onetwo", "{name}");
        }
    }
}

#[test]
fn text_is_not_taken_for_a_packing() {
    let big_endian = |text: &str| text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>();
    let utf16 = [r#"{"sid":1}"#, "1,1,Сочи", "1,1,東京都"].map(big_endian);
    let plain = [&b""[..], b"{", b"\x1f{}", b"PK,1", b"\0\0\0\0\0\0\0\0\0{}", b"2020100608|1|DM"];
    let alike = [&b"x^"[..], b"x^2,y\n1,2\n", b"x^2 + y^2\n", b"x\x01y\x01z\n1\x012\x013\n", b"BZh", b"BZh91,1AY\n"];
    for plain in plain.into_iter().chain(alike).chain(utf16.iter().map(Vec::as_slice)) {
        assert_eq!(unpacked(plain, 1).unwrap(), plain);
    }
}

#[test]
fn a_cut_is_an_error_wherever_the_format_shows_it() {
    let plain = text(400);
    for (name, pack) in ALL {
        let stored = pack(&plain);
        // Below 17 there is only a header, and Hadoop's last four bytes are an empty run.
        for cut in (17..stored.len()).filter(|cut| stored[*cut..] != [0; 4] || name != HADOOP) {
            assert_eq!(unpacked(&stored[..cut], 64), Err(format!("the {name} data is cut short")), "cut at {cut}");
        }
    }
}

#[test]
fn damage_never_panics_and_a_checksum_shows_it() {
    let (plain, mut rng) = (text(600), fastrand::Rng::with_seed(2));
    for (index, (name, pack)) in ALL.into_iter().enumerate() {
        let has_checksum = [0, 3, 7, 9, 10].contains(&index);
        let whole = pack(&plain);
        for _ in 0..100 {
            let mut stored = whole.clone();
            let at = rng.usize(14..stored.len());
            stored[at] = rng.u8(..);
            let outcome = unpacked(&stored, usize::MAX);
            assert!(!has_checksum || outcome.is_err() || outcome.as_ref() == Ok(&plain), "{name} at {at}");
        }
    }
}

#[test]
fn an_error_of_the_store_comes_out_as_it_went_in() {
    struct Broken;
    impl Read for Broken {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::Error::new(ErrorKind::UnexpectedEof, "the connection broke"))
        }
    }
    for (name, pack) in ALL {
        let stored = pack(&text(3000));
        let read = decompress(stored[..1000].chain(Broken)).and_then(|mut plain| plain.read_to_end(&mut Vec::new()));
        assert_eq!(read.unwrap_err().to_string(), "the connection broke", "{name}");
    }
}

#[test]
fn a_zip_archive_is_its_one_file() {
    let from_a_mac = zip(&[("in/", b""), ("in/.DS_Store", b"x"), ("in/a", b"{}"), ("__MACOSX/in/._a", b"y")]);
    assert_eq!(unpacked(&from_a_mac, 9).unwrap(), b"{}");
    let mut damaged = std::fs::read(systole_testkit::repository("tests/fixtures/zip/stored.zip")).unwrap();
    damaged[120] = b'!';
    assert!(unpacked(&damaged, 9).unwrap_err().contains("checksum"));
    let large = text(2 << 20);
    assert!(unpacked(&zip(&[("a", &large)]), usize::MAX).unwrap() == large);
    // Made by Info-ZIP's `zip` with -0, with -9, with -fz -0, and from a pipe.
    for name in ["stored", "deflated", "wide", "piped"] {
        let stored = std::fs::read(systole_testkit::repository(&format!("tests/fixtures/zip/{name}.zip"))).unwrap();
        assert_eq!(unpacked(&stored, 9).unwrap(), b"{}\n".repeat(50), "{name}");
    }
}

/// Written by the codecs of Hadoop 3.5.0. Their buffers had 2 KiB, so runs have one block or several.
#[test]
fn hadoops_own_files_are_read() {
    let numbers: String = (0..1000).map(|number| format!("{{\"n\":{number}}}\n")).collect();
    for suffix in ["lz4", "snappy", "deflate", "bz2"] {
        for (name, plain) in [("numbers", numbers.as_str()), ("empty", "")] {
            let stored = systole_testkit::fuzz::file(&format!("tests/fixtures/hadoop/{name}.{suffix}"));
            assert!(unpacked(&stored, 100).unwrap() == plain.as_bytes(), "{name}.{suffix}");
        }
    }
}

#[test]
fn what_cannot_be_read_is_refused_by_name() {
    // Sets a field of the file's entry in the directory.
    let with = |at: usize, byte: u8| {
        let mut stored = zip(&[("a", b"{}")]);
        let entry = memchr::memmem::find(&stored, b"PK\x01\x02").unwrap();
        stored[entry + at] = byte;
        stored
    };
    for (stored, cause) in [
        (zip(&[("a", b"{}"), ("b", b"{}")]), "more than one file"),
        ([zip(&[("a", b"{}")]), zip(&[("bb", b"[{}]")])].concat(), "several archives"),
        (zip(&[("xl/workbook.xml", b"<"), ("[Content_Types].xml", b"<")]), "Excel workbook"),
        (with(8, 9), "encrypted"),
        (with(10, 98), "compression method"),
        (b"7z\xbc\xaf".into(), "packed with 7-Zip"),
        (gzip(&[&[b'a'; 257][..], b"ustar  \0"].concat()), "packed with tar"),
        (b"\x82SNAPPY\0\0\0\0\x01\0\0\0\x01\x7f\0\0\0".into(), "a block has over 16 MiB"),
        (b"\x82SNAPPY\0\0\0\0\x01\0\0\0\x01\0\0\0\x05\xff\xff\xff\xff\x07".into(), "a block has over 16 MiB"),
    ] {
        let error = unpacked(&stored, 9).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_file_that_unpacks_beyond_all_reason_is_stopped_early() {
    let read = |stored: &[u8]| {
        let (mut stream, mut buffer, mut made) = (decompress_within(stored, 1 << 20).unwrap(), vec![0; 1 << 16], 0);
        loop {
            match stream.read(&mut buffer) {
                Ok(0) => return (made, None),
                Ok(read) => made += read,
                Err(cause) => return (made, Some(cause.to_string())),
            }
        }
    };
    let (made, refusal) = read(&gzip(&zstd::encode_all(&[b' '; 1 << 20][..], 1).unwrap().repeat(1000)));
    assert!(made < 2 << 20, "{made}");
    assert!(refusal.unwrap().starts_with("it unpacks to over 1 MiB plus 250 times its size"));
    assert_eq!(read(&gzip(&text(100_000)).repeat(30)), (3_000_000, None));
}

/// How the bytes arrive may decide which fault is met first, but not whether there is one.
#[test]
fn fuzz_packed_files() {
    let texts = [text(300), gzip(b"{}"), b"\xff\xfe{\0}\0".to_vec()];
    let zips = ["deflated", "piped", "stored", "wide"]
        .map(|name| systole_testkit::fuzz::file(&format!("tests/fixtures/zip/{name}.zip")));
    systole_testkit::fuzz::run(texts.iter().flat_map(|text| ALL.map(|(_, pack)| pack(text))).chain(zips), |stored| {
        let [whole, trickled] = [usize::MAX, 7].map(|step| {
            let (mut plain, stream) = (Vec::new(), decompress_within(Trickle(stored, step), 1 << 16));
            stream.and_then(crate::text::without_utf16).and_then(|mut it| it.read_to_end(&mut plain)).map(|_| plain)
        });
        let is_capped =
            |outcome: &io::Result<_>| outcome.as_ref().is_err_and(|it| it.to_string().contains("times its size"));
        assert!(is_capped(&whole) || is_capped(&trickled) || whole.ok() == trickled.ok());
    });
}
