//! Makes a view's [`ViewSummary`].

use std::ops::Range;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::states::StateClassifier;
use super::summary::{IntervalSummary, SentLabels};
use super::{Beginning, View, ViewFigures, ViewSummary};
use crate::custom_labels::CustomLabels;
use crate::rules::{IntervalLength, SessionRules};
use crate::wire::Skeleton;

impl ViewSummary {
    /// Summarises a view that has messages before `cut`, and some from then on.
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
        if view.player.is_none() && !rules.custom_labels.names().is_empty() {
            for skeleton in view.skeletons_within(from..cut) {
                labels.take_in(skeleton, &rules.custom_labels);
            }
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
