use super::*;

const FEBRUARY_24: i64 = 1_582_502_400_000;
const DAILY: &str = "!{timestamp:YYYY}/!{timestamp:MM}/!{timestamp:dd}/";
const HOURLY: &str = "!{timestamp:dd}/!{timestamp:HH}/";

fn dates(start: &str, end: &str, ttl: i64) -> Option<Dates> {
    let period = |text: &str| (!text.is_empty()).then(|| text.parse().unwrap());
    Dates::new(period(start), period(end), Some(ttl * HOUR))
}

fn prefixes(start: &str, end: &str, ttl: i64, template: &str) -> Vec<String> {
    prefixes_of(dates(start, end, ttl), &layout(template))
}

fn prefixes_of(dates: Option<Dates>, layout: &ArchiveLayout) -> Vec<String> {
    dates.unwrap().folders(layout).unwrap().into_iter().map(|folder| folder.prefix).collect()
}

fn layout(template: &str) -> ArchiveLayout {
    ArchiveLayout { template: template.parse().unwrap(), zone: TimeZone::UTC, look_back: 0 }
}

#[test]
fn both_ends_are_included_in_every_form() {
    for (text, first, length) in [
        ("2020-02-24", 0, DAY),
        ("2020-02-24:13", 13 * HOUR, HOUR),
        ("2020-02-24T13:05", 13 * HOUR + 5 * MINUTE, 1000),
        ("2020-02-24T13:05:07", 13 * HOUR + 5 * MINUTE + 7000, 1000),
    ] {
        let first = FEBRUARY_24 + first;
        assert_eq!(dates(text, text, 24).unwrap().starts(), first..=first + length - 1, "{text}");
    }
}

#[test]
fn other_forms_and_backward_ranges_are_refused() {
    for text in ["2020-2-24", "24/02/2020", "2020-02-30", "2020-02-24:24", "2020-02-24 13:05", "0020-02-24", "é", ""] {
        assert!(text.parse::<NamedPeriod>().is_err(), "{text}");
    }
    assert_eq!(dates("2020-02-25", "2020-02-24:23", 24), None);
}

#[test]
fn the_last_day_is_read_and_the_hours_before_the_first() {
    assert_eq!(prefixes("2020-02-24", "2020-02-24", 24, DAILY), ["2020/02/23/", "2020/02/24/", "2020/02/25/"]);
    assert_eq!(prefixes("2020-02-24:02", "2020-02-24", 0, DAILY), ["2020/02/24/"]);
}

#[test]
fn the_days_around_new_year_are_read_under_either_kind_of_year() {
    let of = |day: &str, template| prefixes(&format!("{day}:05"), day, 0, template);
    assert_eq!(of("2024-12-28", DAILY), ["2024/12/28/"]);
    assert_eq!(of("2024-12-29", DAILY), ["2024/12/29/", "2025/12/29/"]);
    assert_eq!(of("2021-01-02", DAILY), ["2021/01/02/", "2020/01/02/"]);
    assert_eq!(of("2024-12-29", "!{timestamp:yyyy/MM/dd}/"), ["2024/12/29/"]);
}

#[test]
fn the_template_sets_the_step_and_no_prefix_repeats() {
    assert_eq!(prefixes("2020-02-24:03", "2020-02-24:20", 0, DAILY), ["2020/02/24/"]);
    assert_eq!(prefixes("2020-02-24:23", "2020-02-24", 1, HOURLY), ["24/21/", "24/22/", "24/23/", "25/00/"]);
    assert_eq!(prefixes("2020-02-24", "2020-02-24", 0, HOURLY).len(), 26);
    assert_eq!(prefixes("2020-02-02", "2020-02-29", 24, "!{timestamp:MM}/"), ["02/", "03/"]);
}

#[test]
fn a_file_may_hold_what_arrived_between_the_names_of_its_neighbours() {
    let layout = ArchiveLayout { look_back: 15 * MINUTE, ..layout(DAILY) };
    let folder = &layout.folders(FEBRUARY_24..=FEBRUARY_24)[0];
    let names = [
        "a-1-2020-02-24-01-00-00-x",
        "a-1-2020-02-24-02-00-00-x.gz",
        "reports-20200224T040000.000Z-x.jsonl.gz",
        "other",
    ];
    let minutes =
        |it: Option<arrival::ArrivalSpan>| it.map(|it| [it.from, it.until].map(|it| (it - FEBRUARY_24) / MINUTE));
    let arrivals: Vec<_> = arrival::of_files(folder, &names, &layout).into_iter().map(minutes).collect();
    assert_eq!(arrivals, [[0, 135], [60, 255], [120, 1455], [0, 1455]].map(Some));
}

