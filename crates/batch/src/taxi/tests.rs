use std::fs;
use std::path::Path;
use std::sync::Arc;

use fastrand::Rng;
use jiff::civil::DateTime;
use systole_config::{Layers, Properties};
use systole_core::Budget;
use systole_runtime::Format;
use systole_testkit::TestContext;

use super::dictionaries::Dictionaries;
use super::event::{TaxiEvent, TripGroup};
use super::outcomes::{LogFile, OutcomeCounts, RecordOutcome};
use super::period::TaxiTime;
use super::records::{Dropped, LogFormat, ReferenceData};
use super::run;
use super::settings::TaxiSettings;
use crate::delimited::{DelimitedRow, Rounded, is_heading, plain_digits};

const CASE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/cases/taxi");

/// Those of the case, and then these, given as `key=value`.
fn settings(more: &[&str]) -> TaxiSettings {
    let mut layers = Layers::default();
    let usual = [&format!("dimEndpoint={CASE}/dim"), &format!("sourceEndpoint={CASE}/input"), "targetEndpoint=-"];
    for setting in usual.iter().chain(&["date=20210310", "deadLetterEndpoint=dummy://"]).chain(more) {
        let (key, value) = setting.split_once('=').unwrap();
        layers.set(key, value, "test");
    }
    TaxiSettings::read(&Properties::new(&layers, &|_| None), 4).unwrap()
}

/// The case's dictionaries, with one replaced, and the warnings that they give.
fn load(replaced: &str, bytes: &[u8]) -> (Dictionaries, Vec<String>) {
    let read = |name: &str| {
        let usual = || fs::read(format!("{CASE}/dim/{name}")).unwrap();
        Ok(vec![(name.to_owned(), if name == replaced { bytes.to_vec() } else { usual() })])
    };
    let mut warnings = Vec::new();
    (Dictionaries::load(read, &mut |warning| warnings.push(warning)).unwrap(), warnings)
}

fn seconds(times: &str) -> impl Iterator<Item = i64> + Clone {
    times
        .split(' ')
        .map(|time| time.split(':').zip([3600, 60, 1]).map(|(it, unit)| unit * it.parse::<i64>().unwrap()).sum())
}

#[test]
fn trips() {
    for (setting, online, times, trips) in [
        ("days=1", false, "10:00 10:59:59", 1),
        ("days=1", false, "10:00 11:00", 1),
        ("trip_window=3599", false, "10:00 11:00", 2),
        ("days=1", false, "10:00 11:00:01", 2),
        ("online_trips=once", false, "10:00 10:40 11:20 12:00 12:40", 3),
        ("online_trips=once", true, "12:00 13:00 14:00", 1),
        ("online_trips=once", true, "00:00 01:01", 1),
        ("days=1", true, "12:00 13:00 14:00", 3),
        ("days=1", true, "00:00 01:01", 2),
        ("online_trips=windows", true, "12:00 13:00 14:00", 2),
        ("online_trips=windows", true, "00:00 01:01", 2),
    ] {
        let events = seconds(times).count() as u64;
        assert_eq!(settings(&[setting]).rules.trips(online, events, seconds(times)), trips, "{setting} {times}");
    }
}

#[test]
fn drivers() {
    for (setting, times, driver) in [
        ("days=1", "00:00 00:40 01:30 02:01", true),
        ("days=1", "12:00 13:00 14:00", false),
        ("days=1", "12:00 13:00 14:00 15:00", false),
        ("driver_gap=3601", "12:00 13:00 14:00 15:00", true),
        ("days=1", "10:00 10:40 11:20 12:00:00", false),
        ("days=1", "10:00 10:40 11:20 12:00:01", true),
        ("driver_span=7199", "10:00 10:40 11:20 12:00:00", true),
        ("days=1", "08:00 08:40 09:20 18:00 18:40 19:20", false),
        ("driver_rule=total", "08:00 08:40 09:20 18:00 18:40 19:20", true),
        ("driver_span=0", "08:00", false),
    ] {
        assert_eq!(settings(&[setting]).rules.is_driver(seconds(times)), driver, "{setting} {times}");
    }
}

#[test]
fn a_day_is_that_of_the_zone_at_the_time() {
    let clock = |date, unix| settings(&[date]).period.of_unix_time(unix).map(|moment| moment.clock);
    let around = |date, midnight: i64| [-1, 0, 86_399, 86_400].map(|later| clock(date, midnight + later));
    assert_eq!(around("date=20170102", 1_483_304_400), [None, Some(0), Some(86_399), None]);
    // Moscow was four hours ahead of UTC then.
    assert_eq!(around("date=20130102", 1_357_070_400), [None, Some(0), Some(86_399), None]);
    // This day had 25 hours.
    assert_eq!(around("date=20141026", 1_414_267_200), [None, Some(0), Some(82_799), Some(82_800)]);
}

