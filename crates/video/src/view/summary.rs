//! What a view's messages before a time, the cut, mean for its documents that end after it.
//!
//! Timelines that are made of a summary and of the messages from its cut on give the same figures for those documents
//! as timelines that are made of all the messages.

use systole_core::binary::{Put, Reader};

use super::states::StateClassifier;
use super::sums::{ErrorCount, Sums, WeightedSum};
use crate::rules::IntervalLength;
use crate::stored::{ALLOCATION, TimeBase};

pub(crate) struct ViewSummary {
    pub(super) cut: i64,
    /// The last state entry before the cut.
    pub(super) state: Option<(i64, u8)>,
    /// As it was before that entry.
    pub(super) classifier: StateClassifier,
    /// All play before that entry.
    pub(super) played: i64,
    /// The rates in force at the cut.
    pub(super) bitrate: Option<i32>,
    pub(super) frame_rate: Option<i32>,
    pub(super) first_fatal: Option<i64>,
    pub(super) end: Option<i64>,
    /// One for each length.
    pub(super) intervals: Vec<IntervalSummary>,
    pub(super) labels: SentLabels,
}

/// The part before the cut of the interval that holds the cut.
pub(super) struct IntervalSummary {
    pub(super) minutes: i64,
    pub(super) played_before_documents: i64,
    pub(super) sums: Sums,
    pub(super) sequences: Option<(i32, i32)>,
    /// Each code, whether it is fatal, and its count.
    pub(super) errors: Vec<(Box<[u8]>, bool, usize)>,
}

/// The custom labels that a view's heartbeats have sent so far.
#[derive(Clone, Default)]
pub(super) struct SentLabels {
    /// Each name with its latest value.
    pub(super) values: Vec<(String, String)>,
    /// A hash of each name with its first value.
    pub(super) first_values: u64,
}

impl ViewSummary {
    pub(super) fn interval(&self, length: IntervalLength) -> Option<&IntervalSummary> {
        self.intervals.iter().find(|interval| interval.minutes == length.minutes())
    }

    pub(crate) fn heap_size(&self) -> usize {
        let codes = self.intervals.iter().flat_map(|interval| &interval.errors).map(|(code, ..)| code.len());
        let labels = self.labels.values.iter().map(|(name, value)| name.len() + value.len());
        size_of_val(&*self.intervals) + codes.chain(labels).map(|size| size + 4 * ALLOCATION).sum::<usize>()
    }

    /// The cut is for the caller to save. `start` is near the view's start.
    pub(crate) fn save(&self, start: TimeBase, out: &mut Vec<u8>) {
        TimeBase(self.cut).put_optional(self.state.map(|(time, _)| time), out);
        out.extend(self.state.map(|(_, state)| state));
        self.classifier.save(start, out);
        out.put_i64(self.played);
        out.put_optional(self.bitrate.map(i64::from));
        out.put_optional(self.frame_rate.map(i64::from));
        start.put_optional(self.first_fatal, out);
        start.put_optional(self.end, out);
        out.put_list(&self.intervals, |out, interval| interval.save(out));
        out.put_list(&self.labels.values, |out, (name, value)| {
            out.put_bytes(name.as_bytes());
            out.put_bytes(value.as_bytes());
        });
        out.put_u64(self.labels.first_values);
    }

    /// Reads what [`ViewSummary::save`] wrote. The caller asks whether `reader` overran.
    pub(crate) fn load(cut: i64, start: TimeBase, reader: &mut Reader<'_>) -> Self {
        let text = |reader: &mut Reader<'_>| String::from_utf8_lossy(reader.bytes()).into_owned();
        Self {
            cut,
            state: TimeBase(cut).read_optional(reader).map(|time| (time, reader.u8())),
            classifier: StateClassifier::load(start, reader),
            played: reader.i64(),
            bitrate: reader.optional().map(|rate| rate as i32),
            frame_rate: reader.optional().map(|rate| rate as i32),
            first_fatal: start.read_optional(reader),
            end: start.read_optional(reader),
            intervals: reader.list(IntervalSummary::load),
            labels: SentLabels {
                values: reader.list(|reader| (text(reader), text(reader))),
                first_values: reader.u64(),
            },
        }
    }
}

impl IntervalSummary {
    pub(super) fn errors(&self) -> impl Iterator<Item = ErrorCount<'_>> {
        self.errors.iter().map(|(code, fatal, count)| ErrorCount { code, fatal: *fatal, count: *count })
    }

    fn save(&self, out: &mut Vec<u8>) {
        let Sums { play, rebuffering, connection_induced, interrupts, stalls, watched, restarts, .. } = self.sums;
        let Sums { restart_total, bitrate, frame_rate, .. } = self.sums;
        out.put_i64(self.minutes);
        out.put_i64(self.played_before_documents);
        for number in [play, rebuffering, connection_induced, interrupts, stalls, watched, restarts, restart_total] {
            out.put_i64(number);
        }
        for WeightedSum { sum, weight } in [bitrate, frame_rate] {
            // A rate of 32 bits over a day fits.
            out.put_i64(sum as i64);
            out.put_i64(weight);
        }
        out.put_optional(self.sequences.map(|(lowest, _)| lowest.into()));
        if let Some((lowest, highest)) = self.sequences {
            out.put_i64(i64::from(highest) - i64::from(lowest));
        }
        out.put_list(&self.errors, |out, (code, fatal, count)| {
            out.put_bytes(code);
            out.push((*fatal).into());
            out.put_u64(*count as u64);
        });
    }

    fn load(reader: &mut Reader<'_>) -> Self {
        let minutes = reader.i64();
        let played_before_documents = reader.i64();
        let sums = Sums {
            play: reader.i64(),
            rebuffering: reader.i64(),
            connection_induced: reader.i64(),
            interrupts: reader.i64(),
            stalls: reader.i64(),
            watched: reader.i64(),
            restarts: reader.i64(),
            restart_total: reader.i64(),
            bitrate: WeightedSum { sum: reader.i64().into(), weight: reader.i64() },
            frame_rate: WeightedSum { sum: reader.i64().into(), weight: reader.i64() },
        };
        let sequences = reader.optional().map(|lowest| (lowest as i32, lowest.wrapping_add(reader.i64()) as i32));
        let errors = reader.list(|reader| (reader.bytes().into(), reader.u8() != 0, reader.usize()));
        Self { minutes, played_before_documents, sums, sequences, errors }
    }
}
