//! Holds the job's figures for a view to those of the element's own events.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;

/// A player in a scenario, as `scenarios.cjs` saves it.
#[derive(Deserialize)]
pub(crate) struct Playback {
    build: String,
    scenario: String,
    /// The label `vid` is this, followed by `.script` or `.own`.
    name: String,
    views: Vec<Truth>,
}

/// The least and the most that a time may be, in ms. See `truth.cjs`.
type Range = [i64; 2];

#[derive(Deserialize)]
struct Truth {
    first_frame_time: Range,
    playing_time: Range,
    stall_time: Range,
    stall_count: i64,
    played: bool,
    #[serde(default)]
    ended: bool,
    fatal: Option<String>,
}

impl Truth {
    fn outcome(&self) -> &'static str {
        match (self.played, self.fatal.is_some()) {
            (true, false) => "eop",
            (true, true) => "vpf",
            (false, false) => "ebvs",
            (false, true) => "vsf",
        }
    }
}

/// What the job says of a view.
#[derive(Debug)]
pub(crate) struct View {
    first_frame_time: i64,
    playing_time: i64,
    stall_time: i64,
    stall_count: i64,
    outcome: &'static str,
    partial: bool,
    /// Only documents have it.
    host: Option<String>,
}

impl View {
    /// A viewer's views, in order, each summed over its documents.
    pub(crate) fn of_documents(documents: &[Value], viewer: &str) -> Vec<Self> {
        let mut by_view: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for document in documents.iter().filter(|it| it["vid"] == viewer) {
            by_view.entry((document["sst"].as_i64(), document["sid"].as_i64())).or_default().push(document);
        }
        by_view.values().map(|documents| Self::sum(documents, "pd", "crd")).collect()
    }

    /// A viewer's views, in order.
    pub(crate) fn of_reports(reports: &[Value], viewer: &str) -> Vec<Self> {
        let mut reports: Vec<_> = reports.iter().filter(|it| it["viewerId"] == viewer).collect();
        reports.sort_by_key(|report| report["report_id"].as_str().unwrap().rsplit('@').next());
        reports
            .iter()
            .map(|report| Self::sum(&[report], "playing_time", "connection_induced_rebuffering_time"))
            .collect()
    }

    fn sum(records: &[&Value], playing_time: &str, stall_time: &str) -> Self {
        let sum = |field: &str| records.iter().filter_map(|record| record[field].as_i64()).sum::<i64>();
        Self {
            first_frame_time: sum("first_frame_time"),
            playing_time: sum(playing_time),
            stall_time: sum(stall_time),
            stall_count: sum("stall_count"),
            outcome: ["vsf", "vpf", "ebvs"].into_iter().find(|outcome| sum(outcome) > 0).unwrap_or("eop"),
            partial: sum("partial") > 0,
            host: records.iter().rev().find_map(|record| record["hn"].as_str()).map(String::from),
        }
    }
}

/// What a source of reports is held to. A figure without a tolerance is one that it cannot tell.
struct Demands {
    first_frame_time: Option<i64>,
    times: Option<i64>,
    stall_count: bool,
    outcome: bool,
}

const OF_THE_SCRIPT: Demands =
    Demands { first_frame_time: Some(50), times: Some(50), stall_count: true, outcome: true };

impl Playback {
    /// Each way in which the views that `views_of` finds for a viewer differ from the truth.
    pub(crate) fn differences(&self, output: &str, views_of: impl Fn(&str) -> Vec<View>) -> Vec<String> {
        let by_script = views_of(&format!("{}.script", self.name));
        let by_player = views_of(&format!("{}.own", self.name));
        let mut of_script = self.compare(&by_script, |_| OF_THE_SCRIPT);
        let hosts = by_script.iter().zip(&self.views).filter(|(_, truth)| truth.played).flat_map(|(it, _)| &it.host);
        of_script.extend(hosts.filter(|host| *host != "127.0.0.1").map(|host| format!("the host is {host}")));

        let of_player = if self.build == "shaka" {
            // The production build sends no states.
            let is_partial = |view: &View| view.partial && view.outcome != "ebvs";
            let is_right = !by_player.is_empty() && by_player.iter().all(is_partial);
            Vec::from_iter((!is_right).then(|| format!("not partial: {by_player:?}")))
        } else {
            self.compare(&by_player, |truth| self.demands_of_player(truth))
        };
        let line = |source: &str, text: String| format!("{}, {source}, in {output}: {text}", self.name);
        let of_script = of_script.into_iter().map(|text| line("by the script", text));
        of_script.chain(of_player.into_iter().map(|text| line("by its own CMCD", text))).collect()
    }

    /// The exceptions are those that docs/how-to/players.md lists.
    fn demands_of_player(&self, truth: &Truth) -> Demands {
        let mut demands = Demands {
            first_frame_time: Some(700),
            times: truth.ended.then_some(100),
            stall_count: true,
            outcome: true,
        };
        match (self.build.as_str(), self.scenario.as_str()) {
            // It says nothing of the error, so the wait after it is a stall.
            ("hlsjs", "fatal-mid") => (demands.outcome, demands.stall_count) = (false, false),
            ("shaka-debug", "fatal-start") => demands.outcome = false,
            // It says that it plays when the seek ends, and nothing when it does play.
            ("shaka-debug", "seek-in-pause") => demands.times = None,
            _ => {}
        }
        demands
    }

    fn compare(&self, views: &[View], demands: impl Fn(&Truth) -> Demands) -> Vec<String> {
        if views.len() != self.views.len() {
            return vec![format!("{} views are expected, but there are {views:?}", self.views.len())];
        }
        let mut differences = Vec::new();
        for (view, truth) in views.iter().zip(&self.views) {
            let demands = demands(truth);
            let first_frame = demands.first_frame_time.filter(|_| truth.played);
            for (name, found, [least, most], tolerance) in [
                ("first_frame_time", view.first_frame_time, truth.first_frame_time, first_frame),
                ("playing time", view.playing_time, truth.playing_time, demands.times),
                ("stall time", view.stall_time, truth.stall_time, demands.times),
                ("stall_count", view.stall_count, [truth.stall_count; 2], demands.stall_count.then_some(0)),
            ] {
                if tolerance.is_some_and(|tolerance| !(least - tolerance..=most + tolerance).contains(&found)) {
                    differences.push(format!("{name} is {found}, and not {least} to {most}"));
                }
            }
            if demands.outcome && view.outcome != truth.outcome() {
                differences.push(format!("the outcome is {}, and not {}", view.outcome, truth.outcome()));
            }
            if view.partial {
                differences.push("the view is partial".into());
            }
        }
        differences
    }
}
