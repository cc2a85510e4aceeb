//! Heartbeats and maps as services and people save them. Each form gives the clean file's results.

use std::fs;

use serde_json::Value;

use crate::case;
use crate::support::job::{Job, folder_of, heartbeat, json_lines};
use crate::support::{case, compressed};

#[test]
fn an_archive_may_be_in_any_compression_under_any_name() {
    let heartbeats = case::heartbeats();
    let parts = heartbeats.chunks(heartbeats.len() / 23).zip(compressed::ALL.iter().cycle()).enumerate();
    let source = folder_of(parts.map(|(index, (part, (_, pack)))| {
        let plain = if index < compressed::ALL.len() {
            part.concat().into_bytes()
        } else {
            compressed::gzip(json_lines(part).as_bytes())
        };
        (format!("{index}.json"), pack(&plain))
    }));
    let map = folder_of([("cdn", compressed::zip(&[("cdn.csv", &fs::read(case("input/_cdn.csv")).unwrap())]))]);
    let job = case::configured(Job::backfill(&source)).set("cdn.map.location", map.path().join("cdn").display()).run();
    job.results().assert_equal(&case::expected(), "packed");
    assert_eq!(job.count("read"), heartbeats.len() as u64);
}

#[test]
fn the_markers_and_empty_parts_of_spark_are_passed_over() {
    let beat = json_lines([heartbeat(1, 0, 1)]).into_bytes();
    let markers = ["_SUCCESS", "_committed_1", "_started_1", "_temporary/0/part-0", ".part-0.crc", "day=1_$folder$"];
    let markers = markers.map(|name| (name.to_owned(), b"crc\0\x01".to_vec()));
    let empty_parts = compressed::ALL.iter().zip(2..).map(|((_, pack), part)| (format!("part-{part}"), pack(b"")));
    let parts = [("part-0".to_owned(), beat), ("part-1".to_owned(), Vec::new())];
    let source = folder_of(markers.into_iter().chain(empty_parts).chain(parts));
    let job = Job::backfill(&source).run();
    assert_eq!((job.count("read"), job.count("accepted")), (1, 1));
}

#[test]
fn a_file_of_another_format_fails_the_run_and_is_named() {
    let beat = json_lines([heartbeat(1, 0, 1)]).into_bytes();
    for (other, format) in [
        (b"Obj\x01\x04\x16avro.schema".to_vec(), "it is Avro"),
        (compressed::gzip(b"PAR1\x15\x04"), "it is Parquet"),
        (compressed::gzip(b"sid,hbseq\n1,0\n"), "it is CSV"),
        (compressed::zip(&[("[Content_Types].xml", b"<")]), "it is an Excel workbook"),
    ] {
        let source = folder_of([("good", beat.clone()), ("other", other)]);
        let job = Job::backfill(&source);
        crate::support::Running::start(&mut job.command()).wait().fails(1, &["/other: ", format]);
        assert!(job.results().0.is_empty());
    }
}

#[test]
fn heartbeats_may_be_an_array_pretty_printed_or_utf16() {
    let pretty = |part: &[String]| {
        let values: Vec<Value> = part.iter().map(|line| serde_json::from_str(line).unwrap()).collect();
        serde_json::to_string_pretty(&values).unwrap().replace('\n', "\r\n")
    };
    let utf16 = |text: String, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
    let heartbeats = case::heartbeats();
    let parts: Vec<_> = heartbeats.chunks(heartbeats.len().div_ceil(5)).collect();
    let source = folder_of([
        ("array", format!("\u{feff}[{}]", parts[0].join(",")).into_bytes()),
        ("pretty", pretty(parts[1]).into_bytes()),
        ("commas", parts[2].join(",\r").into_bytes()),
        ("powershell", utf16(format!("\u{feff}{}", parts[3].join("\r\n")), u16::to_le_bytes)),
        ("big-endian", compressed::gzip(&utf16(json_lines(parts[4]), u16::to_be_bytes))),
    ]);
    let job = case::configured(Job::backfill(&source)).run();
    job.results().assert_equal(&case::expected(), "saved");
    assert_eq!(job.count("read"), heartbeats.len() as u64);
}

#[test]
fn a_heartbeat_that_cannot_be_read_is_a_dead_letter_that_says_why() {
    let with =
        |sid, member: &[u8]| [b"{", member, b",", &heartbeat(sid, 0, 1).to_string().as_bytes()[1..], b"\n"].concat();
    let nested = |depth| format!(r#""x":{}{}"#, "[".repeat(depth), "]".repeat(depth)).into_bytes();
    let events = |count| format!(r#""sevs":[{}]"#, vec!["{}"; count].join(",")).into_bytes();
    for (within, beyond, reason, detail) in [
        (r#""an":"Montréal""#.into(), b"\"an\":\"Montr\xe9al\"".to_vec(), "not_json", "is not UTF-8"),
        (nested(63), nested(64), "not_json", "over 64 levels"),
        (events(10_000), events(10_001), "too_many_events", "over 10000 events"),
    ] {
        let source = folder_of([("a", [with(1, &within), with(1, &beyond), with(2, &beyond)].concat())]);
        let job = Job::backfill(&source).run();
        assert_eq!((job.count("accepted"), job.count("dead_letters")), (1, 2), "{detail}");
        for letter in job.dead_letters() {
            assert!(letter["reason"] == reason && letter["detail"].as_str().unwrap().contains(detail), "{detail}");
        }
    }
}
