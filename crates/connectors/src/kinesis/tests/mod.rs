mod aggregates;
mod service;

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use service::{FakeShard, Service, id};
use systole_core::{Positions, RetryPolicy, Share, SinkWriter, Start, StreamSource};
use systole_testkit::TestContext;
use systole_testkit::collector::{Seen, record};

use super::lineage::{ShardCursor, ShardLineage, ShardPosition, sequence};
use super::*;
use crate::streams::testing::{batch, serve, stored};
use crate::{SinkOptions, delivery};

const DAY: i64 = 86_400_000;

struct Rig {
    context: TestContext,
    service: Arc<Mutex<Service>>,
    aws: SdkConfig,
}

impl Rig {
    /// A stream of one shard.
    fn new() -> Self {
        let (context, service) = (TestContext::new(), Arc::<Mutex<Service>>::default());
        let served = service.clone();
        let aws = serve(&context, move |operation, input| served.lock().answer(operation, input));
        let rig = Self { context, service, aws };
        rig.add_shard(&[]);
        rig
    }

    fn add_shard(&self, parents: &[usize]) {
        let shards = &mut self.service.lock().shards;
        shards.push(FakeShard { parents: parents.to_vec(), ..FakeShard::default() });
        parents.iter().for_each(|&parent| shards[parent].closed = true);
    }

    /// Each record arrives at its number, in seconds.
    fn put(&self, shard: usize, numbers: Range<u64>) {
        let records = numbers.map(|number| (1000 * number as i64, record(number).into_bytes()));
        self.service.lock().shards[shard].records.extend(records);
    }

    fn source(&self) -> KinesisSource {
        KinesisSource::new(&self.context, KinesisStream::new(&self.aws, None, "s"))
    }

    fn writer(&self, name: &str) -> Result<Box<dyn SinkWriter>> {
        let options =
            SinkOptions { retry: RetryPolicy { tries: 3, first_delay: Duration::ZERO }, ..SinkOptions::default() };
        let transport = KinesisSink::new(KinesisStream::new(&self.aws, None, name));
        delivery::sink(&self.context, transport, &format!("kinesis://{name}"), &options, 64 << 20)?.writer(0)
    }
}

#[test]
fn parents_are_read_before_their_children_through_a_split_a_merge_and_a_restart() {
    let rig = Rig::new();
    rig.put(0, 0..5);
    let mut source = rig.source();
    let mut seen = Seen::start(&mut source, Start::Earliest, None);
    seen.until(&mut source, |seen| !seen.numbers.is_empty());
    let early = source.mark().positions;
    assert_eq!(early, stored("kinesis"));

    for (shard, parents, numbers) in [(1, &[0][..], 10..11), (2, &[0], 11..18), (3, &[1, 2], 20..22)] {
        rig.add_shard(parents);
        rig.put(shard, numbers);
    }
    let in_order = |seen: &Seen| seen.numbers.is_sorted_by_key(|number| number / 10);
    seen.until(&mut source, |seen| seen.numbers.len() == 15);
    assert!(in_order(&seen), "{:?}", seen.numbers);
    assert_eq!(seen.finished.len(), 3);
    let late = source.mark().positions;

    let mut source = rig.source();
    let mut seen = Seen::start(&mut source, Start::Latest, Some(&early));
    assert_eq!(seen.drain(&mut source, 0), Vec::from_iter((2..5).chain(10..18).chain(20..22)));
    assert!(in_order(&seen), "{:?}", seen.numbers);

    rig.put(3, 22..23);
    let mut source = rig.source();
    assert_eq!(Seen::start(&mut source, Start::Earliest, Some(&late)).drain(&mut source, 0), [22]);
}

