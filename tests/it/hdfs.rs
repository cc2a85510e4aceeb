//! The jobs that take `hdfs://`, on a real NameNode and DataNode. `scripts/test --services` runs these.

use std::fs;
use std::path::Path;

use bytes::Bytes;
use hdfs_native::{Client, ClientBuilder, WriteOptions};
use tokio::runtime::Runtime;

use crate::support::cluster::Cluster;
use crate::support::{Sandbox, eventually, files, repository, servers, words};

/// A test's own folder in HDFS, and its way in.
struct Folder {
    path: String,
    client: Client,
    runtime: Runtime,
}

impl Folder {
    fn fresh() -> Self {
        let runtime = Runtime::new().unwrap();
        let client = ClientBuilder::new().with_url(cluster()).with_io_runtime(runtime.handle().clone());
        Self { path: format!("/{:x} 100%", fastrand::u64(..)), client: client.build().unwrap(), runtime }
    }

    fn url(&self, name: &str) -> String {
        format!("{}{}/{name}", cluster(), self.path)
    }

    fn put(&self, name: &str, bytes: impl Into<Bytes>) {
        self.runtime.block_on(async {
            let mut file = self.client.create(&format!("{}/{name}", self.path), WriteOptions::default()).await.unwrap();
            file.write(bytes.into()).await.unwrap();
            file.close().await.unwrap();
        });
    }

    fn put_all(&self, from: &Path) {
        for file in files(from) {
            self.put(file.strip_prefix(from).unwrap().to_str().unwrap(), fs::read(&file).unwrap());
        }
    }

    fn get(&self, name: &str) -> Bytes {
        self.runtime.block_on(async {
            let file = self.client.read(&format!("{}/{name}", self.path)).await.unwrap();
            file.read_range(0, file.file_length()).await.unwrap()
        })
    }

    /// Every file, hidden ones too.
    fn names(&self) -> Vec<String> {
        let all = self.runtime.block_on(self.client.list_status(&self.path, true)).unwrap();
        all.into_iter().filter(|it| !it.isdir).map(|file| file.path[self.path.len() + 1..].to_owned()).collect()
    }

    fn drafts(&self) -> Vec<String> {
        self.names().into_iter().filter(|name| name.contains("/.")).collect()
    }
}

fn cluster() -> String {
    format!("hdfs://127.0.0.1:{}", servers::hdfs().port)
}

fn load(source: &str, target: &str) -> Vec<String> {
    let places = [format!("-DsourceEndpoint={source}"), format!("-DtargetEndpoint={target}")];
    words("load -Dmode=delta -Dkeys=id").into_iter().map(String::from).chain(places).collect()
}

fn history(sandbox: &Sandbox, table: &str) -> String {
    sandbox.run(&["table", "history", table]).succeeds().stdout
}

fn snapshot(day: usize, rows: usize) -> String {
    let lines = (0..rows).map(|id| format!("{id},{}\n", if id % 3 == 0 { day } else { id }));
    std::iter::once("id,v\n".to_owned()).chain(lines).collect()
}

#[test]
#[ignore = "in the suite of services"]
fn rcse_gives_the_expected_files_alone_and_on_a_cluster() {
    let (folder, case) = (Folder::fresh(), repository("tests/cases/rcse"));
    folder.put_all(&case);
    let home = || Sandbox::new().env("CONFIG_ENCODINGKEY", "1A2B3C4D5E6F7081");
    let (sandbox, (scheduler, _executors)) = (home(), Cluster::of_two(home));
    let root = folder.url("");
    sandbox.write(
        "rcse.conf",
        format!(
            r#"config {{
              inputFilesPath = "{root}input/TMD_*"${{config.processingDate}}"*"
              stageFiles.stagePath = "{root}stage/"
              stageFiles.tacPath = "{root}tac.csv"
              outputs.outputPath = "{root}out/"${{config.processingDate}}"/"
            }}"#
        ),
    );
    sandbox.run(&words("rcse all -Dconfig.processingDate=20201006 --through 20201007")).succeeds();
    let again = format!("rcse all -Dconfig.processingDate=20201007 -Dcluster={}", scheduler.url());
    sandbox.run(&words(&again)).succeeds();
    let expected = files(case.join("expected"));
    assert_eq!(expected.len(), 14);
    for file in expected {
        let name = format!("out/{}", file.strip_prefix(case.join("expected")).unwrap().display());
        assert!(folder.get(&name) == fs::read(&file).unwrap(), "{name}");
    }
    assert_eq!(folder.drafts(), [""; 0]);
}

#[test]
#[ignore = "in the suite of services"]
fn a_table_on_the_default_file_system_equals_a_local_one() {
    let (folder, sandbox) = (Folder::fresh(), Sandbox::new());
    for day in 1..=12 {
        let name = format!("in/202401{day:02}.csv");
        sandbox.write(&name, snapshot(day, 10));
        folder.put(&name, snapshot(day, 10));
    }
    folder.put("in/20240113.csv._COPYING_", "id,v\n1,");
    let table = format!("hdfs://{}/t", folder.path);
    sandbox.run(&load(&folder.url("in"), &table)).fails(2, &["HADOOP_CONF_DIR"]);

    let property = format!("<property><name>fs.defaultFS</name><value>{}</value></property>", cluster());
    sandbox.write("hadoop/core-site.xml", format!("<configuration>{property}</configuration>"));
    let sandbox = sandbox.env("HADOOP_CONF_DIR", "hadoop");
    assert_eq!(sandbox.run(&load(&folder.url("in"), &table)).succeeds().stderr, "");
    sandbox.run(&load("in", "local")).succeeds();
    assert_eq!(history(&sandbox, &table), history(&sandbox, "local"));
    assert!(folder.names().iter().any(|name| name.ends_with(".checkpoint.parquet")));
    assert_eq!(folder.drafts(), [""; 0]);

    let refused = sandbox.env("HADOOP_USER_NAME", "guest").run(&load("in/20240101.csv", &folder.url("other")));
    assert!(!refused.fails(1, &["Permission denied: user=guest"]).stderr.contains("\tat "));
}

#[test]
#[ignore = "in the suite of services"]
fn a_load_that_is_killed_while_it_writes_is_completed_by_a_rerun_and_leaves_no_draft() {
    let (folder, sandbox) = (Folder::fresh(), Sandbox::new());
    // That is two blocks.
    sandbox.write("in/20240101.csv", snapshot(1, 100_000));
    folder.put_all(&sandbox.path(""));
    let arguments = load(&folder.url("in"), &folder.url("t"));
    let mut run = sandbox.spawn(&arguments);
    eventually("a draft", || {
        assert!(!run.has_ended(), "{}", run.stderr());
        folder.drafts().pop()
    });
    drop(run);
    sandbox.run(&arguments).succeeds();
    sandbox.run(&load("in", "local")).succeeds();
    assert!(history(&sandbox, &folder.url("t")) == history(&sandbox, "local"));
    assert_eq!(folder.drafts(), [""; 0]);
}
