//! Stored columns whose type the source changes.

use super::*;
use crate::support::cluster::Cluster;

#[test]
fn a_decimal_widens_and_equal_amounts_stay_unchanged_at_any_scale() {
    let (cluster, _executors) = Cluster::of_two(Sandbox::new);
    let sandbox = Sandbox::new();
    let file = |day: u8, precision: u8, scale: u8, amounts: &[(&str, &str)]| {
        let decimal = json!({"type": "bytes", "logicalType": "decimal", "precision": precision, "scale": scale});
        let rows = amounts.iter().map(|(id, amount)| json!([{"$decimal": id}, {"$decimal": amount}])).collect();
        avro(&format!("in/2024010{day}.avro"), "null", json!([["id", decimal], ["amount", decimal]]), rows)
    };
    let files = [
        file(1, 10, 2, &[("1", "-1.50"), ("2", "7"), ("3", "99999999.99")]),
        file(2, 12, 2, &[("1", "-1.50"), ("2", "7"), ("3", "9999999999.99")]),
        file(3, 12, 4, &[("1", "-1.5"), ("2", "7"), ("4", "0.0001")]),
        file(4, 10, 2, &[("1", "-1.50"), ("2", "7")]),
        file(5, 5, 0, &[("2", "7")]),
    ];
    write_avro(&sandbox, &files);
    let on_cluster = format!("-DtargetEndpoint=c -Dcluster={}", cluster.url());
    for more in ["--dry-run", "", on_cluster.as_str()] {
        load(&sandbox, "in", &format!("-Dmode=delta -Dkeys=id {more}")).succeeds();
        assert_eq!(counts(&sandbox), [12, 4, 1, 3, 7, 0, 0], "{more}");
    }
    assert_eq!(table(&sandbox, "history c"), table(&sandbox, "history t"));
    let query = "SELECT arrow_typeof(amount) AS kind, amount, transaction_status FROM t ORDER BY id, load_seq";
    let read = others(&sandbox, None, &["read_delta", "t", query]);
    assert_eq!(pick(&read[..1], "kind"), ["Decimal128(14, 4)"]);
    let expected = [
        "-1.5000,insert",
        "-1.5000,delete",
        "7.0000,insert",
        "99999999.9900,insert",
        "9999999999.9900,update",
        "9999999999.9900,delete",
        "0.0001,insert",
        "0.0001,delete",
    ];
    assert_eq!(pick(&read, "amount,transaction_status"), expected);
}
