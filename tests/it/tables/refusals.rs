//! What a load must not take. Each leaves the table as it was.

use super::*;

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
        ("site,tag,Year\nS1,T1,2024\n", "", "keeps the column `year`"),
        ("site,label\nS1,T1\n", "", "key column `tag`"),
        ("site,tag,\nS1,T1,x\n", "", "no name on line 1"),
        ("site,tag,timestamp\nS1,T1,noon\n", "", "`timestamp` is `****`"),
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
fn wrong_settings_are_named() {
    let sandbox = sandbox();
    for (more, cause) in [
        ("-Dkeys=site", "`mode` is not set"),
        ("-Dmode=incremental", "full, delta"),
        ("-Dmode=delta", "`keys` is not set"),
        ("-Dmode=delta -Dkeys=site,filedate", "`filedate`, an audit column"),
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
    load(&sandbox, "x_20250101.csv", "-Dfiledate=20240301").succeeds();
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
