use std::collections::VecDeque;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use parking_lot::Mutex;
use systole_core::*;
use systole_testkit::live::World;

use super::forwarder::{InputForwarder, RECORD_BYTES};
use super::message::{self, ForwarderProgress, InputPosition, MessageEntry};
use super::{MessageBuffers, RepartitionSource, Topology};
use crate::decoder::FormatDecoder;
use crate::graph::{Edge, Source};
use crate::live::group::LogProducer;
use crate::live::job::ProcessShared;
use crate::live::survey::PartitionSurvey;
use crate::{Decoded, Format, Parts, Record};

/// A record is a key, a space and a number.
#[derive(Clone)]
struct Pairs;

impl Format for Pairs {
    fn decode(&mut self, text: &[u8], _changed: bool, parts: &mut Parts) -> Result<Decoded, Rejection> {
        let space = text.iter().position(|&byte| byte == b' ');
        let space = space.ok_or(Rejection { reason: "no_number", detail: String::new() })?;
        parts.shared.extend(&text[..space]);
        parts.own.extend(&text[space..]);
        Ok(Decoded { length: text.len(), time: Some(0) })
    }

    fn key(record: Record<'_>) -> &[u8] {
        record.shared
    }

    fn restore(record: Record<'_>, text: &mut Vec<u8>) {
        text.extend([record.shared, record.own].concat());
    }
}

const TOPOLOGY: Topology = Topology { job: 7, partitions: 3, sources: 1 };
const NOW: i64 = 1_000_000;
const ORIGIN: Origin<'static> = Origin { source: "log-0", place: Place::Offset(5) };

/// Each partition's messages.
#[derive(Default)]
struct Log(Mutex<[Vec<Vec<u8>>; 3]>);

impl LogProducer for Log {
    fn send(&self, partition: usize, message: &[u8]) -> Result<()> {
        self.0.lock()[partition].push(message.into());
        Ok(())
    }

    fn flush(&self) -> Result<()> {
        Ok(())
    }
}

fn process() -> ProcessShared {
    ProcessShared::new(&systole_core::Budget { workers: 1, memory: 1 << 20, spill_dir: std::env::temp_dir() })
}

fn forwarder<'a>(context: &'a Context, buffers: &'a MessageBuffers<'a>) -> InputForwarder<'a> {
    static PROCESS: LazyLock<ProcessShared> = LazyLock::new(process);
    static SOURCE: LazyLock<Source<'static>> = LazyLock::new(|| Source {
        name: "in".into(),
        time: crate::SourceTime { timing: crate::Timing::Arrival, lag: 0 },
        edge: Edge { stage: 0, input: 0, new_decoder: Arc::new(|| Box::new(FormatDecoder(Pairs))) },
        is_keyed_format: false,
        is_forwarded: false,
    });
    InputForwarder::new(context, &PROCESS, buffers, &SOURCE, &Default::default()).unwrap()
}

/// A source of these messages, one a poll.
struct Messages(VecDeque<Vec<u8>>);

impl StreamSource for Messages {
    fn start(&mut self, _: Start, resume: Option<&Positions>, _: &mut dyn StreamCollector) -> Result<()> {
        assert!(resume.unwrap().keys().all(|name| name == "log-0"));
        Ok(())
    }

    fn poll(&mut self, _wait: Duration, collector: &mut dyn StreamCollector) -> Result<()> {
        collector.record(&self.0.pop_front().unwrap(), ORIGIN)
    }

    fn mark(&mut self) -> Mark {
        Mark { positions: Positions::new(), commit: Box::new(|| Ok(())) }
    }
}

/// What an inlet has handed over.
#[derive(Default)]
struct Taken {
    survey: PartitionSurvey,
    stamp: i64,
    /// Each record's text or each dead letter's reason, with its origin and stamp.
    records: Vec<(String, String, i64)>,
    filtered: usize,
    sender_clocks: Vec<i64>,
}

impl Collector for Taken {
    fn record(&mut self, bytes: &[u8], origin: Origin<'_>) -> Result<()> {
        self.records.push((String::from_utf8_lossy(bytes).into(), origin.to_string(), self.stamp));
        Ok(())
    }

    fn broken(&mut self, dead_letter: DeadLetter) -> Result<()> {
        self.records.push((dead_letter.reason.into(), dead_letter.origin, self.stamp));
        Ok(())
    }

    fn filtered(&mut self) {
        self.filtered += 1;
    }
}

