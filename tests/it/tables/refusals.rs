//! What a load must not take. Each leaves the table as it was.

use super::*;
use crate::support::cluster::Cluster;

#[test]
fn a_doubtful_snapshot_changes_nothing() {
    let sandbox = sandbox();
    load(&sandbox, &input(DAYS[1]), DELTA).succeeds();
    let before = contents(sandbox.path("t"));
    for (text, more, cause) in [
        ("site,tag\nS1,T1\nS1\n", "", "line 3: it has 1 fields"),
        ("site,tag\nS1,T1,x\n", "", "line 2: it has 3 fields"),
        ("site,tag,note\nS1,T1,\"cut", "", "line 2: a quote is never closed"),
        ("site,tag,note\nS1,T1, \"rack\"\n", "", "line 2: a field has a quote after spaces"),
        ("site,tag\nS1,T1\nsite,tag\nS1,T2\n", "", "repeats the header"),
        ("site,tag,Owner Name,owner_name\nS1,T1,a,b\n", "", "both named `owner_name`"),
        ("site,tag\nS1,T1\n", "-Dallow_empty=true", "would delete 8 of the 9 live records"),
        ("site,label\nS1,T1\n", "", "key column `tag`"),
        ("site,tag,\nS1,T1,x\n", "", "no name on line 1"),
        ("site,tag,timestamp\nS1,T1,noon\n", "-Daudit_columns=timestamp", "`timestamp` is `****`"),
        ("site,tag,filedate\nS1,T1,20240230\n", "", "line 2: its filedate is `********`"),
        ("alice,79995551234\n", "", "`site` is not in the header; line 1 has 2 fields. Check"),
        ("sitte,tag\nS1,T1\n", "", "line 1 has 2 fields, and `sitte` is among them. Check"),
        ("site,tag,filedate\nS1,T1,\n", "", "its filedate is null"),
        ("site,tag,filedate\nS1,T1,20240101\n", "", "older than the table's latest"),
        ("site,tag,a\nS1,T1,1\nS1,T1,2\n", "-Don_duplicate=fail", "line 3; mend the source"),
        ("site, tag\nS1, T1\n", "", "delete a key like `**,**` and insert one like `**, **`"),
        ("site,tag\n", "", "allow_empty=true"),
        ("site,tag,a\n,,1\n", "", "allow_empty=true"),
        ("", "", "allow_empty=true"),
        ("PK\x03\x04", "", "the ZIP data is cut short"),
    ] {
        sandbox.write("a_20240105.csv", text);
        load(&sandbox, "a_20240105.csv", more).fails(1, &[cause]);
        assert_eq!(sandbox.json("s.json")["status"], "failed");
        assert!(contents(sandbox.path("t")) == before, "{text}");
    }
    sandbox.write("a_20240105.csv", "site,tag\n");
    load(&sandbox, "a_20240105.csv", "-Dallow_empty=true").succeeds();
    assert_eq!((counts(&sandbox), rows(&sandbox, "current t").len()), ([0, 0, 0, 9, 0, 0, 0], 0));
    load(&sandbox, "a_20240105.csv", "-DtargetEndpoint=full -Dmode=full").succeeds();
    assert_eq!(pick(&rows(&sandbox, "loads full"), "READ_COUNT"), ["0"]);
}