#[test]
fn two_shares_read_each_record_once_through_a_split_a_merge_and_a_restart() {
    let rig = Rig::new();
    rig.put(0, 0..3);
    let start = |index, resume: Option<&Positions>| {
        let mut source = rig.source().within(Share { index, of: 2 });
        (Seen::start(&mut source, Start::Earliest, resume), source)
    };
    let drain = |(seen, source): &mut (Seen, KinesisSource), time| seen.drain(source, time);
    let mut shares = [start(0, None), start(1, None)];
    assert_eq!(shares.each_mut().map(|share| drain(share, 0)), [vec![0, 1, 2], vec![]]);
    let early = shares[1].1.mark().positions;

    // The second share has no shard until the split, and no time passes for it that would hide one.
    let half = u128::MAX / 2;
    let child = |parents: &[usize], hashes, number| FakeShard {
        parents: parents.to_vec(),
        closed: parents == [0],
        hashes: Some(hashes),
        records: vec![(0, record(number).into_bytes())],
        ..FakeShard::default()
    };
    {
        let shards = &mut rig.service.lock().shards;
        shards[0].closed = true;
        shards.extend([child(&[0], [0, half], 10), child(&[0], [half + 1, u128::MAX], 11)]);
        shards.push(child(&[1, 2], [0, u128::MAX], 20));
    }
    rig.context.set_clock(60_000);
    assert_eq!(shares.each_mut().map(|share| drain(share, 60_000)), [vec![0, 1, 2, 10, 20], vec![11]]);
    assert_eq!(drain(&mut start(1, Some(&early)), 60_000), [11]);
    for (index, (_, source)) in shares.iter_mut().enumerate() {
        assert!(drain(&mut start(index, Some(&source.mark().positions)), 60_000).is_empty());
    }
}

#[test]
fn a_closed_shard_with_nothing_left_is_not_silent() {
    let rig = Rig::new();
    rig.put(0, 0..1);
    rig.add_shard(&[0]);
    rig.put(1, 1..2);
    rig.service.lock().shards[0].lingers = true;
    let mut source = rig.source();
    let mut seen = Seen::start(&mut source, Start::Earliest, None);
    seen.until(&mut source, |seen| seen.numbers == [0]);
    seen.linger(&mut source, 600);
    assert!(seen.caught_up.is_empty());
    rig.service.lock().shards[0].lingers = false;
    assert_eq!(seen.drain(&mut source, 0), [0, 1]);
}

#[test]
fn an_iterator_at_latest_that_expires_before_any_record_loses_nothing() {
    let rig = Rig::new();
    rig.put(0, 0..3);
    rig.context.set_clock(10_000);
    let mut source = rig.source();
    let mut seen = Seen::start(&mut source, Start::Latest, None);
    assert!(seen.drain(&mut source, 10_000).is_empty());
    let positions = source.mark().positions;

    rig.service.lock().epoch += 1;
    rig.put(0, 11..14);
    rig.context.set_clock(600_000);
    assert_eq!(seen.drain(&mut source, 600_000), [11, 12, 13]);
    assert_eq!(seen.stamps, [11_000, 12_000, 13_000]);
    let mut source = rig.source();
    assert_eq!(Seen::start(&mut source, Start::Latest, Some(&positions)).drain(&mut source, 600_000), [11, 12, 13]);
}

#[test]
fn throttling_and_expiry_in_a_backlog_repeat_and_skip_nothing() {
    let rig = Rig::new();
    rig.put(0, 0..9);
    let mut source = rig.source();
    let mut seen = Seen::start(&mut source, Start::At(2000), None);
    seen.until(&mut source, |seen| !seen.numbers.is_empty());
    let throttled = "ProvisionedThroughputExceededException";
    rig.service.lock().faults.extend([throttled, "ExpiredIteratorException", throttled]);
    rig.context.set_clock(60_000);
    seen.drain(&mut source, 60_000);
    assert_eq!(seen.numbers, Vec::from_iter(2..9));
    assert_eq!(rig.context.metrics().total("source_retries"), 2);
}

#[test]
fn a_position_past_the_retention_stops_the_job_unless_its_record_is_still_there() {
    let rig = Rig::new();
    rig.put(0, 0..5);
    rig.context.set_clock(2 * DAY);
    let mut source = rig.source();
    assert_eq!(Seen::start(&mut source, Start::Earliest, Some(&stored("kinesis"))).drain(&mut source, 0), [2, 3, 4]);

    rig.service.lock().shards[0].trimmed = 3;
    let mut source = rig.source();
    let failure = Seen::start(&mut source, Start::Earliest, Some(&stored("kinesis"))).failure(&mut source);
    assert!(failure.contains("shardId-000000000000 is older than the retention of 24 hours"), "{failure}");
}

