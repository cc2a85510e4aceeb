//! How time moves in the partitions that one reader has of one source. No I/O, and the wall clock is passed in.
//!
//! On event time, a partition's clock is the highest time in its records, but never later than that record's arrival.
//! An operator is given, as the clock of a record, the watermark of the record's own partition. So whether a record
//! is late does not depend on how the partitions happen to be interleaved.

use systole_core::{FileArrival, MAX_CLOCK_SKEW, Result, ResultExt};
use systole_state::checkpoint::SourceSnapshot;

use super::file_clock::FileClock;
use super::watermark::{NEVER, Watermark};
use crate::graph::{Source, Timing};

/// On event time, for how long a partition must be silent, in ms, before it stops holding the others back.
const QUIET: i64 = 10_000;

/// The `read_until` of a partition that has ended.
const FINISHED: i64 = i64::MAX;

#[derive(Clone, Copy)]
struct PartitionProgress {
    /// All that had arrived by this time has been read.
    read_until: i64,
    /// When its last record arrived, or else when this run first found it read to its end.
    last_arrival: i64,
}

pub(super) struct SourceClock {
    timing: Timing,
    is_forwarded: bool,
    pub(super) watermark: Watermark,
    /// What moves the watermark, if the source delivers files.
    file_clock: Option<FileClock>,
    /// If the source delivers files, the time up to which it has been read. Its clock may wait far behind that.
    files_read_until: Option<i64>,
    partitions: Vec<PartitionProgress>,
    /// The partition of the texts that come next.
    current: usize,
    /// When they arrived.
    arrival: i64,
    /// On event time, the furthest that they may move their partition's clock.
    limit: i64,
}

impl SourceClock {
    /// Goes on from `saved`. `file_delay` is set if the source delivers files, which may appear that many ms late.
    pub(super) fn new(source: &Source<'_>, saved: &SourceSnapshot, file_delay: Option<i64>) -> Result<Self> {
        let delay = if source.time.is_event_time() { 0 } else { file_delay.unwrap_or(0) };
        let file_clock = saved.file_clock.clone().map(serde_json::from_value::<FileClock>).transpose();
        let mut file_clock = file_clock.context("cannot restore the watermark")?;
        if let Some(delay) = file_delay {
            file_clock.get_or_insert_default().set_delay(delay);
        }
        Ok(Self {
            timing: source.time.timing,
            is_forwarded: source.is_forwarded,
            watermark: Watermark::new(source.time.lag.saturating_add(delay), saved.watermark, saved.clocks.clone()),
            file_clock,
            files_read_until: None,
            partitions: Vec::new(),
            current: 0,
            arrival: NEVER,
            limit: NEVER,
        })
    }

    /// All but the positions, which the source knows.
    pub(super) fn snapshot(&self) -> SourceSnapshot {
        let (watermark, clocks) = self.watermark.saved();
        let file_clock = self.file_clock.as_ref().map(|clock| serde_json::json!(clock));
        SourceSnapshot { watermark, clocks, file_clock, ..SourceSnapshot::default() }
    }

    /// Adds a partition, which holds the watermark back from now on, and gives its number.
    pub(super) fn declare(&mut self, name: &str) -> usize {
        self.partitions.push(PartitionProgress { read_until: NEVER, last_arrival: NEVER });
        self.watermark.declare(name)
    }

    /// The next texts arrived in `partition` at `stamp`. One that is ahead of the wall clock counts as now.
    #[inline]
    pub(super) fn arrived(&mut self, partition: usize, stamp: i64, now: i64) {
        if stamp > now.saturating_add(MAX_CLOCK_SKEW) {
            return self.arrived_with_doubtful_stamp(partition, stamp, now);
        }
        self.current = partition;
        self.arrival = stamp.min(now);
        if let Timing::Event { .. } = self.timing {
            self.limit = self.arrival;
            let last_arrival = &mut self.partitions[partition].last_arrival;
            *last_arrival = self.arrival.max(*last_arrival);
            self.keep_up_with_arrival(partition, self.arrival);
        } else {
            self.watermark.advance(partition, self.arrival);
            // A stamp behind the watermark is wrong, and would have its key's timer fire at once.
            self.arrival = self.arrival.max(self.watermark.get());
        }
    }

