//! What stops a run says so, and leaves what was there.

use super::*;
use crate::support::{eventually, records};

#[test]
fn wrong_usage_is_refused_before_anything_is_written() {
    let sandbox = sandbox();
    sandbox.run(&["rcse"]).fails(2, &["<REGIME>"]);
    rcse(&sandbox, "terminald").fails(2, &["terminalD", "activeUsers", "all"]);
    rcse(&sandbox, "all --through 20201032").fails(2, &["20201032", "yyyyMMdd"]);
    rcse(&sandbox, &on("2020-10-06", "all")).fails(2, &["config.processingDate", "2020-10-06"]);
    rcse(&sandbox, "all -f missing.conf").fails(2, &["cannot read missing.conf"]);
    let sandbox = sandbox.env("CONFIG_ENCODINGKEY", &KEY[..15]);
    rcse(&sandbox, "all").fails(2, &["CONFIG_ENCODINGKEY: `config.encodingKey`: expected 16, 32 or 48 hex digits"]);
    assert!(!sandbox.path("stage").exists());
}

#[test]
fn what_is_missing_is_named() {
    let sandbox = sandbox();
    rcse(&sandbox, "terminalD -Dconfig.stageFiles.tacPath=none.csv").fails(1, &["the TAC table", "none.csv"]);
    rcse(&sandbox, &on("20201005", "events")).fails(1, &["no event file matches input/TMD_*20201005*"]);
    rcse(&sandbox, "conf").fails(1, &["dm of 2020-10-06 is missing", "run `events` for 20201006"]);
    rcse(&sandbox, "all").succeeds();

    sandbox.write("input/TMD_20201008.csv", "20201008080000|1||DM||||||||||");
    rcse(&sandbox, &on("20201008", "all")).fails(1, &["conf of 2020-10-07 is missing, and its last day is 2020-10-06"]);
    rcse(&sandbox, "terminalD").succeeds();
    rcse(&sandbox, "output").fails(1, &["terminal of 2020-10-06 is as `terminalD` left it", "run `events`"]);
    assert_day(&sandbox, DAYS[0]);

    sandbox.write("tac.csv", "tac_code,id,manufacturer,model,status,valid_to,load_date\n1,2,,,,01/12/4712,\n");
    rcse(&sandbox, "terminalD").fails(1, &["tac.csv:2: valid_to is `01/12/4712`"]);
    sandbox.write("tac.csv", "1|2|3\n");
    rcse(&sandbox, "terminalD").fails(1, &["tac.csv:1: expected 39 fields"]);
}

#[test]
fn a_file_in_a_binary_format_fails_the_run_and_names_it() {
    for file in ["tac.csv", "input/TMD_more_20201006", "stage/msisdn_encoded.csv/part-0"] {
        let sandbox = sandbox().env("CONFIG_ENCODINGKEY", "");
        sandbox.write(file, b"Obj\x01\x04\x16avro.schema");
        rcse(&sandbox, "events").fails(1, &[file, "it is Avro"]);
    }
}

#[test]
fn a_failed_regime_leaves_all_its_earlier_output() {
    let sandbox = sandbox();
    rcse(&sandbox, "all").succeeds();
    let all = || ["stage", "out", "dead-letters"].map(|folder| contents(sandbox.path(folder)));
    let before = all();

    // The last table fails, after the others are ready.
    sandbox.write("input/TMD_more_20201006.csv", "20201006230000|1||DM|1|1|1|||new|1|||\n");
    sandbox.write("blocked", "");
    rcse(&sandbox, "events -Dconfig.stageFiles.regDerEvents=blocked").fails(1, &["blocked"]);
    rcse(&sandbox, "output -Dconfig.outputs.initUser=blocked/file.csv").fails(1, &["blocked"]);
    let packed = fs::read(sandbox.path("input/TMD_RegAsDwh_Aggregate_20201006.csv.gz")).unwrap();
    sandbox.write("input/TMD_cut_20201006.csv.gz", &packed[..packed.len() - 9]);
    rcse(&sandbox, "events").fails(1, &["TMD_cut_20201006.csv.gz"]);
    assert_eq!(sandbox.json("summary.json")["status"], "failed");
    assert!(all() == before);
}

