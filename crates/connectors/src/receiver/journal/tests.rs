use tempfile::{TempDir, tempdir};

use super::*;
use crate::receiver::Destination;
use crate::streams::position;

fn open(folder: &TempDir, limit: u64) -> (Arc<Journal>, JournalWriter) {
    let journal = Journal::open("ngsi", folder.path(), limit, Gauge::default()).unwrap();
    (journal.clone(), JournalWriter::new(journal).unwrap())
}

fn append(writer: &mut JournalWriter, bodies: &[&str]) {
    let mut block = JournalBlock::default();
    bodies.iter().for_each(|body| block.push(1, [], body.as_bytes()));
    writer.append(&mut block).unwrap();
}

/// The bodies, and `torn` or `damaged` in place of what is no block.
fn read(reader: &mut JournalReader) -> Vec<String> {
    let mut seen = Vec::new();
    let mut visit = |found: JournalItem<'_>| {
        seen.push(match found {
            JournalItem::Entry(_, entry) => String::from_utf8(entry.body.to_vec()).unwrap(),
            JournalItem::Damage { last, .. } => if last { "torn" } else { "damaged" }.into(),
        });
        Ok(())
    };
    while !reader.read(&mut visit).unwrap() {}
    seen
}

/// What a restart reads if the only segment has these bytes.
fn recover(bytes: &[u8]) -> Vec<String> {
    let folder = tempdir().unwrap();
    fs::write(segment_path(folder.path(), 1), bytes).unwrap();
    let (journal, mut writer) = open(&folder, 1 << 20);
    append(&mut writer, &["new"]);
    read(&mut JournalReader::new(&journal).unwrap())
}

/// A segment with the blocks `a`, `b c` and `d`, and where each ends.
fn three_blocks() -> (Vec<u8>, [usize; 3]) {
    let folder = tempdir().unwrap();
    let (journal, mut writer) = open(&folder, 1 << 20);
    let ends = [&["a"][..], &["b", "c"], &["d"]].map(|bodies| {
        append(&mut writer, bodies);
        journal.size.get() as usize
    });
    drop(writer);
    (fs::read(journal.path(1)).unwrap(), ends)
}

#[test]
fn a_write_cut_at_any_byte_costs_only_itself() {
    let (bytes, [_, second, third]) = three_blocks();
    for (cut, zeros) in (second + 1..third).zip([0, 100].into_iter().cycle()) {
        assert_eq!(recover(&[&bytes[..cut], &vec![0; zeros]].concat()), ["a", "b", "c", "torn", "new"], "{cut}");
    }
    assert_eq!(recover(&[&bytes[..], &[0; 100]].concat()), ["a", "b", "c", "d", "new"]);
}

#[test]
fn any_damaged_byte_is_reported_and_the_blocks_after_it_are_read() {
    let (bytes, [first, second, _]) = three_blocks();
    for at in first..second {
        let mut bytes = bytes.clone();
        bytes[at] ^= 0x40;
        assert_eq!(recover(&bytes), ["a", "damaged", "d", "new"], "{at}");
    }
}

#[test]
fn blocks_of_any_size_come_back_in_order_across_segments_restarts_and_trims() {
    let (folder, mut random) = (tempdir().unwrap(), fastrand::Rng::with_seed(6));
    let (mut written, mut seen, mut checkpoint) = (Vec::new(), Vec::new(), None);
    for _ in 0..6 {
        let (journal, mut writer) = open(&folder, 8 << 20);
        let mut reader = JournalReader::new(&journal).unwrap();
        assert!(checkpoint.is_none_or(|position| reader.seek(position).unwrap()));
        for step in 0..12 {
            let longest = [10, 200_000, 700_000][random.usize(..3)];
            written.push(format!("{} {}", written.len(), "x".repeat(random.usize(..longest))));
            append(&mut writer, &[written.last().unwrap()]);
            if step % 5 == 4 {
                seen.extend(read(&mut reader));
                journal.trim(checkpoint.insert(reader.position())).unwrap();
                assert_eq!(list(folder.path()).unwrap().len(), 1);
            }
        }
    }
    assert!(seen == written[..written.len() - 2]);
}

