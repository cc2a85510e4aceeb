//! `systole rcse` and `systole encode`.

mod case;
mod faults;
mod stage;

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use crate::support::{Outcome, Sandbox, files, repository};

const KEY: &str = "1A2B3C4D5E6F7081";
const DAYS: [&str; 2] = ["20201006", "20201007"];
const REGIMES: [&str; 6] = ["terminalD", "events", "conf", "activeUsers", "aggregates", "output"];

const SETTINGS: &str = r#"
config {
  processingDate = 20201006
  inputFilesPath = "input/TMD_*"${config.processingDate}"*"
  stageFiles.stagePath = "stage/"
  stageFiles.tacPath = "tac.csv"
  outputs.outputPath = "out/"${config.processingDate}"/"
}"#;

/// A folder with the case, and with an `rcse.conf` for it. The key is in the environment.
fn sandbox() -> Sandbox {
    let sandbox = Sandbox::new().env("CONFIG_ENCODINGKEY", KEY);
    copy("tests/cases/rcse", &sandbox, ".");
    sandbox.write("rcse.conf", SETTINGS);
    sandbox
}

fn copy(from: &str, sandbox: &Sandbox, to: &str) {
    contents(repository(from)).into_iter().for_each(|(name, bytes)| sandbox.write(&format!("{to}/{name}"), bytes));
}

/// Adds what Spark, Hadoop and EMR leave in and beside a folder of parts.
fn add_markers(sandbox: &Sandbox, folder: &str) {
    for (name, text) in [("_SUCCESS", ""), (".part-0.crc", "crc"), ("_committed_1", "{}"), ("part-99", "")] {
        sandbox.write(&format!("{folder}/{name}"), text);
    }
    sandbox.write(&format!("{folder}_$folder$"), "");
}

/// Runs `systole rcse` with these words. Whatever comes of it, the key is in nothing that it prints.
fn rcse(sandbox: &Sandbox, words: &str) -> Outcome {
    let words: Vec<_> = ["rcse", "-v", "--summary", "summary.json"].into_iter().chain(words.split(' ')).collect();
    let outcome = sandbox.run(&words);
    let summary = fs::read_to_string(sandbox.path("summary.json")).unwrap_or_default();
    assert!(!format!("{outcome:?}{summary}").to_uppercase().contains(&KEY[..12]), "{outcome:?}{summary}");
    outcome
}

fn on(day: &str, words: &str) -> String {
    format!("{words} -Dconfig.processingDate={day}")
}

/// Every file below a folder, by its path there.
fn contents(folder: impl AsRef<Path>) -> BTreeMap<String, Vec<u8>> {
    let name = |file: &Path| file.strip_prefix(&folder).unwrap().to_str().unwrap().to_owned();
    files(&folder).iter().map(|file| (name(file), fs::read(file).unwrap())).collect()
}

/// Asserts that `out/<day>` has the seven files of `expected/<day>`, the marker, and nothing else.
#[track_caller]
fn assert_day(sandbox: &Sandbox, day: &str) {
    let [mut ours, expected] = ["out", "expected"].map(|folder| contents(sandbox.path(folder).join(day)));
    assert!(ours.remove("_SUCCESS").is_some());
    assert_eq!(expected.len(), 7);
    assert!(ours.keys().eq(expected.keys()), "{:?}", ours.keys());
    for (name, bytes) in &expected {
        let [ours, expected] = [&ours[name], bytes].map(|bytes| String::from_utf8_lossy(bytes));
        let difference = ours.lines().zip(expected.lines()).find(|(ours, expected)| ours != expected);
        assert!(ours == expected, "{day}/{name}: {difference:#?}");
    }
}
