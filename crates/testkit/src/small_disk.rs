//! A real file system that a test can fill.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

const FILLER: &str = "filler";

/// A tmpfs in a mount namespace of its own, which needs no privilege. It is gone once this is dropped.
///
/// A child process holds the namespace, and any process of this user reaches the mount through that one's entry in
/// `/proc`. So its paths must not be canonicalised.
pub struct SmallDisk {
    holder: Child,
    root: PathBuf,
    _mount_point: TempDir,
}

impl SmallDisk {
    /// A disk of this many bytes. Where the system forbids one, it reports the calling test as skipped and gives none.
    pub fn new(bytes: usize) -> Option<Self> {
        let skip = |cause: &String| {
            let test = std::thread::current().name().unwrap_or("a test").to_owned();
            // The test harness would hide what `eprintln!` writes.
            let _ = writeln!(std::io::stderr(), "SKIPPED {test}: cannot mount a tmpfs: {cause}");
        };
        Self::mount(bytes).inspect_err(skip).ok()
    }

    fn mount(bytes: usize) -> Result<Self, String> {
        let mount_point = tempfile::tempdir().unwrap();
        let folder = mount_point.path().canonicalize().unwrap();
        // `cat` ends with its input, so the holder does not outlive a test process that is killed.
        let script = r#"mount -t tmpfs -o "size=$1" tmpfs "$2" && echo mounted && exec cat"#;
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--mount", "sh", "-c", script, "sh", &bytes.to_string()]).arg(&folder);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut holder = command.spawn().map_err(|cause| format!("unshare: {cause}"))?;
        let mut answer = String::new();
        BufReader::new(holder.stdout.as_mut().unwrap()).read_line(&mut answer).unwrap();
        if answer != "mounted\n" {
            return Err(String::from_utf8_lossy(&holder.wait_with_output().unwrap().stderr).trim().to_owned());
        }
        let root = format!("/proc/{}/root{}", holder.id(), folder.display()).into();
        let disk = Self { holder, root, _mount_point: mount_point };
        fs::metadata(&disk.root).map_err(|cause| format!("{}: {cause}", disk.root.display()))?;
        Ok(disk)
    }

    /// The absolute path of something on the disk.
    pub fn path(&self, name: &str) -> PathBuf {
        self.root.join(name)
    }

    /// Takes all the room that is left, except for about `spare` bytes.
    pub fn fill(&self, spare: u64) {
        let mut filler = File::options().create(true).append(true).open(self.path(FILLER)).unwrap();
        let full = std::io::copy(&mut std::io::repeat(1), &mut filler).unwrap_err();
        assert_eq!(full.kind(), ErrorKind::StorageFull, "{full}");
        filler.set_len(filler.metadata().unwrap().len().saturating_sub(spare)).unwrap();
    }

    /// Gives back the room that [`SmallDisk::fill`] took.
    pub fn free(&self) {
        fs::remove_file(self.path(FILLER)).unwrap();
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let _ = self.holder.kill();
        let _ = self.holder.wait();
    }
}