#[test]
fn a_dictionary_loses_only_its_bad_lines() {
    let (_, warnings) = load("", b"");
    let expected = [
        &format!("phones.tsv line 7 is skipped: field 2 {Rounded}"),
        "phones.tsv line 8 is skipped: an earlier line gives its key another value",
        "phones.tsv line 9 is skipped: it has 1 of 3 fields, parted by `\\t`",
    ];
    assert_eq!(warnings, expected);

    let (loaded, warnings) =
        load("region_bs.csv", b"\xef\xbb\xbf1,1,A,\xff\r\n\r\n \t\r1,2,\xff\n1, ,B\n1,4,C\tD\n 1 ,5, E\xc2\xa0");
    let expected =
        ["4 is skipped: field 2 has a tab", "5 is skipped: field 1 is empty", "6 is skipped: field 2 has a tab"];
    assert_eq!(warnings.len(), 6);
    assert!(warnings[3..].iter().zip(expected).all(|(warning, words)| warning.contains(words)), "{warnings:?}");
    assert_eq!(loaded.regions.concat(), b"A\tE\t");
    assert_eq!(loaded.region(b"1", b"5", &mut Vec::new()), Some(1));

    let (loaded, warnings) = load("region_bs.csv", b"1,1,A\n1,2,\"B, C\"\n\"1\",3,A");
    assert_eq!(warnings.len(), 3);
    assert_eq!(loaded.regions.concat(), b"A\tB, C\t");

    let (loaded, _) = load("region_bs.csv", br#""1.0";"3.0";"A, \"B\", C""#);
    assert_eq!(loaded.regions.concat(), b"A, \"B\", C\t");
    assert_eq!(loaded.region(b"1", b"3", &mut Vec::new()), Some(0));

    let utf16: Vec<_> = "\u{feff}1,1,Сочи\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(load("region_bs.csv", &utf16).0.regions.concat(), "Сочи\t".as_bytes());

    let (loaded, warnings) = load("region_bs.csv", &encoding_rs::WINDOWS_1251.encode("1;1;Сочи, Адлер\r\n").0);
    assert_eq!(loaded.regions.concat(), "Сочи, Адлер\t".as_bytes());
    assert_eq!(warnings[3..], ["region_bs.csv is read with `;` between its fields, in place of `,`"]);

    let (_, warnings) = load("region_bs.csv", "1 1 A\n".repeat(50).as_bytes());
    assert_eq!(warnings[23], "region_bs.csv: 30 more lines are skipped");
    assert!(warnings[24].starts_with("NOT ONE LINE OF region_bs.csv IS USABLE"));
}

#[test]
fn events_and_their_abbreviations_sort_as_their_lines_do() {
    let mut rng = Rng::with_seed(1);
    let mut events: Vec<_> = (0..5000)
        .map(|_| {
            let mut subscriber = b"7900555000012345"[..*rng.choice(&[1, 11, 13, 14, 16]).unwrap()].to_vec();
            subscriber.extend((0..rng.usize(..3)).map(|_| rng.choice(b"\0\x08\x0b*+,/09:a\xd0").unwrap()));
            let moment = TaxiTime { clock: rng.u32(..3) * 86_399, instant: rng.i32(-9..9) };
            let group = TripGroup { offer: rng.u32(..2) * 255, region: rng.u32(255..257), online: rng.bool() };
            let (event, mut bytes) = (TaxiEvent { subscriber: &subscriber, moment, group }, Vec::new());
            event.encode(&mut bytes);
            assert_eq!(TaxiEvent::decode(&bytes), event);
            (bytes, event.abbreviate(), ([&subscriber, &b"\t"[..]].concat(), moment.clock, group))
        })
        .collect();
    events.sort();
    assert!(events.is_sorted_by_key(|event| event.1) && events.is_sorted_by_key(|event| &event.2));
}

/// The fate of a line for 2021-03-10 in Moscow, or its subscriber, second, offer and region, found the plain way.
fn plainly(dictionaries: &Dictionaries, log: LogFile, line: &[u8]) -> Result<(String, u32, u32, u32), RecordOutcome> {
    let all: Vec<_> = DelimitedRow::padded(line, if log == LogFile::Calls { b'|' } else { b'\t' }).collect();
    let field = |position: usize| {
        let text = all.get(position).and_then(|field| std::str::from_utf8(field).ok());
        let text = text.filter(|text| !text.contains('\t')).ok_or(RecordOutcome::Malformed)?;
        Ok::<_, RecordOutcome>(text.trim_matches(|it| it == ' ' || it == '\u{a0}'))
    };
    let need = |holds: bool, outcome| if holds { Ok(()) } else { Err(outcome) };
    let digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let plain = |text: &str| {
        Ok::<_, RecordOutcome>(
            plain_digits(text.as_bytes()).or(Err(RecordOutcome::Malformed))?.unwrap_or(text.to_owned()),
        )
    };
    let whole = |text: String| {
        text.parse::<i64>().ok().filter(|_| digits(&text) && text.len() <= 10).ok_or(RecordOutcome::Malformed)
    };
    let used: &[usize] = if log == LogFile::Calls { &[2, 6, 8, 9, 10, 23, 26, 32] } else { &[0, 2, 6, 7, 9] };
    need(!used.iter().all(|at| field(*at).is_ok_and(|text| is_heading(text.as_bytes(), *at))), RecordOutcome::Header)?;
    let (subscriber, service, lac, cell, second);
    if log == LogFile::Calls {
        let (time, duration, kind) = (plain(field(2)?)?, whole(plain(field(8)?)?)?, field(32)?);
        let action: String = plain(field(6)?).unwrap_or_default();
        let parties = if action == "1" { (field(9)?, field(10)?) } else { (field(10)?, field(9)?) };
        (subscriber, lac, cell) = (parties.0, field(26)?, field(23)?);
        need(
            !subscriber.is_empty() && time.len() == 14 && digits(&time) && &time[12..] < "60",
            RecordOutcome::Malformed,
        )?;
        let time =
            DateTime::strptime("%Y%m%d%H%M%S", time).ok().filter(|it| it.year() > 0).ok_or(RecordOutcome::Malformed)?;
        second = time.duration_since(jiff::civil::date(2021, 3, 10).into()).as_secs();
        need((0..86_400).contains(&second), RecordOutcome::OutsidePeriod)?;
        need(kind == "V", RecordOutcome::NotVoice)?;
        need(action == "2", RecordOutcome::WrongDirection)?;
        need(duration > 5, RecordOutcome::TooShort)?;
        service = plain(parties.1)?;
    } else {
        (second, subscriber, lac, cell, service) =
            (whole(plain(field(0)?)?)? - 1_615_323_600, field(2)?, field(6)?, field(7)?, field(9)?.to_owned());
        need(!subscriber.is_empty(), RecordOutcome::Malformed)?;
        need((0..86_400).contains(&second), RecordOutcome::OutsidePeriod)?;
    }
    let offer = dictionaries.offer(log, service.as_bytes(), &mut Vec::new()).ok_or(RecordOutcome::UnknownService)?;
    let region = dictionaries.region(plain(lac)?.as_bytes(), plain(cell)?.as_bytes(), &mut Vec::new());
    let region = region.ok_or(RecordOutcome::UnknownTower)?;
    Ok((plain(subscriber)?, second as u32, offer, region))
}

/// The same as the job finds it.
fn quickly(records: &mut LogFormat, line: &[u8]) -> Result<(String, u32, u32, u32), RecordOutcome> {
    match records.parse(line) {
        Ok(TaxiEvent { subscriber, moment, group }) => {
            Ok((String::from_utf8(subscriber.into()).unwrap(), moment.clock, group.offer, group.region))
        }
        Err(Dropped::Malformed(_)) => Err(RecordOutcome::Malformed),
        Err(Dropped::Filtered(outcome)) => Err(outcome),
    }
}

#[test]
fn damaged_lines_meet_the_fate_that_a_plain_parser_gives_them() {
    let TaxiSettings { period, rules, .. } = settings(&[]);
    let reference = Arc::new(ReferenceData { dictionaries: load("", b"").0, period, rules });
    let mut records = LogFormat::new(reference.clone(), LogFile::ALL.into(), OutcomeCounts::default());
    let pieces: [&[u8]; 15] = [
        b"\"",
        b".0",
        b"E+10",
        b"",
        b"|",
        b"\t",
        b" ",
        b"\xc2\xa0",
        b"\xff",
        b"0",
        b"1",
        b"6",
        b"9",
        b"+",
        &[b'x'; 70],
    ];
    let (mut rng, mut seen) = (Rng::with_seed(1), [0; 8]);
    for (split, log) in LogFile::ALL.into_iter().enumerate() {
        records.begin_split(split);
        let text = fs::read(format!("{CASE}/input/{}", log.file())).unwrap();
        let lines: Vec<_> = text.split(|byte| b"\r\n".contains(byte)).collect();
        for _ in 0..10_000 {
            let mut line = rng.choice(&lines).unwrap().to_vec();
            for _ in 0..rng.usize(..4) {
                let at = rng.usize(..=line.len());
                line.splice(at..line.len().min(at + rng.usize(..2)), rng.choice(&pieces).unwrap().iter().copied());
            }
            let fast = quickly(&mut records, &line);
            assert_eq!(fast, plainly(&reference.dictionaries, log, &line), "{}", line.escape_ascii());
            seen[fast.err().unwrap_or(RecordOutcome::Accepted) as usize] += 1;
        }
    }
    assert!(seen.iter().all(|count| *count > 50), "{seen:?}");
}

#[test]
fn a_subscriber_may_be_in_groups_of_digits_but_not_null() {
    let TaxiSettings { period, rules, .. } = settings(&[]);
    let dictionaries = load("ips.tsv", b"A\t192.168.100.200").0;
    let mut records = LogFormat::new(
        Arc::new(ReferenceData { dictionaries, period, rules }),
        [LogFile::Ssl].into(),
        OutcomeCounts::default(),
    );
    records.begin_split(0);
    let mut subscriber = |text: &str| {
        let line = format!("1615365600\t\t{text}\t\t\t\t100\t1\t4G\t192.168.100.200");
        quickly(&mut records, line.as_bytes()).map(|event| event.0)
    };
    assert_eq!(subscriber("70,005,550,018"), Ok("70005550018".into()));
    assert_eq!(subscriber("nan"), Err(RecordOutcome::Malformed));
}

#[test]
fn the_case_with_every_option_is_the_same_on_any_budget() {
    let (folder, expected) = (tempfile::tempdir().unwrap(), Path::new(CASE).join("expected"));
    let options = fs::read_dir(expected.join("options")).unwrap().map(|entry| entry.unwrap().file_name());
    let mut cases: Vec<_> =
        options.map(|name| (name.display().to_string(), expected.join("options").join(name))).collect();
    cases.push(("days=1".into(), expected));
    assert_eq!(cases.len(), 7);
    for (option, expected) in cases {
        for (workers, memory) in [(1, 64 << 20), (4, 64 << 20), (1, 300), (3, 2000)] {
            let out = tempfile::tempdir().unwrap();
            let settings = settings(&[&option, &format!("targetEndpoint={}", out.path().display())]);
            let (context, budget) = (TestContext::new(), Budget { workers, memory, spill_dir: folder.path().into() });
            run::aggregate(
                &systole_connectors::Connectors::on(&context, &settings.machine),
                &settings,
                load("", b"").0,
                &budget,
            )
            .unwrap();
            assert_eq!(context.metrics().total("spilled_bytes") > 0, memory < 1 << 20);
            for file in fs::read_dir(&expected).unwrap().map(Result::unwrap).filter(|file| file.path().is_file()) {
                let [ours, wanted] = [out.path().join(file.file_name()), file.path()].map(fs::read_to_string);
                assert_eq!(ours.unwrap(), wanted.unwrap(), "{:?}, {workers} workers in {memory}", file.path());
            }
        }
    }
}

#[test]
fn fuzz_taxi_logs() {
    let TaxiSettings { period, rules, .. } = settings(&[]);
    let reference = Arc::new(ReferenceData { dictionaries: load("", b"").0, period, rules });
    let mut records = LogFormat::new(reference.clone(), LogFile::ALL.into(), OutcomeCounts::default());
    let examples =
        LogFile::ALL.map(|log| systole_testkit::fuzz::lines(&format!("tests/cases/taxi/input/{}", log.file())));
    systole_testkit::fuzz::run(examples.concat(), |line| {
        for (split, log) in LogFile::ALL.into_iter().enumerate() {
            records.begin_split(split);
            assert_eq!(quickly(&mut records, line), plainly(&reference.dictionaries, log, line));
        }
    });
}

/// The input is taken for each of the dictionaries.
#[test]
fn fuzz_taxi_dictionaries() {
    let files = fs::read_dir(format!("{CASE}/dim")).unwrap().map(|file| fs::read(file.unwrap().path()).unwrap());
    systole_testkit::fuzz::run(std::collections::BTreeSet::from_iter(files), |bytes| {
        let Ok(loaded) = Dictionaries::load(|name| Ok(vec![(name.into(), bytes.into())]), &mut drop) else { return };
        assert!(loaded.regions.iter().all(|it| std::str::from_utf8(it).is_ok_and(|it| it.matches('\t').count() == 1)));
    });
}
