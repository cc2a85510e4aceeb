//! What became of a run's records, for people and as JSON.

use std::fmt;
use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use indicatif::{DecimalBytes, FormattedDuration, HumanCount};
use serde_json::{Value, json};
use systole_config::endpoint::Endpoint;
use systole_core::store::folder_of;
use systole_core::{Error, ErrorKind, Metrics, Reading, Result};

use crate::service::task::{JobTask, OutputDescription};

/// The version of the JSON form.
const VERSION: u32 = 1;

/// The counts that the JSON has even when they are 0.
const ALWAYS: [&str; 7] = ["read", "accepted", "duplicates", "filtered", "dead_letters", "refused", "spilled_bytes"];

/// A counter whose parts, where a job keeps it, add up to `filtered`.
const FILTERED_BY_REASON: &str = "filtered_by_fate";

/// The counts of a run that has ended.
pub(super) struct RunSummary {
    pub command: String,
    pub elapsed: Duration,
    pub failure: Option<Error>,
    /// Whether a signal ended a run on a stream.
    pub stopped: bool,
    pub counters: Vec<Reading<u64>>,
    /// The open sessions that a run on a stream leaves in its checkpoint. None for a run over files.
    pub open_sessions: Option<u64>,
    /// The same for a job whose keys are no sessions.
    pub open_keys: Option<u64>,
    /// Whether the job tells copies of a record from the first.
    pub drops_duplicates: bool,
    pub outputs: Vec<OutputDescription>,
    /// The place where they are kept.
    pub dead_letters: String,
}

impl RunSummary {
    /// Times `work`, and takes its counts from `metrics`.
    pub(crate) fn of(
        command: &str,
        metrics: &Metrics,
        dead_letters: Option<&Endpoint>,
        work: impl FnOnce() -> Result<()>,
    ) -> Self {
        let started = Instant::now();
        let failure = work().err();
        Self {
            command: command.into(),
            elapsed: started.elapsed(),
            failure,
            stopped: false,
            counters: metrics.counters(),
            open_sessions: None,
            open_keys: None,
            drops_duplicates: false,
            outputs: Vec::new(),
            dead_letters: dead_letters.map(ToString::to_string).unwrap_or_default(),
        }
    }

    /// The same for work that runs `task`.
    pub(crate) fn of_task(task: &JobTask, metrics: &Metrics, work: impl FnOnce() -> Result<()>) -> Self {
        let summary = Self::of(task.name, metrics, task.dead_letters.as_ref(), work);
        Self { drops_duplicates: task.has_sessions, outputs: task.outputs.clone(), ..summary }
    }

    /// The sum of a counter's parts.
    pub(crate) fn count(&self, name: &str) -> u64 {
        self.counters.iter().filter(|part| part.name == name).map(|part| part.value).sum()
    }

    /// Replaces `file` with the JSON form, and then fails if the run did. A run that failed says so
    /// in the file, lest an earlier run's summary be taken for its own.
    pub(crate) fn finish(self, file: Option<&Path>) -> Result<Self> {
        let text = format!("{:#}\n", self.to_json());
        let save = |file| replace(file, text.as_bytes()).map_err(|cause| Error::caused(cannot_write(file), &cause));
        let saved = file.map_or(Ok(()), save);
        match self.failure {
            Some(failure) => Err(failure),
            None => saved.map(|()| self),
        }
    }