#[test]
fn an_absent_bound_is_open_and_reads_everything() {
    assert_eq!(dates("", "", 24).unwrap().starts(), i64::MIN..=i64::MAX);
    assert_eq!(dates("2020-02-24", "", 24).unwrap().starts(), FEBRUARY_24..=i64::MAX);
    assert_eq!(dates("", "2020-02-23", 24).unwrap().starts(), i64::MIN..=FEBRUARY_24 - 1);
    assert!(prefixes("2020-02-24", "", 24, DAILY).is_empty());
}

#[test]
fn firehose_patterns_are_filled_or_refused() {
    assert_eq!(prefixes("2020-02-24:05", "2020-02-24", 0, "/hb/!{timestamp:'y='yyyy/MMdd}-"), ["hb/y=2020/0224-"]);
    for text in
        ["!{timestamp:mm}", "!{timestamp:MMMM}", "!{firehose:error-output-type}", "!{timestamp:dd", "!{timestamp:'}"]
    {
        assert!(text.parse::<PrefixTemplate>().is_err(), "{text}");
    }
    assert!(dates("2020-02-24", "2920-02-24", 0).unwrap().folders(&layout(DAILY)).is_err());
}

#[test]
fn a_prefix_ends_where_its_value_cannot_be_known() {
    for (template, prefix) in [
        ("!{timestamp:dd}/r=!{firehose:random-string}/!{timestamp:HH}/", "24/r="),
        ("!{partitionKeyFromQuery:customer}/!{timestamp:dd}/", ""),
    ] {
        assert_eq!(prefixes("2020-02-24:05", "2020-02-24", 0, template), [prefix]);
    }
}

#[test]
fn folders_may_be_of_another_zone_and_older_than_their_records() {
    let of = |zone, look_back| {
        let layout = ArchiveLayout { zone: TimeZone::get(zone).unwrap(), look_back, ..layout(HOURLY) };
        prefixes_of(dates("2020-02-24:02", "2020-02-24:02", 0), &layout)
    };
    assert_eq!(of("America/Los_Angeles", 0), ["23/16/", "23/17/", "23/18/"]);
    assert_eq!(of("Asia/Kolkata", 0), ["24/05/", "24/06/", "24/07/", "24/08/"]);
    assert_eq!(of("UTC", 15 * MINUTE), ["23/23/", "24/00/", "24/01/", "24/02/"]);
}

#[test]
fn dates_reach_the_present_while_their_sessions_may_run() {
    let day = dates("2020-02-24", "2020-02-24", 2).unwrap();
    assert!(day.reach(FEBRUARY_24 + 25 * HOUR));
    assert!(!day.reach(FEBRUARY_24 + 26 * HOUR));
    assert!(dates("2020-02-24", "", 2).unwrap().reach(FEBRUARY_24 + 900 * DAY));
    assert!(!Dates::default().reach(FEBRUARY_24));
    assert_eq!(day.to_string(), "from 2020-02-24T00:00:00Z to 2020-02-24T23:59:59Z");
}

/// The parsers of single values that the heartbeat job uses.
#[test]
fn fuzz_dates_prefixes_and_endpoints() {
    use systole_config::endpoint::Endpoint;
    use systole_pipeline::time;

    let times =
        ["2020-02-24:13", "2020-02-24T13:05:07", "2020-02-24 13:05:07.5+01:00", "500ms", DAILY, "!{timestamp:'h'HH}"];
    let places =
        ["s3://b/k", "file:///a", "ess://h:1/x", "kafka://a:1,[::1]:2/t", "ngsi://h:1", "https://h/{id}", "sqs://q"];
    systole_testkit::fuzz::run_on_text(times.into_iter().chain(places), |text| {
        if let Ok(period) = text.parse::<NamedPeriod>() {
            let dates = Dates::new(Some(period), Some(period), Some(HOUR)).unwrap();
            assert!(!dates.folders(&layout(HOURLY)).unwrap().is_empty());
        }
        text.parse::<PrefixTemplate>()
            .into_iter()
            .for_each(|template| drop(template.prefix_at(FEBRUARY_24, &TimeZone::UTC)));
        Endpoint::parse_any(text).into_iter().for_each(|endpoint| drop(endpoint.to_string()));
        time::parse(text).into_iter().for_each(|it| assert_eq!(time::parse(&time::shown(it)), Some(it)));
        #[cfg(feature = "sql")]
        time::span(text).into_iter().for_each(|it| assert_eq!(time::span(&time::shown_span(it)), Ok(it)));
    });
}
