//! What is inferred from reports that the captures have no example of.

use super::*;
use crate::jobs::heartbeats::output::Redaction;
use crate::jobs::heartbeats::rules::Rules;

const START_UP: [(i64, &str); 2] = [(0, r#"cid="a",e=ps,sta=s"#), (1000, r#"cid="a",e=ps,sta=p"#)];
const FIGURES: &str = "asset first_frame_time playing_time stall_count watched_time";

/// The session reports of a start-up and then these lines.
fn after_start_up(lines: &[(i64, &str)]) -> Vec<Value> {
    replay(&[&START_UP, lines].concat()).reports()
}

#[test]
fn ads_are_part_of_their_view() {
    let run = replay(&[
        (0, r#"cid="a",e=ps,sta=s"#),
        (100, r#"cid="ad",e=c,sta=s"#),
        (200, r#"cid="ad",e=abs,sta=s"#),
        (500, r#"cid="ad",e=as,msd=500,sta=p,sn=0"#),
        (30_500, r#"cid="ad",e=ps,sta=e"#),
        (30_500, r#"cid="ad",e=ae,sta=e"#),
        (30_510, r#"cid="ad",e=abe,sta=e"#),
        (30_600, r#"cid="a",e=ps,sta=r,sn=3"#),
        (31_500, r#"cid="a",e=ps,sta=p"#),
        (41_500, r#"cid="a",e=as"#),
        (46_500, r#"cid="a",e=ae"#),
        (56_500, r#"cid="a",e=ps,sta=e"#),
        (57_000, r#"cid="post",e=as,sta=p"#),
        (60_000, r#"cid="post",e=ae,sta=e"#),
    ]);
    assert_eq!(pick(&run.reports(), FIGURES), json!([["a", 500, 20_000, 0, 59_500]]));
    assert_eq!(run.reports()[0]["startup_time"], 31_500);
}

#[test]
fn the_content_shows_that_an_ad_has_ended_when_its_report_is_lost() {
    let lines = [(5000, r#"cid="ad",e=as,sta=p"#), (9000, r#"cid="a",e=t,sta=p"#), (12_000, "e=ps,sta=e")];
    assert_eq!(pick(&after_start_up(&lines), FIGURES), json!([["a", 1000, 7000, 0, 12_000]]));
}

#[test]
fn a_second_video_or_a_replay_is_a_second_view_with_ids_of_its_own() {
    let same_content = [(5000, "e=ps,sta=s,sn=0"), (5400, "e=ps,sta=p"), (9400, "e=ps,sta=e")];
    let again = [(5000, "e=ps,sta=e"), (6000, "e=ps,sta=k"), (6400, "e=ps,sta=p"), (10_400, "e=ps,sta=e")];
    for lines in [&same_content[..], &again] {
        let run = replay(&[&START_UP, lines].concat());
        assert_eq!(pick(&run.reports(), FIGURES), json!([["a", 1000, 4000, 0, 5000], ["a", 400, 4000, 0, 4400]]));
        let [documents, _] = run.documents();
        assert_eq!(pick(&documents, "attempt eop pd"), json!([[1, 1, 4000], [1, 1, 4000]]));
        assert_eq!(documents[1]["id"], format!("{}@2", documents[0]["id"].as_str().unwrap()));
    }
}

#[test]
fn numbers_that_start_again_in_mid_play_are_the_same_view() {
    let lines = [(5000, "e=t,sn=0"), (5000, "e=ps,sta=p"), (9000, "e=ps,sta=e")];
    assert_eq!(pick(&after_start_up(&lines), FIGURES), json!([["a", 1000, 8000, 0, 9000]]));
}

#[test]
fn an_error_is_fatal_only_if_the_player_does_not_get_over_it() {
    let error = (5000, r#"e=e,ec=("27"),sta=p"#);
    for (lines, expected) in [
        (&[error, (9000, "e=ps,sta=r"), (30_000, "e=t,sta=r")][..], json!([[1, 0, 8000, 5000, "27", ""]])),
        (&[error, (9000, "e=ps,sta=r"), (10_000, "e=ps,sta=p")], json!([[0, 1, 8000, 10_000, "", "27-1"]])),
        (&[error], json!([[0, 0, 4000, 5000, "", "27-1"]])),
        (&[error, (90_000, "e=ps,sta=r")], json!([[0, 1, 89_000, 90_000, "", "27-1"]])),
        (&[(5000, "e=e,sta=p"), (9000, "e=ps,sta=r")], json!([[0, 1, 8000, 9000, "", "unknown-1"]])),
        (&[(5000, r#"e=e,ec=("x"),sta=f"#), (6000, "e=ps,sta=p")], json!([[0, 0, 4000, 5000, "", "x-1"]])),
        (&[(5000, r#"e=e,ec=("x"),sta=p"#), (5001, "e=ps,sta=f")], json!([[1, 0, 4001, 5001, "x", ""]])),
    ] {
        let fields = "vpf stall_count playing_time watched_time vpf_error_list minor_error_list";
        assert_eq!(pick(&after_start_up(lines), fields), expected, "{lines:?}");
    }
}

#[test]
fn a_seek_in_a_pause_leaves_the_video_paused() {
    let shaka = [(0, "e=ps,sta=r"), (1000, "e=ps,sta=p"), (3000, "e=ps,sta=a"), (4000, "e=ps,sta=k")];
    let shaka = [&shaka[..], &[(4010, "e=ps,sta=r"), (4100, "e=ps,sta=p"), (30_000, "e=t,sta=p")]].concat();
    let fields = "playing_time stall_count watched_time";
    assert_eq!(pick(&replay(&shaka).reports(), fields), json!([[2000, 0, 3100]]));
    let then_ends = [&shaka[..], &[(34_100, "e=ps,sta=e")]].concat();
    assert_eq!(pick(&replay(&then_ends).reports(), fields), json!([[32_000, 0, 33_100]]));
    let dash = [(3000, "e=ps,sta=a"), (4000, "e=ps,sta=k"), (40_000, "e=ps,sta=p"), (45_000, "e=t,sta=p")];
    assert_eq!(pick(&after_start_up(&dash), fields), json!([[7000, 0, 8001]]));
}

#[test]
fn a_video_that_is_only_preloaded_is_no_view() {
    let run = replay(&[(0, "e=ps,sta=d")].into_iter().chain(ticks(0, "e=t,sta=d")).collect::<Vec<_>>());
    assert_eq!((run.writes(), run.reports().len(), run.count("accepted")), (0, 0, 21));
}

#[test]
fn a_wait_that_only_ticks_tell_of_counts_for_four_minutes_unless_it_ends() {
    let mut lines: Vec<_> = [(5000, "e=ps,sta=r")].into_iter().chain(ticks(5000, "e=t,sta=r")).collect();
    assert_eq!(after_start_up(&lines)[0]["buffering_time"], 4 * MINUTE);
    lines.push((5000 + 11 * MINUTE, "e=ps,sta=p"));
    assert_eq!(after_start_up(&lines)[0]["buffering_time"], 11 * MINUTE);
}

#[test]
fn a_view_whose_beginning_is_lost_is_partial() {
    let lines = [(0, "e=t,sta=p,sn=7"), (10_000, "e=ps,sta=r"), (12_000, "e=ps,sta=p"), (20_000, "e=ps,sta=e")];
    let run = replay(&lines);
    assert_eq!(pick(&run.reports(), &format!("partial {FIGURES}")), json!([[1, null, null, 18_000, 1, 20_000]]));
    assert_eq!(pick(&run.documents()[0], "partial attempt vst eop"), json!([[1, null, null, 1]]));
    let after_silence = [(5000, "e=t,sta=p"), (6 * MINUTE, "e=t,sta=p"), (7 * MINUTE, "e=t,sta=p")];
    assert_eq!(pick(&after_start_up(&after_silence), "partial playing_time"), json!([[null, 4000], [1, MINUTE]]));
}

#[test]
fn a_clock_that_is_hours_off_lands_where_the_reports_were_received() {
    let lines = [&START_UP[..], &[(50_000, "e=ps,sta=e")]].concat();
    let fields = "intervalStartTS pd first_frame_time eop";
    let expected = pick(&replay(&lines).documents()[0], fields);
    for off in [-5 * 60 * MINUTE, 3 * MINUTE, -START] {
        let wrong: Vec<_> = lines.iter().map(|(time, keys)| (time + off, *keys)).collect();
        let received =
            |text: &String| edit(text, |it| it["received"] = (it["received"].as_i64().unwrap() - off).into());
        let wrong: Vec<_> = reports(&wrong).iter().map(received).collect();
        assert_eq!(pick(&Run::replay(rules(), &wrong).documents()[0], fields), expected, "{off}");
    }
    // Reports that were held up say nothing of the clock, since the last one was prompt.
    let mut delayed = reports(&lines);
    delayed[0] = edit(&delayed[0], |it| it["received"] = (START + 20 * MINUTE).into());
    assert_eq!(pick(&Run::replay(rules(), &delayed).documents()[0], fields), expected);
}

#[test]
fn each_interval_has_the_host_that_served_it() {
    let lines = [
        (2000, r#"e=rr,ot=m,url="https://manifests.example/a.mpd""#),
        (3000, r#"e=rr,ot=v,url="https://One.example/1.m4s?t=1""#),
        (40_000, "e=t,sta=p"),
        (100_000, r#"e=rr,url="https://two.example:8443/2.m4s""#),
        (101_000, r#"e=rr,ot=k,url="https://keys.example/k""#),
    ];
    let [documents, _] = replay(&[&START_UP[..], &lines].concat()).documents();
    assert_eq!(pick(&documents, "hn"), json!([["one.example"], ["two.example"], ["two.example"]]));
}

fn labelled(redact: &str) -> Run {
    let custom_labels = "version,build,ip".parse().unwrap();
    let redaction = Redaction::parse(redact, Redaction::key("0123456789abcdef").ok(), &custom_labels).unwrap();
    let later = [(40_000, r#"e=t,sta=p,com.example-Build="7""#), (100_000, "e=t,sta=p"), (160_000, "e=t,sta=p")];
    let mut texts = reports(&[&START_UP[..], &later].concat());
    let labels = json!({"version": "1", "vid": "alice", "os": "Tizen", "stranger": "x"});
    texts[1] = edit(&texts[1], |it| it["labels"] = labels);
    texts[4] = edit(&texts[4], |it| {
        it["labels"] = json!({"version": "2"});
        it["ip"] = "203.0.113.7".into();
        it["user_agent"] = "Mozilla/5.0 (X11; Linux x86_64; rv:133.0) Gecko/20100101 Firefox/133.0".into();
    });
    Run::replay(Rules { custom_labels, redaction, ..rules() }, &texts)
}

#[test]
fn a_label_that_was_sent_once_holds_for_the_view() {
    let run = labelled("");
    let document = |version| json!(["alice", "s", "Tizen", "Firefox", {"version": version, "build": "7", "ip": "203.0.113.7"}, null]);
    let expected = ["1", "1", "2", "2"].map(document);
    assert_eq!(pick(&run.documents()[0], "vid session_id os browser labels stranger"), json!(expected));
    assert_eq!(run.reports()[0]["labels"], expected[3][4]);
}

#[test]
fn redact_covers_the_labels_of_players() {
    let run = labelled("vid:hash, ip, labels.version:hash, build, browser, session_id");
    for record in run.documents().concat().iter().chain(&run.reports()) {
        let text = record.to_string();
        assert!(["alice", "203.0", "Firefox", "@s@", "\"s\""].iter().all(|it| !text.contains(it)), "{text}");
        let labels = record["labels"].as_object().unwrap();
        assert!(labels.len() == 1 && labels["version"].as_str().unwrap().len() == 32, "{text}");
    }
    let redaction = Redaction::parse("session_id", Redaction::key("0123456789abcdef").ok(), &Default::default());
    let run = Run::replay(Rules { redaction: redaction.unwrap(), ..rules() }, &reports(&START_UP));
    let text = json!([run.documents(), run.reports()]).to_string();
    assert!(!text.contains("@s@") && !text.contains("\"s\""), "{text}");
}
