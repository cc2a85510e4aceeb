use super::json::Value;
use super::*;

/// Each thing handed over: its kind (`record`, or a reason), its origin and its bytes.
#[derive(Default)]
struct Seen(Vec<(String, String, Vec<u8>)>);

impl Collector for Seen {
    fn record(&mut self, bytes: &[u8], origin: Origin<'_>) -> Result<()> {
        self.0.push(("record".into(), origin.to_string(), bytes.to_vec()));
        Ok(())
    }

    fn broken(&mut self, letter: DeadLetter) -> Result<()> {
        self.0.push((letter.reason.into(), letter.origin, letter.bytes));
        Ok(())
    }

    fn filtered(&mut self) {
        self.0.push(("filtered".into(), String::new(), Vec::new()));
    }
}

fn seen(mut text: &[u8]) -> Vec<(String, String, Vec<u8>)> {
    let mut seen = Seen::default();
    read_json(&mut text, "f", &mut seen).unwrap();
    seen.0
}

fn framed(text: &[u8]) -> Vec<String> {
    seen(text).iter().map(|(kind, _, bytes)| format!("{kind} {}", String::from_utf8_lossy(bytes))).collect()
}

#[test]
fn records_and_broken_text_are_parted_the_same_wherever_a_read_ends() {
    let text = "\u{feff}{\"a\":\"}{\"}{\"b\":\n 1}\r\nBad Gateway\r\n{\"c\":[\n{\"d\":1}\n{e:1}{\"f\":2}[1]\n{\"g\":";
    let expected = [
        r#"record {"a":"}{"}"#,
        "record {\"b\":\n 1}",
        "not_json Bad Gateway",
        r#"not_json {"c":["#,
        r#"record {"d":1}"#,
        "not_json {e:1}",
        r#"record {"f":2}"#,
        "not_json [1]",
        r#"not_json {"g":"#,
    ];
    for cut in 0..=text.len() {
        let padded = " ".repeat(READ_BYTES - cut) + text;
        assert_eq!(framed(padded.as_bytes()), expected, "cut at {cut}");
    }
}

