use fastrand::Rng;
use serde_json::{Value, json};

use super::harness::*;
use super::*;
use crate::output::FIELD_TYPES;
use crate::rules::IntervalLength;

/// Events that change the state, as a member.
fn states(changes: &[(i64, u8)]) -> String {
    let events = changes.iter().map(|(age, state)| json!({"st": age, "new": {"ps": state}}));
    format!(r#","sevs":{}"#, Value::from_iter(events))
}

fn pick<const N: usize>(record: &Value, names: [&str; N]) -> Value {
    names.iter().map(|name| record[name].clone()).collect()
}

fn worked_example(last_event: &str) -> [String; 3] {
    let change = |seq: u8, age: i64, new: &str| format!(r#"{{"seq":{seq},"st":{age},"new":{{{new}}}}}"#);
    let state = |seq, age, state: u8| change(seq, age, &format!(r#""ps":{state}"#));
    let error = r#"{"seq":5,"st":28500,"err":"E404","isFatal":false}"#.to_owned();
    let second = [
        state(2, 2500, 1),
        change(3, 12500, r#""br":4000"#),
        state(4, 28000, 6),
        error,
        state(6, 32000, 7),
        state(7, 33000, 1),
    ];
    let third = [state(8, 50000, 8), state(9, 50500, 9), state(10, 51000, 6), change(11, 53000, r#""ps":1,"br":3000"#)];
    [
        beat(0, 1000, &format!(r#","ps":6,"br":2000,"sevs":[{},{}]"#, state(0, 0, 12), state(1, 400, 6))),
        beat(1, 41000, &format!(r#","ps":1,"br":4000,"afps":30,"sevs":[{}]"#, second.join(","))),
        beat(
            2,
            80000,
            &format!(r#","ps":1,"br":3000,"afps":24,"cl":600000,"pht":327000,"evs":[{}{last_event}]"#, third.join(",")),
        ),
    ]
}

#[test]
fn the_worked_example() {
    let run = Run::replay(rules(), &worked_example(r#",{"sseq":12,"t":"CwsSessionEndEvent","st":80000}"#));
    let names = [
        "seq_st", "seq_end", "pd", "pd_total", "rbd", "crd", "br", "bits", "afps", "attempt", "vst", "vrt", "eos",
        "eop",
    ];
    let [documents, _] = run.documents();
    let expected = [
        json!([0, 1, 25500, 25500, 2000, 2000, 3215.0, 81982500, null, 1, 2500, null, null, null]),
        json!([1, 2, 44000, 69500, 5000, 3000, 3386.0, 148984000, 30.0, null, null, 2000, 1582538510000_i64, 1]),
    ];
    assert_eq!(documents.iter().map(|document| pick(document, names)).collect::<Vec<_>>(), expected);
    let standard = ["first_frame_time", "stall_count", "watched_time"];
    let figures = [&documents[0], &documents[1], &run.reports()[0]].map(|record| pick(record, standard));
    assert_eq!(figures, [json!([2500, 1, 30_000]), json!([null, 0, 50_000]), json!([2500, 1, 80_000])]);
    assert_eq!(pick(&documents[0], ["id", "timestamp"]), json!(["7@v@1582538400000", "2020-02-24T10:00:00"]));
    assert_eq!(documents[0]["cl_err_detail"], json!([{"errorCode": "E404", "isFatal": false, "count": 1}]));
    let names =
        ["end_time", "ended_status", "average_bitrate", "interrupts", "minor_error_list", "percentage_complete"];
    assert_eq!(pick(&run.reports()[0], names), json!(["2020-02-24T10:01:50Z", 1, 3323.0, 3, "E404-1", 54]));

    let run = Run::replay(rules(), &worked_example(""));
    assert_eq!(pick(&run.documents()[0][1], ["expired", "eos"]), json!([1, 1582538760000_i64]));
    assert_eq!(pick(&run.reports()[0], ["ended_status", "end_time"]), json!([2, "2020-02-24T10:06:00Z"]));
    for (name, _) in run.documents().concat().iter().flat_map(|document| document.as_object().unwrap()) {
        assert!(FIELD_TYPES.iter().any(|(typed, _)| typed.split('.').next() == Some(name)), "{name} has no type");
    }
}

#[test]
fn start_up_time_leaves_out_ads_on_two_platforms() {
    let startup = |labels: &str, first_play| {
        let events = states(&[(1000, 10), (4000, 11), (5000, 10), (9000, 11), (first_play, 1)]);
        let mut beats: Vec<_> = (0..8).map(|sequence| beat(sequence, 100_000 * i64::from(sequence), labels)).collect();
        beats.push(beat(8, 800_000, &format!("{labels}{events}")));
        Run::replay(rules(), &beats).reports()[0]["startup_time"].clone()
    };
    assert_eq!(startup(r#","strmt":"VOD","pt":"My ROKU""#, 10_000), 1000);
    assert_eq!(startup(r#","strmt":"VOD","pt":"osprey""#, 10_000), 2000);
    assert_eq!(startup(r#","strmt":"vod","pt":"roku""#, 10_000), 10_000);
    assert_eq!([startup("", 600_000), startup("", 600_001), startup("", -5)], [600_000, -3, -1]);
}

#[test]
fn the_first_frame_is_the_same_on_every_platform_be_it_an_ad() {
    for platform in ["web", "Roku", "osprey"] {
        let more = format!(r#","strmt":"VOD","pt":"{platform}"{}"#, states(&[(1000, 10), (31_000, 11), (31_500, 1)]));
        let report = &Run::replay(rules(), &[beat(0, 40_000, &more)]).reports()[0];
        assert_eq!(pick(report, ["first_frame_time", "watched_time"]), json!([1000, 40_000]));
    }
}

#[test]
fn pauses_and_time_after_the_end_or_a_fatal_error_are_not_watched() {
    let figures = |last_event: &str| {
        let changes = states(&[(1000, 1), (2000, 6), (3000, 2), (5000, 6), (6000, 1), (7000, 8), (7500, 6), (8000, 1)]);
        let beats = [beat(0, 9000, &changes), beat(1, 20_000, &format!(r#","sevs":[{last_event}]"#))];
        pick(&Run::replay(rules(), &beats).reports()[0], ["watched_time", "stall_count", "interrupts"])
    };
    assert_eq!(figures(""), json!([18_000, 1, 3]));
    assert_eq!(figures(r#"{"st":10000,"t":"CwsSessionEndEvent"}"#), json!([8000, 1, 3]));
    assert_eq!(figures(r#"{"st":12000,"err":"E","isFatal":true}"#), json!([10_000, 1, 3]));
}

#[test]
fn a_custom_label_holds_for_the_session_and_others_are_dropped() {
    let labels = ["", r#","version":1,"stranger":"x""#, "", r#","version":"2""#, ""];
    let beats: Vec<_> = (0..).zip(labels).map(|(it, more)| beat(it, i64::from(it) * MINUTE, more)).collect();
    let rules = || SessionRules { custom_labels: "version".parse().unwrap(), ..rules() };
    let (replay, mut live) = (Run::replay(rules(), &beats), Run::new(rules(), true));
    let versions: Vec<_> = replay.documents()[0].iter().map(|document| document["labels"].clone()).collect();
    assert_eq!(versions, ["1", "1", "2", "2", "2"].map(|version| json!({"version": version})));
    for text in &beats {
        live.key.record(text, START);
        live.key.flush();
    }
    live.key.advance(i64::MAX);
    assert_eq!((live.documents(), live.reports()), (replay.documents(), replay.reports()));
}

#[test]
fn what_follows_a_lost_beginning_or_a_silence_is_a_partial_view() {
    let figures = ["partial", "startup_time", "first_frame_time", "playing_time", "buffering_time", "ebvs"];
    let playing = |sequence, age| beat(sequence, age, r#","ps":1"#);
    let lost = Run::replay(rules(), &[beat(1, 20_000, &states(&[(2000, 1)])), playing(2, 50_000)]);
    assert_eq!(pick(&lost.reports()[0], figures), json!([1, -1, null, 30_000, 0, 0]));
    let first = pick(&lost.documents()[0][0], ["id", "attempt", "vst", "pd"]);
    assert_eq!(first, json!([format!("7@v@1582538400000@partial-{}", START + 20_000), null, null, 10_000]));

    let whole = [playing(0, 0), playing(1, 20_000)];
    let later = [beat(9, 6 * MINUTE, r#","ps":6"#), playing(10, 7 * MINUTE), playing(11, 8 * MINUTE)];
    let (alone, both) = (Run::replay(rules(), &whole), Run::replay(rules(), &[&whole[..], &later].concat()));
    assert_eq!((&both.reports()[0], &both.documents()[1][0]), (&alone.reports()[0], &alone.documents()[1][0]));
    assert_eq!(pick(&both.reports()[1], figures), json!([1, -1, null, MINUTE, MINUTE, 0]));
}

#[test]
fn a_next_session_that_has_lost_its_first_heartbeat_is_a_partial_view() {
    let next =
        |sequence, age| beat(sequence, age, r#","ps":1"#).replace(&START.to_string(), &(START + 150_000).to_string());
    let beats = [beat(0, 0, r#","ps":1"#), beat(1, 40_000, ""), next(1, 20_000), next(2, 60_000)];
    let figures =
        Run::replay(rules(), &beats).reports().iter().map(|it| pick(it, ["partial", "playing_time"])).collect();
    assert_eq!(Value::Array(figures), json!([[null, 40_000], [1, 40_000]]));
}

#[test]
fn a_stream_shows_a_partial_view_once_its_beginning_is_overdue_and_then_follows_it() {
    let beats: Vec<_> = (1..60).map(|it| beat(it, i64::from(it) * 20_000, r#","ps":1"#)).collect();
    let mut live = Run::new(rules(), true);
    for (text, clock) in beats.iter().zip((START + 20_000..).step_by(20_000)) {
        live.key.advance(clock - rules().lag);
        live.key.record(text, clock);
        live.key.flush();
        assert_eq!(live.writes() > 0, clock > START + 8 * MINUTE + 30_000 - 1, "{}", clock - START);
    }
    let replay = Run::replay(rules(), &beats);
    assert_eq!(live.documents()[0].len(), replay.documents()[0].len());
    live.key.advance(i64::MAX);
    assert_eq!((live.documents(), live.reports()), (replay.documents(), replay.reports()));
}

#[test]
fn a_session_that_outlasts_its_lifetime_says_so() {
    let beats = [beat(0, 0, r#","ps":1"#), beat(1, 100_000, ""), beat(2, 100_001, ""), beat(3, -1, "")];
    let run = Run::replay(SessionRules { lifetime: 100_000, ..rules() }, &beats);
    assert_eq!((&run.reports()[0]["ended_status"], &run.documents()[0][2]["expired"]), (&json!(3), &json!(2)));
    assert_eq!(run.dead_letters(), [["negative_time", &beats[3]], ["over_lifetime", &beats[2]]]);

    let mut live = Run::new(SessionRules { lifetime: 100_000, ..rules() }, true);
    beats.iter().rev().for_each(|text| live.key.record(text, START));
    live.key.advance(i64::MAX);
    assert_eq!((live.documents(), live.reports()), (run.documents(), run.reports()));
}

#[test]
fn the_time_traveller_check_goes_by_the_wall_clock() {
    let mut run = Run::new(SessionRules { time_traveller: Some(MINUTE), ..rules() }, true);
    run.context.set_clock(START + MINUTE + 1);
    run.key.flush();
    [beat(0, 0, ""), beat(0, 1, "")].iter().for_each(|text| run.key.record(text, START));
    run.key.flush();
    assert_eq!((run.dead_letters(), run.count("accepted")), (vec![["too_old".into(), beat(0, 0, "")]], 1));
}

/// A session with gaps, ties, changing labels, and events before and after their heartbeats.
fn random_session(rng: &mut Rng) -> Vec<String> {
    let mut age = 0;
    let heartbeat = |sequence| {
        age += rng.choice([0, 10_000, 20_000, 20_000, 30_000, 30_000, 90_000, 239_999, 20_000, 20_000]).unwrap();
        age += if rng.u8(..40) == 0 { 240_000 } else { 0 };
        let event = |_| {
            let mut event = json!({"seq": rng.u8(..4), "st": age + 10_000 * rng.i64(-15..5)});
            match rng.u8(..12) {
                0 => event["t"] = "CwsSessionEndEvent".into(),
                1 => (event["err"], event["isFatal"]) = (rng.u8(..3).into(), (rng.u8(..4) == 0).into()),
                _ => event["new"] = json!({"ps": rng.choice([1, 1, 2, 6, 7, 8, 9, 10, 11]), "br": rng.u16(..900)}),
            }
            event
        };
        let events = Value::from_iter((0..sequence % 3).map(event));
        let more = format!(
            r#","ps":{},"afps":{},"an":"{}","pht":{age},"cl":9,"sevs":{events}"#,
            rng.u8(..3),
            rng.u8(..),
            rng.u8(..2)
        );
        beat(if sequence % 7 == 5 { sequence + 100 } else { sequence }, age, &more)
    };
    (0..14).map(heartbeat).collect()
}

#[test]
fn any_order_with_copies_flushes_and_restarts_gives_the_results_of_a_replay() {
    for seed in 0..200 {
        let mut rng = Rng::with_seed(seed);
        let mut heartbeats = random_session(&mut rng);
        (0..3).for_each(|_| heartbeats.push(rng.choice(&heartbeats).unwrap().clone()));
        let (replay, mut live) = (Run::replay(rules(), &heartbeats), Run::new(rules(), true));
        if seed % 4 > 0 {
            rng.shuffle(&mut heartbeats);
        }
        for text in &heartbeats {
            live.key.record(text, START);
            match rng.u8(..4) {
                0 => live.key.restart(),
                1 => {}
                _ => live.key.flush(),
            }
        }
        live.key.advance(i64::MAX);
        let results = |run: &Run| {
            (run.documents(), run.reports(), run.dead_letters(), run.count("accepted"), run.count("duplicates"))
        };
        assert_eq!(results(&live), results(&replay), "seed {seed}");
        let so_far = Run::replay(rules(), &heartbeats[..rng.usize(..heartbeats.len())]);
        live.assert_outranks(&so_far, &format!("seed {seed}"));
        replay.assert_replaces(&live, &format!("seed {seed}"));
        assert_eq!(replay.writes(), replay.documents()[0].len(), "a replay writes a document once");
    }
}

#[test]
fn a_stream_writes_only_what_has_changed() {
    let mut run = Run::new(rules(), true);
    let mut writes_after = |texts: &[String]| {
        let before = run.writes();
        texts.iter().for_each(|text| run.key.record(text, START));
        run.key.flush();
        run.writes() - before
    };
    assert_eq!(writes_after(&[beat(0, 0, ""), beat(1, 10_000, ""), beat(2, 200_000, "")]), 4);
    assert_eq!(writes_after(&[beat(3, 205_000, "")]), 1);
    assert_eq!(writes_after(&[beat(3, 205_000, "")]), 0);
    assert_eq!(writes_after(&[beat(4, 206_000, &states(&[(100_000, 1)]))]), 2);
}

#[test]
fn a_copy_of_the_first_heartbeat_after_the_close_is_a_dead_letter_until_it_is_forgotten() {
    let (mut run, first) = (Run::new(rules(), true), beat(0, 0, r#","ps":1"#));
    // The player's clock is years behind the stream's.
    let now = 1_800_000_000_000;
    [&first, &beat(1, 20_000, "")].iter().for_each(|text| run.key.record(text, now));
    run.key.advance(now + 5 * MINUTE - 1);
    assert_eq!(run.reports().len(), 0);
    run.key.advance(now + 5 * MINUTE);
    let documents = run.documents();
    run.key.restart();
    run.key.record(&first, now + 10 * MINUTE);
    run.key.advance(now + 65 * MINUTE - 1);
    assert_eq!(
        (run.documents(), run.reports().len(), run.dead_letters()),
        (documents, 1, vec![["late".into(), first]])
    );
    assert_eq!(run.key.timer(), Some(now + 65 * MINUTE));
    run.key.advance(now + 65 * MINUTE);
    assert_eq!(run.key.timer(), None);
}

#[test]
fn sessions_of_one_key_that_arrive_together_come_out_as_in_a_replay() {
    let shifted = |text: String, by: i64| text.replace(&START.to_string(), &(START + by).to_string());
    let session = |by| [beat(0, 5, r#","ps":1"#), beat(1, 70_000, "")].map(|text| shifted(text, by));
    // The second begins within nine minutes of the first, and the last two overlap.
    let heartbeats =
        [session(0), session(6 * MINUTE), session(20 * MINUTE), session(41 * MINUTE), session(40 * MINUTE)].concat();
    let (replay, mut live) = (Run::replay(rules(), &heartbeats), Run::new(rules(), true));
    for text in &heartbeats {
        live.key.record(text, START);
        live.key.flush();
    }
    live.key.advance(i64::MAX);
    assert_eq!((replay.reports().len(), replay.dead_letters().len()), (5, 0));
    for documents in replay.documents() {
        assert_eq!(documents.iter().map(|document| document["pd"].as_i64().unwrap()).sum::<i64>(), 5 * 69_995);
    }
    assert_eq!(
        (live.documents(), live.reports(), live.dead_letters()),
        (replay.documents(), replay.reports(), replay.dead_letters())
    );
}

#[test]
fn sessions_of_one_key_that_overtake_each_other_come_out_as_in_a_replay() {
    // All three share an interval of the long length.
    let rules = || SessionRules { lengths: [1, 60].map(IntervalLength::new).into(), ..rules() };
    let shifted = |text: String, by: i64| text.replace(&START.to_string(), &(START + by).to_string());
    let session = |by| [beat(0, 5, r#","ps":1"#), beat(1, 70_000, "")].map(|text| shifted(text, by));
    let mut heartbeats = [session(0), session(20 * MINUTE), session(40 * MINUTE)].concat();
    let results = |run: &Run| (run.documents(), run.reports(), run.dead_letters(), run.count("accepted"));
    let expected = results(&Run::replay(rules(), &heartbeats));
    assert_eq!((expected.1.len(), expected.3), (3, 6));
    for seed in 0..50 {
        Rng::with_seed(seed).shuffle(&mut heartbeats);
        let mut live = Run::new(rules(), true);
        for text in &heartbeats {
            live.key.record(text, START);
            live.key.flush();
            live.key.restart();
        }
        live.key.advance(i64::MAX);
        assert_eq!(results(&live), expected, "seed {seed}");
    }
}

#[test]
fn a_key_with_too_many_sessions_or_heartbeats_meets_a_limit() {
    let mut run = Run::new(rules(), true);
    (0..2_003).for_each(|sequence| run.key.record(&beat(sequence, i64::from(sequence) * 5 * MINUTE, ""), START));
    run.key.flush();
    assert_eq!(run.dead_letters().iter().map(|[reason, _]| reason).collect::<Vec<_>>(), ["session_limit"; 3]);
    let mut run = Run::new(rules(), true);
    (0..200_004).for_each(|sequence| run.key.record(&beat(sequence, sequence.into(), ""), START));
    run.key.flush();
    assert_eq!(run.count("accepted"), 200_000);
    assert_eq!(run.dead_letters().iter().map(|[reason, _]| reason).collect::<Vec<_>>(), ["session_limit"; 4]);
}

#[test]
fn stored_state_that_is_cut_short_or_of_a_later_version_is_refused() {
    let mut run = Run::new(rules(), true);
    [beat(0, 0, r#","ps":1"#), beat(9, 900_000, "")].iter().for_each(|text| run.key.record(text, START));
    let mut saved = run.key.saved();
    let described = UnpackedState::decode(&saved).unwrap().describe(run.key.blocks.as_ref().unwrap()).unwrap();
    assert_eq!(
        described["session"]["heartbeats"],
        json!([
            {"hbseq": 0, "time": START, "changes": [{"time": START, "ps": 1}]},
            {"hbseq": 9, "time": START + 900_000, "changes": []},
        ])
    );
    assert!((0..saved.len()).all(|length| UnpackedState::decode(&saved[..length]).is_err()));
    saved[0] = 4;
    assert!(UnpackedState::decode(&saved).err().unwrap().to_string().contains("version 4"));
}

/// Each line is a heartbeat of one key. The short cut must agree with the parser, and a restart must change nothing.
#[test]
fn fuzz_heartbeats() {
    use systole_runtime::{Format, Parts, Record};

    let labels = r#","an":"Zo\u00eb","url":"https://a.example.net/x?y","ip":"8.8.8.8","lv":true,"cl":"60","afps":25"#;
    let examples =
        [worked_example("").join("\n"), [0, 1].map(|it| beat(it, 20_000 * i64::from(it), labels)).join("\n")];
    let mut runs = [(); 2].map(|()| Run::new(SessionRules { lifetime: 60 * MINUTE, ..rules() }, true));
    systole_testkit::fuzz::run_on_text(examples, |text| {
        let (mut wire, mut known, mut key) = (Wire::new(0..=i64::MAX), Vec::new(), None);
        for (line, clock) in text.lines().zip((START..).step_by(20_000)) {
            let (mut parts, mut own) = (Parts::default(), Vec::new());
            let decoded = wire.decode(line.as_bytes(), false, &mut parts);
            if !known.is_empty()
                && let Some(alike) = wire.decode_like(line.as_bytes(), &known, &mut own)
            {
                assert_eq!(Ok(alike), decoded);
                assert_eq!(text_of::<Wire>(Record { shared: &known, own: &own }), line.as_bytes()[..alike.length]);
            }
            let (Ok(decoded), record) = (decoded, Record { shared: &parts.shared, own: &parts.own }) else { continue };
            assert_eq!(text_of::<Wire>(record), line.as_bytes()[..decoded.length]);
            if key.get_or_insert_with(|| Wire::key(record).to_vec()) == Wire::key(record) {
                runs.iter_mut().for_each(|run| run.key.record(line, clock));
                runs[1].key.restart();
            }
            known = parts.shared;
        }
        let [straight, restarted] = runs.each_mut().map(Run::finish);
        assert_eq!(straight, restarted);
    });
}

#[test]
fn fuzz_stored_sessions() {
    let mut run = Run::new(rules(), true);
    let [first, _, third] = worked_example("");
    let examples = [first, third, beat(9, 900_000, "")].map(|text| {
        run.key.record(&text, START);
        run.key.saved()
    });
    let blocks = run.key.blocks.unwrap();
    systole_testkit::fuzz::run(examples, |saved| {
        let (Ok(state), mut again) = (UnpackedState::decode(saved), Vec::new()) else { return };
        state.encode(&mut again);
        assert_eq!(UnpackedState::decode(&again).unwrap().describe(&blocks).ok(), state.describe(&blocks).ok());
    });
}

#[test]
fn a_replay_of_the_heartbeats_so_far_changes_nothing_that_a_stream_writes_as_they_come() {
    for seed in 0..50 {
        let mut rng = Rng::with_seed(seed);
        let mut age = 0;
        // Most tell only of the time since the one before, as real ones do.
        let heartbeat = |sequence| {
            age += rng.choice([0, 3, 20_000, 20_000, 40_000, 130_000]).unwrap();
            let more = match rng.u8(..30) {
                0 => format!(r#","sevs":[{{"st":{age},"t":"CwsSessionEndEvent"}}]"#),
                1 => format!(r#","sevs":[{{"st":{age},"err":"E","isFatal":true}}]"#),
                2 => states(&[(age - 100_000, 6)]),
                _ => format!(r#","ps":{}"#, rng.choice([1, 1, 2, 6]).unwrap()),
            };
            beat(sequence, age, &more)
        };
        let heartbeats: Vec<_> = (0..12).map(heartbeat).collect();
        let mut live = Run::new(rules(), true);
        for text in &heartbeats {
            live.key.record(text, START);
            live.key.flush();
        }
        live.key.advance(i64::MAX);
        for count in 1..heartbeats.len() {
            live.assert_outranks(&Run::replay(rules(), &heartbeats[..count]), &format!("seed {seed}, {count}"));
        }
    }
}
