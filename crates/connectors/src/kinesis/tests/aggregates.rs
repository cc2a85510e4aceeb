use base64::prelude::*;
use prost::Message;
use serde_json::Value;

use super::super::aggregate::{Aggregate, AggregatedRecord, MAGIC, deaggregate, md5};
use super::*;

const HALF: u128 = u128::MAX / 2;

/// A position that expects copies. Checkpoints hold such text, so it is never rewritten.
const STORED_RESENDS: &str = concat!(
    r#"1:{"cursor":{"after":"0"},"through":0,"resends":{"copies":"#,
    r#"{"13505314571985599127":1,"17723031970544714229":2,"18428601057801995537":1},"until":30000}}"#
);

/// The records of these numbers, each with its hash key.
fn aggregate(records: &[(u64, Option<u128>)]) -> Vec<u8> {
    let inner = |(&(number, hash), index): (&(u64, Option<u128>), u64)| AggregatedRecord {
        partition_key: 0,
        hash_key: hash.map(|_| index),
        data: record(number).into_bytes(),
    };
    let message = Aggregate {
        partition_keys: vec!["a".into()],
        hash_keys: records.iter().map(|(_, hash)| hash.unwrap_or_default().to_string()).collect(),
        records: records.iter().zip(0..).map(inner).collect(),
    };
    let message = message.encode_to_vec();
    [&MAGIC[..], &message, &md5(&message)].concat()
}

/// A stream whose first shard has been split in two.
fn split_stream() -> Rig {
    let rig = Rig::new();
    for (shard, hashes) in [(1, [0, HALF]), (2, [HALF + 1, u128::MAX])] {
        rig.add_shard(&[0]);
        rig.service.lock().shards[shard].hashes = Some(hashes);
    }
    rig
}

fn put(rig: &Rig, shard: usize, stamp: i64, key: &str, data: Vec<u8>) {
    let shard = &mut rig.service.lock().shards[shard];
    shard.keys.insert(shard.records.len(), key.into());
    shard.records.push((stamp, data));
}

/// Reads on from `resume`, and gives the numbers and the positions after them.
fn read(rig: &Rig, resume: Option<&Positions>) -> (Vec<u64>, Positions) {
    let mut source = rig.source();
    let numbers = Seen::start(&mut source, Start::Earliest, resume).drain(&mut source, 0);
    (numbers, source.mark().positions)
}

#[test]
fn aggregates_are_unpacked() {
    let rig = Rig::new();
    put(&rig, 0, 0, "a", aggregate(&[(0, None), (1, None), (2, None)]));
    rig.put(0, 3..4);
    let mut source = rig.source();
    let mut seen = Seen::start(&mut source, Start::Earliest, None);
    assert_eq!(seen.drain(&mut source, 0), [0, 1, 2, 3]);
    assert_eq!(seen.origins[2..], ["s/shardId-000000000000 id 0.2", "s/shardId-000000000000 id 1"]);
}

/// The fixture is what the KPL 1.0.4 put, for the records 0 to 48, to a stub that split its shard under it. Two
/// aggregates land in the wrong shard. The KPL sends one of them again whole, and of the other only the misrouted half.
#[test]
fn what_the_kpl_put_across_a_split_is_read_once_with_or_without_a_restart() {
    let puts = include_str!("../../../../../tests/fixtures/kpl-split.jsonl");
    let puts: Vec<Value> = puts.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    // The fourth put is the second of those aggregates.
    for restart_after in [4, puts.len()] {
        let rig = split_stream();
        let (mut numbers, mut positions) = (Vec::new(), None);
        for puts in [&puts[..restart_after], &puts[restart_after..]] {
            for it in puts {
                let data = BASE64_STANDARD.decode(it["data"].as_str().unwrap()).unwrap();
                let shard = it["shard"].as_u64().unwrap() as usize;
                put(&rig, shard, it["millis"].as_i64().unwrap(), it["key"].as_str().unwrap(), data);
            }
            let (more, after) = read(&rig, positions.as_ref());
            numbers.extend(more);
            positions = Some(after);
        }
        numbers.sort_unstable();
        assert_eq!(numbers, Vec::from_iter(0..49));
    }
}

#[test]
fn one_copy_is_expected_of_each_record_and_only_for_a_while() {
    let rig = split_stream();
    put(&rig, 1, 0, "a", aggregate(&[(1, Some(0)), (1, Some(0)), (2, Some(0)), (3, Some(0)), (9, Some(u128::MAX))]));
    let (numbers, positions) = read(&rig, None);
    assert_eq!(numbers, [1, 1, 2, 3]);
    assert_eq!(positions["s/shardId-000000000001"], STORED_RESENDS);

    for (stamp, key, number) in [(1000, "a", 1), (1000, "a", 1), (1000, "a", 1), (1000, "b", 2), (31_000, "a", 3)] {
        put(&rig, 1, stamp, key, record(number).into_bytes());
    }
    let (numbers, positions) = read(&rig, Some(&positions));
    assert_eq!(numbers, [1, 2, 3]);
    assert!(positions.values().all(|position| !position.contains("resends")), "{positions:?}");
}

#[test]
fn an_aggregate_of_another_library_is_read_whole_whatever_its_keys() {
    let rig = split_stream();
    put(&rig, 1, 0, "first", aggregate(&[(1, Some(0)), (2, Some(u128::MAX))]));
    assert_eq!(read(&rig, None).0, [1, 2]);
}

#[test]
fn an_aggregate_needs_its_digest() {
    // Field by field from the format's description: the key "a", then a record with key 0 and the data "x".
    let message = b"\x0a\x01a\x1a\x05\x08\x00\x1a\x01x";
    let mut bytes = [&MAGIC[..], message, &md5(message)].concat();
    let hash_of_a = 0x0cc175b9c0f1b6a831c399e269772661;
    for (hashes, is_misrouted) in [(hash_of_a..=hash_of_a, false), (0..=9, true)] {
        let records = deaggregate("a", &bytes, &hashes);
        assert_eq!((records.len(), &*records[0].data, records[0].is_misrouted), (1, &b"x"[..], is_misrouted));
    }
    *bytes.last_mut().unwrap() ^= 1;
    for end in 0..=bytes.len() {
        assert_eq!(*deaggregate("a", &bytes[..end], &(0..=9))[0].data, bytes[..end]);
    }
}

/// The input is given the mark and a digest that fits.
#[test]
fn fuzz_aggregates() {
    let examples = [None, Some(3)].map(|hash| aggregate(&[(0, hash), (1, hash)]));
    systole_testkit::fuzz::run(examples.iter().map(|it| &it[MAGIC.len()..it.len() - 16]), |message| {
        let bytes = [&MAGIC[..], message, &md5(message)].concat();
        let records = deaggregate("a", &bytes, &(0..=u128::MAX));
        assert!(records.iter().map(|record| record.data.len()).sum::<usize>() <= bytes.len());
    });
}
