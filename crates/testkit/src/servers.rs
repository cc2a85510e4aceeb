//! The servers that `scripts/test-servers` installs, each on free ports of loopback.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::net::{TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Mutex, Once, OnceLock, PoisonError, mpsc};
use std::time::{Duration, Instant};

use tempfile::TempDir;

pub const ACCESS_KEY: &str = "test";
pub const SECRET_KEY: &str = "testtest";

/// Only a test that has hung waits this long.
const TIMEOUT: Duration = Duration::from_secs(180);

/// Waits until `probe` gives a value.
#[track_caller]
pub fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(start.elapsed() < TIMEOUT, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// A port that nothing listens on, and that no other test of this process is given. The one
/// 10,000 above it is free too, since SeaweedFS takes both. Both lie below the ports that the
/// system gives to clients.
pub fn free_port() -> u16 {
    static GIVEN: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());
    let is_free = |port: u16| TcpListener::bind(("127.0.0.1", port)).is_ok();
    let mut ports = std::iter::repeat_with(|| fastrand::u16(12_000..22_000));
    ports.find(|port| GIVEN.lock().unwrap().insert(*port) && is_free(*port) && is_free(port + 10_000)).unwrap()
}

/// The program that starts an installed tool.
pub fn tool(name: &str) -> PathBuf {
    let default = crate::repository("target/test-tools");
    let program = std::env::var_os("SYSTOLE_TEST_TOOLS").map_or(default, PathBuf::from).join(name).join("start");
    assert!(program.exists(), "{} is missing; run scripts/test-servers", program.display());
    program.canonicalize().unwrap()
}

/// A server with a data folder of its own. It is stopped when this is dropped.
pub struct Server {
    pub port: u16,
    command: Mutex<Command>,
    child: Mutex<Child>,
    folder: TempDir,
}

impl Server {
    /// Starts an installed tool and waits until it listens. `configure` is given its folder and port.
    pub fn start(tool: &str, configure: impl FnOnce(&mut Command, &Path, u16)) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let port = free_port();
        let log = File::create(folder.path().join("log")).unwrap();
        let mut command = Command::new(self::tool(tool));
        command.current_dir(&folder).env_clear().env("PATH", std::env::var_os("PATH").unwrap_or_default());
        command.env("HOME", folder.path()).env("AWS_EC2_METADATA_DISABLED", "true");
        command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
        configure(&mut command, folder.path(), port);
        // SAFETY: `prctl` is a bare system call, which is safe between fork and exec.
        unsafe {
            // The server dies with the thread that started it, even if the tests are killed.
            command.pre_exec(|| match libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL) {
                0 => Ok(()),
                _ => Err(std::io::Error::last_os_error()),
            });
        }
        let server = Self { port, child: command.spawn().unwrap().into(), command: command.into(), folder };
        server.await_port(tool);
        server
    }

    fn await_port(&self, tool: &str) {
        eventually(tool, || {
            let ended = self.child.lock().unwrap().try_wait().unwrap();
            assert!(ended.is_none(), "{tool} ended: {}", fs::read_to_string(self.folder.path().join("log")).unwrap());
            TcpStream::connect(("127.0.0.1", self.port)).ok()
        });
    }

    /// Kills it, and starts it again on its data and ports. It then dies with the calling thread. It must not be one
    /// that [`until_exit`] has started.
    pub fn restart(&self) {
        let mut child = self.child.lock().unwrap();
        child.kill().and_then(|()| child.wait()).unwrap();
        *child = self.command.lock().unwrap().spawn().unwrap();
        drop(child);
        self.await_port("the restarted server");
    }

    /// SeaweedFS: a real S3 server, which checks signatures.
    pub fn s3() -> Self {
        Self::start("weed", |command, folder, port| {
            let identities = serde_json::json!({"identities": [{
                "name": "tests",
                "credentials": [{"accessKey": ACCESS_KEY, "secretKey": SECRET_KEY}],
                "actions": ["Admin", "Read", "Write", "List", "Tagging"],
            }]});
            fs::write(folder.join("s3.json"), identities.to_string()).unwrap();
            command.args(["server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"]);
            command.args(["master", "volume", "filer"].map(|part| format!("-{part}.port={}", free_port())));
            command.args(["-master.volumeSizeLimitMB=256", "-volume.max=1000", "-volume.minFreeSpace=0"]);
            // Or it makes seven volumes for each bucket, and a wait for those cuts off other requests.
            command.env("WEED_MASTER_VOLUME_GROWTH_COPY_1", "1");
            command.args(["-s3", "-s3.config=s3.json", "-s3.port.iceberg=0"]);
            command.arg(format!("-s3.port={port}"));
        })
    }

    /// MinIO: another real S3 server.
    pub fn minio() -> Self {
        Self::start("minio", |command, _, port| {
            command.envs([("MINIO_ROOT_USER", ACCESS_KEY), ("MINIO_ROOT_PASSWORD", SECRET_KEY)]);
            command.envs([("MINIO_BROWSER", "off"), ("MINIO_UPDATE", "off")]);
            command.args(["server", "--address", &format!("127.0.0.1:{port}"), "data"]);
        })
    }

    /// A real NameNode and DataNode, without Kerberos.
    pub fn hdfs() -> Self {
        let server = Self::start("hdfs", |command, folder, port| {
            command.arg(folder).arg(port.to_string());
        });
        eventually("a DataNode", || server.folder.path().join("ready").exists().then_some(()));
        server
    }

    /// moto: a mock of Firehose, SQS and the S3 that its Firehose delivers to.
    pub fn moto() -> Self {
        Self::start("moto", |command, _, port| {
            command.args(["-H", "127.0.0.1", "-p", &port.to_string()]);
        })
    }

    /// A real OpenSearch, without TLS or authentication. It takes requests of up to 2 MB.
    pub fn opensearch() -> Self {
        Self::start("opensearch", |command, folder, port| {
            command.arg(folder).args([port, free_port()].map(|port| port.to_string()));
            command.arg("http.max_content_length=2mb");
        })
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let child = self.child.get_mut().unwrap_or_else(PoisonError::into_inner);
        let _ = child.kill();
        let _ = child.wait();
    }
}

