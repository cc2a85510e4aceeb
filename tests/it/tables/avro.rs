//! Snapshots and control figures that fastavro writes and reads.

use super::*;

#[test]
fn the_case_as_nifi_delivers_it_matches_in_every_codec() {
    let sandbox = sandbox();
    let (mut all, codecs) = (Vec::new(), ["bzip2", "deflate", "snappy", "xz"]);
    for (day, codec) in DAYS.into_iter().zip(codecs) {
        let (mut file, date) =
            (csv::Reader::from_path(sandbox.path(&input(day))).unwrap(), day.parse::<i64>().unwrap());
        let fields = file.headers().unwrap().iter().map(|name| json!([name.replace(' ', "_"), "string"]));
        let audit = [("filedate", "long"), ("filename", "string"), ("fileip", "string"), ("hash_id", "string")];
        let fields: Value = fields.chain(audit.map(|pair| json!(pair))).collect();
        let row = |record: csv::StringRecord| {
            let cells = record.iter().map(|cell| json!(Some(cell).filter(|cell| !cell.is_empty())));
            cells.chain([json!(date), json!(format!("assets_{day}.csv")), json!("192.0.2.7"), json!("x")]).collect()
        };
        let rows: Vec<Value> = file.records().map(|record| row(record.unwrap())).collect();
        for (part, rows) in rows.chunks(6).enumerate() {
            all.push(avro(&format!("staging/{}-{part}", 30_000_000 - date), codec, fields.clone(), json!(rows)));
        }
    }
    write_avro(&sandbox, &all);
    load(&sandbox, "staging", DELTA).succeeds();
    let history = rows(&sandbox, "history t --audit");
    assert_history(&history);
    assert_eq!(pick(&history, "fileip"), ["192.0.2.7"; 31]);
    assert_expected(&rows(&sandbox, "loads t"), "counts.delta.csv");
}

#[test]
fn types_are_kept_widened_or_turned_to_text() {
    let sandbox = Sandbox::new();
    let day = |day: u8, [n, x, v]: [&str; 3], rows| {
        let fields = json!([["id", n], ["x", x], ["v", v], ["note", "string"]]);
        avro(&format!("in/2024010{day}.avro"), "null", fields, rows)
    };
    let files = [
        day(1, ["int", "float", "int"], json!([[1, 0.5, 9, ""], [2, 1.5, 9, null], [3, null, 7, "gone"]])),
        day(2, ["long", "double", "int"], json!([[1, 0.5, 9, null], [2, 1.5, 9, null], [3, null, 7, "gone"]])),
        day(3, ["int", "float", "string"], json!([[1, 0.5, "9", null], [2, 1.5, "9.0", null]])),
    ];
    write_avro(&sandbox, &files);
    let told = load(&sandbox, "in", "-Dmode=delta -Dkeys=id").succeeds().stdout;
    assert!(
        told.contains("id from integer to long, x from float to double") && told.contains("v from integer to string")
    );
    let history = [
        json!({"id": 1, "x": 0.5, "v": "9", "note": "", "transaction_status": "insert"}),
        json!({"id": 1, "x": 0.5, "v": "9", "note": null, "transaction_status": "update"}),
        json!({"id": 2, "x": 1.5, "v": "9", "note": null, "transaction_status": "insert"}),
        json!({"id": 2, "x": 1.5, "v": "9.0", "note": null, "transaction_status": "update"}),
        json!({"id": 3, "x": null, "v": "7", "note": "gone", "transaction_status": "insert"}),
        json!({"id": 3, "x": null, "v": "7", "note": "gone", "transaction_status": "delete"}),
    ];
    let query = "SELECT id, x, v, note, transaction_status FROM t ORDER BY id, load_seq";
    assert_eq!(others(&sandbox, None, &["read_delta", "t", query]), history);
    assert_eq!(pick(&rows(&sandbox, "current t"), "id,x,v"), ["1,0.5,9", "2,1.5,9.0"]);
}

