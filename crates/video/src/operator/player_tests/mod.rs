//! Players' reports through the operator.

mod blocks;
mod captures;
mod rules;
mod streams;

use serde_json::{Value, json};

use super::harness::{MINUTE, Run, START, rules};

/// A session's stored reports. Each line is its ms from [`START`] and its keys. Numbers count on from any `sn`.
fn reports(lines: &[(i64, &str)]) -> Vec<String> {
    let mut next = 0;
    let stored = |&(time, keys): &(i64, &str)| {
        let sequence = keys.split(',').find_map(|key| key.strip_prefix("sn=")).map_or(next, |it| it.parse().unwrap());
        next = sequence + 1;
        let line = format!(r#"sid="s",sn={sequence},ts={},{keys}"#, START + time);
        json!({"cmcd": line, "received": START + time + 20}).to_string()
    };
    lines.iter().map(stored).collect()
}

/// Ten minutes of ticks in one state, from `time` on.
fn ticks(time: i64, keys: &str) -> impl Iterator<Item = (i64, &str)> {
    (1..=20).map(move |tick| (time + tick * MINUTE / 2, keys))
}

fn replay(lines: &[(i64, &str)]) -> Run {
    Run::replay(rules(), &reports(lines))
}

/// These fields of each record.
fn pick(records: &[Value], names: &str) -> Value {
    records.iter().map(|record| names.split(' ').map(|name| record[name].clone()).collect::<Value>()).collect()
}

/// `vpf`, `vsf`, `ebvs` or else `eop`.
fn outcome(report: &Value) -> &'static str {
    ["vpf", "vsf", "ebvs"].into_iter().find(|name| report[name] == 1).unwrap_or("eop")
}

fn edit(record: &str, change: impl FnOnce(&mut Value)) -> String {
    let mut record = serde_json::from_str(record).unwrap();
    change(&mut record);
    record.to_string()
}