#[test]
fn retention_that_overtakes_an_iterator_in_use_stops_the_job_before_the_gap() {
    // The retention is a week at the start, and these many hours two days later.
    for (hours, trimmed, is_lost) in [(24, 4, true), (24, 1, false), (168, 0, false)] {
        let rig = Rig::new();
        rig.put(0, 0..6);
        rig.service.lock().retention_hours = Some(168);
        rig.service.lock().throttled_from = Some(2);
        let mut source = rig.source();
        let mut seen = Seen::start(&mut source, Start::Earliest, None);
        seen.until(&mut source, |seen| seen.numbers == [0, 1]);

        rig.context.set_clock(2 * DAY);
        {
            let mut service = rig.service.lock();
            service.shards[0].trimmed = trimmed;
            service.retention_hours = Some(hours);
            service.throttled_from = None;
        }
        if is_lost {
            let failure = seen.failure(&mut source);
            assert!(failure.contains("older than the retention of 24 hours"), "{failure}");
            assert_eq!(seen.numbers, [0, 1]);
        } else {
            assert_eq!(seen.drain(&mut source, 2 * DAY), Vec::from_iter(0..6));
        }
    }
}

#[test]
fn an_expired_shard_is_forgotten_if_it_was_finished_and_an_error_if_not() {
    let child = KinesisShard { id: id(1), parents: vec![id(0)], hashes: 0..=9, closed: false };
    let at = |cursor| ShardPosition { cursor, through: 0 };
    let lineage = |cursor| {
        ShardLineage::new(
            vec![child.clone()],
            BTreeMap::from([(id(0), at(cursor))]),
            &at(ShardCursor::Oldest),
            Share::ALL,
        )
    };
    assert_eq!(lineage(ShardCursor::After("7".into())).err(), Some(id(0)));
    let mut lineage = lineage(ShardCursor::Finished).unwrap();
    assert_eq!(lineage.release(), [(child, at(ShardCursor::Oldest))]);
    assert_eq!(lineage.positions().count(), 1);
    assert!(sequence(&"9".repeat(60)) < sequence(&format!("1{}", "0".repeat(60))));
}

#[test]
fn the_sink_resends_only_what_failed_and_keeps_each_key_in_order() {
    let rig = Rig::new();
    rig.service.lock().throttled = [3, 700].map(record).into();
    let mut writer = rig.writer("s").unwrap();
    writer.write(&batch(0..1200, |number| format!("key{}", number % 600))).unwrap();
    assert!(writer.seal().unwrap()().unwrap().refused.is_empty());

    let puts = std::mem::take(&mut rig.service.lock().puts);
    assert!(puts.iter().all(|call| HashSet::<_>::from_iter(call.iter().map(|(key, _)| key)).len() == call.len()));
    assert_eq!((puts.concat().len(), rig.context.metrics().total("delivered")), (1202, 1200));
    let offered = |key: &str| Vec::from_iter(puts.concat().into_iter().filter(|it| it.0 == key).map(|it| it.1));
    assert_eq!(offered("key3"), [3, 3, 603].map(|number| record(number) + "\n"));
    assert_eq!(offered("key100"), [100, 700, 700].map(|number| record(number) + "\n"));
}

#[test]
fn the_sink_keeps_to_the_limits_on_keys_and_sizes() {
    let rig = Rig::new();
    let mut records = batch(0..3, |number| "é".repeat([0, 256, 257][number as usize]));
    for (key, size) in ["a", "b", "c", "d", "e", "f"].into_iter().zip([0, 2, 2, 2, 2, 2]) {
        records.push(key, "", 0, |out| out.resize(out.len() + (1 << 20) - size, b'x'));
    }
    let mut writer = rig.writer("s").unwrap();
    let refused = writer.write(&records).unwrap();
    writer.seal().unwrap()().unwrap();
    assert_eq!(Vec::from_iter(refused.iter().map(|letter| &*letter.reason)), ["too_large_for_sink"]);
    assert_eq!(rig.context.metrics().total("delivered"), 8);
}

#[test]
fn a_missing_stream_is_named_with_its_region() {
    let rig = Rig::new();
    let check = |name| KinesisStream::new(&rig.aws, None, name).check(&rig.context).map_err(|error| error.to_string());
    assert_eq!(check("s").unwrap(), "1 open shards, kept for 24 hours");
    assert_eq!(check("x").unwrap_err(), "cannot read kinesis://x: no such stream in region us-east-1");
    let refusal = rig.writer("x").err().unwrap().to_string();
    assert_eq!(refusal, "cannot write to kinesis://x: no such stream in region us-east-1");
}
