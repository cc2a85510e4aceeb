//! The captures of real players, against what their `<video>` elements saw.

use std::collections::BTreeMap;

use systole_connectors::cmcd::line::session_id;
use systole_testkit::fuzz::file;

use super::*;

const PLAYERS: [&str; 4] = ["hlsjs", "dashjs", "shaka-debug", "shaka"];
const SCENARIOS: &str =
    "clean collector-503 fatal-mid fatal-start minimal-config pause-seek preload second-video stall tab-close with-rr";

pub(super) struct Capture {
    pub(super) name: String,
    /// The stored reports that the collector took, by session.
    pub(super) sessions: Vec<Vec<String>>,
    truth: Value,
}

impl Capture {
    fn read(player: &str, scenario: &str) -> Self {
        let name = format!("{player}/{scenario}");
        let requests = file(&format!("tests/cases/players/{name}.requests.jsonl"));
        let mut sessions = BTreeMap::<_, Vec<_>>::new();
        for request in serde_json::Deserializer::from_slice(&requests).into_iter::<Value>().map(Result::unwrap) {
            for line in request["body"].as_str().unwrap().lines().filter(|_| request["status"] == 204) {
                let agent = &request["headers"]["user-agent"];
                let stored = json!({"cmcd": line, "received": request["arrival"], "user_agent": agent});
                if let Some(id) = session_id(line.as_bytes()) {
                    sessions.entry(id).or_default().push(stored.to_string());
                }
            }
        }
        let truth = serde_json::from_slice(&file(&format!("tests/cases/players/{name}.truth.json"))).unwrap();
        Self { name, sessions: sessions.into_values().collect(), truth }
    }

    /// All but the one whose reports have no `sid`.
    pub(super) fn all() -> impl Iterator<Item = Self> {
        let all = PLAYERS.into_iter().flat_map(|player| SCENARIOS.split(' ').map(move |it| Self::read(player, it)));
        all.filter(|capture| capture.name != "dashjs/minimal-config")
    }

    /// The session reports, in order of their starts.
    fn views(&self) -> Vec<Value> {
        let mut views: Vec<_> = self.sessions.iter().flat_map(|it| Run::replay(rules(), it).reports()).collect();
        views.sort_by_key(|view| view["start_time"].to_string());
        views
    }
}

#[test]
fn the_figures_are_those_of_the_video_element() {
    for capture in Capture::all().filter(|capture| !capture.name.starts_with("shaka/")) {
        let (name, truth, views) = (capture.name.as_str(), &capture.truth, capture.views());
        let sum = |field: &str| views.iter().map(|view| view[field].as_i64().unwrap()).sum::<i64>();
        let error = |ours: i64, field: &str| (ours - truth[field].as_i64().unwrap()).abs();
        assert_eq!(views.len(), if name.ends_with("second-video") { 2 } else { 1 }, "{name}");
        assert_eq!(sum("stall_count"), truth["stall_count"], "{name}");
        assert!(views.iter().all(|view| view["partial"].is_null()), "{name}");
        match views[0]["first_frame_time"].as_i64() {
            Some(time) => assert!(error(time, "startup_ms") <= 700, "{name}: {time}"),
            None => assert!(truth["startup_ms"].is_null(), "{name}"),
        }
        if truth["ended"] == true || (name.ends_with("fatal-mid") && name != "hlsjs/fatal-mid") {
            assert!(error(sum("playing_time"), "playing_ms") <= 100, "{name}: {views:?}");
            assert!(error(sum("connection_induced_rebuffering_time"), "stall_ms") <= 100, "{name}: {views:?}");
            assert_eq!(views[0]["ended_status"], 1, "{name}");
        }
        assert!(sum("playing_time") <= truth["playing_ms"].as_i64().unwrap() + 100, "{name}: {views:?}");
        let expected = match name {
            // Their reports have no word of the error.
            "hlsjs/fatal-mid" => "eop",
            "shaka-debug/fatal-start" => "ebvs",
            _ if name.ends_with("fatal-mid") => "vpf",
            _ if name.ends_with("fatal-start") => "vsf",
            _ => "eop",
        };
        assert_eq!(outcome(&views[0]), expected, "{name}");
    }
}

#[test]
fn a_player_without_states_gives_partial_views() {
    for capture in Capture::all().filter(|capture| capture.name.starts_with("shaka/")) {
        let expected = json!([1, null, -1, null, 0, 0]);
        let views = pick(&capture.views(), "partial first_frame_time startup_time playing_time ebvs watched_time");
        let count = if capture.name.ends_with("second-video") { 2 } else { 1 };
        assert_eq!(views, json!(vec![expected; count]), "{}", capture.name);
        for session in &capture.sessions {
            let run = Run::replay(rules(), session);
            assert_eq!(run.count("views_without_states"), 1, "{}", capture.name);
            assert!(run.documents()[0].iter().all(|it| it["attempt"].is_null() && it["ebvs"].is_null()));
        }
    }
}

#[test]
fn labels_come_from_the_reports_and_the_user_agent() {
    let views = Capture::read("dashjs", "with-rr").views();
    let fields = "asset strmt platform device_os browser average_bitrate";
    assert_eq!(pick(&views, fields), json!([["clip-1", "VOD", "web", "Linux", "Chrome", 532.0]]));
    assert_eq!(views[0]["viewerId"], views[0]["session_id"]);
    assert_eq!(pick(&Capture::read("hlsjs", "second-video").views(), "asset"), json!([["clip-1"], ["clip-2"]]));
    let fatal = ["hlsjs", "dashjs"].map(|player| Capture::read(player, "fatal-start").views()[0]["error_list"].clone());
    assert_eq!(fatal, ["manifestLoadError", "25"]);
}

#[test]
fn a_page_that_stays_open_after_the_end_adds_nothing() {
    let is_over = |capture: &Capture| {
        let has_failed = capture.views().iter().any(|view| view["vpf"] == 1 || view["vsf"] == 1);
        capture.truth["ended"] == true || has_failed
    };
    for capture in Capture::all().filter(is_over) {
        let mut session = capture.sessions[0].clone();
        let before = Run::replay(rules(), &session);
        let last: Value = serde_json::from_str(session.last().unwrap()).unwrap();
        let kept = last["cmcd"].as_str().unwrap().split(',');
        let kept: Vec<_> = kept.filter(|key| ["sid=", "sta=", "cid="].iter().any(|it| key.starts_with(it))).collect();
        for tick in 1..=20 {
            let time = last["received"].as_i64().unwrap() + tick * 30_000;
            let line = format!("{},e=t,sn={},ts={time}", kept.join(","), 100 + tick);
            session.push(json!({"cmcd": line, "received": time, "user_agent": last["user_agent"]}).to_string());
        }
        let after = Run::replay(rules(), &session);
        assert_eq!((after.documents(), after.reports()), (before.documents(), before.reports()), "{}", capture.name);
    }
}
