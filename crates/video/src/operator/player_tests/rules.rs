//! What is inferred from reports that the captures have no example of.

use super::*;
use crate::redaction::Redaction;
use crate::rules::SessionRules;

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

/// Lines as `seconds event state keys`, with semicolons between them. A state of `-` is none.
fn short(lines: &str) -> Run {
    let line = |line: &str| {
        let words: Vec<_> = line.split_whitespace().collect();
        let keys = words[3..]
            .iter()
            .map(|key| key.strip_prefix("cid=").map_or(key.to_string(), |it| format!(r#"cid="{it}""#)));
        let state = (words[2] != "-").then(|| format!("sta={}", words[2]));
        let keys: Vec<_> = [format!("e={}", words[1])].into_iter().chain(state).chain(keys).collect();
        ((words[0].parse::<f64>().unwrap() * 1000.0).round() as i64, keys.join(","))
    };
    let lines: Vec<_> = lines.split(';').map(line).collect();
    replay(&lines.iter().map(|(time, keys)| (*time, keys.as_str())).collect::<Vec<_>>())
}

#[test]
fn an_ad_is_no_view_however_it_is_reported() {
    for (lines, played) in [
        ("20 abs -; 20 as - cid=ad; 35 ps e; 35 ae -; 35 abe - cid=a; 35.5 ps p; 75 ps e", 58_500),
        ("20 as p cid=ad; 35 ae p cid=ad; 35 ps p; 60 t p; 100 ps e", 84_000),
        ("20 as p; 20.1 c p cid=ad; 30 t p; 35 ae p; 35.1 c p cid=a; 100 ps e", 84_000),
        ("20 ps p cid=ad; 30 t p; 35 ae p; 36 ps p cid=a; 100 ps e", 83_000),
        ("20 as p cid=a1; 35 ae p; 55 as p cid=a2; 70 ae p; 120 ps e cid=a", 89_000),
        ("20 abs p; 20 as p cid=ad; 35 ae p; 35.1 ps p cid=a; 55 ps e; 60 t e", 38_900),
    ] {
        let run = short(&format!("0 ps s cid=a; 1 ps p msd=1000; {lines}"));
        assert_eq!(pick(&run.reports(), "asset playing_time ended_status"), json!([["a", played, 1]]), "{lines}");
    }
}

#[test]
fn a_lost_report_invents_no_start_up_and_no_outcome() {
    for (lines, expected) in [
        ("0 ps s; 20 ps e msd=1000 sn=2", json!([null, 1000, 19_000, 0, 0])),
        ("0 ps s; 20 ps e sn=2", json!([1, null, 0, 0, 0])),
        ("0 ps s; 10 ps r sn=2; 15 ps p; 40 ps e", json!([1, null, 25_000, 0, 0])),
        ("0 ps s; 10 ps r sn=2 msd=1000; 15 ps p; 40 ps e", json!([null, 1000, 34_000, 1, 0])),
        ("0 ps s; 2 ps p sn=2; 40 ps e", json!([null, 2000, 38_000, 0, 0])),
        ("0 t -; 1.5 bc r sn=2; 2.9 ps p; 5 t p msd=2400", json!([null, 2400, 2100, 0, 0])),
        ("0 t -; 0.5 ps r sn=2; 0.76 ps p msd=740; 5 t p", json!([null, 740, 4240, 0, 0])),
    ] {
        let fields = "partial first_frame_time playing_time stall_count ebvs";
        assert_eq!(pick(&short(lines).reports(), fields), json!([expected]), "{lines}");
    }
}

#[test]
fn what_a_viewer_does_after_a_failure_changes_nothing() {
    for (lines, expected) in [
        (r#"10 e p ec=("x"); 30 t p; 65 ps k"#, json!([0, 64_000])),
        (r#"8 e p ec=("x"); 8.5 ps r; 30 t r; 50 ps q"#, json!([1, 7500])),
        ("40 ps f; 100 t f; 160 t f; 220 ps q", json!([1, 39_000])),
        ("7 ps f; 100 t f; 200 t f; 300 e f", json!([1, 6000])),
    ] {
        let run = short(&format!("0 ps s; 1 ps p; {lines}"));
        assert_eq!(pick(&run.reports(), "vpf playing_time"), json!([expected]), "{lines}");
    }
}

#[test]
fn shakas_second_video_is_known_before_its_start_delay_comes() {
    for change in ["40 t - sn=0", "39.9 t - sn=0 cid=b; 39.9 ps p; 40 t - sn=0"] {
        let run = short(&format!("0 t - cid=a; 0.1 ps r; 1 ps p; {change}; 40.1 ps r; 42 ps p"));
        assert_eq!(pick(&run.reports(), "first_frame_time stall_count"), json!([[1000, 0], [2000, 0]]), "{change}");
    }
}

#[test]
fn no_sender_makes_documents_more_than_a_day_back() {
    let lines: Vec<_> = (0..1000).map(|number| (number * 239_000, "e=t,sta=p")).collect();
    let at_once: Vec<_> = reports(&lines).iter().map(|it| edit(it, |it| it["received"] = START.into())).collect();
    let [_, documents] = Run::replay(rules(), &at_once).documents();
    let starts = || documents.iter().map(|document| document["intervalStartTS"].as_i64().unwrap());
    assert!(starts().min().unwrap() >= START - 1446 * MINUTE && starts().max().unwrap() <= START);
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
        (140_000, r#"e=rr,ot=k,url="https://keys.example/k""#),
    ];
    let [documents, _] = replay(&[&START_UP[..], &lines].concat()).documents();
    assert_eq!(pick(&documents, "hn"), json!([["one.example"], ["one.example"], ["two.example"]]));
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
    Run::replay(SessionRules { custom_labels, redaction, ..rules() }, &texts)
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
    for list in ["session_id", "vid:hash"] {
        let redaction = Redaction::parse(list, Redaction::key("0123456789abcdef").ok(), &Default::default());
        let run = Run::replay(SessionRules { redaction: redaction.unwrap(), ..rules() }, &reports(&START_UP));
        let text = json!([run.documents(), run.reports()]).to_string();
        assert!(!text.contains("@s@") && !text.contains("\"s\""), "{text}");
    }
}
