//! Commits that another engine overwrites, as Spark can on S3.

use super::*;
use crate::support::aws::Bucket;

fn entry(version: usize) -> String {
    format!("_delta_log/{version:020}.json")
}

/// A commit that changes no file.
const IDLE_COMMIT: &str = r#"{"commitInfo":{"timestamp":1704067200000,"operation":"OPTIMIZE"}}"#;

/// Loads the first `days` of the case. A compaction that began after two loads then overwrites the third's commit.
fn overwritten_by_compaction(days: usize) -> Sandbox {
    let sandbox = sandbox();
    for (number, day) in DAYS[..days].iter().enumerate() {
        if number == 2 {
            contents(sandbox.path("t")).iter().for_each(|(name, bytes)| sandbox.write(&format!("spark/{name}"), bytes));
        }
        load(&sandbox, &input(day), &format!("{DELTA} -Dpartitions=month")).succeeds();
    }
    others(&sandbox, None, &["compact", "spark"]);
    for (name, bytes) in contents(sandbox.path("spark")) {
        if name.starts_with("year=") || name == entry(2) {
            sandbox.write(&format!("t/{name}"), bytes);
        }
    }
    sandbox
}

fn remove_files_of_loads(sandbox: &Sandbox, loads: &[u64]) {
    for file in files(sandbox.path("t/year=2024")) {
        if loads.iter().any(|seq| file.to_str().unwrap().contains(&format!("part-{seq:06}-"))) {
            fs::remove_file(file).unwrap();
        }
    }
}

#[track_caller]
fn assert_whole_after_loading_the_rest(sandbox: &Sandbox) {
    load(sandbox, "input", "").succeeds();
    assert_history(&others(sandbox, None, &["read_delta", "t", "SELECT * FROM t"]));
    assert_expected(&rows(sandbox, "loads t"), "counts.delta.csv");
    assert!(table(sandbox, "repair t").contains("nothing was changed"));
}

#[test]
fn a_lost_commit_stops_the_next_load_and_repair_restores_it() {
    let cases: [(usize, &[u64], &str); 3] = [
        (3, &[], "load 3 of 20240103 (assets_20240103.csv) committed"),
        (3, &[1, 2], "load 3 of 20240103"),
        (4, &[], "year=2024/month=1 has 25 rows, but its loads committed 31"),
    ];
    for (days, vacuumed, cause) in cases {
        let sandbox = overwritten_by_compaction(days);
        remove_files_of_loads(&sandbox, vacuumed);
        let before = contents(sandbox.path("t"));
        for more in ["", "--dry-run"] {
            load(&sandbox, &input(DAYS[3]), more).fails(1, &["lost a commit", cause, "`systole table repair t`"]);
        }
        assert!(sandbox.run(&words("table current t")).succeeds().stderr.contains(cause));
        assert!(contents(sandbox.path("t")) == before);
        assert!(table(&sandbox, "repair t").contains("is restored"));
        assert_eq!(rows(&sandbox, "loads t").len(), days);
        assert_whole_after_loading_the_rest(&sandbox);
    }
}

#[test]
fn the_loss_outlasts_the_logs_clean_up_and_a_vacuumed_load_can_be_repeated() {
    let sandbox = overwritten_by_compaction(3);
    others(&sandbox, None, &["maintain", "t"]);
    load(&sandbox, "input", "").fails(1, &["load 3 of 20240103"]);
    sandbox.run(&words("table repair t")).fails(1, &["are gone", "--accept-loss", "repeat load 3 of 20240103"]);
    table(&sandbox, "repair t --accept-loss");
    assert_whole_after_loading_the_rest(&sandbox);
}

#[test]
fn loads_go_on_from_a_history_whose_gap_is_accepted() {
    let sandbox = overwritten_by_compaction(4);
    remove_files_of_loads(&sandbox, &[3]);
    sandbox.run(&words("table repair t")).fails(1, &["are gone"]);
    table(&sandbox, "repair t --accept-loss");
    for day in ["20240105", "20240106"] {
        fs::copy(sandbox.path(&input(DAYS[3])), sandbox.path(&input(day))).unwrap();
        load(&sandbox, &input(day), "").succeeds();
    }
    assert_expected(&rows(&sandbox, "current t"), "current.csv");
}

#[test]
fn a_lost_change_of_type_is_restored_even_if_it_appended_no_row() {
    for (days, cause) in [(2, "load 2 of 20240102"), (3, "which a load had replaced")] {
        let sandbox = Sandbox::new();
        let file = |day: usize| {
            let fields = json!([["id", if day == 0 { "int" } else { "long" }]]);
            avro(&format!("in/{}.avro", DAYS[day]), "null", fields, json!([[1]]))
        };
        write_avro(&sandbox, &(0..days).map(file).collect::<Vec<_>>());
        load(&sandbox, "in", "-Dmode=delta -Dkeys=id").succeeds();
        sandbox.write(&format!("t/{}", entry(1)), IDLE_COMMIT);
        load(&sandbox, "in", "").fails(1, &[cause]);
        table(&sandbox, "repair t");
        load(&sandbox, "in", "").succeeds();
        let read = others(&sandbox, None, &["read_delta", "t", "SELECT id, arrow_typeof(id) AS kind FROM t"]);
        assert_eq!(pick(&read, "id,kind"), ["1,Int64"]);
    }
}

#[test]
fn a_lost_commit_on_s3_is_noticed_and_restored() {
    let (bucket, sandbox) = (Bucket::fresh(), sandbox().env("AWS_ENDPOINT_URL", &servers::s3().url()));
    let place = bucket.url("t");
    let more = format!("{DELTA} -DtargetEndpoint={place}");
    load(&sandbox, "input", &more).succeeds();
    bucket.put_all([(format!("t/{}", entry(3)), IDLE_COMMIT.as_bytes().to_vec())]);
    load(&sandbox, "input", &more).fails(1, &["load 4 of 20240104"]);
    table(&sandbox, &format!("repair {place}"));
    assert_history(&rows(&sandbox, &format!("history {place} --audit")));
    assert_eq!(bucket.keys("t/_systole/receipt-").len(), 1);
}

#[test]
fn files_without_statistics_raise_no_alarm() {
    let sandbox = sandbox();
    load(&sandbox, &input(DAYS[0]), DELTA).succeeds();
    let path = format!("t/{}", entry(0));
    let text = fs::read_to_string(sandbox.path(&path)).unwrap();
    assert!(text.contains(r#""{\"numRecords\":11}""#));
    sandbox.write(&path, text.replace(r#""{\"numRecords\":11}""#, "null"));
    assert_whole_after_loading_the_rest(&sandbox);
}

#[test]
fn a_receipt_and_renames_of_version_1_are_read() {
    let sandbox = Sandbox::new();
    copy("tests/fixtures/table-receipt-v1", &sandbox, "t");
    sandbox.write(&format!("t/{}", entry(1)), IDLE_COMMIT);
    sandbox.write("20240103.csv", "year,source_year\n1999,b\n");
    load(&sandbox, "20240103.csv", "-Dkeys=year").fails(1, &["load 2 of 20240102"]);
    table(&sandbox, "repair t");
    load(&sandbox, "20240103.csv", "-Dkeys=year").succeeds();
    assert_eq!(counts(&sandbox), [1, 0, 0, 0, 1, 0, 0]);
    assert_eq!(table(&sandbox, "current t"), "source_source_year,source_year\n1999,b\n");
}
