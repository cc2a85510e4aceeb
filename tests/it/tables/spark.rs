//! CSV as Spark and Hive write it: its folders, its escapes and its empty parts.

use super::*;
use crate::support::compressed::{self, gzip};

const BY_ID: &str = "-Dmode=delta -Dkeys=id";

#[test]
fn a_record_that_moves_to_another_folder_is_updated() {
    let sandbox = Sandbox::new();
    sandbox.write("in/20240101/site=north/kind=a%3Db/part-0.csv", "id,v\n1,x\n");
    sandbox.write("in/20240102/site=south/kind=__HIVE_DEFAULT_PARTITION__/part-0.csv", "id,v\n1,x\n");
    load(&sandbox, "in", BY_ID).succeeds();
    assert_eq!(
        pick(&rows(&sandbox, "history t"), "site,kind,transaction_status"),
        ["north,a=b,insert", "south,,update"]
    );

    // The same bytes in another folder are a correction, and no rerun.
    fs::rename(sandbox.path("in/20240102/site=south"), sandbox.path("in/20240102/site=west")).unwrap();
    load(&sandbox, "in", "").succeeds();
    assert_eq!(table(&sandbox, "current t"), "id,v,site,kind\n1,x,west,\n");
}

#[test]
fn a_folder_may_be_a_key_or_repeat_a_column_and_the_snapshots_own_date_is_none() {
    let sandbox = Sandbox::new();
    sandbox.write("in/year=2024/month=1/day=1/site=n/p.csv", "id\n1\n");
    sandbox.write("in/year=2024/month=1/day=2/site=n/p.csv", "Site,id\nn,1\n");
    sandbox.write("in/dt=2024-01-03/site=elsewhere/p.csv", "site,id\nn,1\n");
    let told = load(&sandbox, "in", "-Dmode=delta -Dkeys=site,id").succeeds().stderr;
    assert_eq!((counts(&sandbox), table(&sandbox, "current t").as_str()), ([3, 1, 0, 0, 2, 0, 0], "id,site\n1,n\n"));
    assert_eq!(told.matches("differs from its folder").count(), 1, "{told}");
}

#[test]
fn a_date_in_a_folder_is_a_column_when_each_day_is_loaded_on_its_own() {
    for (first, second) in [("", ""), ("-Dfiledate=20240101", "-Dfiledate=20240102")] {
        let sandbox = Sandbox::new();
        sandbox.write("in/20240101/due=2023-12-31/p.csv", "id\n1\n");
        sandbox.write("in/20240102/due=2024-01-02/p.csv", "id\n1\n");
        load(&sandbox, "in/20240101", &format!("{BY_ID} {first}")).succeeds();
        load(&sandbox, "in/20240102", second).succeeds();
        let history = pick(&rows(&sandbox, "history t"), "due,filedate,transaction_status");
        assert_eq!(history, ["2023-12-31,20240101,insert", "2024-01-02,20240102,update"]);
    }
}

#[test]
fn compressed_orc_is_refused_by_name() {
    let sandbox = Sandbox::new();
    sandbox.write("20240101.orc", b"ORC\x11\0\0\x0a\x06\x12\x04\x08\x03\x50\0\x15\0\0\x0a\x08");
    load(&sandbox, "20240101.orc", BY_ID).fails(1, &["it is ORC"]);
}

#[test]
fn quotes_and_backslashes_are_the_values_that_were_meant() {
    let sandbox = Sandbox::new();
    let cases: [(&[&str], &[&str]); 5] = [
        (&[r#""15\" monitor""#, r#""C:\\dir, D""#, r"C:\\raw"], &[r#"15" monitor"#, r"C:\dir, D", r"C:\\raw"]),
        (&[r#"15" monitor"#, "\"a\nb\"", r#"17""#], &[r#"15" monitor"#, "a\nb", r#"17""#]),
        (&[r#""C:\dir\""#, r#""D:\""#], &[r"C:\dir\", r"D:\"]),
        (&[r#""\\server\share""#], &[r"\\server\share"]),
        (&[r#""a\\b""#, r#""say ""hi""""#], &[r"a\\b", r#"say "hi""#]),
    ];
    for (number, (written, meant)) in cases.into_iter().enumerate() {
        let lines = written.iter().enumerate().map(|(id, value)| format!("{id},{value}\n"));
        sandbox.write("20240101.csv", format!("id,v\n{}", lines.collect::<String>()));
        load(&sandbox, "20240101.csv", &format!("{BY_ID} -DtargetEndpoint=t{number}")).succeeds();
        assert_eq!(pick(&rows(&sandbox, &format!("current t{number}")), "v"), meant);
    }
}

#[test]
fn an_ambiguous_backslash_is_settled_by_the_setting_or_by_another_part() {
    let sandbox = Sandbox::new();
    sandbox.write("in/20240101/part-0.csv", "id,v\n0,x\n1,\"C:\\\\dir\"\n");
    load(&sandbox, "in", BY_ID).fails(1, &["part-0.csv line 3", "`escape=backslash` or `escape=quote`"]);
    for (escape, value) in [("backslash", r"C:\dir"), ("quote", r"C:\\dir")] {
        load(&sandbox, "in", &format!("{BY_ID} -Descape={escape} -DtargetEndpoint={escape}")).succeeds();
        assert_eq!(pick(&rows(&sandbox, &format!("current {escape}")), "v"), ["x", value]);
    }
    sandbox.write("in/20240101/part-1.csv", "id,v\n2,\"15\\\"\"\n");
    load(&sandbox, "in", BY_ID).succeeds();
    assert_eq!(pick(&rows(&sandbox, "current t"), "v"), ["x", r"C:\dir", "15\""]);
}

#[test]
fn empty_parts_and_markers_are_passed_over_but_an_empty_snapshot_is_refused() {
    let sandbox = Sandbox::new();
    for day in &DAYS[..2] {
        for name in ["_SUCCESS", "_committed_123", "_started_123", ".part-0.csv.crc", "part-1.csv", "000002_0"] {
            sandbox.write(&format!("in/{day}/{name}"), "");
        }
        sandbox.write(&format!("in/{day}_$folder$"), "");
        sandbox.write(&format!("in/{day}/part-3.csv"), "id,old\r\n");
        sandbox.write(&format!("in/{day}/part-4.csv.gz"), gzip(b""));
    }
    sandbox.write("in/20240101/part-0.csv", "id,v\n1,x\n");
    load(&sandbox, "in", BY_ID).fails(1, &["the snapshot of 20240102", "has no usable rows"]);
    assert_eq!(table(&sandbox, "current t"), "id,v\n1,x\n");
}

#[test]
fn parts_may_have_any_compression_and_be_empty_in_it() {
    let sandbox = Sandbox::new();
    copy("tests/fixtures/hadoop", &sandbox, "hadoop");
    for codec in ["bz2", "deflate", "lz4", "snappy"] {
        let empty = fs::read(sandbox.path(&format!("hadoop/empty.{codec}"))).unwrap();
        sandbox.write(&format!("in/20240101/empty.csv.{codec}"), empty);
    }
    for (id, (_, pack)) in compressed::ALL.into_iter().enumerate() {
        sandbox.write(&format!("in/20240101/part-{id}"), pack(format!("id,v\n{id},x\n").as_bytes()));
    }
    load(&sandbox, "in", BY_ID).succeeds();
    assert_eq!(pick(&rows(&sandbox, "current t"), "v"), ["x"; compressed::ALL.len()]);
}