#[test]
fn logical_and_nested_types_come_back_and_compare_equal() {
    let sandbox = Sandbox::new();
    let fields = json!([
        ["id", "long"], ["ok", "boolean"], ["raw", "bytes"],
        ["bought", {"type": "int", "logicalType": "date"}],
        ["seen", {"type": "long", "logicalType": "timestamp-millis"}],
        ["price", {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}],
        ["state", {"type": "enum", "name": "state", "symbols": ["NEW", "USED"]}],
        ["parts", {"type": "map", "values": {"type": "array", "items": "int"}}],
    ]);
    let row = json!([1, true, {"$hex": "00ff"}, 19_723, 1500, {"$decimal": "-1.50"}, "USED", {"b": [], "a": [1, 2]}]);
    write_avro(&sandbox, &DAYS.map(|day| avro(&format!("in/{day}.avro"), "snappy", fields.clone(), json!([row]))));
    load(&sandbox, "in/20240101.avro", "-Dmode=delta -Dkeys=id").succeeds();
    // Without the index, the stored values themselves are compared.
    let indexes = files(sandbox.path("t/_systole")).into_iter().filter(|file| file.extension().unwrap() == "bin");
    indexes.for_each(|file| fs::remove_file(file).unwrap());
    load(&sandbox, "in", "").succeeds();
    assert_eq!(counts(&sandbox), [4, 1, 0, 0, 3, 0, 0]);
    let expected = json!({
        "id": 1, "ok": true, "raw": "00ff", "bought": "2024-01-01", "seen": "1970-01-01T00:00:01.500Z",
        "price": "-1.50", "state": "USED", "parts": r#"{"a":[1,2],"b":[]}"#,
    });
    assert_eq!(rows(&sandbox, "current t"), [expected]);
    let query = "SELECT bought, date_part('millisecond', seen) AS ms, CAST(price * 2 AS VARCHAR) AS twice FROM t";
    assert_eq!(
        pick(&others(&sandbox, None, &["read_delta", "t", query]), "bought,ms,twice"),
        ["2024-01-01,1500,-3.00"]
    );

    let whole = fs::read(sandbox.path("in/20240104.avro")).unwrap();
    sandbox.write("20240105.avro", &whole[..whole.len() - 3]);
    load(&sandbox, "20240105.avro", "").fails(1, &["20240105.avro record 1", "cut short"]);
}

#[test]
fn the_later_logical_types_are_no_bare_numbers_or_bytes() {
    let sandbox = Sandbox::new();
    let logical = |of: &str, name: &str| json!({"type": of, "logicalType": name});
    let fixed = |name: &str, size: u8| json!({"type": "fixed", "name": name, "size": size, "logicalType": name});
    let fields = json!([
        ["a", logical("long", "local-timestamp-millis")],
        ["b", logical("long", "local-timestamp-micros")],
        ["c", logical("long", "local-timestamp-nanos")],
        ["d", logical("long", "timestamp-nanos")],
        ["e", logical("int", "time-millis")],
        ["f", logical("long", "time-micros")],
        ["g", logical("bytes", "big-decimal")],
        ["h", fixed("duration", 12)],
        ["i", fixed("uuid", 16)],
    ]);
    let row = json!([
        1500, 1500, 2000, -1, 45_296_789, 1,
        {"$hex": "04ff6a04"}, {"$hex": "0100000002000000dc050000"}, {"$hex": "00112233445566778899aabbccddeeff"},
    ]);
    write_avro(&sandbox, &[avro("20240101.avro", "null", fields, json!([row]))]);
    let told = load(&sandbox, "20240101.avro", "-Dmode=full").succeeds().stderr;
    assert!(told.contains("`d` are cut to whole microseconds"), "{told}");
    let expected = json!({
        "a": "1970-01-01T00:00:01.500Z", "b": "1970-01-01T00:00:00.001500Z", "c": "1970-01-01T00:00:00.000002Z",
        "d": "1969-12-31T23:59:59.999999Z", "e": "12:34:56.789", "f": "00:00:00.000001",
        "g": "-1.50", "h": "P1M2DT1.500S", "i": "00112233-4455-6677-8899-aabbccddeeff",
    });
    assert_eq!(rows(&sandbox, "current t"), [expected]);
    assert!(table(&sandbox, "ddl t --engine hive").contains("`a` TIMESTAMP"));
}

