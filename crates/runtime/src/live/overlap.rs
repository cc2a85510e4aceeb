//! Finds what a stream has in common with the archive that is replayed before it.
//!
//! The stream begins before the archive ends, so that there is no gap. Unless the operator drops repeats, the texts
//! that are in both are left out of the archive. A text is known by a hash of all but its white space.

use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use systole_core::{
    Collector, DeadLetter, Error, MAX_CLOCK_SKEW, Origin, PartitionId, Positions, Rejection, Result, StreamCollector,
    StreamSource,
};
use xxhash_rust::xxh3::xxh3_128;

use super::job::LiveJob;
use super::survey::PartitionSurvey;
use super::watermark::NEVER;
use crate::decoder::{Decoder, Records, TextContext};

const POLL_WAIT: Duration = Duration::from_millis(100);

/// The memory that one remembered text takes, with the map's spare room.
const BYTES_PER_TEXT: usize = 64;

/// How often each text of the stream may also be in the archive.
#[derive(Default)]
pub(super) struct Overlap(Mutex<HashMap<u128, u32>>);

fn fingerprint(text: &[u8]) -> u128 {
    xxh3_128(&text.iter().copied().filter(|byte| !byte.is_ascii_whitespace()).collect::<Vec<_>>())
}

/// Filters out the texts that the stream is going to deliver, each as often as the stream has it.
pub(super) struct WithoutOverlap<'a> {
    pub(super) decoder: Box<dyn Decoder>,
    pub(super) overlap: &'a Overlap,
}

impl Decoder for WithoutOverlap<'_> {
    fn decode(&mut self, text: &[u8], out: &mut Records) -> Result<(), Rejection> {
        let fingerprint = fingerprint(text);
        if let Some(count @ 1..) = self.overlap.0.lock().get_mut(&fingerprint) {
            *count -= 1;
            return Ok(());
        }
        self.decoder.decode(text, out)
    }
}

/// What the beginning of a stream has shown.
pub(super) struct StreamProbe {
    pub(super) survey: PartitionSurvey,
    pub(super) overlap: Overlap,
    /// The lowest time among the records that were read, apart from those that are late.
    pub(super) earliest_time: i64,
    /// The texts that arrived by this time are remembered.
    until: i64,
    /// The last stamp of each partition.
    stamps: HashMap<PartitionId, i64>,
    /// The highest time in each partition, and the partition of the texts that come next.
    newest: HashMap<PartitionId, i64>,
    current: PartitionId,
    lag: i64,
    decoder: Box<dyn Decoder>,
    records: Records,
}

impl StreamProbe {
    /// Reads the source with this number from `positions`, until each partition has shown a record that arrived
    /// after `archive_end`, or has none. With no such time, one record of each is enough.
    pub(super) fn read(
        job: &LiveJob<'_>,
        source: usize,
        stream: &mut dyn StreamSource,
        positions: &Positions,
        archive_end: Option<i64>,
    ) -> Result<Self> {
        let mut probe = Self {
            survey: PartitionSurvey::default(),
            overlap: Overlap::default(),
            earliest_time: i64::MAX,
            until: archive_end.map_or(NEVER, |end| end.saturating_add(MAX_CLOCK_SKEW)),
            stamps: HashMap::default(),
            newest: HashMap::default(),
            current: PartitionId(0),
            lag: job.parts.graph.sources[source].time.lag,
            decoder: (job.parts.graph.sources[source].edge.new_decoder)(),
            records: Records::new(TextContext { is_live: true, ..TextContext::default() }),
        };
        let most_texts = job.options.budget.memory / BYTES_PER_TEXT;
        stream.start(job.options.start, Some(positions), &mut probe)?;
        while !probe.has_read_enough() {
            job.context.check()?;
            stream.poll(POLL_WAIT, &mut probe)?;
            if probe.overlap.0.get_mut().len() > most_texts {
                return Err(Error::settings(format!(
                    "the stream has more than {most_texts} records from before the archive's end, and they must be \
                     told from the archive's in memory; raise `memory.limit.mb`, or delete {} and start later in the \
                     stream, with `flink.stream.initpos`",
                    job.place()
                )));
            }
        }
        Ok(probe)
    }

    fn has_read_enough(&self) -> bool {
        self.survey.partitions.iter().enumerate().all(|(number, partition)| {
            let is_past = self.stamps.get(&PartitionId(number)).is_some_and(|&stamp| stamp > self.until);
            is_past || partition.finished || partition.caught_up.is_some()
        })
    }
}

impl Collector for StreamProbe {
    fn record(&mut self, bytes: &[u8], _origin: Origin<'_>) -> Result<()> {
        if self.records.arrived() <= self.until {
            *self.overlap.0.get_mut().entry(fingerprint(bytes)).or_default() += 1;
        }
        if self.records.decode(&mut *self.decoder, bytes, None).is_err() {
            return Ok(());
        }
        let newest = self.newest.entry(self.current).or_insert(NEVER);
        let watermark = newest.saturating_sub(self.lag);
        for (time, _) in self.records.iter().filter(|(time, _)| *time >= watermark) {
            self.earliest_time = self.earliest_time.min(time);
            *newest = time.min(self.records.arrived()).max(*newest);
        }
        Ok(())
    }

    fn broken(&mut self, _dead_letter: DeadLetter) -> Result<()> {
        Ok(())
    }

    fn filtered(&mut self) {}
}

impl StreamCollector for StreamProbe {
    fn partition(&mut self, name: &str) -> PartitionId {
        self.survey.partition(name)
    }

    fn arrived(&mut self, partition: PartitionId, stamp: i64) {
        self.survey.arrived(partition, stamp);
        self.current = partition;
        self.stamps.insert(partition, stamp);
        self.records.context.arrived = stamp;
    }

    /// A stamp that may be far too late must not end the search.
    fn arrived_with_doubtful_stamp(&mut self, partition: PartitionId, stamp: i64) {
        self.survey.arrived(partition, stamp);
        self.current = partition;
        self.records.context.arrived = if self.until == NEVER { stamp } else { stamp.min(self.until) };
    }

    fn caught_up(&mut self, partition: PartitionId, as_of: i64) {
        self.survey.caught_up(partition, as_of);
    }

    fn finished(&mut self, partition: PartitionId) {
        self.survey.finished(partition);
    }
}
