//! Runs the binary's bounded jobs on local files, and reads what they wrote.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use flate2::write::MultiGzDecoder;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Sandbox, files};

/// 2020-02-24 10:00:30 UTC.
pub(crate) const SESSION_START: i64 = 1_582_538_430_000;

/// A command with its settings, and a folder of its own for all that it writes.
pub(crate) struct Job {
    sandbox: Sandbox,
    command: &'static str,
    settings: BTreeMap<&'static str, String>,
}

impl Job {
    pub(crate) fn sort(source: impl AsRef<Path>, buckets: usize) -> Self {
        Self::new("sort", source.as_ref()).set("targetEndpoint", "out/sorted").set("parallelism", buckets)
    }

    pub(crate) fn stats(source: impl AsRef<Path>) -> Self {
        Self::replay("stats", source.as_ref())
    }

    pub(crate) fn backfill(source: impl AsRef<Path>) -> Self {
        Self::replay("backfill", source.as_ref())
    }

    fn replay(command: &'static str, source: &Path) -> Self {
        Self::new(command, source)
            .set("intervalLength", 1)
            .set("intervalStatsEndpoint", "out/results/intervals")
            .set("sessionStatsEndpoint", "out/results/reports")
    }

    fn new(command: &'static str, source: &Path) -> Self {
        let job = Self { sandbox: Sandbox::new(), command, settings: BTreeMap::new() };
        fs::create_dir_all(job.path("out/spill")).unwrap();
        job.set("sourceEndpoint", source.display())
            .set("deadLetterEndpoint", "out/dead-letters")
            .set("spill.dir", "out/spill")
    }

    pub(crate) fn set(mut self, key: &'static str, value: impl Display) -> Self {
        self.settings.insert(key, value.to_string());
        self
    }

    /// A path in the job's working folder.
    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.sandbox.path(name)
    }

    pub(crate) fn command(&self) -> Command {
        let mut command = self.sandbox.command();
        command.args([self.command, "--summary", "summary.json"]);
        for (key, value) in &self.settings {
            command.arg("-D").arg(format!("{key}={value}"));
        }
        command
    }

    /// Runs the job, which must succeed, with counts that add up.
    #[track_caller]
    pub(crate) fn run(self) -> Self {
        let output = self.command().output().unwrap();
        assert!(output.status.success(), "{:?}: {}", self.settings, String::from_utf8_lossy(&output.stderr));
        let fates = ["accepted", "duplicates", "filtered", "dead_letters"].map(|name| self.count(name));
        assert_eq!(self.count("read"), fates.iter().sum::<u64>(), "{}", self.summary());
        assert_eq!(self.count("dead_letters"), self.dead_letters().len() as u64);
        self
    }

    pub(crate) fn summary(&self) -> Value {
        self.sandbox.json("summary.json")
    }

    #[track_caller]
    pub(crate) fn count(&self, name: &str) -> u64 {
        self.summary()[name].as_u64().unwrap()
    }

    pub(crate) fn results(&self) -> Results {
        Results::read(&self.path("out/results"))
    }

    pub(crate) fn dead_letters(&self) -> Vec<Value> {
        lines(&self.path("out/dead-letters")).iter().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// The folder of the sorter's files.
    pub(crate) fn sorted(&self) -> PathBuf {
        self.path("out/sorted")
    }

    /// Every file of output, of dead letters or of spills, finished or not.
    pub(crate) fn written(&self) -> Vec<PathBuf> {
        files(self.path("out"))
    }
}

/// Documents and reports by id, without the fields that change from run to run.
#[derive(Clone, Debug)]
pub(crate) struct Results(pub BTreeMap<String, Value>);

impl Results {
    /// Reads the finished files of a folder. No id may come twice.
    pub(crate) fn read(folder: &Path) -> Self {
        let mut records = BTreeMap::new();
        for line in lines(folder) {
            let mut record: Value = serde_json::from_str(&line).unwrap();
            record.as_object_mut().unwrap().retain(|name, _| name != "lastupdatets" && name != "kdaVer");
            let id = match record["id"].as_str() {
                Some(id) => format!("{id} {}min", record["intervalLength"]),
                None => record["report_id"].as_str().unwrap().to_owned(),
            };
            assert!(records.insert(id, record).is_none(), "written twice: {line}");
        }
        Self(records)
    }

