//! Taking over the Spark job's history.

use super::*;

const IMPORT: &str = "table import -DsourceEndpoint=hive -DtargetEndpoint=t -Dmode=delta -Dkeys=site,tag";

#[test]
fn the_next_load_appends_only_real_changes() {
    let sandbox = sandbox();
    load(&sandbox, "input", &format!("{DELTA} -Dhash=legacy -DtargetEndpoint=model")).succeeds();
    let history = rows(&sandbox, "history model --audit --as-of 20240102");
    let names = "site tag model units note filedate filename hash_id transaction_status registry_state";
    let fields: Value =
        words(names).iter().map(|it| json!([it, if *it == "filedate" { "long" } else { "string" }])).collect();
    let day = |day: u64| {
        let cell =
            |row: &Value, name| if name == "registry_state" { json!("2024-01-1 9:5:0") } else { row[name].clone() };
        let row = |row: &Value| words(names).into_iter().map(|name| cell(row, name)).collect::<Value>();
        let rows = history.iter().filter(|row| row["load_seq"] == day).map(row).collect();
        avro(&format!("hive/year=2024/month=1/day={day}/part-00000.avro"), "snappy", fields.clone(), rows)
    };
    write_avro(&sandbox, &[day(1), day(2)]);
    sandbox.write("hive/_SUCCESS", "");

    let framed = sandbox.run(&words(&format!("{IMPORT} --dry-run -Dhash=framed"))).succeeds();
    assert!(framed.stderr.contains("is not the one that `keys` and `hash` give") && !sandbox.path("t").exists());
    sandbox.run(&words(&IMPORT.replace("delta", "full"))).fails(1, &["no history of full loads"]);
    assert_eq!(sandbox.run(&words(IMPORT)).succeeds().stderr, "");
    assert!(sandbox.run(&words(IMPORT)).succeeds().stdout.contains("loaded before"));
    assert_eq!(pick(&rows(&sandbox, "history t --audit"), "registry_state"), ["2024-01-1 9:5:0"; 19]);

    DAYS[2..].iter().for_each(|day| drop(load(&sandbox, &input(day), "").succeeds()));
    let columns = "site,tag,model,units,note,owner_name,filedate,filename,hash_id,transaction_status,load_seq";
    let [ours, model] = ["t", "model"].map(|name| pick(&rows(&sandbox, &format!("history {name} --audit")), columns));
    assert_eq!(ours, model);
    assert_eq!(pick(&rows(&sandbox, "loads t"), "imported"), ["true", "true", "false", "false"]);
    sandbox.run(&words(&format!("{IMPORT} -DtargetEndpoint=model"))).fails(1, &["the table exists"]);
}

#[test]
fn the_spark_jobs_repeated_deletes_and_rows_leave_one_version_of_each_record() {
    let sandbox = Sandbox::new();
    let fields = json!([
        ["site", "string"],
        ["tag", "string"],
        ["v", "string"],
        ["transaction_status", "string"],
        ["filedate", "long"]
    ]);
    let stored = json!([
        ["A", "1", "x", "insert", 20_240_101],
        ["B", "1", "x", "insert", 20_240_101],
        ["B", "1", "y", "insert", 20_240_101],
        ["A", "1", "x", "delete", 20_240_102],
        ["A", "1", "x", "delete", 20_240_103],
        ["C", "1", "x", "insert", 20_240_103],
    ]);
    write_avro(&sandbox, &[avro("hive/all.avro", "null", fields, stored)]);
    sandbox.run(&words(IMPORT)).succeeds();
    assert_eq!(table(&sandbox, "current t"), "site,tag,v\nB,1,y\nC,1,x\n");
    sandbox.write("20240104.csv", "site,tag,v\nA,1,x\nB,1,y\n");
    load(&sandbox, "20240104.csv", "").succeeds();
    assert_eq!(counts(&sandbox), [2, 1, 0, 1, 1, 0, 0]);
}
