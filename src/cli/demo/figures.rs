//! Sums interval documents by CDN and by time, as a dashboard would.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::Deserialize;

const MINUTE: i64 = 60_000;

/// The fields of a one-minute interval document that the figures need.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(super) struct IntervalFields {
    #[serde(rename = "intervalStartTS")]
    pub(super) start: i64,
    pub(super) cdn: String,
    pub(super) attempt: u64,
    pub(super) vst: Option<i64>,
    pub(super) pd: u64,
    pub(super) rbd: u64,
    pub(super) bits: u64,
    pub(super) vsf: u64,
    pub(super) vpf: u64,
}

/// The sum of some documents.
#[derive(Debug, Default)]
pub(super) struct QualityTotals {
    /// Each document is one viewer in one minute.
    pub(super) viewer_minutes: u64,
    pub(super) sessions: u64,
    failures: u64,
    playing: u64,
    rebuffering: u64,
    bits: u64,
    /// In ms, in order.
    start_ups: Vec<i64>,
}

impl QualityTotals {
    fn of<'a>(documents: impl Iterator<Item = &'a IntervalFields>) -> Self {
        let mut totals = Self::default();
        for document in documents {
            totals.viewer_minutes += 1;
            totals.sessions += document.attempt;
            totals.failures += document.vsf + document.vpf;
            totals.playing += document.pd;
            totals.rebuffering += document.rbd;
            totals.bits += document.bits;
            // A start-up too long to be believed is written as a negative number.
            totals.start_ups.extend(document.vst.filter(|&vst| vst > 0));
        }
        totals.start_ups.sort_unstable();
        totals
    }

    /// The percentage of viewing time that went on rebuffering.
    pub(super) fn rebuffering(&self) -> Option<f64> {
        ratio(self.rebuffering * 100, self.playing + self.rebuffering)
    }

    /// The percentage of sessions that ended in a fatal error.
    pub(super) fn failed(&self) -> Option<f64> {
        ratio(self.failures * 100, self.sessions)
    }

    /// The mean bitrate of play, in Mbit/s.
    pub(super) fn bitrate(&self) -> Option<f64> {
        ratio(self.bits, self.playing * 1000)
    }

    /// The seconds within which this percentage of start-ups were done.
    pub(super) fn start_up(&self, percentile: usize) -> Option<f64> {
        let rank = (self.start_ups.len() * percentile).div_ceil(100);
        Some(*self.start_ups.get(rank.checked_sub(1)?)? as f64 / 1000.0)
    }
}

fn ratio(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| part as f64 / whole as f64)
}

/// Some viewers' figures, in all and over time.
#[derive(Debug)]
pub(super) struct TimeSeries {
    pub(super) total: QualityTotals,
    pub(super) columns: Vec<QualityTotals>,
}

/// The stretch of time in which one CDN rebuffered most.
#[derive(Debug)]
pub(super) struct Incident {
    pub(super) cdn: String,
    pub(super) time: Range<i64>,
    pub(super) during: QualityTotals,
    /// The same CDN at all other times.
    pub(super) otherwise: QualityTotals,
}

/// What the picture shows.
#[derive(Debug)]
pub(super) struct DemoFigures {
    /// When the first column begins.
    pub(super) start: i64,
    pub(super) minutes_per_column: i64,
    pub(super) all: TimeSeries,
    pub(super) cdns: BTreeMap<String, TimeSeries>,
    pub(super) worst_quarter_hour: Option<Incident>,
}

impl DemoFigures {
    /// Spreads the documents over at most `columns` equal stretches of time, from a full hour on.
    /// Nothing if there are no documents.
    pub(super) fn new(documents: &[IntervalFields], columns: i64) -> Option<Self> {
        let starts = || documents.iter().map(|document| document.start);
        let start = starts().min()? / (60 * MINUTE) * (60 * MINUTE);
        let minutes = (starts().max()? - start) / MINUTE + 1;
        let minutes_per_column = (minutes + columns - 1) / columns;
        let series = |documents: &[&IntervalFields]| {
            let column = |minute| QualityTotals::of(within(documents, span(start, minute, minutes_per_column)));
            let columns = (0..minutes).step_by(minutes_per_column as usize).map(column).collect();
            TimeSeries { total: QualityTotals::of(documents.iter().copied()), columns }
        };

        let mut all: Vec<_> = documents.iter().collect();
        all.sort_by_key(|document| document.start);
        let mut by_cdn: BTreeMap<&str, Vec<&IntervalFields>> = BTreeMap::new();
        for document in &all {
            by_cdn.entry(&document.cdn).or_default().push(document);
        }
        let quarter_hours = by_cdn
            .iter()
            .flat_map(|(cdn, documents)| (0..minutes).map(move |minute| (*cdn, documents, span(start, minute, 15))));
        let worst_quarter_hour = quarter_hours
            .max_by_key(|(_, documents, time)| within(documents, time.clone()).map(|found| found.rbd).sum::<u64>())
            .map(|(cdn, documents, time)| Incident {
                cdn: cdn.to_owned(),
                during: QualityTotals::of(within(documents, time.clone())),
                otherwise: QualityTotals::of(
                    documents.iter().copied().filter(|document| !time.contains(&document.start)),
                ),
                time,
            })
            .filter(|incident| incident.during.rebuffering > 0);
        let cdns = by_cdn.iter().map(|(cdn, documents)| ((*cdn).to_owned(), series(documents))).collect();
        Some(Self { start, minutes_per_column, all: series(&all), cdns, worst_quarter_hour })
    }

    /// When a column begins.
    pub(super) fn time_of(&self, column: usize) -> i64 {
        self.start + column as i64 * self.minutes_per_column * MINUTE
    }
}

fn span(start: i64, minute: i64, minutes: i64) -> Range<i64> {
    start + minute * MINUTE..start + (minute + minutes) * MINUTE
}

/// Those of `documents`, which are in order of time, that begin within `time`.
fn within<'a>(documents: &'a [&'a IntervalFields], time: Range<i64>) -> impl Iterator<Item = &'a IntervalFields> {
    let before = |limit| documents.partition_point(|document| document.start < limit);
    documents[before(time.start)..before(time.end)].iter().copied()
}