    pub(crate) fn reports(&self) -> Vec<&Value> {
        self.0.values().filter(|record| record["report_id"].is_string()).collect()
    }

    /// Names the first difference, since there may be thousands.
    #[track_caller]
    pub(crate) fn assert_equal(&self, expected: &Self, context: impl Display) {
        assert!(!expected.0.is_empty(), "{context}: nothing is expected");
        for (id, wanted) in &expected.0 {
            let record = self.0.get(id).unwrap_or_else(|| panic!("{context}: {id} is missing"));
            for field in [record, wanted].into_iter().flat_map(|record| record.as_object().unwrap().keys()) {
                assert_eq!(record.get(field), wanted.get(field), "{context}: `{field}` of {id}");
            }
        }
        assert_eq!(self.0.keys().find(|id| !expected.0.contains_key(*id)), None, "{context}: one too many");
    }
}

/// A heartbeat of a session that begins at [`SESSION_START`] and plays throughout.
pub(crate) fn heartbeat(sid: i64, hbseq: i64, st: i64) -> Value {
    json!({"sid": sid, "vid": "viewer", "hbseq": hbseq, "sst": SESSION_START, "st": st, "ps": 1, "br": 2000})
}

/// A folder with these files in it.
pub(crate) fn folder_of<N: AsRef<Path>, B: AsRef<[u8]>>(files: impl IntoIterator<Item = (N, B)>) -> TempDir {
    let folder = TempDir::new().unwrap();
    for (name, bytes) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    folder
}

/// Each record, and a line feed after it.
pub(crate) fn json_lines(records: impl IntoIterator<Item = impl Display>) -> String {
    records.into_iter().map(|record| format!("{record}\n")).collect()
}

/// One gzip member, made by another library than the product's.
pub(crate) fn gzip(plain: impl AsRef<[u8]>) -> Vec<u8> {
    super::compressed::gzip(plain.as_ref())
}

/// Every member. Unlike `read_to_end`, this stays quick in a build that is not optimised.
fn gunzip(packed: &[u8]) -> Vec<u8> {
    let mut decoder = MultiGzDecoder::new(Vec::new());
    decoder.write_all(packed).unwrap();
    decoder.finish().unwrap()
}

pub(crate) fn is_finished(file: &Path) -> bool {
    !file.file_name().unwrap().to_string_lossy().starts_with(['.', '_'])
}

pub(crate) fn is_draft(file: &Path) -> bool {
    file.extension().is_some_and(|extension| extension == "unfinished")
}

/// The drafts, locks and commit files at or below `path`. None outlasts a run that succeeds.
pub(crate) fn leftovers(path: impl AsRef<Path>) -> Vec<PathBuf> {
    let is_left = |file: &PathBuf| {
        let name = file.file_name().unwrap().to_string_lossy();
        name.starts_with("_lock") || (name.starts_with('.') && !name.contains(".index")) || is_draft(file)
    };
    files(path).into_iter().filter(is_left).collect()
}

/// The lines of the finished `.gz` and `.jsonl` files at or below `path`.
pub(crate) fn lines(path: &Path) -> Vec<String> {
    let mut lines = Vec::new();
    for file in files(path).iter().filter(|file| is_finished(file)) {
        let text = match file.extension().and_then(|suffix| suffix.to_str()) {
            Some("gz") => String::from_utf8(gunzip(&fs::read(file).unwrap())).unwrap(),
            Some("jsonl") => fs::read_to_string(file).unwrap(),
            _ => continue,
        };
        assert!(text.is_empty() || text.ends_with('\n'), "{} ends in the middle of a line", file.display());
        lines.extend(text.split_terminator('\n').map(str::to_owned));
    }
    lines
}