impl StreamCollector for Taken {
    fn partition(&mut self, name: &str) -> PartitionId {
        self.survey.partition(name)
    }

    fn arrived(&mut self, partition: PartitionId, stamp: i64) {
        if partition.0 == 0 { self.stamp = stamp } else { self.sender_clocks.push(stamp) }
    }

    fn caught_up(&mut self, _partition: PartitionId, _as_of: i64) {}

    fn finished(&mut self, _partition: PartitionId) {}
}

/// Reads messages, with a restart after each.
fn take(messages: &[Vec<u8>], mut positions: Positions) -> Result<Taken> {
    let mut taken = Taken::default();
    for message in messages {
        let mut inlet = RepartitionSource::new(
            Box::new(Messages([message.clone()].into())),
            "log-0".into(),
            TOPOLOGY,
            process().into(),
        );
        inlet.start(Start::Earliest, Some(&positions), &mut taken)?;
        inlet.poll(Duration::ZERO, &mut taken)?;
        positions = inlet.mark().positions;
    }
    Ok(taken)
}

#[test]
fn each_record_comes_out_once_in_the_partition_of_its_key_however_senders_repeat_and_overlap() {
    let world = World::new(0, Vec::new(), 0, NOW);
    let context = world.context();
    // Each message has two records.
    let texts = |offset: usize| [0, 1].map(|index| format!("k{} {}", (offset + index) % 7, index + 1));
    let origin = |offset: usize| Origin { source: "in-0", place: Place::Offset(offset as u64) };
    for seed in 0..20 {
        let (mut rng, log, mut saved) = (fastrand::Rng::with_seed(seed), Log::default(), 0);
        let buffers = [(); 2].map(|()| MessageBuffers::new(&log, TOPOLOGY));
        let start = |thread: usize, offset| (forwarder(&context, &buffers[thread]), offset);
        let mut forwarders = [start(0, 0), start(1, 0)];
        while saved < 120 {
            let thread = rng.usize(..2);
            let turn = &mut forwarders[thread];
            let (forwarder, offset) = (&mut turn.0, turn.1);
            match rng.u8(..10) {
                0 => *turn = start(thread, saved),
                1 | 2 => {
                    buffers[thread].send_all().unwrap();
                    saved = if rng.bool() { saved.max(offset) } else { saved };
                }
                _ if offset < 120 => {
                    let id = forwarder.partition("in-0");
                    forwarder.arrived(id, offset as i64);
                    for text in texts(offset) {
                        if rng.bool() || forwarder.recognise(text.as_bytes(), origin(offset)).unwrap().is_none() {
                            forwarder.record(text.as_bytes(), origin(offset)).unwrap();
                        }
                    }
                    turn.1 += 1;
                }
                _ => {}
            }
        }
        let mut all = Vec::new();
        for messages in log.0.lock().iter() {
            let records = take(messages, Positions::new()).unwrap().records;
            assert!(records.iter().all(|(text, ..)| all.iter().all(|it: &(String, _, _)| it.0[..2] != text[..2])));
            all.extend(records);
        }
        let sent = |offset| texts(offset).map(|text| (text, origin(offset).to_string(), offset as i64));
        let mut expected: Vec<_> = (0..120).flat_map(sent).collect();
        [&mut all, &mut expected].into_iter().for_each(|records| records.sort());
        assert_eq!(all, expected, "seed {seed}");
    }
}

#[test]
fn places_are_compared_as_numbers() {
    let is_after = |place, other| InputPosition { partition: "in-0", place, stamp: 0 }.is_after(other);
    for [earlier, later] in [["9.0", "10.0"], ["7.9", "7.10"], ["7.2.0", "8.0"], ["009.0", "10.0"]] {
        assert!(is_after(later, earlier) && !is_after(earlier, later) && !is_after(later, later), "{later}");
    }
}

#[test]
fn every_partition_hears_the_time_of_the_slowest_input_and_none_that_lies_ahead() {
    let (world, log) = (World::new(0, Vec::new(), 0, NOW), Log::default());
    let context = world.context();
    let buffers = MessageBuffers::new(&log, TOPOLOGY);
    let mut forwarder = self::forwarder(&context, &buffers);
    let [a, b] = ["a", "b"].map(|name| forwarder.partition(name));
    for (partition, stamp) in [(a, 500), (b, 100), (b, 2 * NOW), (b, NOW + 1), (a, NOW + 1)] {
        forwarder.arrived(partition, stamp);
        forwarder.send_progress(0);
    }
    buffers.send_all().unwrap();
    for messages in log.0.lock().iter() {
        assert_eq!(take(messages, Positions::new()).unwrap().sender_clocks, [i64::MIN, 100, 100, 500, NOW]);
    }
}