    fn status(&self) -> &'static str {
        match self.failure.as_ref().map(Error::kind) {
            None if self.stopped => "stopped",
            None => "done",
            Some(ErrorKind::Cancelled) => "interrupted",
            Some(_) => "failed",
        }
    }

    /// How many more heartbeats wait for a link than at the start, and how many fewer. One is 0.
    fn held(&self) -> (u64, u64) {
        let held = self.count("held");
        let released = self.count("released");
        (held.saturating_sub(released), released.saturating_sub(held))
    }

    fn to_json(&self) -> Value {
        let mut json = json!({
            "summary_version": VERSION,
            "command": self.command,
            "status": self.status(),
            "seconds": self.elapsed.as_millis() as f64 / 1000.0,
            "dead_letters_by_reason": {},
        });
        if let Some(failure) = &self.failure {
            json["error"] = failure.to_string().into();
        }
        let names = self.counters.iter().map(|part| part.name).chain(self.outputs.iter().map(|output| output.counter));
        for name in names.chain(ALWAYS).filter(|name| !["held", "released", FILTERED_BY_REASON].contains(name)) {
            json[name] = self.count(name).into();
        }
        for (name, open) in [("open_sessions", self.open_sessions), ("open_keys", self.open_keys)] {
            if let Some(open) = open {
                let (more, fewer) = self.held();
                json["held"] = (more as i64 - fewer as i64).into();
                json[name] = open.into();
            }
        }
        for part in self.counters.iter().filter(|part| !part.label.is_empty()) {
            let by = match part.name {
                FILTERED_BY_REASON => "",
                "dead_letters" => "_by_reason",
                "control_commands" | "cmcd_requests" => "_by_outcome",
                "source_retries" => "_by_source",
                _ => "_by_sink",
            };
            json[format!("{}{by}", part.name)][&part.label] = part.value.into();
        }
        json
    }

    /// Label, count and remark of each line. The indented ones add up to what is above them.
    fn rows(&self) -> Vec<(String, u64, String)> {
        let plain = |label: &str, count: u64| (label.to_owned(), count, String::new());
        let dead_letters = self.count("dead_letters");
        let refused = self.count("refused");
        let (more_held, fewer_held) = self.held();
        let mut rows = vec![plain("records read", self.count("read"))];
        if fewer_held > 0 {
            rows.push(plain("and held by an earlier run", fewer_held));
        }
        rows.push(plain("  accepted", self.count("accepted")));
        if self.drops_duplicates {
            rows.push(plain("  duplicates", self.count("duplicates")));
        }
        rows.push(plain("  filtered out", self.count("filtered")));
        rows.extend(self.parts(FILTERED_BY_REASON).map(|reason| plain(&format!("    {}", reason.label), reason.value)));
        rows.push(plain("  unusable", dead_letters.saturating_sub(refused)));
        let until = if self.open_keys.is_some() { "until the watermark passes them" } else { "until they link up" };
        if more_held > 0 {
            rows.push(("  held".into(), more_held, until.into()));
        }
        rows.extend(self.open_sessions.map(|open| plain("open sessions", open)));
        rows.extend(self.open_keys.map(|open| plain("open keys", open)));
        for OutputDescription { what, counter, place } in &self.outputs {
            rows.push((
                what.to_string(),
                self.count(counter),
                if place.is_empty() { String::new() } else { format!("in {place}") },
            ));
        }
        for (label, counter, remark) in [
            ("refused by a sink", "refused", "kept as dead letters"),
            ("version conflicts", "version_conflicts", "a newer document was there already"),
            ("retries", "sink_retries", ""),
        ] {
            let count = self.count(counter);
            if count > 0 {
                rows.push((label.into(), count, remark.into()));
            }
        }
        let place = if dead_letters > 0 { format!("in {}", self.dead_letters) } else { String::new() };
        rows.push(("dead letters".into(), dead_letters, place));
        rows.extend(self.parts("dead_letters").map(|reason| plain(&format!("  {}", reason.label), reason.value)));
        rows
    }

    /// The parts of a counter that are not 0, the largest first.
    fn parts(&self, name: &str) -> impl Iterator<Item = &Reading<u64>> {
        let mut parts: Vec<_> = self.counters.iter().filter(|part| part.name == name && part.value > 0).collect();
        parts.sort_by_key(|part| std::cmp::Reverse(part.value));
        parts.into_iter()
    }
}

impl fmt::Display for RunSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seconds = self.elapsed.as_secs_f64().max(0.001);
        let time =
            if seconds < 100.0 { format!("{seconds:.2} s") } else { FormattedDuration(self.elapsed).to_string() };
        let ended = if self.stopped { "stopped after" } else { "done in" };
        write!(f, "{} {ended} {time}", self.command)?;
        if let read @ 1.. = self.count("read") {
            write!(f, ", {} records a second", HumanCount((read as f64 / seconds) as u64))?;
        }
        if let spilled @ 1.. = self.count("spilled_bytes") {
            write!(f, ", {} spilled to disk", DecimalBytes(spilled))?;
        }
        let rows = self.rows();
        let labels = rows.iter().map(|row| row.0.len()).max().unwrap_or(0);
        let counts = rows.iter().map(|row| HumanCount(row.1).to_string().len()).max().unwrap_or(0);
        for (label, count, remark) in rows {
            let line = format!("  {label:labels$}  {:>counts$}  {remark}", HumanCount(count).to_string());
            write!(f, "\n{}", line.trim_end())?;
        }
        Ok(())
    }
}

/// Does `work`. If that fails without leaving a summary in `file`, as on wrong settings, one that says so is left.
pub(super) fn ensure(command: &str, file: Option<&Path>, work: impl FnOnce() -> Result<()>) -> Result<()> {
    // Only a plain file can hold the summary of an earlier run. A pipe, for one, cannot.
    let Some(file) = file.filter(|file| file.is_file() || !file.exists()) else { return work() };
    let version = || file.metadata().ok().map(|it| (it.ino(), it.modified().ok()));
    let before = version();
    let summary = RunSummary::of(command, &Metrics::default(), None, work);
    let is_missing = summary.failure.is_some() && version() == before && check_writable(file).is_ok();
    summary.finish(is_missing.then_some(file)).map(drop)
}

/// Fails now if the summary could not be saved after a long run.
pub(super) fn check_writable(file: &Path) -> Result<()> {
    let outcome = match file {
        _ if file.is_dir() => Err(io::ErrorKind::IsADirectory.into()),
        _ if is_special(file) => Ok(()),
        _ => fs::create_dir_all(folder_of(file)).and_then(|()| tempfile::tempfile_in(folder_of(file)).map(drop)),
    };
    outcome.map_err(|cause| Error::settings(format!("{}: {cause}", cannot_write(file))))
}

fn cannot_write(file: &Path) -> String {
    format!("cannot write the summary to {}", file.display())
}

fn replace(file: &Path, bytes: &[u8]) -> io::Result<()> {
    if is_special(file) {
        return fs::write(file, bytes);
    }
    let mut staged =
        tempfile::Builder::new().permissions(Permissions::from_mode(0o666)).tempfile_in(folder_of(file))?;
    staged.write_all(bytes)?;
    staged.as_file().sync_all()?;
    staged.persist(file)?;
    Ok(())
}

/// Whether the path is a link, pipe or device such as `/dev/stdout`, which a rename would destroy.
fn is_special(file: &Path) -> bool {
    file.symlink_metadata().is_ok_and(|metadata| !metadata.is_file())
}