/// The fixture has every type of Avro, and the table that the first release made of it.
#[test]
fn a_table_of_the_first_reader_finds_its_snapshot_unchanged() {
    let sandbox = Sandbox::new();
    copy("tests/fixtures/table-avro-v1", &sandbox, ".");
    sandbox.write("in/20240102.avro", fs::read(sandbox.path("in/20240101/site=north/all.avro")).unwrap());
    load(&sandbox, "in", "").succeeds();
    assert_eq!((counts(&sandbox), &sandbox.json("s.json")["reruns"]), ([6, 3, 0, 0, 3, 0, 0], &json!(1)));
}

#[test]
fn control_figures_are_merged_checked_and_written_again_on_a_rerun() {
    let sandbox = sandbox();
    let fields = json!([["rowprocessed", "long"], ["filedate", "long"], ["id_table", "int"], ["remark", "string"]]);
    let records = json!([[6, 20_240_101, 42, null], [11, 20_240_102, 42, "late"], [7, 20_240_101, 43, "x"]]);
    write_avro(&sandbox, &[avro("ctrl.avro", "deflate", fields, records)]);
    let more = format!("{DELTA} -DcontrolSourceEndpoint=ctrl.avro -DcontrolTargetEndpoint=figures");
    let strict = format!("{more} -Don_count_mismatch=fail");
    load(&sandbox, "input", &strict).fails(1, &["10 rows, but `rowprocessed` is 11"]);
    assert_eq!((rows(&sandbox, "loads t").len(), files(sandbox.path("figures")).len()), (1, 1));
    assert!(load(&sandbox, &input(DAYS[1]), &more).succeeds().stderr.contains("`rowprocessed` is 11"));
    load(&sandbox, &input(DAYS[2]), &strict).fails(1, &["no control record for 20240103"]);

    fs::remove_dir_all(sandbox.path("figures")).unwrap();
    load(&sandbox, "input", "-DcontrolTargetEndpoint=figures").succeeds();
    let names = [1, 2, 3, 4].map(|seq| format!("figures/ctrl_t_2024010{seq}_{seq}.avro"));
    let read = others(&sandbox, None, &[&["read_avro"][..], &names.each_ref().map(String::as_str)].concat());
    let expected = ["13,20240101,42,,", "11,20240102,42,late,", "9,20240103,,,assets_20240103.csv"];
    assert_eq!(pick(&read[..3], "rowprocessed,filedate,id_table,remark,filename"), expected);
    assert!(read[3]["dateload"].is_i64());
    assert!(read.iter().map(counts_in).eq(rows(&sandbox, "loads t").iter().map(counts_in)));
}

#[test]
fn a_control_record_without_a_date_goes_with_the_one_new_snapshot_whatever_its_names() {
    let sandbox = Sandbox::new();
    sandbox.write("ctrl/in.csv", "rowprocessed,row count,row.count,1st,READ.COUNT\n1,a,b,c,d\n");
    for day in &DAYS[..2] {
        sandbox.write(&format!("in/{day}.csv"), "id\n1\n");
        let control = "-DcontrolSourceEndpoint=ctrl -DcontrolTargetEndpoint=ctrl/out -Don_count_mismatch=fail";
        load(&sandbox, "in", &format!("-Dmode=full {control}")).succeeds();
    }
    let read = others(&sandbox, None, &["read_avro", "ctrl/out/ctrl_t_20240102_2.avro"]);
    assert_eq!(pick(&read, "rowprocessed,row_count,_row_count,_1st,_READ_COUNT,READ_COUNT"), ["1,a,b,c,d,1"]);
}