#[test]
fn what_cannot_be_forwarded_or_was_not_is_kept_and_a_later_format_is_refused() {
    let (world, log) = (World::new(0, Vec::new(), 0, NOW), Log::default());
    let context = world.context();
    for job in [TOPOLOGY.job, 8] {
        let buffers = MessageBuffers::new(&log, Topology { job, ..TOPOLOGY });
        let mut forwarder = self::forwarder(&context, &buffers);
        let id = forwarder.partition("in-0");
        forwarder.arrived(id, 1);
        forwarder.record(&vec![b'x'; RECORD_BYTES + 1], ORIGIN).unwrap();
    }
    let mut messages = log.0.lock().concat();
    messages.extend([b"systole is here".to_vec(), Vec::new(), messages[0][..100].to_vec()]);
    let taken = take(&messages, Positions::new()).unwrap();
    let reasons: Vec<_> = taken.records.iter().map(|(reason, ..)| reason.as_str()).collect();
    assert_eq!((reasons, taken.filtered), ([vec!["too_long"], vec!["not_repartitioned"; 3]].concat(), 1));
    let refusal = take(&[b"systole\x02".to_vec()], Positions::new()).err().unwrap();
    assert_eq!(refusal.to_string(), "log-0 offset 5 is of format 2, but this release reads up to format 1");
}

#[test]
fn format_1_is_written_and_read() {
    let stored = b"systole\x01\x07\
        \x00\x04in-0\x0410.1\x06\x04in-0\x29\x03k 1\
        \x01\x04in-0\x0411.0\x08\x08not_json\x01?\x0ein-0 offset 11\x01{\
        \x02\x00\x08\x0a";
    let (position, mut written) = (|place, stamp| InputPosition { partition: "in-0", place, stamp }, Vec::new());
    let origin = |offset| Origin { source: "in-0", place: Place::Offset(offset) };
    let entries = vec![
        MessageEntry::Record(position("10.1", 3), origin(10), b"k 1"),
        MessageEntry::DeadLetter(position("11.0", 4), DeadLetter::new("not_json", "?", origin(11), b"{")),
        MessageEntry::Progress(0, ForwarderProgress { clock: 4, sent_until: 5 }),
    ];
    entries.iter().for_each(|entry| entry.encode(7, &mut written));
    assert_eq!((&written[..], message::decode(stored, ORIGIN).unwrap()), (&stored[..], Some((7, entries))));

    let taken = take(&[written], [("taken:in-0".to_owned(), "10.1".to_owned())].into()).unwrap();
    assert_eq!(taken.records, [("not_json".to_owned(), "in-0 offset 11".to_owned(), 4)]);
}

#[test]
fn fuzz_repartitioned_messages() {
    let (position, mut example) = (InputPosition { partition: "in-0", place: "12.0", stamp: 5 }, Vec::new());
    MessageEntry::Record(position, ORIGIN, b"a 1").encode(7, &mut example);
    MessageEntry::DeadLetter(position, DeadLetter::new("not_json", "why", ORIGIN, b"\xff")).encode(7, &mut example);
    MessageEntry::Progress(1, ForwarderProgress { clock: 3, sent_until: 2 }).encode(7, &mut example);
    systole_testkit::fuzz::run([example], |bytes| {
        let (Ok(Some((_, entries))), mut again) = (message::decode(bytes, ORIGIN), Vec::new()) else { return };
        entries.iter().for_each(|entry| entry.encode(7, &mut again));
        assert_eq!(message::decode(&again, ORIGIN).unwrap().map(|(_, entries)| entries).unwrap_or_default(), entries);
        take(&[again], Positions::new()).unwrap();
    });
}

/// A group's stored sessions are where this has put them. The hashes are those of the reference XXH3.
#[test]
fn keys_and_shards_keep_their_partitions_in_every_release() {
    use systole_core::routing::{hash_key, part_of};

    for (key, hash, partition) in [("1@viewer", 0xbacb_a462_a0e8_0123, 70), ("7001@viewer-a", 0x0998_67bb_151c_a2b5, 3)]
    {
        assert_eq!((hash_key(key.as_bytes()), part_of(hash, 96)), (hash, partition));
        assert!(
            Share { index: partition, of: 96 }.has_hash(hash) && Share { index: partition, of: 96 }.has(96 + partition)
        );
    }
}