/// The S3 server that the tests of this process share: SeaweedFS, unless `SYSTOLE_TEST_S3` is `minio`. Each keeps to
/// buckets of its own.
pub fn s3() -> &'static Server {
    static SERVER: OnceLock<Server> = OnceLock::new();
    let is_minio = std::env::var("SYSTOLE_TEST_S3").is_ok_and(|name| name == "minio");
    SERVER.get_or_init(|| until_exit(if is_minio { Server::minio } else { Server::s3 }))
}

/// The HDFS that they share. Each keeps to a folder of its own.
pub fn hdfs() -> &'static Server {
    static SERVER: OnceLock<Server> = OnceLock::new();
    SERVER.get_or_init(|| until_exit(Server::hdfs))
}

/// The moto that they share.
pub fn moto() -> &'static Server {
    static SERVER: OnceLock<Server> = OnceLock::new();
    SERVER.get_or_init(|| until_exit(Server::moto))
}

/// The OpenSearch that they share. Each keeps to indices of its own.
pub fn opensearch() -> &'static Server {
    static SERVER: OnceLock<Server> = OnceLock::new();
    SERVER.get_or_init(|| until_exit(Server::opensearch))
}

/// Starts a server that outlives the calling test. A static is never dropped, so its folder is
/// removed at exit.
pub fn until_exit(start: fn() -> Server) -> Server {
    static RUNNING: Mutex<Vec<(u32, PathBuf)>> = Mutex::new(Vec::new());
    static AT_EXIT: Once = Once::new();
    extern "C" fn stop_all() {
        for (id, folder) in RUNNING.lock().unwrap().drain(..) {
            // SAFETY: the id is of a child that nothing else waits for, and the status may be null.
            unsafe {
                libc::kill(id as i32, libc::SIGKILL);
                libc::waitpid(id as i32, std::ptr::null_mut(), 0);
            }
            let _ = fs::remove_dir_all(folder);
        }
    }
    // SAFETY: `stop_all` is a plain function, which lives as long as the process.
    AT_EXIT.call_once(|| assert_eq!(unsafe { libc::atexit(stop_all) }, 0));
    let (started, server) = mpsc::channel();
    // A server dies with the thread that started it, so this one never ends.
    std::thread::spawn(move || {
        started.send(start()).unwrap();
        loop {
            std::thread::park();
        }
    });
    let server = server.recv().expect("the server did not start");
    RUNNING.lock().unwrap().push((server.child.lock().unwrap().id(), server.folder.path().to_owned()));
    server
}
