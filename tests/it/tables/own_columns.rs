//! A source's own columns whose names the table uses for itself.

use super::*;
use crate::support::cluster::Cluster;

const RESERVED: &str = "FileName,fileip,SourceID,datasetname,TIMESTAMP,hash_id,transaction_status,registry_state,\
                        load_seq,Year,month,day";

#[test]
fn a_change_in_any_of_them_is_an_update_here_and_on_a_cluster() {
    let (cluster, _executors) = Cluster::of_two(Sandbox::new);
    let stored: Vec<_> = RESERVED.split(',').map(|name| format!("source_{}", name.to_lowercase())).collect();
    // On the second day, record `n` has a change in column `n`, and record 12 has none.
    let line = |id: usize, is_changed: bool| {
        let cells = (0..12).map(|column| if is_changed && column == id { "new" } else { "old" });
        format!("{id:02},{}\n", cells.collect::<Vec<_>>().join(","))
    };
    let lines = |is_changed| (0..13).map(|id| line(id, is_changed)).collect::<String>();
    for more in [String::new(), format!("-Dcluster={}", cluster.url())] {
        let sandbox = Sandbox::new();
        sandbox.write("in/20240101.csv", format!("id,{RESERVED}\n{}", lines(false)));
        sandbox.write("in/20240102.csv", format!("id,{RESERVED}\n{}", lines(true)));
        let outcome = load(&sandbox, "in", &format!("-Dmode=delta -Dkeys=id {more}")).succeeds();
        assert!(!outcome.stderr.contains("warn"), "{outcome:?}");
        assert_eq!(counts(&sandbox), [26, 13, 12, 0, 1, 0, 0]);
        assert_eq!(table(&sandbox, "current t"), format!("id,{}\n{}", stored.join(","), lines(true)));
        assert_eq!(pick(&rows(&sandbox, "history t --key 00"), "filename"), ["20240101.csv", "20240102.csv"]);

        load(&sandbox, "in", &format!("-DtargetEndpoint=k -Dmode=delta -Dkeys=id,YEAR {more}")).succeeds();
        assert_eq!(counts(&sandbox), [26, 14, 11, 1, 1, 0, 0]);
        let hashes = |name: &str| pick(&rows(&sandbox, &format!("current {name} --audit")), "hash_id");
        assert_ne!(hashes("k"), hashes("t"));
    }
}

#[test]
fn a_key_may_be_named_as_in_the_source_or_as_in_the_table() {
    for (first, second) in [("filename", "source_filename"), ("source_filename", "FILENAME")] {
        let sandbox = Sandbox::new();
        sandbox.write("20240101.csv", "Filename,size\na.txt,1\nb.txt,2\n");
        sandbox.write("20240102.csv", "Our files\nFilename,size\na.txt,1\nb.txt,3\n");
        load(&sandbox, "20240101.csv", &format!("-Dmode=delta -Dkeys={first}")).succeeds();
        load(&sandbox, "20240102.csv", &format!("-Dkeys={second}")).succeeds();
        assert_eq!(pick(&rows(&sandbox, "history t --key b.txt"), "source_filename,size"), ["b.txt,2", "b.txt,3"]);
    }
}

#[test]
fn a_name_that_is_taken_gets_another_prefix_and_none_ever_moves() {
    let sandbox = Sandbox::new();
    sandbox.write("20240101.csv", "id,year,source_year,day\n1,a,b,c\n");
    sandbox.write("20240102.csv", "id,source_day,day,year\n1,d,c,a\n");
    load(&sandbox, "20240101.csv", "-Dmode=delta -Dkeys=id").succeeds();
    load(&sandbox, "20240102.csv", "").succeeds();
    let query = "SELECT * FROM t ORDER BY load_seq";
    let names = "source_source_year,source_year,source_day,source_source_day,year,day";
    assert_eq!(pick(&others(&sandbox, None, &["read_delta", "t", query]), names), ["a,b,c,,2024,1", "a,,c,d,2024,2"]);
}

