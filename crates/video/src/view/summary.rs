//! What a view's messages before a time, the cut, mean for its documents that end after it.
//!
//! Timelines that are made of a summary and of the messages from its cut on give the same figures for those documents
//! as timelines that are made of all the messages.

use std::ops::Range;

use systole_core::binary::{Put, Reader};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::figures::{Sums, WeightedSum};
use super::states::StateClassifier;
use super::{Beginning, ErrorCount, View, ViewFigures};
use crate::custom_labels::CustomLabels;
use crate::rules::{IntervalLength, SessionRules};
use crate::stored::{ALLOCATION, TimeBase};
use crate::wire::Skeleton;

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
    intervals: Vec<IntervalSummary>,
    pub(super) labels: SentLabels,
}

/// The part before the cut of the interval that holds the cut.
pub(super) struct IntervalSummary {
    minutes: i64,
    pub(super) played_before_documents: i64,
    pub(super) sums: Sums,
    pub(super) sequences: Option<(i32, i32)>,
    /// Each code, whether it is fatal, and its count.
    errors: Vec<(Box<[u8]>, bool, usize)>,
}

/// The custom labels that a view's heartbeats have sent so far.
#[derive(Clone, Default)]
pub(super) struct SentLabels {
    /// Each name with its latest value.
    pub(super) values: Vec<(String, String)>,
    /// A hash of each name with its first value.
    first_values: u64,
}

impl ViewSummary {
    /// Summarises a view of heartbeats that has some before `cut`, and some from then on.
    /// `earlier` is its summary at an earlier cut. That must be given if the view was made with one.
    pub(crate) fn new(view: &View<'_>, earlier: Option<&Self>, cut: i64, rules: &SessionRules) -> Self {
        let timelines = &view.timelines;
        let from = earlier.map_or(i64::MIN, |earlier| earlier.cut);
        let stretches_before = |time: i64| timelines.stretches.partition_point(|stretch| stretch.time < time);
        let stretches = &timelines.stretches[stretches_before(from).saturating_sub(1)..stretches_before(cut)];
        let has_played = timelines.beginning == Beginning::Unknown { has_played: true };
        let mut classifier = earlier.map_or(StateClassifier::new(has_played), |earlier| earlier.classifier);
        for stretch in &stretches[..stretches.len().saturating_sub(1)] {
            classifier.next(stretch.time, stretch.state, stretch.played);
        }

        let in_force = |rates: &[(i64, i32)]| Some(rates[..rates.partition_point(|rate| rate.0 < cut)].last()?.1);
        let interval = |length: &IntervalLength| {
            let figures = ViewFigures::of_interval_part(timelines, earlier, *length, length.start_of(cut)..cut);
            IntervalSummary {
                minutes: length.minutes(),
                played_before_documents: timelines.played_before_documents(*length, view.extent.first),
                sums: figures.sums,
                sequences: figures.sequences,
                errors: figures.errors.iter().map(|error| (error.code.into(), error.fatal, error.count)).collect(),
            }
        };
        let mut labels = earlier.map(|earlier| earlier.labels.clone()).unwrap_or_default();
        for skeleton in view.skeletons_within(from..cut).take_while(|_| !rules.custom_labels.names().is_empty()) {
            labels.take_in(skeleton, &rules.custom_labels);
        }
        Self {
            cut,
            state: stretches.last().map(|stretch| (stretch.time, stretch.state)),
            classifier,
            played: stretches.last().map_or(0, |stretch| stretch.played),
            bitrate: in_force(&timelines.bitrates),
            frame_rate: in_force(&timelines.frame_rates),
            first_fatal: timelines.first_fatal.filter(|time| *time < cut),
            end: timelines.end.filter(|time| *time < cut),
            intervals: rules.lengths.iter().map(interval).collect(),
            labels,
        }
    }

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

impl SentLabels {
    fn take_in(&mut self, skeleton: Skeleton<'_>, custom: &CustomLabels) {
        let known = self.values.len();
        skeleton.custom_labels(custom, |name, value| match self.values.iter_mut().find(|held| held.0 == name) {
            Some(held) => held.1 = value.into_owned(),
            None => self.values.push((name.to_owned(), value.into_owned())),
        });
        for (name, value) in &self.values[known..] {
            self.first_values ^= xxh3_64_with_seed(value.as_bytes(), xxh3_64(name.as_bytes()));
        }
    }
}

impl View<'_> {
    /// A hash of the first value of each custom label, which also counts for the time before it was sent.
    /// It is 0 for a view of reports, whose session notices such changes itself.
    pub(crate) fn first_labels(&self, custom: &CustomLabels) -> u64 {
        let is_complete = |labels: &SentLabels| labels.values.len() >= custom.names().len();
        let none = SentLabels::default();
        let earlier = self.timelines.summary.map_or(&none, |summary| &summary.labels);
        if self.player.is_some() || is_complete(earlier) {
            return earlier.first_values;
        }
        let mut labels = earlier.clone();
        for skeleton in self.skeletons_within(i64::MIN..i64::MAX) {
            labels.take_in(skeleton, custom);
            if is_complete(&labels) {
                break;
            }
        }
        labels.first_values
    }

    /// The skeletons of its heartbeats in `times`, without repeats in a row.
    fn skeletons_within(&self, times: Range<i64>) -> impl Iterator<Item = Skeleton<'_>> {
        let messages = &self.timelines.messages;
        let [first, end] = [times.start, times.end].map(|time| messages.partition_point(|message| message.time < time));
        let runs = messages[first..end].chunk_by(|a, b| a.shared == b.shared);
        runs.map(|run| Skeleton::new(self.shared.shared(run[0].shared)))
    }
}
