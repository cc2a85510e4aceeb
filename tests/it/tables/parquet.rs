//! Snapshots that DuckDB writes as Parquet.

use super::*;
use crate::support::aws::Bucket;

#[track_caller]
fn duckdb(sandbox: &Sandbox, statements: &str) {
    let output = Command::new(servers::tool("duckdb")).current_dir(sandbox.path("")).arg(statements).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
fn the_case_matches_in_every_codec_and_on_s3() {
    let (bucket, url) = (Bucket::fresh(), servers::s3().url());
    let sandbox = sandbox().env("AWS_ENDPOINT_URL", &url);
    let parts = [["snappy", "gzip"], ["zstd", "lz4"], ["brotli", "uncompressed"], ["lz4_raw", "snappy"]];
    let mut statements = String::new();
    for (day, codecs) in DAYS.into_iter().zip(parts) {
        for (part, codec) in codecs.into_iter().enumerate() {
            let rows = ["LIMIT 5", "OFFSET 5"][part];
            let query = format!("FROM read_csv('{}', all_varchar = true) {rows}", input(day));
            statements += &format!("COPY ({query}) TO 'parts/{day}-{part}.parquet' (COMPRESSION '{codec}');");
        }
    }
    sandbox.write("parts/_SUCCESS", "");
    duckdb(&sandbox, &statements);
    bucket.put_all(contents(sandbox.path("parts")).into_iter().map(|(name, bytes)| (format!("in/{name}"), bytes)));
    load(&sandbox, &bucket.url("in"), DELTA).succeeds();
    assert_eq!(counts(&sandbox), [41, 15, 9, 7, 13, 3, 1]);
    assert_expected(&rows(&sandbox, "current t"), "current.csv");
}

#[test]
fn values_equal_those_of_avro() {
    let sandbox = Sandbox::new();
    let fields = json!([
        ["id", "int"], ["ok", "boolean"], ["x", "float"], ["raw", "bytes"], ["note", "string"],
        ["bought", {"type": "int", "logicalType": "date"}],
        ["seen", {"type": "long", "logicalType": "timestamp-millis"}],
        ["opens", {"type": "int", "logicalType": "time-millis"}],
        ["price", {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}],
        ["code", {"type": "string", "logicalType": "uuid"}],
        ["parts", {"type": "map", "values": {"type": "array", "items": ["null", "int"]}}],
        ["size", {"type": "record", "name": "size", "fields": [{"name": "w", "type": "double"}]}],
    ]);
    let code = "00112233-4455-6677-8899-aabbccddeeff";
    let row = json!([
        1, true, 0.1, {"$hex": "00ff"}, "", 19_723, 1500, 1000, {"$decimal": "-1.50"}, code,
        {"b": [], "a": [1, null]}, {"w": 2.0},
    ]);
    write_avro(&sandbox, &[avro("in/20240101.avro", "null", fields, json!([row]))]);
    let values = format!(
        "1::TINYINT AS id, true AS ok, 0.1::FLOAT AS x, from_hex('00ff') AS raw, '' AS note, DATE '2024-01-01' AS bought,
         TIMESTAMP_NS '1970-01-01 00:00:01.5' AS seen, TIME '00:00:01' AS opens, -1.5::DECIMAL(9,2) AS price,
         UUID '{code}' AS code, MAP {{'b': [], 'a': [1, NULL]}} AS parts, {{'w': 2::DOUBLE}} AS size"
    );
    duckdb(&sandbox, &format!("COPY (SELECT {values}) TO 'in/20240102.parquet'"));
    let told = load(&sandbox, "in", "-Dmode=delta -Dkeys=id").succeeds().stdout;
    assert_eq!(counts(&sandbox), [2, 1, 0, 0, 1, 0, 0]);
    assert!(!told.contains("to string"), "{told}");

    let whole = fs::read(sandbox.path("in/20240102.parquet")).unwrap();
    sandbox.write("20240103.parquet", &whole[..whole.len() / 2]);
    load(&sandbox, "20240103.parquet", "").fails(1, &["20240103.parquet", "cut short"]);
}

#[test]
fn folders_are_columns_and_parts_may_differ_in_their_decimals() {
    let sandbox = Sandbox::new();
    let copy = |day: &str, rows: &str, decimal: &str| {
        let query =
            format!("SELECT id, site, price::DECIMAL({decimal}) AS price FROM (VALUES {rows}) t(id, site, price)");
        format!("COPY ({query}) TO 'in/dt={day}' (FORMAT parquet, PARTITION_BY site, APPEND);")
    };
    sandbox.write("in/_SUCCESS", "");
    let statements = [
        copy("2024-01-01", "(1, 'a/b', 1.5), (2, 'north', 2)", "10,2"),
        copy("2024-01-02", "(1, 'a/b', 1.5)", "12,2"),
        copy("2024-01-02", "(2, 'south', 2)", "6,3"),
        "COPY (SELECT 'x' AS price, 1 AS other LIMIT 0) TO 'in/dt=2024-01-02/empty.parquet'".into(),
    ];
    duckdb(&sandbox, &statements.concat());
    load(&sandbox, "in", "-Dmode=delta -Dkeys=id").succeeds();
    assert_eq!(counts(&sandbox), [4, 2, 1, 0, 1, 0, 0]);
    assert_eq!(table(&sandbox, "current t"), "id,price,site\n1,1.500,a/b\n2,2.000,south\n");
    assert!(table(&sandbox, "ddl t --engine hive").contains("`price` DECIMAL(13,3)"));
}
