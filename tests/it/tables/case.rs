//! The worked example, and the commands that read its table.

use super::*;

fn loaded() -> Sandbox {
    let sandbox = sandbox();
    load(&sandbox, "input", DELTA).succeeds();
    sandbox
}

#[test]
fn four_delta_loads_match_and_none_can_be_repeated() {
    let sandbox = sandbox();
    let mut figures = Vec::new();
    for (day, warnings) in DAYS.into_iter().zip(["key is all null", "rows that differ", "", "rows that differ"]) {
        let outcome = load(&sandbox, &input(day), "-Dmode=nofull -Dkeys=SITE,Tag").succeeds();
        assert!(outcome.stderr.contains(warnings) && outcome.stderr.is_empty() == warnings.is_empty(), "{outcome:?}");
        figures.push(counts(&sandbox));
    }
    assert_history(&rows(&sandbox, "history t --audit"));
    assert_expected(&rows(&sandbox, "current t"), "current.csv");
    let loads = rows(&sandbox, "loads t");
    assert_expected(&loads, "counts.delta.csv");
    assert!(loads.iter().map(counts_in).eq(figures.iter().copied()));

    let before = contents(sandbox.path("t"));
    for (day, figures) in DAYS.into_iter().zip(figures) {
        assert!(load(&sandbox, &input(day), "").succeeds().stdout.contains("loaded before"));
        assert_eq!((counts(&sandbox), &sandbox.json("s.json")["appended"]), (figures, &json!(0)));
    }
    assert!(contents(sandbox.path("t")) == before);
}

#[test]
fn a_folder_is_loaded_date_by_date_with_every_audit_column() {
    let sandbox = sandbox();
    load(&sandbox, "input", &format!("{DELTA} -Dsourceid=erp -Ddatasetname=assets")).succeeds();
    let summary = sandbox.json("s.json");
    assert_eq!(pick(&[summary], "read,dead_letters,loads,appended,DELETE_COUNT"), ["41,0,4,31,7"]);
    let history = rows(&sandbox, "history t --audit");
    assert_history(&history);
    for row in &history {
        let time = row["registry_state"].as_str().unwrap();
        assert_eq!(time.parse::<jiff::Timestamp>().unwrap().strftime("%FT%TZ").to_string(), time);
        let expected = format!("erp,assets,,{}", time[..10].replace('-', ""));
        assert_eq!(pick(std::slice::from_ref(row), "sourceid,datasetname,fileip,timestamp"), [expected]);
    }
    assert_eq!(files(sandbox.path("t/year=2024/month=1/day=3")).len(), 1);
}

#[test]
fn full_loads_keep_every_row_in_any_order_of_dates() {
    let sandbox = sandbox();
    for day in DAYS.into_iter().rev().chain(DAYS) {
        load(&sandbox, &input(day), "-Dmode=full -Dpartitions=month").succeeds();
    }
    assert_expected(&rows(&sandbox, "loads t"), "counts.full.csv");
    assert_eq!(pick(&rows(&sandbox, "history t --audit"), "transaction_status,hash_id"), ["full,"; 41]);
    assert_eq!(pick(&rows(&sandbox, "current t --audit"), "filedate"), [DAYS[3]; 9]);
    assert_eq!(rows(&sandbox, "current t --as-of 20240101").len(), 13);
    assert_eq!(files(sandbox.path("t/year=2024/month=1")).len(), 4);
}

#[test]
fn both_recipes_give_their_hashes_and_collisions_merge_nothing() {
    let sandbox = sandbox();
    let expected = fs::read_to_string(sandbox.path("expected/hashes.csv")).unwrap();
    // The legacy recipe goes by the order of the source.
    for (column, settings) in [(2, "-Dkeys=site,tag"), (3, "-Dkeys=tag,site -Dhash=legacy")] {
        load(&sandbox, &input(DAYS[0]), &format!("-DtargetEndpoint=t{column} -Dmode=delta {settings}")).succeeds();
        let ours = pick(&rows(&sandbox, &format!("current t{column} --audit")), "site,tag,hash_id");
        for fields in expected.lines().skip(1).map(|line| line.split(',').collect::<Vec<_>>()) {
            assert!(ours.contains(&[fields[0], fields[1], fields[column]].join(",")), "{fields:?}");
        }
    }
}