#[test]
fn beside_a_filedate_only_columns_with_one_value_in_each_file_are_audit_columns() {
    let sandbox = Sandbox::new();
    let header = "id,filedate,filename,sourceid,timestamp";
    sandbox.write("in/a.csv", format!("{header}\n1,20240101,a.csv,x,noon\n2,20240101,a.csv,y,noon\n"));
    sandbox.write("in/b.csv", format!("{header}\n1,20240102,b.csv,x,noon\n2,20240102,b.csv,x,noon\n"));
    for file in ["in/a.csv", "in/b.csv"] {
        let outcome = load(&sandbox, file, "-Dmode=delta -Dkeys=id").succeeds();
        assert!(outcome.stderr.contains("`audit_columns=filedate,filename`"), "{outcome:?}");
    }
    assert_eq!(table(&sandbox, "current t"), "id,source_sourceid,source_timestamp\n1,x,noon\n2,x,noon\n");
    assert_eq!(counts(&sandbox), [2, 0, 1, 0, 1, 0, 0]);

    let more = "-DtargetEndpoint=u -Dmode=delta -Dkeys=id -Daudit_columns=filedate,filename,sourceid";
    assert_eq!(load(&sandbox, "in", more).succeeds().stderr, "");
    assert_eq!(counts(&sandbox), [4, 2, 0, 0, 2, 0, 0]);

    sandbox.write("20240105.csv", "filedate,court\nlast May,Leeds\n");
    load(&sandbox, "20240105.csv", "-DtargetEndpoint=v -Dmode=delta -Dkeys=filedate -Daudit_columns=none").succeeds();
    assert_eq!(table(&sandbox, "current v"), "source_filedate,court\nlast May,Leeds\n");
}

#[test]
fn nifis_audit_columns_are_never_compared() {
    let sandbox = Sandbox::new();
    let fields = json!([
        ["id", "long"],
        ["filedate", "long"],
        ["filename", "string"],
        ["sourceid", "string"],
        ["datasetname", "string"],
        ["timestamp", "long"]
    ]);
    let file = |day: u64| {
        let row = |id: u64| json!([id, day, format!("{day}-{id}.csv"), "erp", "assets", day]);
        avro(&format!("in/{day}.avro"), "null", fields.clone(), json!([row(1), row(2)]))
    };
    write_avro(&sandbox, &[file(20_240_101), file(20_240_102)]);
    assert_eq!(load(&sandbox, "in", "-Dmode=delta -Dkeys=id").succeeds().stderr, "");
    assert_eq!(counts(&sandbox), [4, 2, 0, 0, 2, 0, 0]);
}

#[test]
fn an_import_keeps_them_and_the_next_load_finds_them_unchanged() {
    let sandbox = Sandbox::new();
    let import = |name: &str, more: &str| {
        let line = format!("table import -DsourceEndpoint={name}.csv -DtargetEndpoint={name} {more}");
        sandbox.run(&words(&line)).succeeds();
        table(&sandbox, &format!("current {name}"))
    };
    let header = "id,year,month,timestamp,load_seq,filedate,transaction_status";
    sandbox.write("t.csv", format!("{header}\n1,1999,1,noon,7,20240101,insert\n"));
    let current = import("t", "-Dmode=delta -Dkeys=id");
    assert_eq!(current, "id,source_year,source_timestamp,source_load_seq\n1,1999,noon,7\n");
    sandbox.write("20240102.csv", "id,year,timestamp,load_seq\n1,1999,noon,7\n");
    load(&sandbox, "20240102.csv", "").succeeds();
    assert_eq!(counts(&sandbox), [1, 0, 0, 0, 1, 0, 0]);

    sandbox.write("later.csv", "filename,year,ctl_file_date,ctl_file_name,ctl_year\na.txt,1999,20240101,x.csv,2024\n");
    assert_eq!(import("later", "-Dmode=full"), "source_filename,source_year\na.txt,1999\n");
    assert_eq!(pick(&rows(&sandbox, "history later"), "filename"), ["x.csv"]);
}

#[test]
fn a_table_of_the_last_release_gains_the_column_by_one_update_of_each_record() {
    let sandbox = Sandbox::new();
    copy("tests/fixtures/table-v1", &sandbox, "t");
    let live = table(&sandbox, "current t");
    let with_filename = live.replace('\n', ",manual.pdf\n").replacen("manual.pdf", "filename", 1);
    for (day, expected) in [(DAYS[2], [9, 0, 9, 0, 0, 0, 0]), (DAYS[3], [9, 0, 0, 0, 9, 0, 0])] {
        sandbox.write(&format!("{day}.csv"), &with_filename);
        load(&sandbox, &format!("{day}.csv"), "").succeeds();
        assert_eq!(counts(&sandbox), expected);
    }
}
