use std::sync::LazyLock;

use fastrand::Rng;
use regex::bytes::Regex;
use serde_json::{Value, json};

use super::*;

const UNKNOWN: [&str; 14] = [
    "null",
    "NaN",
    "Infinity",
    "-Infinity",
    "1e999",
    r#""""#,
    r#"" ""#,
    r#""NaN""#,
    r#""Infinity""#,
    r#""-Infinity""#,
    r#""null""#,
    r#""undefined""#,
    r#""N/A""#,
    r#""None""#,
];

fn wire() -> Wire {
    Wire::new(i64::MIN..=i64::MAX)
}

fn decode(text: &str) -> Result<Parts, Rejection> {
    let mut parts = Parts::default();
    wire().decode(text.as_bytes(), false, &mut parts).map(|_| parts)
}

fn with(members: &str) -> Result<Parts, Rejection> {
    decode(&format!(r#"{{"sid":1,"vid":"v","sst":1000,{members}}}"#))
}

fn record(parts: &Parts) -> Record<'_> {
    Record { shared: &parts.shared, own: &parts.own }
}

/// All that the rules can see of a record.
fn meaning(record: Record<'_>) -> Value {
    let (beat, labels) = (Beat::new(record), Skeleton::new(record.shared).labels());
    let changes = TimelineChange::all(beat.changes, beat.time).map(|change| {
        let error = change.error.map(|error| (error.sequence, String::from_utf8_lossy(error.code), error.fatal));
        json!([change.time, change.state, change.bitrate, change.frame_rate, error, change.end])
    });
    json!({
        "key": String::from_utf8_lossy(Wire::key(record)),
        "figures": [beat.time, beat.sequence, beat.play_head],
        "changes": changes.collect::<Vec<_>>(),
        "labels": [labels.text(Label::Asset), labels.integer(Label::ContentLength), labels.flag(Label::Live)],
    })
}

/// The text with `null` for each number that `serde_json` refuses.
fn strict(text: &[u8]) -> Vec<u8> {
    static NOT_FINITE: LazyLock<Regex> = LazyLock::new(|| Regex::new("-?Infinity|NaN|1e999").unwrap());
    NOT_FINITE.replace_all(text, b"null").into_owned()
}

/// The same by way of `serde_json`, for the values that `random_members` makes.
fn plain_meaning(text: &[u8]) -> Value {
    let heartbeat: Value = serde_json::from_slice(&strict(text)).unwrap();
    let decimal = |value: &Value| {
        value.as_f64().or_else(|| value.as_str()?.trim().parse().ok()).filter(|number| number.is_finite())
    };
    let integer = |value: &Value| decimal(value).map(|number| number.round() as i64);
    let state = |value: &Value| integer(value).map(|state| if (0..16).contains(&state) { state } else { 0 });
    let time = |of: &Value| (decimal(&heartbeat["sst"]).unwrap() + decimal(&of["st"]).unwrap_or(0.0)) as i64;
    let mut events = heartbeat["sevs"].as_array().cloned().unwrap_or_default();
    events.sort_by_key(|event| integer(&event["seq"]).unwrap_or(0));
    let change = |event: &Value| {
        let code = event["err"].as_str().filter(|code| !code.is_empty());
        let error = code.map(|code| (integer(&event["seq"]).unwrap_or(0), code, event["isFatal"] == true));
        json!([
            time(event),
            state(&event["new"]["ps"]),
            integer(&event["new"]["br"]),
            null,
            error,
            event["t"] == "CwsSessionEndEvent"
        ])
    };
    let own = json!([
        time(&heartbeat),
        state(&heartbeat["ps"]),
        integer(&heartbeat["br"]),
        integer(&heartbeat["afps"]),
        null,
        false
    ]);
    let has_effect = |change: &Value| (1..5).any(|index| !change[index].is_null()) || change[5] == true;
    json!({
        "key": format!("{}@{}", integer(&heartbeat["sid"]).unwrap(), heartbeat["vid"].as_str().unwrap()),
        "figures": [time(&heartbeat), integer(&heartbeat["hbseq"]).unwrap_or(0), integer(&heartbeat["pht"]).unwrap_or(0)],
        "changes": events.iter().map(change).chain([own]).filter(has_effect).collect::<Vec<_>>(),
        "labels": [heartbeat["an"], integer(&heartbeat["cl"]), heartbeat["lv"] == true || integer(&heartbeat["lv"]) == Some(1)],
    })
}

fn number(rng: &mut Rng) -> String {
    let digits = rng.u32(1..7);
    let natural = rng.u32(..10_u32.pow(digits));
    match rng.u8(..10) {
        0 => format!(r#""{natural}""#),
        1 => format!("{natural}.{}", rng.u8(..)),
        2 => format!("{natural}e1"),
        3 => rng.choice(UNKNOWN).unwrap().into(),
        4 => format!(r#"" {natural} ""#),
        _ => natural.to_string(),
    }
}

/// The members of one heartbeat of the session that `session` seeds.
fn random_members(mut session: Rng, rng: &mut Rng) -> Vec<(&'static str, String)> {
    let event = |rng: &mut Rng| {
        let [seq, st, ps, br] = [(); 4].map(|()| number(rng));
        let kind = rng.choice(["CwsSessionEndEvent", "CwsStateChangeEvent"]).unwrap();
        let error =
            rng.choice(["", r#","err":"""#, r#","err":"E\u00e9","isFatal":true"#, r#","old":{"ps":[1]}"#]).unwrap();
        format!(r#"{{"seq":{seq},"t":"{kind}","st":{st},"new":{{"ps":{ps},"br":{br}}}{error}}}"#)
    };
    let asset = session.choice([r#""A }{ \"st\":1""#, r#""Zo\u00eb \ud83c\udfac""#, r#""é,""#]).unwrap();
    let mut members = vec![
        ("sid", session.u32(..).to_string()),
        ("vid", r#""v\"1""#.into()),
        ("sst", "1582538430000.5".into()),
        ("an", if rng.u8(..8) == 0 { r#""other""# } else { asset }.into()),
        ("cl", if rng.u8(..8) == 0 { rng.choice(["6000", "Infinity"]).unwrap() } else { "600" }.into()),
        ("lv", session.choice(["true", "false", "1", "0", r#""1""#, r#""N/A""#]).unwrap().into()),
        ("caps", format!(r#"{{"st":[{}]}}"#, rng.u8(..4) / 3)),
        ("sevs", format!("[{}]", (0..rng.u8(..3)).map(|_| event(rng)).collect::<Vec<_>>().join(","))),
    ];
    members.extend(["hbseq", "st", "ps", "br", "afps", "pht", "bl", "ps"].map(|name| (name, number(rng))));
    session.shuffle(&mut members);
    members.retain(|(name, _)| ["sid", "vid", "sst"].contains(name) || rng.u8(..16) > 0);
    members
}

fn random_text(session: u64, rng: &mut Rng) -> Vec<u8> {
    let space = if session.is_multiple_of(4) { " " } else { "" };
    let members = random_members(Rng::with_seed(session), rng);
    let members: Vec<_> =
        members.iter().map(|(name, value)| format!(r#"{space}"{name}":{space}{value}{space}"#)).collect();
    format!("{{{}}}", members.join(",")).into_bytes()
}

/// Changes, adds or removes a byte.
fn damage(text: &mut Vec<u8>, rng: &mut Rng) {
    let (at, byte) = (rng.usize(..text.len()), rng.choice(*b"{}[],:\"\\0 x\xff").unwrap());
    match rng.u8(..3) {
        0 => text[at] = byte,
        1 => text.insert(at, byte),
        _ => drop(text.remove(at)),
    }
}

#[test]
fn both_ways_of_decoding_agree_with_a_plain_parser_and_give_the_text_back() {
    let mut alike = 0;
    for session in 0..300 {
        let (mut rng, mut wire, mut known) = (Rng::with_seed(!session), wire(), Parts::default());
        wire.decode(&random_text(session, &mut rng), session % 2 == 1, &mut known).unwrap();
        for round in 0..40 {
            let (mut text, damaged) = (random_text(session, &mut rng), round % 2 == 1);
            if damaged {
                damage(&mut text, &mut rng);
            }
            let (followed, mut parts, mut own) = ([&text[..], br#"{"sid":2}"#].concat(), Parts::default(), Vec::new());
            let full = wire.decode(&followed, rng.bool(), &mut parts);
            let shown = String::from_utf8_lossy(&text);
            if let Ok(decoded) = &full {
                assert_eq!(text_of::<Wire>(record(&parts)), followed[..decoded.length], "{shown}");
                let finite = String::from_utf8_lossy(&followed[..decoded.length]).replace("Infinity", "0");
                assert!(serde_json::from_str::<serde::de::IgnoredAny>(&finite.replace("NaN", "0")).is_ok(), "{shown}");
            }
            if !damaged {
                assert_eq!(meaning(record(&parts)), plain_meaning(&text), "{shown}");
            }
            if let Some(decoded) = wire.decode_like(&followed, &known.shared, &mut own) {
                let like = Record { shared: &known.shared, own: &own };
                assert_eq!(Ok(decoded), full, "{shown}");
                assert_eq!(
                    (meaning(like), text_of::<Wire>(like)),
                    (meaning(record(&parts)), text_of::<Wire>(record(&parts)))
                );
                alike += 1;
            }
        }
    }
    assert!(alike > 1500, "only {alike} records took the short way");
}

#[test]
fn the_table_of_usual_names_agrees_with_the_plain_look_up() {
    for name in ["hbseq", "st", "ps", "br", "afps", "pht", "bl", "sevs"] {
        let text = format!(r#""{name}":12345678"#).into_bytes();
        let expected = Volatile::named(name.as_bytes()).map(|field| (field, name.len() + 3));
        assert!(expected.is_some() && Volatile::leading(&text) == expected, "{name}");
        for (at, byte) in (0..name.len() + 3).flat_map(|at| (0..=255).map(move |byte| (at, byte))) {
            let mut other = text.clone();
            other[at] = byte;
            if let Some((field, length)) = Volatile::leading(&other) {
                let name = other[..length].strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\":"));
                assert_eq!(name.and_then(Volatile::named), Some(field), "{other:?}");
            }
        }
    }
}

#[test]
fn a_skeleton_without_its_first_member_is_no_record() {
    let known = decode(r#"{"st":1,"sid":1,"vid":"v","sst":1000}"#).unwrap();
    assert_eq!(wire().decode_like(br#","sid":1,"vid":"v","sst":1000}"#, &known.shared, &mut Vec::new()), None);
    let known = decode(r#"{"sid":1,"vid":"v","sst":1000}"#).unwrap();
    assert_eq!(wire().decode_like(br#"{"st":1{"sid":1,"vid":"v","sst":1000}"#, &known.shared, &mut Vec::new()), None);
}

#[test]
fn ids_above_two_to_the_53_are_exact_and_fractions_round_away_from_zero() {
    let key =
        |sid: &str| String::from_utf8(Wire::key(record(&with(&format!(r#""sid":{sid}"#)).unwrap())).into()).unwrap();
    let written =
        ["9007199254740993", r#""9007199254740993.0""#, "-9223372036854775808", "2.5", "-2.5", "-0.5", "2.49", "25e-1"];
    let read =
        ["9007199254740993@v", "9007199254740993@v", "-9223372036854775808@v", "3@v", "-3@v", "-1@v", "2@v", "3@v"];
    assert_eq!(written.map(key), read);
}

#[test]
fn the_last_of_a_field_stands_under_any_name() {
    let parts =
        with(r#""sevs":7,"evs":[{"sseq":3,"st":5,"errorCode":404,"isFatal":"true"}],"appSid":[],"appSessionID":1.50"#)
            .unwrap();
    assert_eq!(meaning(record(&parts))["changes"], json!([[1005, null, null, null, [3, "404", true], false]]));
    assert_eq!(Skeleton::new(&parts.shared).labels().text(Label::AppSessionId).unwrap(), "1.50");
}

#[test]
fn an_unknown_value_is_absent_in_every_optional_field_that_is_not_text() {
    let meaning_with = |members: &str| meaning(record(&with(members).unwrap()));
    let absent = meaning_with(r#""other":0"#);
    let labels = Label::ALL.iter().filter(|label| label.kind() != fields::LabelKind::Text).map(|label| label.name());
    let names = labels.filter(|name| !["sid", "sst"].contains(name));
    for name in names.chain(["hbseq", "st", "ps", "br", "afps", "pht", "sevs"]) {
        for unknown in UNKNOWN {
            assert_eq!(meaning_with(&format!(r#""{name}":{unknown}"#)), absent, "{name}: {unknown}");
        }
    }
    let events = r#""sevs":[?,{"new":?},{"seq":?,"st":?,"isFatal":?,"new":{"ps":?,"br":?}}]"#;
    for unknown in UNKNOWN {
        assert_eq!(meaning_with(&events.replace('?', unknown)), absent, "{unknown}");
    }
    let too_large = r#""cl":1.7976931348623157e308,"pht":1e19,"br":4294967295,"sevs":[{"new":{"br":1e30}}]"#;
    assert_eq!(meaning_with(too_large), absent);
    assert_eq!(meaning_with(r#""an":"Infinity""#)["labels"][0], "Infinity");
}

#[test]
fn zero_and_one_are_flags() {
    let live =
        |value: &str| Skeleton::new(&with(&format!(r#""lv":{value}"#)).unwrap().shared).labels().flag(Label::Live);
    assert_eq!(["1", "1.0", r#""1""#, r#"" True""#].map(live), [true; 4]);
    assert_eq!(["0", "0.0", r#""0""#, r#""FALSE""#].map(live), [false; 4]);
}

#[test]
fn faults_name_their_field_and_unused_fields_have_none() {
    assert!(with(r#""bl":"x","timestamp":{},"isAdPlaying":3,"sevs":[{"old":1,"bl":[],"new":{"an":{}}}]"#).is_ok());
    for (members, reason, detail) in [
        (r#""vid":null"#, "missing_field", "no `vid`"),
        (r#""sid":9223372036854775808"#, "wrong_type", "`sid` must be a number that fits in 64 bits"),
        (r#""hbseq":2147483648"#, "wrong_type", "`hbseq` must be a number that fits in 32 bits"),
        (r#""st":"soon""#, "wrong_type", "`st` must be a number"),
        (r#""br":"high""#, "wrong_type", "`br` must be a number"),
        (r#""sst":"NaN""#, "wrong_type", "`sst` must be a number"),
        (r#""sid":"null""#, "wrong_type", "`sid` must be a number"),
        (r#""sid":NaN"#, "missing_field", "no `sid`"),
        (r#""an":true"#, "wrong_type", "`an` must be a string"),
        (r#""lv":2"#, "wrong_type", "`lv` must be true, false, 1 or 0"),
        (r#""sevs":[1,null]"#, "wrong_type", "`sevs` must be an array of objects"),
        (r#""sevs":[{"new":{"ps":"x"}}]"#, "wrong_type", "`sevs[].new.ps` must be a number that fits in 32 bits"),
        (r#""st":-1001"#, "bad_time", "`sst` + `st` is -1e0 ms, outside the years 1970 to 2999"),
        (r#""sst":32503680000000"#, "bad_time", "`sst` is 3.250368e13 ms, outside the years 1970 to 2999"),
    ] {
        assert_eq!(with(members).err(), Some(Rejection { reason, detail: detail.into() }));
    }
}

#[test]
fn a_label_that_is_passed_over_is_one_that_a_check_would_accept() {
    let others = ["true", "false", "2", "-0.5", "-1e999", "1e30", r#""x""#, "[]", "{}"];
    for (label, value) in
        Label::ALL.iter().flat_map(|it| UNKNOWN.into_iter().chain(others).map(move |value| (it, value)))
    {
        let members = format!(r#""{0}":[],"{0}":{value}"#, label.name());
        let shared = &mut Vec::new();
        skeleton::encode(0.0, 1, "v", format!("{{{members}}}").as_bytes(), shared);
        let plain = Skeleton::new(shared).labels().check();
        if plain.is_err() || ![Label::SessionId, Label::ViewerId, Label::SessionStart].contains(label) {
            assert_eq!(with(&members).map(drop), plain, "{members}");
        }
    }
}

#[test]
fn ties_go_by_session_viewer_sequence_and_text() {
    let ordered = [
        r#""sid":9,"vid":"z""#,
        r#""sid":10,"vid":"a","hbseq":2"#,
        r#""sid":10,"vid":"a","hbseq":10,"br":1"#,
        r#""sid":10,"vid":"a","hbseq":10,"br":2"#,
        r#""sid":10,"vid":"b""#,
    ];
    let ordered = ordered.map(|members| with(members).unwrap());
    assert!(ordered.is_sorted_by(|a, b| Wire::break_tie(record(a), record(b)).is_lt()));
}