    /// The partition's clock stays where it is known to be. The records' own keys go by the stamp, so
    /// they may close late, but never early.
    pub(super) fn arrived_with_doubtful_stamp(&mut self, partition: usize, stamp: i64, now: i64) {
        let known = if self.is_forwarded { NEVER } else { self.partitions[partition].read_until };
        self.arrived(partition, known.min(now), now);
        self.arrival = self.arrival.max(stamp.min(now));
    }

    /// The next texts are from a file. [`FileClock`] has the rules.
    pub(super) fn file_arrived(&mut self, partition: usize, file: FileArrival) {
        self.update_file_clock(partition, |clock| clock.begin_file(file));
        self.current = partition;
        self.files_read_until = self.files_read_until.max(Some(file.modified));
        let last_arrival = &mut self.partitions[partition].last_arrival;
        *last_arrival = file.appeared.max(*last_arrival);
        let watermark = self.watermark.get();
        let unless_before = |limit: i64| if file.modified >= limit { file.modified } else { file.appeared };
        let delay = self.file_clock.as_ref().map_or(0, FileClock::delay);
        self.arrival = match self.timing {
            Timing::Event { .. } => unless_before(file.appeared.saturating_sub(delay)),
            // It is the time of each record. A run over the same files would give it the modification time.
            Timing::Ingestion => unless_before(watermark).max(watermark),
            // It only sets timers, which must leave the writer time for its next file.
            Timing::Arrival => file.appeared.max(watermark),
        };
    }

    /// Silence among files counts for nothing before `until`.
    pub(super) fn hold(&mut self, partition: usize, until: i64) {
        self.update_file_clock(partition, |clock| clock.hold(until));
    }

    /// When the text in hand arrived.
    #[inline]
    pub(super) fn arrival(&self) -> i64 {
        self.arrival
    }

    /// The clock that the operator is given with the records of the text in hand.
    #[inline]
    pub(super) fn record_clock(&self) -> i64 {
        match self.timing {
            Timing::Event { .. } => self.watermark.of(self.current),
            Timing::Arrival | Timing::Ingestion => self.arrival,
        }
    }

    /// The records of a text have been routed, and `newest` is the highest of their times. The watermark moves only
    /// now, so records of one text never make each other late.
    #[inline]
    pub(super) fn after_text(&mut self, newest: i64) {
        let is_event_time = matches!(self.timing, Timing::Event { .. });
        if let Some(file_clock) = &mut self.file_clock {
            file_clock.note_record(newest);
            if is_event_time {
                file_clock.note_event_time(newest.min(self.arrival));
            }
        } else if is_event_time {
            self.watermark.advance(self.current, newest.min(self.limit));
        }
    }

    /// Nothing more had arrived in `partition` by `as_of`. `fastest` is the highest event time of any other reader.
    pub(super) fn caught_up(&mut self, partition: usize, as_of: i64, now: i64, fastest: i64) {
        let time = as_of.min(now);
        let read_until = &mut self.partitions[partition].read_until;
        *read_until = as_of.max(*read_until);
        if self.file_clock.is_some() {
            self.update_file_clock(partition, |clock| clock.caught_up(as_of));
            self.files_read_until = Some(as_of);
        }
        match (&self.file_clock, self.timing) {
            // Files may appear late, and their clock stands still while a writer is expected to be silent.
            (Some(files), Timing::Event { .. }) => {
                self.follow_if_silent(partition, files.arrival_time(), files.delay(), fastest)
            }
            (None, Timing::Event { .. }) => {
                self.follow_if_silent(partition, time, 0, fastest);
                self.keep_up_with_arrival(partition, time);
            }
            (None, _) if !self.is_forwarded => self.watermark.advance(partition, time),
            _ => {}
        }
    }

    /// A partition that has had nothing for long enough by `time` follows the fastest one, `delay` ms behind.
    fn follow_if_silent(&mut self, partition: usize, time: i64, delay: i64, fastest: i64) {
        let last_arrival = &mut self.partitions[partition].last_arrival;
        if *last_arrival == NEVER {
            *last_arrival = time;
        }
        if time.saturating_sub(*last_arrival) >= QUIET.saturating_add(delay) {
            self.watermark.advance(partition, self.watermark.fastest().max(fastest).saturating_sub(delay));
        }
    }

    pub(super) fn finished(&mut self, partition: usize) {
        self.partitions[partition].read_until = FINISHED;
        self.watermark.finish(partition);
    }