#[test]
fn numbers_that_are_not_finite_are_read_as_python_writes_them_wherever_a_read_ends() {
    let record = r#"{"a":NaN,"b":[Infinity, -Infinity,-1]}"#;
    let text = format!("{record}\n{{\"a\":Inf}}\n");
    for cut in 0..=text.len() {
        let padded = " ".repeat(READ_BYTES - cut) + &text;
        assert_eq!(framed(padded.as_bytes()), [&format!("record {record}"), r#"not_json {"a":Inf}"#], "cut at {cut}");
    }
}

#[test]
fn the_elements_of_an_array_are_records_wherever_a_read_ends_or_a_job_stops() {
    let text = "[\r\n {\"a\":[{},{}]},{\"b\":\"\u{e9}\"},\n]\n,\n[{},{c:{},d:[{},{}]},null,{}][]\nbad\r{}";
    let expected = [
        r#"record {"a":[{},{}]}"#,
        "record {\"b\":\"\u{e9}\"}",
        "not_json ,",
        "record {}",
        "not_json {c:{},d:[{},{}]}",
        "not_json null",
        "record {}",
        "not_json []",
        "not_json bad",
        "record {}",
    ];
    let array = br#"[ {"a":1}, {"b":2} ,{"c":3} ]"#;
    for cut in 0..=text.len() {
        let padded = " ".repeat(READ_BYTES - cut) + text;
        assert_eq!(framed(padded.as_bytes()), expected, "cut at {cut}");

        let (mut before, mut seen) = (PushFramer::new(0), Seen::default());
        before.push(&array[..cut.min(array.len())], false, "f", &mut seen).unwrap();
        PushFramer::new(before.resume_at()).push(&array[before.resume_at() as usize..], true, "f", &mut seen).unwrap();
        let origins = Vec::from_iter(seen.0.iter().map(|(kind, origin, _)| format!("{kind} {origin}")));
        assert_eq!(origins, ["record f byte 2", "record f byte 11", "record f byte 20"], "stop at {cut}");
    }
}

#[test]
fn an_over_long_record_is_one_dead_letter_between_its_neighbours() {
    let object = format!(r#"{{"a":"{}"}}"#, r#"}{\""#.repeat(MAX_RECORD_BYTES));
    for long in [object, "x".repeat(3 * MAX_RECORD_BYTES) + "\n"] {
        let seen = seen(format!("{{}}{long}{{\"b\":1}}").as_bytes());
        let kinds: Vec<_> = seen.iter().map(|(kind, origin, _)| format!("{kind} {origin}")).collect();
        assert_eq!(kinds, ["record f byte 0", "too_long f byte 2", &format!("record f byte {}", 2 + long.len())]);
        assert!(seen[1].2 == long.as_bytes()[..MAX_RECORD_BYTES]);
    }
    let longest = format!(r#"{{"a":"{}"}}"#, "x".repeat(MAX_RECORD_BYTES - 8));
    assert_eq!(seen(longest.as_bytes())[0].0, "record");
}

#[test]
fn stored_dead_letters_give_their_records_back() {
    let origin = Origin { source: "old", place: Place::Byte(0) };
    let mut stored = Vec::new();
    DeadLetter::new("unlinked", "", origin, b"{\"a\":\n1}").encode(&mut stored);
    DeadLetter::new("not_json", "", origin, b"\xff").encode(&mut stored);
    DeadLetter::refused("refused", "", "sink", b"{}").encode(&mut stored);
    assert_eq!(framed(&stored), ["record {\"a\":\n1}", "not_json \u{fffd}", "filtered "]);
    assert_eq!(seen(&stored)[1].2, b"\xff");
}

#[test]
fn deep_nesting_is_broken_text_and_no_stack_overflow() {
    assert_eq!(seen(format!("{{\"a\":{}", "[".repeat(100_000)).as_bytes())[0].0, "not_json");
}

#[test]
fn the_scanner_agrees_with_serde_json_on_damaged_text() {
    let whole = r#"{"a":[1,-0.5e+3,true,false,null,{}],"bb":"x\n\u00e9\"é 0123456789","c":{"d":[ ]}, "e":10}"#;
    let mut rng = fastrand::Rng::with_seed(4);
    let mut valid = 0;
    for _ in 0..20_000 {
        let mut text = whole.as_bytes().to_vec();
        for _ in 0..rng.usize(1..3) {
            let (at, byte) = (rng.usize(..text.len()), *rng.choice(b"{}[]\",:\\u019.-+e \n\t\x01\xc3\xa9").unwrap());
            match rng.u8(..3) {
                0 => text[at] = byte,
                1 => text.insert(at, byte),
                _ => drop(text.remove(at)),
            }
        }
        let mut strings = serde_json::Map::new();
        let mut scanner = Scanner::new(&text, 0);
        let scanned = scanner.object(|scanner, name| {
            if let Value::Text(value) = scanner.value()? {
                strings.insert(name.string().into(), value.string().into());
            }
            Ok(())
        });
        let ours = scanned.is_ok() && scanner.peek().is_err();
        match serde_json::from_slice::<serde_json::Map<_, _>>(&text) {
            Ok(mut theirs) => {
                theirs.retain(|_, value| value.is_string());
                assert!(ours && strings == theirs, "{}", String::from_utf8_lossy(&text));
                valid += 1;
            }
            // The grammar allows numbers that no `f64` holds.
            Err(error) => assert!(!ours || error.to_string().contains("out of range"), "{error}"),
        }
    }
    assert!(valid > 1000);
}

#[test]
fn a_small_natural_is_what_the_standard_library_reads() {
    let (mut rng, mut read) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..20_000 {
        let text: Vec<u8> = (0..12).map(|_| rng.choice(*b"0012345678999,}/:.\xb1\xff").unwrap()).collect();
        let digits = text.iter().take_while(|byte| byte.is_ascii_digit()).count().min(8);
        let plain = std::str::from_utf8(&text[..digits]).unwrap().parse::<i64>().ok();
        let plain = plain.filter(|it| it.to_string().len() == digits && b",}".contains(&text[digits]));
        let mut scanner = Scanner::new(&text, 0);
        assert_eq!((scanner.small_natural(), scanner.at()), (plain, plain.map_or(0, |_| digits)), "{text:?}");
        read += usize::from(plain.is_some());
    }
    assert!(read > 2000);
}

#[test]
fn fuzz_json_records_and_dead_letters() {
    let text = "\u{feff}{\"a\":\"}{\\u00e9\"}{\"b\":\n -1.5e3}\r\nBad\n[{\"c\":[true,null]},{d:1},\n{}]{\"g\":";
    systole_testkit::fuzz::run(
        [text.into(), systole_testkit::fuzz::file("tests/fixtures/dead-letters-v1.jsonl")],
        |text| {
            let [whole, in_pieces] = [text.len() + 1, 1 + text.len() % 7].map(|size| {
                let (mut feed, mut seen) = (PushFramer::new(0), Seen::default());
                text.chunks(size).for_each(|piece| feed.push(piece, false, "f", &mut seen).unwrap());
                feed.push(&[], true, "f", &mut seen).unwrap();
                seen.0
            });
            assert_eq!(whole, in_pieces);
            for (_, _, record) in whole.iter().filter(|(kind, ..)| kind == "record") {
                let strict = std::str::from_utf8(record).unwrap().replace("Infinity", "0").replace("NaN", "0");
                serde_json::from_str::<serde::de::IgnoredAny>(&strict).unwrap();
            }
        },
    );
}