#[test]
fn an_interrupted_run_leaves_nothing_of_its_regime() {
    let sandbox = sandbox();
    let lines = (0..400_000).map(|number| format!("20201006080000|{number}|{number}|DM|1|1|1|||a|1|||\n"));
    sandbox.write("input/TMD_many_20201006.csv", lines.collect::<String>());
    let run = sandbox.spawn(&["rcse", "all", "-Dspill.dir=spill", "--summary", "summary.json"]);
    eventually("the events to be read", || run.stderr().contains("reading input/").then_some(()));
    run.signal(libc::SIGINT);
    run.wait().fails(1, &["interrupted"]);
    assert_eq!(sandbox.json("summary.json")["status"], "interrupted");
    assert_eq!(fs::read_dir(sandbox.path("spill")).unwrap().count(), 0);
    assert!(contents(sandbox.path("stage")).keys().all(|name| !name.contains("unfinished")));
    assert!(!sandbox.path("out").exists());
}

#[test]
fn input_of_no_use_fails_and_an_empty_day_gives_headers() {
    let sandbox = sandbox();
    sandbox.write("input/TMD_20201001.csv", "20201001080000,1,,DM,,,,,,,,,,\n\n");
    rcse(&sandbox, &on("20201001", "all")).fails(1, &["no event of", "14 fields"]);
    assert_eq!(records(sandbox.path("dead-letters"))[0]["reason"], "field_count");

    sandbox.write("input/TMD_20201001.csv", "");
    for _repeat in 0..2 {
        assert!(rcse(&sandbox, &on("20201001", "all")).succeeds().stderr.contains("are empty"));
    }
    let lines =
        contents(sandbox.path("out/20201001")).into_values().map(|file| file.split(|it| *it == b'\n').count() - 1);
    assert_eq!(lines.collect::<Vec<_>>(), [2, 2, 2, 1, 1, 1, 1, 1]);
}

#[test]
fn a_repeated_day_without_usable_input_changes_nothing() {
    let sandbox = sandbox();
    rcse(&sandbox, "all").succeeds();
    let all = || ["stage", "out", "dead-letters"].map(|folder| contents(sandbox.path(folder)));
    let before = all();
    for text in ["", "junk\n"] {
        sandbox.write("other/events.csv", text);
        rcse(&sandbox, "all -Dconfig.inputFilesPath=other/*").fails(1, &["left as they were"]);
        assert!(all() == before);
    }
}

#[test]
fn two_runs_on_the_same_tables_take_turns() {
    let sandbox = sandbox();
    for run in [(); 2].map(|()| sandbox.spawn(&["rcse", "all"])) {
        run.wait().succeeds();
    }
    assert_day(&sandbox, DAYS[0]);
}

#[test]
fn a_file_of_no_use_among_good_ones_is_named() {
    let sandbox = sandbox();
    sandbox.write("input/TMD_commas_20201006.csv", "20201006080000,1,,REG,,,,,,,,,,\n");
    sandbox.write("input/TMD_idle_20201006.csv", "\n");
    let stderr = rcse(&sandbox, "events").succeeds().stderr;
    assert_eq!(stderr.matches("NOT ONE EVENT").count(), 1, "{stderr}");
    assert!(stderr.contains("NOT ONE EVENT OF input/TMD_commas_20201006.csv WAS"), "{stderr}");
}

#[test]
fn events_of_a_misspelled_type_get_a_warning_on_their_own_day() {
    let sandbox = sandbox();
    sandbox.write("input/TMD_typed_20201006.csv", "20201006080000|1||dm||||||||||\n20201006080000|2||DM ||||||||||\n");
    let stderr = rcse(&sandbox, "all --through 20201007").succeeds().stderr;
    assert_eq!(stderr.matches("not exactly DM, REG or DER").count(), 1, "{stderr}");
    assert!(stderr.contains("not exactly DM, REG or DER: 2."), "{stderr}");
}