#[test]
fn records_can_be_seen_as_of_a_date_and_by_key() {
    let sandbox = loaded();
    assert_eq!(table(&sandbox, "current t"), fs::read_to_string(sandbox.path("expected/current.csv")).unwrap());
    let versions = |line| pick(&rows(&sandbox, line), "transaction_status,filedate");
    assert_eq!(
        versions("history t --key S1,T3"),
        ["insert,20240101", "delete,20240102", "insert,20240103", "delete,20240104"]
    );
    assert_eq!(versions("history t --key ,S2 --as-of 2024-01-03"), ["insert,20240101", "update,20240102"]);
    assert_eq!(versions("current t --key S1,T3 --as-of 20240103 --audit"), ["insert,20240103"]);
    assert_eq!(rows(&sandbox, "current t --key S1,T3").len() + rows(&sandbox, "history t --as-of 20231231").len(), 0);
    assert_eq!(
        table(&sandbox, "current t --key S1,T4 --format table"),
        "site  tag  model    units  note  owner_name\nS1    T4   battery  5            ops\n"
    );
    sandbox.run(&words("table current t --key S1")).fails(2, &["values of site,tag"]);
    sandbox.run(&words("table loads nowhere")).fails(1, &["no table at nowhere"]);

    let mut unread = sandbox.command();
    assert!(unread.args(words("table history t")).stdout(std::io::pipe().unwrap().1).status().unwrap().success());
}

#[test]
fn a_dry_run_tells_what_the_loads_then_do_and_writes_nothing() {
    let sandbox = sandbox();
    let dry = format!("{DELTA} --dry-run -DcontrolTargetEndpoint=figures");
    load(&sandbox, "input", &dry).succeeds();
    assert_eq!(counts(&sandbox), [41, 15, 9, 7, 13, 3, 1]);
    assert!(!sandbox.path("t").exists() && !sandbox.path("figures").exists());

    load(&sandbox, &input(DAYS[0]), DELTA).succeeds();
    let before = contents(sandbox.path("t"));
    let told = load(&sandbox, "input", &dry).succeeds().stdout;
    for line in ["to insert: (S6,T1)\n", "to delete: (S1,T3), (S1,T4), (A,BC)\n", "new columns: owner_name\n"] {
        assert!(told.contains(line), "{told}");
    }
    assert!(contents(sandbox.path("t")) == before);
}

#[test]
fn other_content_for_the_same_date_is_a_correction() {
    let sandbox = loaded();
    let mended = fs::read_to_string(sandbox.path(&input(DAYS[3]))).unwrap().replace("many", "12");
    sandbox.write(&input(DAYS[3]), mended);
    load(&sandbox, "input", "").succeeds();
    assert_eq!(
        pick(&rows(&sandbox, "loads t")[4..], "load_seq,filedate,UPDATE_COUNT,DELETE_COUNT"),
        ["5,20240104,1,0"]
    );
    assert_eq!(pick(&rows(&sandbox, "current t --key S1,T2"), "units"), ["12"]);
}

#[test]
fn a_table_of_version_1_carries_on() {
    let sandbox = sandbox();
    copy("tests/fixtures/table-v1", &sandbox, "t");
    assert!(!load(&sandbox, &input(DAYS[2]), "-v").succeeds().stderr.contains("no index fits"));
    load(&sandbox, "input", "").succeeds();
    assert_eq!(sandbox.json("s.json")["reruns"], 3);
    assert_history(&rows(&sandbox, "history t --audit"));
    assert_expected(&rows(&sandbox, "loads t"), "counts.delta.csv");

    let entry = "t/_delta_log/00000000000000000003.json";
    let text = fs::read_to_string(sandbox.path(entry)).unwrap();
    sandbox.write(entry, text.replace(r#""systole.version":"1""#, r#""systole.version":"2""#));
    load(&sandbox, "input", "").fails(1, &["format version 2"]);
}

#[test]
fn the_example_property_file_checks_and_runs() {
    let (sandbox, file) = (sandbox(), repository("conf/load.json").display().to_string());
    let places = "-DsourceEndpoint=input -DtargetEndpoint=t -DcontrolTargetEndpoint=figures";
    let run = |command: &str| sandbox.run(&[words(command), words(places), vec!["-f", &file]].concat());
    let checked = run("check").succeeds();
    assert!(checked.stdout.contains("valid for `load`") && checked.stderr.is_empty(), "{checked:?}");
    assert!(!sandbox.path("t").exists());
    run("load").succeeds();
    assert!(run("check load").succeeds().stdout.contains("number 4, of 20240104"));
    let read = run("table current").succeeds();
    assert_eq!((read.stdout.lines().count(), read.stderr.as_str()), (9, ""));
    run("check -DcontrolSourceEndpoint=absent").fails(1, &["controlSourceEndpoint"]);
}
