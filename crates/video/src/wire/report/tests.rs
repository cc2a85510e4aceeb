use serde_json::json;
use systole_runtime::{Decoded, Format, text_of};

use super::*;
use crate::wire::Wire;

const RECEIVED: i64 = 1_798_711_256_702;
const CHROME: &str =
    "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/156.0.0.0 Safari/537.36";

fn stored(line: &str) -> String {
    let rest = format!(r#""ip":"203.0.113.7","user_agent":"{CHROME}","labels":{{"pt":"tv","version":3,"other":"x"}}"#);
    format!(r#"{{"cmcd":{},"received":{RECEIVED},{rest}}}"#, json!(line))
}

fn wire() -> Wire {
    Wire::new(0..=i64::MAX).with_labels(&"version,build".parse().unwrap())
}

fn decode(text: &str) -> Result<(Decoded, Parts), Rejection> {
    let mut parts = Parts::default();
    wire().decode(text.as_bytes(), false, &mut parts).map(|decoded| (decoded, parts))
}

fn labels_of(text: &str) -> Vec<String> {
    let (_, parts) = decode(text).unwrap();
    ReportContext::new(&parts.shared).labels().map(|label| format!("{}={}", label.name, label.value)).collect()
}

#[test]
fn a_report_is_keyed_by_a_hash_that_never_changes_and_timed_by_its_receipt() {
    let (decoded, parts) = decode(&stored(r#"e=ps,pb=(9),br=(500;v 32;a),sid="5d2a",sn=5,sta=p,ts=7"#)).unwrap();
    let record = Record { shared: &parts.shared, own: &parts.own };
    assert_eq!((decoded.time, Wire::key(record)), (Some(RECEIVED), b"-4680709179287358187@5d2a".as_slice()));
    let Facts { time, sequence, event, state, bitrate, .. } = CmcdReport::of(record).facts;
    assert_eq!((time, sequence, event, state, bitrate), (7, 5, CmcdEvent::StateChange, Some(CmcdState::Playing), 9));
}

#[test]
fn only_known_and_named_labels_are_kept() {
    let labels = labels_of(&stored(r#"sid="a",com.example-Build="7",com.example-secret="x""#));
    assert_eq!(labels, ["pt=tv", "version=3", "ip=203.0.113.7", "browser=Chrome", "pt=web", "os=Linux", "build=7"]);
}

#[test]
fn an_unknown_number_or_flag_is_no_label() {
    let labels = r#"{"cl":"Infinity","lv":"undefined","lat":NaN,"long":"3","isDai":1,"an":"Infinity"}"#;
    let text = format!(r#"{{"cmcd":"sid=\"a\"","received":{RECEIVED},"ip":NaN,"labels":{labels}}}"#);
    assert_eq!(labels_of(&text), ["long=3", "isDai=1", "an=Infinity"]);
}

#[test]
fn a_user_agent_gives_browser_platform_and_system() {
    let iphone = "Mozilla/5.0 (iPhone; CPU iPhone OS 18_1 like Mac OS X) AppleWebKit/605.1.15 (KHTML, like Gecko) \
                  Version/18.1 Mobile/15E148 Safari/604.1";
    let firefox = "Mozilla/5.0 (Windows NT 10.0; Win64; x64; rv:133.0) Gecko/20100101 Firefox/133.0";
    for (agent, expected) in [
        (iphone, "browser=Safari pt=mobile web os=iOS"),
        (firefox, "browser=Firefox pt=web os=Windows"),
        ("App/1.0 (Linux;Android 14) ExoPlayerLib/2.19.1", "browser=non-browser pt=Android os=Android"),
        ("?", "browser=non-browser"),
    ] {
        let text = json!({"cmcd": r#"sid="a""#, "received": RECEIVED, "user_agent": agent}).to_string();
        assert_eq!(labels_of(&text).join(" "), expected);
    }
}

#[test]
fn a_report_that_cannot_be_used_says_why() {
    let long = format!(r#"sid="{}""#, "x".repeat(65));
    for (text, reason, detail) in [
        (stored("e=t,ts=1"), "missing_field", "`enabledKeys`"),
        (stored(r#"sid="open"#), "not_cmcd", "not a line of CMCD"),
        (stored(&long), "wrong_type", "64 characters"),
        (r#"{"cmcd":"sid=\"a\""}"#.into(), "missing_field", "`received`"),
        (r#"{"cmcd":"sid=\"a\"","received":-1}"#.into(), "bad_time", "`received`"),
        (r#"{"cmcd":7,"received":1}"#.into(), "wrong_type", "`cmcd`"),
    ] {
        let rejection = decode(&text).unwrap_err();
        assert!(rejection.reason == reason && rejection.detail.contains(detail), "{text}: {rejection}");
    }
}

#[test]
fn the_reports_of_a_session_have_one_hint_and_one_shared_part_however_they_are_spelled() {
    let spaced = |line: &str| format!(r#"{{ "labels": {{}}, "received": "{RECEIVED}", "cmcd": {} }}"#, json!(line));
    for spell in [&stored as &dyn Fn(&str) -> String, &spaced] {
        let [first, second, other] = [r#"e=t,sid="a",sn=0"#, r#"br=1,e=ps,sid="a",sn=10"#, r#"sid="b""#].map(spell);
        let (mut wire, (_, known)) = (wire(), decode(&first).unwrap());
        let [first_hint, second_hint, other_hint] =
            [&first, &second, &other].map(|it| wire.hint(it.as_bytes()).unwrap());
        assert!(first_hint.value == second_hint.value && first_hint.value != other_hint.value);
        assert!(wire.decode_like(second.as_bytes(), &known.shared, &mut Vec::new()).is_some());
        assert!(wire.decode_like(other.as_bytes(), &known.shared, &mut Vec::new()).is_none());
    }
}

/// The short cut must agree with the parser, both must give the text back, and escapes must be read as a library does.
#[test]
fn fuzz_stored_reports() {
    let lines = [r#"cid="é/\\",e=ps,sid="a",sta=p,ts=5"#, r#"cid="é/\\",e=e,ec=("1" "2"),sid="a",url="http://h/x""#];
    let examples = [lines.map(stored).join("\n"), lines.map(stored).join("\n").replace('/', "\\/")];
    systole_testkit::fuzz::run_on_text(examples, |text| {
        let mut known = Vec::new();
        for line in text.lines() {
            let decoded = decode(line);
            let mut own = Vec::new();
            if !known.is_empty()
                && let Some(alike) = wire().decode_like(line.as_bytes(), &known, &mut own)
                && crate::wire::Skeleton::is_of_report(&known)
            {
                let (decoded, parts) = decoded.as_ref().unwrap();
                assert_eq!((alike, &known, &own), (*decoded, &parts.shared, &parts.own));
            }
            let Ok((decoded, parts)) = decoded else { continue };
            let record = Record { shared: &parts.shared, own: &parts.own };
            assert_eq!(text_of::<Wire>(record), line.as_bytes()[..decoded.length]);
            known = parts.shared;

            let mut scanner = Scanner::new(line.as_bytes(), 0);
            if let Some((Value::Text(cmcd), at)) = ReportMembers::read(&mut scanner).unwrap().cmcd
                && let Ok(plain) = serde_json::from_str::<String>(&line[at])
            {
                let mut unescaped = Vec::new();
                cmcd.append_to(&mut unescaped);
                assert_eq!(unescaped, plain.as_bytes());
            }
        }
    });
}