#[test]
fn the_summary_of_several_days_names_the_first_folder_and_the_last() {
    let stdout = rcse(&sandbox(), "all --through 20201007").succeeds().stdout;
    assert!(stdout.contains("out/20201006 to out/20201007"), "{stdout}");
}

#[test]
fn a_repeat_that_breaks_off_loses_no_terminals() {
    let sandbox = sandbox();
    rcse(&sandbox, "all").succeeds();
    let before = contents(sandbox.path("stage"));
    rcse(&sandbox, "all -Dconfig.inputFilesPath=gone/*").fails(1, &["no event file matches gone/*"]);
    assert!(contents(sandbox.path("stage")) == before);

    rcse(&sandbox, "terminalD").succeeds();
    let advice = ["terminal of 2020-10-06 is as `terminalD` left it", "run `events` for 20201006"];
    rcse(&sandbox, &on(DAYS[1], "all")).fails(1, &advice);
    rcse(&sandbox, "events").succeeds();
    rcse(&sandbox, &on(DAYS[1], "all")).succeeds();
    // On a day without `events`, nothing is lost.
    ["20201008", "20201009"].iter().for_each(|day| drop(rcse(&sandbox, &on(day, "terminalD")).succeeds()));
    assert_day(&sandbox, DAYS[1]);
}

#[test]
fn state_that_is_passed_over_is_not_passed_over_in_silence() {
    let sandbox = sandbox();
    let stderr = rcse(&sandbox, "all").succeeds().stderr;
    assert!(stderr.contains("conf starts anew: stage/cptm_ta_f_rcse_conf.TMD has no day before"), "{stderr}");

    let conf = sandbox.path("stage/cptm_ta_f_rcse_conf.TMD");
    fs::rename(conf.join("date=2020-10-06"), conf.join("date=20201006")).unwrap();
    let stderr = rcse(&sandbox, &on(DAYS[1], "all")).succeeds().stderr;
    assert!(stderr.contains("conf STARTS ANEW, without stage/cptm_ta_f_rcse_conf.TMD/date=20201006/"), "{stderr}");

    let stderr = rcse(&sandbox, "terminalD -Dconfig.stageFiles.stagePath=stage").succeeds().stderr;
    assert!(stderr.contains("-D: `config.stageFiles.stagePath` has no closing `/`"), "{stderr}");
}

#[test]
fn another_key_than_yesterdays_gives_a_warning() {
    let sandbox = sandbox();
    for (day, numbers) in DAYS.into_iter().zip([0..1000, 999..2000]) {
        let lines = numbers.map(|number| format!("{day}080000|{number}||DM|1|1|1|||||||\n"));
        sandbox.write(&format!("input/TMD_many_{day}.csv"), lines.collect::<String>());
    }
    let stderr = rcse(&sandbox, "all --through 20201007").succeeds().stderr;
    assert!(!stderr.contains("warning"), "{stderr}");
    let sandbox = sandbox.env("CONFIG_ENCODINGKEY", "0123456789ABCDEF");
    let stderr = rcse(&sandbox, &on(DAYS[1], "all")).succeeds().stderr;
    assert!(stderr.contains("IN conf: their codes were likely made with another `config.encodingKey`"), "{stderr}");
}

#[test]
fn encode_needs_no_date_and_takes_no_folder() {
    let sandbox = sandbox();
    sandbox.write("rcse.conf", SETTINGS.replace("processingDate = 20201006", ""));
    sandbox.write("values", "#");
    assert_eq!(sandbox.run(&["encode", "values"]).succeeds().stdout, "B30E57C8D946C62F,#\n");
    sandbox.run(&["encode", "input"]).fails(1, &["cannot read input: it is a folder"]);
}
