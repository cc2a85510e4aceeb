//! `systole load` and `systole table`.

mod avro;
mod case;
mod commits;
mod excel;
mod import;
mod lost_commits;
mod model;
mod own_columns;
mod parquet;
mod readers;
mod refusals;
mod retyping;
mod spark;

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::{ACCESS_KEY, Outcome, SECRET_KEY, Sandbox, files, parse_lines, repository, servers, words};

const DAYS: [&str; 4] = ["20240101", "20240102", "20240103", "20240104"];
const DELTA: &str = "-Dmode=delta -Dkeys=site,tag";
const COUNTS: [&str; 7] = ["READ", "INSERT", "UPDATE", "DELETE", "UNCHANGED", "DUPLICATE", "REJECTED"];

/// A folder with the case.
fn sandbox() -> Sandbox {
    let sandbox = Sandbox::new();
    copy("tests/cases/table-loads", &sandbox, ".");
    sandbox
}

fn copy(from: &str, sandbox: &Sandbox, to: &str) {
    contents(repository(from)).into_iter().for_each(|(name, bytes)| sandbox.write(&format!("{to}/{name}"), bytes));
}

/// Every file below a folder, by its path there.
fn contents(folder: impl AsRef<Path>) -> BTreeMap<String, Vec<u8>> {
    let name = |file: &Path| file.strip_prefix(&folder).unwrap().to_str().unwrap().to_owned();
    files(&folder).iter().map(|file| (name(file), fs::read(file).unwrap())).collect()
}

fn input(day: &str) -> String {
    format!("input/assets_{day}.csv")
}

/// Loads `source` into the table `t`, unless `more` names another.
fn load(sandbox: &Sandbox, source: &str, more: &str) -> Outcome {
    sandbox.run(&words(&format!("load --summary s.json -DsourceEndpoint={source} -DtargetEndpoint=t {more}")))
}

/// What `systole table` prints for these words.
#[track_caller]
fn table(sandbox: &Sandbox, line: &str) -> String {
    sandbox.run(&words(&format!("table {line}"))).succeeds().stdout
}

#[track_caller]
fn rows(sandbox: &Sandbox, line: &str) -> Vec<Value> {
    parse_lines(table(sandbox, &format!("{line} --format jsonl")).as_bytes())
}

/// The seven counts in a summary or a control record.
#[track_caller]
fn counts_in(record: &Value) -> [u64; 7] {
    COUNTS.map(|name| record[format!("{name}_COUNT")].as_u64().unwrap())
}

/// Those of the last run.
#[track_caller]
fn counts(sandbox: &Sandbox) -> [u64; 7] {
    counts_in(&sandbox.json("s.json"))
}

/// Some fields of each record as text, with commas between them. Null is empty.
fn pick(records: &[Value], names: &str) -> Vec<String> {
    let text = |value: &Value| match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    };
    let line = |record: &Value| names.split(',').map(|name| text(&record[name])).collect::<Vec<_>>().join(",");
    records.iter().map(line).collect()
}

/// Asserts that `records` are the lines of a file of the case, in any order and in the columns that it has.
#[track_caller]
fn assert_expected(records: &[Value], name: &str) {
    let mut file = csv::Reader::from_path(repository("tests/cases/table-loads/expected").join(name)).unwrap();
    let joined = |record: &csv::StringRecord| record.iter().collect::<Vec<_>>().join(",");
    let mut ours = pick(records, &joined(file.headers().unwrap()));
    let mut expected: Vec<_> = file.records().map(|record| joined(&record.unwrap())).collect();
    ours.sort();
    expected.sort();
    assert_eq!(ours, expected, "{name}");
}

/// Asserts that these are all the rows of the case in delta mode.
#[track_caller]
fn assert_history(history: &[Value]) {
    assert_eq!(history.len(), 31);
    for (day, seq) in DAYS.into_iter().zip(1..) {
        let appended: Vec<_> = history.iter().filter(|row| row["load_seq"] == seq).cloned().collect();
        assert_expected(&appended, &format!("{day}.appended.csv"));
    }
}

/// Calls a function of `others.py`. S3 is at `s3`, if anywhere.
#[track_caller]
fn others(sandbox: &Sandbox, s3: Option<&str>, arguments: &[&str]) -> Vec<Value> {
    let mut command = Command::new(servers::tool("tables"));
    command.current_dir(sandbox.path("")).env_clear().env("PATH", std::env::var_os("PATH").unwrap_or_default());
    command.envs([
        ("AWS_EC2_METADATA_DISABLED", "true"),
        ("AWS_ACCESS_KEY_ID", ACCESS_KEY),
        ("AWS_SECRET_ACCESS_KEY", SECRET_KEY),
        ("AWS_REGION", "us-east-1"),
        ("AWS_ALLOW_HTTP", "true"),
        ("AWS_ENDPOINT_URL", s3.unwrap_or(&format!("http://127.0.0.1:{}", servers::free_port()))),
    ]);
    let output = command.arg(repository("tests/it/tables/others.py")).args(arguments).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    parse_lines(&output.stdout)
}

/// An Avro file for [`write_avro`]. `fields` is an array of names and types; every field may be null.
fn avro(path: &str, codec: &str, fields: Value, rows: Value) -> Value {
    let field = |pair: &Value| json!({"name": pair[0], "type": ["null", pair[1]]});
    let fields: Vec<_> = fields.as_array().unwrap().iter().map(field).collect();
    json!({"path": path, "codec": codec, "fields": fields, "rows": rows})
}

/// Has fastavro write the files.
#[track_caller]
fn write_avro(sandbox: &Sandbox, files: &[Value]) {
    sandbox.write("avro.json", json!(files).to_string());
    others(sandbox, None, &["write_avro", "avro.json"]);
}