#[test]
fn a_snapshot_may_delete_half_of_the_records_and_no_more() {
    let (cluster, _executors) = Cluster::of_two(Sandbox::new);
    let sandbox = Sandbox::new();
    // New records do not make up for those that vanish.
    for (day, ids) in DAYS.into_iter().zip([0..200, 0..100, 51..300]) {
        let lines: String = ids.map(|id| format!("{id}\n")).collect();
        sandbox.write(&format!("in/{day}.csv"), format!("id\n{lines}"));
    }
    let causes = ["snapshot of 20240103", "delete 51 of the 100 live records", "`max_delete_percent=51`"];
    load(&sandbox, "in", "-Dmode=delta -Dkeys=id").fails(1, &causes);
    assert_eq!(pick(&rows(&sandbox, "loads t"), "DELETE_COUNT"), ["0", "100"]);
    let before = contents(sandbox.path("t"));
    for more in [String::new(), "--dry-run".into(), format!("-Dcluster={}", cluster.url())] {
        load(&sandbox, "in", &more).fails(1, &causes);
        assert!(contents(sandbox.path("t")) == before, "{more}");
    }
    load(&sandbox, "in", "-Dmax_delete_percent=51").succeeds();
    assert_eq!(rows(&sandbox, "current t").len(), 249);

    let full = load(&sandbox, "in", "-DtargetEndpoint=full -Dmode=full -Dmax_delete_percent=49").succeeds();
    assert!(full.stderr.contains("has 100 rows, and the one before it had 200"), "{full:?}");
}

#[test]
fn wrong_settings_are_named() {
    let sandbox = sandbox();
    for (more, cause) in [
        ("-Dkeys=site", "`mode` is not set"),
        ("-Dmode=incremental", "full, delta"),
        ("-Dmode=delta", "`keys` is not set"),
        ("-Dmode=delta -Dkeys=site,filedate", "`filedate`, an audit column"),
        ("-Dmode=full -Daudit_columns=year", "some of filedate, filename"),
        ("-Dmode=full -Dmax_delete_percent=101", "max_delete_percent"),
        ("-Dmode=delta -Dkeys=site,SITE", "named twice"),
        ("-Dmode=full -DcontrolTargetEndpoint=./input/", "a place of its own"),
        ("-Dmode=full -Dfiledate=20240230", "real date"),
    ] {
        load(&sandbox, "input", more).fails(2, &[cause]);
    }
    assert!(!sandbox.path("t").exists());
    load(&sandbox, &input(DAYS[0]), DELTA).succeeds();
    for more in ["-Dmode=full", "-Dkeys=tag,site", "-Dhash=legacy", "-Dpartitions=month"] {
        load(&sandbox, "input", more).fails(2, &["the table's first load fixed it"]);
    }
    load(&sandbox, "input", "-DtargetEndpoint=expected -Dmode=full").fails(1, &["choose an empty folder"]);
}

#[test]
fn a_date_comes_from_the_column_then_the_property_then_the_name() {
    let sandbox = sandbox();
    for name in ["plain.csv", "02-01-2024.csv", "20240101_to_20240102.csv", "order_20991231.csv"] {
        sandbox.write(name, "site,tag\nS1,T1\n");
        load(&sandbox, name, DELTA).fails(1, &["set `filedate`"]);
    }
    load(&sandbox, "input", &format!("{DELTA} -Dfiledate=20240301")).fails(1, &["names have different dates"]);
    let renamed = load(&sandbox, &input(DAYS[0]), &format!("{DELTA} -Dfiledate=20240201")).succeeds();
    assert!(renamed.stderr.contains("not as of 20240101"), "{renamed:?}");
    sandbox.write("x_20250101.csv", "site,tag,FileDate\nA,1,20240303\nB,1,2024-03-02\nC,1,\nD,1,20240303\n");
    load(&sandbox, "x_20250101.csv", "-Dfiledate=20240301 -Dmax_delete_percent=100").succeeds();
    let loads = pick(&rows(&sandbox, "loads t"), "filedate,READ_COUNT");
    assert_eq!(loads, ["20240201,13", "20240301,1", "20240302,1", "20240303,2"]);
}

#[test]
fn an_empty_part_is_no_empty_snapshot() {
    let sandbox = Sandbox::new();
    sandbox.write("in/x_20240102_0.csv", "site,tag,filedate\nS1,T1,20240101\n");
    sandbox.write("in/x_20240102_1.csv", "site,tag,filedate\n");
    load(&sandbox, "in", &format!("{DELTA} -Dallow_empty=true")).succeeds();
    assert_eq!(pick(&rows(&sandbox, "loads t"), "filedate,DELETE_COUNT"), ["20240101,0"]);
}
