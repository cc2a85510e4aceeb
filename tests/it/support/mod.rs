//! Runs the binary in a folder of its own, in an environment that can reach no real service.

pub(crate) mod arrivals;
pub(crate) mod broker;
#[cfg(feature = "sql")]
pub(crate) mod cluster;
pub(crate) mod feed;
pub(crate) mod job;
pub(crate) mod kafka_gate;
pub(crate) mod live;
pub(crate) mod network;
pub(crate) mod streams;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};
pub(crate) use servers::{ACCESS_KEY, SECRET_KEY, eventually};
pub(crate) use systole_testkit::{aws, compressed, mmdb, repository, servers, stub};
use tempfile::TempDir;

/// The absolute path of something in the heartbeat case, such as `input`.
pub(crate) fn case(path: &str) -> String {
    repository("tests/cases/heartbeats").join(path).display().to_string()
}

/// A command line as its arguments.
pub(crate) fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}

/// Sessions 1 to `count`, a line each. Each gives one document and one report. `label` may add a field.
pub(crate) fn sessions(count: usize, mut label: impl FnMut(usize) -> Option<(&'static str, String)>) -> String {
    let line = |sid| {
        let mut beat = json!({"sid": sid, "vid": "v", "hbseq": 0, "sst": 1_582_538_430_000_i64, "st": 1000, "ps": 1});
        if let Some((name, value)) = label(sid) {
            beat[name] = value.into();
        }
        format!("{beat}\n")
    };
    (1..=count).map(line).collect()
}

/// Every file at or below `path`, hidden ones too, in order of name. None if it is missing.
pub(crate) fn files(path: impl AsRef<Path>) -> Vec<PathBuf> {
    let path = path.as_ref();
    let Ok(entries) = fs::read_dir(path) else {
        return path.is_file().then(|| path.to_owned()).into_iter().collect();
    };
    let mut found: Vec<_> = entries.flat_map(|entry| files(entry.unwrap().path())).collect();
    found.sort();
    found
}

/// The JSON values in some bytes, which may be gzip.
pub(crate) fn parse_lines(bytes: &[u8]) -> Vec<Value> {
    let mut plain = Vec::new();
    if bytes.starts_with(&[0x1f, 0x8b]) {
        flate2::read::MultiGzDecoder::new(bytes).read_to_end(&mut plain).unwrap();
        return parse_lines(&plain);
    }
    serde_json::Deserializer::from_slice(bytes).into_iter().map(Result::unwrap).collect()
}

/// The records of a file, or of the finished files in a folder, in the order of writing.
pub(crate) fn records(path: impl AsRef<Path>) -> Vec<Value> {
    let finished = |file: &PathBuf| !file.file_name().unwrap().to_string_lossy().starts_with(['.', '_']);
    files(path).into_iter().filter(finished).flat_map(|file| parse_lines(&fs::read(file).unwrap())).collect()
}

/// A working directory that is removed at the end of the test.
pub(crate) struct Sandbox {
    folder: TempDir,
    env: BTreeMap<String, String>,
    program: PathBuf,
}

impl Sandbox {
    /// AWS calls go to a closed port on loopback, until a test names a server of its own.
    pub(crate) fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let env = [
            ("HOME", folder.path().to_str().unwrap()),
            ("AWS_EC2_METADATA_DISABLED", "true"),
            ("AWS_ACCESS_KEY_ID", ACCESS_KEY),
            ("AWS_SECRET_ACCESS_KEY", SECRET_KEY),
            ("AWS_ENDPOINT_URL", &format!("http://127.0.0.1:{}", servers::free_port())),
        ];
        let env = env.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
        Self { env, folder, program: env!("CARGO_BIN_EXE_systole").into() }
    }

    /// Runs this program of `examples/` in place of the binary.
    pub(crate) fn example(mut self, name: &str) -> Self {
        self.program = self.program.with_file_name("examples").join(name);
        assert!(self.program.exists(), "{name} is not built; run `cargo test` without --test, or build --examples");
        self
    }

    /// Runs this program in place of the binary.
    pub(crate) fn program(mut self, name: &str) -> Self {
        self.program = name.into();
        self
    }

    /// Sets a variable for the runs to come. An empty value unsets it.
    pub(crate) fn env(mut self, name: &str, value: &str) -> Self {
        self.env.insert(name.into(), value.into());
        self.env.retain(|_, value| !value.is_empty());
        self
    }

    pub(crate) fn path(&self, path: &str) -> PathBuf {
        self.folder.path().join(path)
    }

    /// Writes a file, and the folders above it.
    pub(crate) fn write(&self, path: &str, bytes: impl AsRef<[u8]>) {
        let path = self.path(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }

    /// A file of JSON, such as a summary.
    pub(crate) fn json(&self, path: &str) -> Value {
        serde_json::from_slice(&fs::read(self.path(path)).unwrap()).unwrap()
    }

    /// The binary, set to run here.
    pub(crate) fn command(&self) -> Command {
        let mut command = Command::new(&self.program);
        command.current_dir(&self.folder).env_clear().envs(&self.env).stdin(Stdio::null());
        command
    }

    pub(crate) fn spawn(&self, args: &[impl AsRef<str>]) -> Running {
        Running::start(self.command().args(args.iter().map(AsRef::as_ref)))
    }

    /// Runs the binary to its end.
    pub(crate) fn run(&self, args: &[impl AsRef<str>]) -> Outcome {
        self.spawn(args).wait()
    }
}

/// A run under way. It is killed if it is dropped.
pub(crate) struct Running {
    child: Child,
    logs: TempDir,
}

impl Running {
    pub(crate) fn start(command: &mut Command) -> Self {
        let logs = tempfile::tempdir().unwrap();
        let log = |name| File::create(logs.path().join(name)).unwrap();
        let child = command.stdout(log("stdout")).stderr(log("stderr")).spawn().unwrap();
        Self { child, logs }
    }

    /// Sends a signal, such as `libc::SIGINT`.
    pub(crate) fn signal(&self, signal: i32) {
        // SAFETY: `kill` takes no pointer, and the id is still the child's, which has not been waited for.
        assert_eq!(unsafe { libc::kill(self.child.id() as i32, signal) }, 0);
    }

    #[cfg(target_os = "linux")]
    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    /// Standard error so far.
    pub(crate) fn stderr(&self) -> String {
        self.log("stderr")
    }

    pub(crate) fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub(crate) fn wait(mut self) -> Outcome {
        let status = eventually("the run to end", || self.child.try_wait().unwrap());
        Outcome { code: status.code(), stdout: self.log("stdout"), stderr: self.stderr() }
    }

    fn log(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.logs.path().join(name)).unwrap()).into_owned()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log = self.stderr();
            let lines: Vec<_> = log.lines().collect();
            eprintln!("the last lines of a run:\n{}", lines[lines.len().saturating_sub(20)..].join("\n"));
        }
    }
}

#[derive(Debug)]
pub(crate) struct Outcome {
    /// None if a signal ended the run.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    #[track_caller]
    pub(crate) fn succeeds(self) -> Self {
        assert_eq!(self.code, Some(0), "{}{}", self.stdout, self.stderr);
        self
    }

    /// Asserts the exit code, and that standard error holds each of `words`.
    #[track_caller]
    pub(crate) fn fails(self, code: i32, words: &[&str]) -> Self {
        assert_eq!(self.code, Some(code), "{}{}", self.stdout, self.stderr);
        for word in words {
            assert!(self.stderr.contains(word), "{word:?} is not in: {}", self.stderr);
        }
        self
    }
}