    /// Has each partition report again how far it has been read.
    pub(super) fn forget_progress(&mut self) {
        for partition in self.partitions.iter_mut().filter(|partition| partition.read_until != FINISHED) {
            partition.read_until = NEVER;
        }
    }

    /// Every record that had arrived by this time has been read.
    pub(super) fn read_until(&self) -> i64 {
        self.partitions.iter().map(|partition| partition.read_until).min().unwrap_or(FINISHED)
    }

    /// The time that the slowest partition has come to, unless there is none left.
    pub(super) fn slowest(&self) -> Option<i64> {
        self.files_read_until.or(self.watermark.slowest())
    }

    /// The highest clock of its partitions. It is [`NEVER`] unless that clock is the time of its records.
    pub(super) fn fastest_event_time(&self) -> i64 {
        if self.timing == Timing::Arrival { NEVER } else { self.watermark.fastest() }
    }

    fn keep_up_with_arrival(&mut self, partition: usize, arrival: i64) {
        if let Timing::Event { most_behind: Some(most_behind) } = self.timing {
            self.watermark.advance(partition, arrival.saturating_sub(most_behind));
        }
    }

    /// Changes the file clock, and moves the watermark to match.
    fn update_file_clock(&mut self, partition: usize, change: impl FnOnce(&mut FileClock)) {
        let Some(clock) = &mut self.file_clock else { return };
        change(clock);
        let arrival = clock.arrival_time();
        if let Timing::Event { .. } = self.timing {
            self.watermark.advance(partition, clock.event_time());
            self.keep_up_with_arrival(partition, arrival);
        } else {
            self.watermark.advance(partition, arrival);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::decoder::ForwardedDecoder;
    use crate::graph::{Edge, SourceTime};

    const NOW: i64 = 1_000_000;

    fn source(most_behind: Option<i64>) -> Source<'static> {
        Source {
            name: "in".into(),
            time: SourceTime { timing: Timing::Event { most_behind }, lag: 10 },
            edge: Edge { stage: 0, input: 0, new_decoder: Arc::new(|| Box::new(ForwardedDecoder)) },
            is_keyed_format: true,
            is_forwarded: false,
        }
    }

    /// It has a busy partition at the time 500, and a silent one.
    fn clock(most_behind: Option<i64>) -> (SourceClock, usize, usize) {
        let mut clock = SourceClock::new(&source(most_behind), &SourceSnapshot::default(), None).unwrap();
        let [busy, silent] = ["busy", "silent"].map(|name| clock.declare(name));
        clock.arrived(busy, 600, NOW);
        clock.after_text(500);
        (clock, busy, silent)
    }

    #[test]
    fn a_silent_partition_follows_the_others_of_any_reader() {
        let (mut clock, busy, silent) = clock(None);
        let steps = [100_000, 109_999, 110_000, 900_000].map(|time| {
            clock.caught_up(silent, time, NOW, NEVER);
            clock.watermark.get()
        });
        assert_eq!(steps, [NEVER, NEVER, 490, 490]);

        clock.arrived(busy, 900, NOW);
        clock.after_text(800);
        assert_eq!((clock.record_clock(), clock.watermark.of(silent)), (790, 490));
        [busy, silent].into_iter().for_each(|partition| clock.caught_up(partition, 900_000, NOW, 2000));
        assert_eq!(clock.watermark.get(), 1990);
    }

    #[test]
    fn a_silent_folder_follows_other_sources_once_no_file_can_be_late() {
        let mut clock = SourceClock::new(&source(None), &SourceSnapshot::default(), Some(60_000)).unwrap();
        let folder = clock.declare("folder");
        clock.file_arrived(folder, FileArrival { modified: 100_000, appeared: 100_000, periodic: false });
        clock.after_text(500);
        let steps = [159_999, 169_999, 170_000].map(|time| {
            clock.caught_up(folder, time, NOW, 165_000);
            clock.watermark.get()
        });
        assert_eq!(steps, [NEVER, 490, 104_990]);
    }

    #[test]
    fn a_silent_stream_follows_the_wall_clock_if_it_is_told_to() {
        let (mut clock, busy, silent) = clock(Some(1000));
        [busy, silent].into_iter().for_each(|partition| clock.caught_up(partition, 900_000, NOW, NEVER));
        assert_eq!(clock.watermark.get(), 898_990);
    }
}
