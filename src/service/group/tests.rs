use super::*;

/// Noon on Wednesday, 2021-03-17, in UTC.
pub(crate) const NOW: i64 = 1_615_982_400_000;

const TAXI: &str = "job=taxi dimEndpoint=d sourceEndpoint=s targetEndpoint=out/${yesterday}";
const STREAM: &str = "job=stats sourceEndpoint=in source.watch=true intervalLength=1 intervalStatsEndpoint=out";
const SORT: &str = "job=sort sourceEndpoint=in targetEndpoint=out";

/// A group from words such as `job=taxi`. A `~` in a value stands for a space.
pub(crate) fn group(name: &str, words: &str) -> Result<HostedGroup> {
    let mut layers = Layers::named(name);
    for (key, value) in words.split(' ').map(|word| word.split_once('=').unwrap()) {
        layers.set(key, &value.replace('~', " "), "test");
    }
    HostedGroup::read(layers, HostResources { environment: |_| None, cores: 1, replay_memory: 100 << 20 }, NOW)
}

/// The dates of a run, and the place of its first output.
fn run(words: &str, asked: &[(&str, &str)]) -> Result<(Vec<String>, String)> {
    let asked = asked.iter().map(|(key, value)| (key.to_string(), value.to_string())).collect();
    let (task, dates) = group("g", words)?.task(&asked, NOW)?;
    Ok((dates.into_values().collect(), task.outputs[0].place.clone()))
}

#[test]
fn variables_take_the_jobs_form_and_follow_the_date_that_is_asked_for() {
    let daily = format!("{TAXI} date=${{yesterday}}");
    assert_eq!(run(&daily, &[]).unwrap(), (vec!["2021-03-16".into()], "out/20210316/stg1.csv".into()));
    let asked = run(&daily, &[("date", "2020-02-29")]).unwrap();
    assert_eq!(asked, (vec!["2020-02-29".into()], "out/20200229/stg1.csv".into()));
    assert_eq!(run(&format!("{daily} schedule.zone=Pacific/Auckland"), &[]).unwrap().0, ["2021-03-17"]);

    let three_days = format!("{SORT} startDate=${{days_ago_3}} endDate=${{yesterday}}");
    assert_eq!(run(&three_days, &[("startDate", "20200101")]).unwrap().0, ["2020-01-03", "2020-01-01"]);
    let so_far = format!("{SORT} startDate=2021-01-01 endDate=${{yesterday}}");
    assert_eq!(run(&so_far, &[("startDate", "2021-02-01:13")]).unwrap().0, ["2021-03-16", "2021-02-01:13"]);
}

#[test]
fn a_request_never_writes_over_another_week_or_month() {
    let taxi = |date: &str, target: &str| format!("{TAXI} date={date} targetEndpoint=out/{target}");
    let weekly = taxi("${last_week}", "${last_week}");
    assert_eq!(run(&weekly, &[("date", "2021-03-01")]).unwrap().1, "out/20210301/stg1.csv");
    let error = run(&weekly, &[("date", "2021-03-03")]).unwrap_err().to_string();
    assert!(error.contains("`targetEndpoint` would be that of another run"), "{error}");
    assert_eq!(run(&taxi("${last_week}", "all"), &[("date", "2021-03-03")]).unwrap().0, ["2021-03-03"]);

    let monthly = taxi("${yesterday_year}${yesterday_month}01", "${yesterday_year}${yesterday_month}");
    let january = run(&monthly, &[("date", "2021-01-01")]).unwrap();
    assert_eq!(january, (vec!["2021-01-01".into()], "out/202101/stg1.csv".into()));
}

#[test]
fn the_budget_of_replays_caps_a_replay_and_leaves_a_stream_alone() {
    let megabytes = |words| group("g", words).unwrap().task(&Dates::new(), NOW).unwrap().0.memory >> 20;
    assert_eq!([SORT, STREAM].map(megabytes), [100, 1024]);
}

#[test]
fn runs_share_territory_if_they_write_the_same_files() {
    let written_files = |words: String| group("g", &words).unwrap().task(&Dates::new(), NOW).unwrap().0.written_files;
    let files = "job=backfill sourceEndpoint=in intervalLength=1 intervalStatsEndpoint=out";
    for (words, other, overlaps) in [
        (SORT, "sourceEndpoint=other targetEndpoint=./out/", true),
        (SORT, "targetEndpoint=other", false),
        (&format!("{TAXI} date=20200101"), "date=20200102", true),
        (files, "intervalLength=5", true),
        (files, "sourceEndpoint=other", false),
    ] {
        let (one, other) =
            (written_files(words.into()), written_files(format!("{words} deadLetterEndpoint=dummy:// {other}")));
        assert_eq!(one.iter().any(|files| other.contains(files)), overlaps, "{one:?} {other:?}");
    }
}

#[test]
fn a_run_whose_paths_alone_follow_the_calendar_can_be_repeated_by_its_today() {
    let words = "job=sort sourceEndpoint=in/${yesterday} targetEndpoint=out/${yesterday} parallelism=1";
    assert_eq!(run(words, &[]).unwrap(), (vec!["2021-03-17".into()], "out/2021-03-16, 1.gz".into()));
    let again = run(words, &[("today", "2020-03-01")]).unwrap();
    assert_eq!(again, (vec!["2020-03-01".into()], "out/2020-02-29, 1.gz".into()));
    for words in [SORT.to_owned(), format!("{words} startDate=${{yesterday}}")] {
        assert!(run(&words, &[("today", "2020-03-01")]).unwrap_err().to_string().contains("cannot be set"));
    }
}

#[test]
fn a_request_sets_real_dates_and_nothing_else() {
    for (words, key, value, reason) in [
        (TAXI, "targetEndpoint", "2021-03-01", "may set only `date` and `today`"),
        (TAXI, "date", "${HOME}", "expected a real date"),
        (TAXI, "date", "2021-02-29", "expected a real date"),
        (SORT, "startDate", "2021-03-01:24", "no such date or time"),
    ] {
        let error = run(words, &[(key, value)]).unwrap_err().to_string();
        assert!(error.contains(reason), "{error}");
    }
    assert!(run(TAXI, &[]).unwrap_err().to_string().contains("`date` is not set"));
}

#[test]
fn what_could_never_run_is_refused_at_the_start() {
    for (words, reason) in [
        (format!("{TAXI} schedule=@daily"), "`date` is not set"),
        (format!("{SORT} memory.limit.mb=101"), "more than `replay.memory.limit.mb`, 100"),
        (format!("{SORT} schedule.zone=Mars"), "IANA name"),
        (format!("{STREAM} schedule=@daily"), "takes no schedule"),
        ("job=demo".into(), "expected one of stats, sort"),
    ] {
        let error = group("g", &words).err().unwrap().to_string();
        assert!(error.contains(reason), "{error}");
    }
}