#[test]
fn a_full_journal_has_room_again_after_a_trim() {
    let folder = tempdir().unwrap();
    let (journal, mut writer) = open(&folder, 1000);
    append(&mut writer, &[&"x".repeat(5000)]);
    assert!(journal.is_full());
    let mut reader = JournalReader::new(&journal).unwrap();
    read(&mut reader);
    journal.trim(&reader.position()).unwrap();
    assert!(!journal.is_full());
}

#[test]
fn a_second_opening_and_a_missing_segment_are_refused() {
    let folder = tempdir().unwrap();
    let first = open(&folder, 1000);
    let refusal = Journal::open("ngsi", folder.path(), 1000, Gauge::default()).err().unwrap();
    assert!(refusal.to_string().contains("another job is using"), "{refusal}");
    drop(first);
    drop(open(&folder, 1000));
    drop(open(&folder, 1000));
    fs::remove_file(segment_path(folder.path(), 2)).unwrap();
    let refusal = JournalReader::new(&open(&folder, 1000).0).unwrap().read(&mut |_| Ok(())).unwrap_err();
    assert!(refusal.to_string().contains("000000000002.journal is missing"), "{refusal}");
}

#[test]
fn the_journal_and_the_position_of_the_first_release_are_read() {
    let (folder, stored) =
        (tempdir().unwrap(), include_bytes!("../../../../../tests/fixtures/ngsi-journal-v1/000000000001.journal"));
    fs::write(segment_path(folder.path(), 1), stored).unwrap();
    let journal = open(&folder, 1 << 20).0;
    let (mut reader, mut seen) = (JournalReader::new(&journal).unwrap(), Vec::new());
    let mut visit = |found: JournalItem<'_>| {
        let JournalItem::Entry(number, entry) = found else { panic!() };
        let fields = entry.fields().map(|(number, value)| format!(" {number}={}", value.escape_ascii()));
        seen.push(format!("{number} {}{}", entry.stamp, fields.collect::<String>()));
        Ok(())
    };
    while !reader.read(&mut visit).unwrap() {}
    let all = "0 1700000000000 1=application/json 2=city 3=/parks 4=c1 5=keyValues 6=town 7=Concise 8=<a>";
    assert_eq!(seen, [all, "1 1700000000001", "2 1700000000002 8=<a> 8=<b>"]);
    let text = r#"1:{"journal":7,"segment":1,"byte":28,"count":0}"#;
    let position = position::decode("ngsi", text).unwrap();
    fs::write(folder.path().join("covered"), text).unwrap();
    assert_eq!(journal.covered().unwrap(), Some(position));
    assert!(reader.seek(position).unwrap());
    assert_eq!(read(&mut reader), [r#"{"n":0}"#, r#"{"n":1}"#, r#"{"n":2}"#]);

    let later = tempdir().unwrap();
    fs::write(segment_path(later.path(), 1), [&stored[..16], &[2], &stored[17..]].concat()).unwrap();
    let refusal = Journal::open("ngsi", later.path(), 1000, Gauge::default()).err().unwrap();
    assert!(refusal.to_string().contains("of version 2"), "{refusal}");
}

/// The input is taken for a segment, and for the entries of a sound block.
#[test]
fn fuzz_journals() {
    systole_testkit::fuzz::run(
        [systole_testkit::fuzz::file("tests/fixtures/ngsi-journal-v1/000000000001.journal")],
        |bytes| {
            assert!(format::entries(&[&[0; format::BLOCK_HEAD][..], bytes].concat()).count() <= bytes.len());
            if format::id(bytes).is_ok() {
                assert_eq!(recover(bytes).last().unwrap(), "new");
            }
        },
    );
}
