//! The table as series over time.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::table::{QualitySums, QualityTable, SHOWN};

/// How long after the end of an interval the heartbeats that cover it have come, as a rule.
const SETTLING: i64 = 45_000;

/// The sessions that are listed, and the newest intervals that they are taken from.
const LISTED_SESSIONS: usize = 8;
const LISTED_INTERVALS: usize = 3;

/// Which viewers to count.
#[derive(Default, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    /// Only the viewers of this CDN.
    pub cdn: Option<String>,
    /// Only the viewers on this platform.
    pub platform: Option<String>,
}

/// Sums over the last version of each interval document.
#[derive(Serialize, ToSchema)]
pub struct Quality {
    /// The length of an interval.
    pub interval_ms: i64,
    /// The start of each interval, in ms since the epoch, from the oldest.
    pub times: Vec<i64>,
    /// How many of the intervals are settled. Later ones still wait for heartbeats, so their counts are low.
    pub settled: usize,
    /// All the viewers.
    pub total: Series,
    /// The viewers of each CDN, in the order that the CDNs were first seen.
    pub cdns: Vec<Series>,
    /// The viewers on each platform, likewise.
    pub platforms: Vec<Series>,
    /// Sessions of the newest intervals, from the one that stalled longest.
    pub sessions: Vec<ListedSession>,
}

/// Each list has a value for each of `times`.
#[derive(Serialize, ToSchema)]
pub struct Series {
    /// Null for the total, and for all those together that came after the first 32.
    pub name: Option<String>,
    /// The number of documents.
    pub viewers: Vec<i64>,
    /// The sum of `pd`.
    pub play_ms: Vec<i64>,
    /// The sum of `rbd`.
    pub rebuffering_ms: Vec<i64>,
    /// The documents whose `vst` is above 0.
    pub starts: Vec<i64>,
    /// The sum of their `vst`.
    pub startup_ms: Vec<i64>,
    /// The sum of `vsf`.
    pub start_failures: Vec<i64>,
    /// The sum of `vpf`.
    pub playback_failures: Vec<i64>,
}

/// A session that may be worth a look.
#[derive(Serialize, ToSchema)]
pub struct ListedSession {
    /// `<sid>@<vid>`.
    pub key: String,
    pub cdn: Option<String>,
    pub platform: Option<String>,
    /// The start of its worst interval, in ms since the epoch.
    pub time: i64,
    /// Its rebuffering in that interval.
    pub rebuffering_ms: u32,
}

impl Quality {
    pub(super) fn new(table: &QualityTable, filter: &Filter, now: i64) -> Self {
        let name = |cell: [u8; 2], kind: usize| table.names[kind].name(cell[kind]);
        let passes = |cell: [u8; 2]| {
            let mut wanted = [&filter.cdn, &filter.platform].into_iter().enumerate();
            wanted.all(|(kind, wanted)| wanted.as_deref().is_none_or(|wanted| name(cell, kind) == Some(wanted)))
        };
        let times = times(table, now.min(table.clock));
        let mut total = Series::new(None, times.len());
        let mut parts = [BTreeMap::new(), BTreeMap::new()];
        for (index, time) in times.iter().enumerate() {
            let cells = table.intervals.get(time).into_iter().flat_map(|interval| &interval.cells);
            for (&cell, sums) in cells.filter(|(cell, sums)| sums.viewers > 0 && passes(**cell)) {
                total.add(index, sums);
                for (kind, parts) in parts.iter_mut().enumerate() {
                    let part = parts.entry(cell[kind]).or_insert_with(|| Series::new(name(cell, kind), times.len()));
                    part.add(index, sums);
                }
            }
        }

        let newest = times.iter().rev().take(LISTED_INTERVALS).filter_map(|time| table.intervals.get(time));
        let mut named: Vec<_> =
            newest.flat_map(|it| &it.named).filter(|(_, contribution)| passes(contribution.cell)).collect();
        named.sort_by_key(|(_, contribution)| std::cmp::Reverse(contribution.rebuffering));
        let mut sessions: Vec<ListedSession> = Vec::new();
        for (key, contribution) in named {
            if sessions.len() < LISTED_SESSIONS && sessions.iter().all(|listed| *listed.key != **key) {
                let [cdn, platform] = [0, 1].map(|kind| name(contribution.cell, kind).map(String::from));
                sessions.push(ListedSession {
                    key: key.to_string(),
                    cdn,
                    platform,
                    time: contribution.start(),
                    rebuffering_ms: contribution.rebuffering,
                });
            }
        }

        let [cdns, platforms] = parts.map(|parts| parts.into_values().collect());
        let settled = times.partition_point(|start| start + table.length + SETTLING <= table.clock);
        Self { interval_ms: table.length, times, settled, total, cdns, platforms, sessions }
    }
}

/// The starts of the intervals to show, without gaps. They end with the newest up to `now` that has
/// documents. Later ones hold only the players whose clocks are fast.
fn times(table: &QualityTable, now: i64) -> Vec<i64> {
    let Some((&last, _)) = table.intervals.range(..=now).next_back() else { return Vec::new() };
    let first = table.intervals.range(last - (SHOWN as i64 - 1) * table.length..).next().map_or(last, |it| *it.0);
    (first..=last).step_by(table.length as usize).collect()
}

impl Series {
    fn new(name: Option<&str>, length: usize) -> Self {
        let zeros = || vec![0; length];
        Self {
            name: name.map(String::from),
            viewers: zeros(),
            play_ms: zeros(),
            rebuffering_ms: zeros(),
            starts: zeros(),
            startup_ms: zeros(),
            start_failures: zeros(),
            playback_failures: zeros(),
        }
    }

    fn add(&mut self, index: usize, sums: &QualitySums) {
        self.viewers[index] += sums.viewers;
        self.play_ms[index] += sums.play;
        self.rebuffering_ms[index] += sums.rebuffering;
        self.starts[index] += sums.starts;
        self.startup_ms[index] += sums.startup;
        self.start_failures[index] += sums.start_failures;
        self.playback_failures[index] += sums.playback_failures;
    }
}
