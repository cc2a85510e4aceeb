//! Stage tables and TAC tables that others wrote, and others reading ours.

use std::process::Command;

use super::*;
use crate::support::{compressed, servers};

const CONF: &str = "stage/cptm_ta_f_rcse_conf.TMD/date=2020-10-06";

/// The rows of a query, with a line for each.
fn duckdb(sandbox: &Sandbox, sql: &str) -> String {
    let output = Command::new(servers::tool("duckdb")).current_dir(sandbox.path("")).arg(sql).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn tables_of_version_1_carry_on() {
    let sandbox = sandbox();
    copy("tests/fixtures/rcse-stage-v1", &sandbox, "stage");
    rcse(&sandbox, &on(DAYS[1], "all")).succeeds();
    assert_day(&sandbox, DAYS[1]);
}

#[test]
fn tables_that_spark_wrote_carry_on_and_can_be_replaced() {
    let sandbox = sandbox();
    copy("tests/fixtures/rcse-spark/stage", &sandbox, "stage");
    sandbox.write("rcse.conf", SETTINGS.replace("stageFiles.tacPath", "#"));
    rcse(&sandbox, &on(DAYS[1], "all")).succeeds();
    assert_day(&sandbox, DAYS[1]);

    assert_eq!(contents(sandbox.path(CONF)).len(), 2);
    rcse(&sandbox, "all -Dconfig.stageFiles.tacPath=stage/tac_with_timestamps").succeeds();
    assert_day(&sandbox, DAYS[0]);
    assert!(contents(sandbox.path(CONF)).keys().eq(["_SUCCESS", "part-systole.parquet"]));
}

#[test]
fn markers_and_empty_parts_in_stage_tables_are_passed_over() {
    let sandbox = sandbox();
    copy("tests/fixtures/rcse-spark/stage", &sandbox, "stage");
    for file in contents(sandbox.path("stage")).into_keys().filter(|name| name.ends_with(".parquet")) {
        add_markers(&sandbox, &format!("stage/{}", file.rsplit_once('/').unwrap().0));
    }
    sandbox.write("rcse.conf", SETTINGS.replace("stageFiles.tacPath", "#"));
    rcse(&sandbox, &on(DAYS[1], "all")).succeeds();
    assert_day(&sandbox, DAYS[1]);
    let stderr = rcse(&sandbox, "all").succeeds().stderr;
    assert!(!stderr.contains("warning"), "{stderr}");

    // Nothing but empty parts is a table without rows, if the job that wrote them has finished.
    fs::remove_dir_all(sandbox.path(CONF)).unwrap();
    sandbox.write(&format!("{CONF}/part-0"), "");
    rcse(&sandbox, &on(DAYS[1], "conf")).fails(1, &["has only empty parts and no _SUCCESS"]);
    add_markers(&sandbox, CONF);
    rcse(&sandbox, &on(DAYS[1], "conf")).succeeds();
}

#[test]
fn the_tac_table_may_be_as_it_is_published_or_as_a_spreadsheet_saves_it() {
    let headed = fs::read_to_string(repository("tests/cases/rcse/tac.csv")).unwrap();
    let published = headed.lines().skip(1).map(|line| {
        let mut fields = ["x"; 39].map(String::from);
        line.split(',').zip([1, 2, 3, 4, 7, 36, 38]).for_each(|(value, position)| fields[position] = value.into());
        (fields[38], fields[9]) = (format!("{} 04:05:06.0", fields[38]), r#""a|\"b""#.into());
        fields.join("|") + "\r\n"
    });
    let saved = format!("\u{feff}{}", headed.replace(',', ";").replace("tac_code", "TAC_CODE").replace('\n', "\r\n"));
    let saved = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let titled = headed.replace("tac_code", "TAC code").replace('-', "/").replace('\n', "\r \r,,,,,,\r");
    let titled = compressed::zip(&[("tac.csv", format!("sep=,\rTerminals; October\r\r{titled}").as_bytes())]);
    for table in [published.collect::<String>().into_bytes(), saved, headed.replace(',', ", ").into_bytes(), titled] {
        let sandbox = sandbox();
        sandbox.write("tac.csv", table);
        rcse(&sandbox, "all --through 20201007").succeeds();
        assert_day(&sandbox, DAYS[1]);
    }
}

#[test]
fn duckdb_reads_every_table() {
    let sandbox = sandbox();
    rcse(&sandbox, "all --through 20201007").succeeds();
    let all = "read_parquet('stage/*/*/*.parquet', union_by_name = true)";
    let rows = sandbox.json("summary.json")["stage_rows"].as_u64().unwrap();
    // `terminalD` writes 1 and 5 rows that `events` replaces.
    assert_eq!(
        duckdb(&sandbox, &format!("SELECT count(*) FROM (SELECT DISTINCT * FROM {all})")),
        format!("{}\n", rows - 6)
    );
    let events = "SELECT * FROM 'stage/*.dm/*/*.parquet' WHERE msisdn = 'C428E0E6BB5B3CEE06F838A3B59EB369'";
    assert_eq!(
        duckdb(&sandbox, &format!("{events} AND date = '2020-10-07'")),
        "2020-10-07|TMD|C428E0E6BB5B3CEE06F838A3B59EB369|8F20E01DA51963CE490B0223DD7F242F|DM|1|1|2|35000111|5.1|\
         9650cdc1c78509ef323a132103fab7a533b68962bba41d3afa82d47e9d22f7b3|\
         a4891374cb07587670dd91e973b57386ea3b3052a73ddf6cb6a56e057761b0a7|None|2020-10-07\n"
    );
    // No output file shows the last of these: the successor of one subscriber's terminal came on the second day.
    let conf = "FROM 'stage/*rcse_conf.TMD/date=2020-10-07/*.parquet' WHERE date_id = '2020-10-06'";
    let modified = format!("SELECT typeof(date_id), modification_date, count(*) {conf} GROUP BY ALL ORDER BY ALL");
    assert_eq!(duckdb(&sandbox, &modified), "DATE|2020-10-06|5\nDATE|2020-10-07|3\n");
}

#[test]
fn a_table_that_cannot_be_trusted_is_refused() {
    let sandbox = sandbox();
    copy("tests/fixtures/rcse-stage-v1", &sandbox, "stage");
    rcse(&sandbox, &on(DAYS[1], "events")).succeeds();
    let file = format!("{CONF}/part-systole.parquet");
    fs::rename(sandbox.path(&file), sandbox.path("good.parquet")).unwrap();
    for (columns, options, words) in [
        ("*", ", KV_METADATA {'systole.rcse.version': '2'}", "has format version 2, but this release reads up to 1"),
        ("* EXCLUDE rcse_tc_status_id", "", "is no conf table: it has no column rcse_tc_status_id"),
        ("* REPLACE ('yes' AS rcse_tc_status_id)", "", "'yes'"),
    ] {
        duckdb(&sandbox, &format!("COPY (SELECT {columns} FROM 'good.parquet') TO '{file}' (FORMAT parquet{options})"));
        rcse(&sandbox, &on(DAYS[1], "conf")).fails(1, &[words]);
    }
    for bytes in [&b""[..], b"PAR1 cut short"] {
        sandbox.write(&file, bytes);
        rcse(&sandbox, &on(DAYS[1], "conf")).fails(1, &[&file]);
    }
    fs::rename(sandbox.path("good.parquet"), sandbox.path(&file)).unwrap();
    fs::remove_file(sandbox.path(CONF).join("_SUCCESS")).unwrap();
    rcse(&sandbox, &on(DAYS[1], "conf")).fails(1, &["conf of 2020-10-06 has no _SUCCESS", "run `conf` for 20201006"]);
}
