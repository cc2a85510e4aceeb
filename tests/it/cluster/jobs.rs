//! Each job's case on S3: on one machine, on two executors, and on two of which one is killed midway.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use serde_json::Value;

use super::*;
use crate::support::job::{Results, lines};
use crate::support::stub::Stub;

struct Case {
    bucket: Bucket,
    /// `CASE` stands for the case's folder, and `OUT` for that of the run's output.
    line: &'static str,
    /// What a run has left in the sandbox's copy of its output, in a form that two runs can be compared by.
    results: fn(&Sandbox, &str) -> Vec<String>,
}

/// All that must be the same, wherever a job runs.
#[derive(PartialEq)]
struct Effects {
    results: Vec<String>,
    counts: BTreeMap<String, Value>,
    dead_letters: Vec<String>,
}

impl Case {
    fn line(&self, out: &str, cluster: &str) -> String {
        let line = self.line.replace("CASE", &self.bucket.url("case")).replace("OUT", &self.bucket.url(out));
        format!("{line} --summary summary.json -Dcluster={cluster}")
    }

    fn effects(&self, sandbox: &Sandbox, out: &str) -> Effects {
        for key in self.bucket.keys(&format!("{out}/")) {
            sandbox.write(&key.replacen(out, "out", 1), self.bucket.get(&key));
        }
        let mut counts: BTreeMap<_, _> = serde_json::from_value(sandbox.json("summary.json")).unwrap();
        counts.retain(|name: &String, _| !["seconds", "spilled_bytes"].contains(&&**name) && !name.contains("retries"));
        let mut dead_letters = lines(&sandbox.path("dead-letters"));
        dead_letters.sort();
        assert_eq!(self.bucket.open_uploads(), [""; 0]);
        Effects { results: (self.results)(sandbox, &self.bucket.url(out)), counts, dead_letters }
    }

    #[track_caller]
    fn assert_same(&self, sandbox: &Sandbox, out: &str, local: &Effects) {
        let effects = self.effects(sandbox, out);
        assert_eq!(effects.counts, local.counts, "{out}");
        assert_eq!(effects.dead_letters, local.dead_letters, "{out}");
        let difference = effects.results.iter().zip(&local.results).find(|(ours, local)| ours != local);
        assert!(effects == *local, "{out}: {difference:#?}");
    }

    /// Each of `kills` is a request to S3 at which an executor is killed: a text in it, and its number among those.
    fn holds(&self, kills: &[(&'static str, usize)]) -> Sandbox {
        let sandbox = home();
        sandbox.run(&words(&self.line("local", ""))).succeeds();
        let local = self.effects(&sandbox, "local");
        assert!(local.results.len() > 10 && local.counts["read"].as_u64() > Some(10));

        let (sandbox, (cluster, executors)) = (home(), Cluster::of_two(home));
        sandbox.run(&words(&self.line("two", &cluster.url()))).succeeds();
        self.assert_same(&sandbox, "two", &local);
        assert!(executors.iter().map(|it| it.tasks()).sum::<usize>() >= 4);
        let is_clean = || executors.iter().all(|it| files(it.home.path("work")).is_empty()).then_some(());
        eventually("the shuffled data to be removed", is_clean);
        drop((cluster, executors));

        for (index, kill) in kills.iter().enumerate() {
            let out = format!("killed{index}");
            self.assert_same(&self.with_a_kill(&out, *kill), &out, &local);
        }
        sandbox
    }

    /// One executor does all the work up to the request. The other joins then, just before the first is killed.
    fn with_a_kill(&self, out: &str, (text, number): (&'static str, usize)) -> Sandbox {
        let (port, seen) = (servers::s3().port, Arc::new(AtomicUsize::new(0)));
        let counted = seen.clone();
        let s3 = Stub::start(move |request| {
            if request.target.contains(text) && counted.fetch_add(1, SeqCst) + 1 >= number {
                loop {
                    std::thread::park();
                }
            }
            request.forward(port)
        });
        let (sandbox, cluster) = (home(), Cluster::start());
        let victim = cluster.executor(home_at(&s3.url()));
        let mut run = sandbox.spawn(&words(&self.line(out, &cluster.url())));
        eventually("the request to hold", || {
            assert!(!run.has_ended(), "{}", run.stderr());
            (seen.load(SeqCst) >= number).then_some(())
        });
        let survivor = cluster.executor(home());
        assert!(victim.tasks() > 0);
        drop(victim);
        run.wait().succeeds();
        assert!(survivor.tasks() > 0);
        sandbox
    }
}

/// Each line of the files below `out/FOLDER`, in order, after its file's name.
fn named_lines(sandbox: &Sandbox, folder: &str) -> Vec<String> {
    let root = sandbox.path("out").join(folder);
    let of_file = |file: std::path::PathBuf| {
        let text = if file.extension().is_some_and(|it| it == "gz") {
            lines(&file).join("\n")
        } else {
            fs::read_to_string(&file).unwrap()
        };
        let name = file.strip_prefix(&root).unwrap().display().to_string();
        text.split('\n').map(|line| format!("{name}: {line}")).collect::<Vec<_>>()
    };
    files(&root).into_iter().flat_map(of_file).collect()
}

#[test]
fn sort_gives_the_files_of_one_machine() {
    let line = "sort -DsourceEndpoint=CASE/input -DtargetEndpoint=OUT -Dparallelism=11";
    let case = Case { bucket: bucket_with("heartbeats"), line, results: |sandbox, _| named_lines(sandbox, "") };
    case.holds(&[("partNumber=", 5)]);
}

#[test]
fn backfill_gives_the_documents_of_one_machine() {
    let line = "backfill -DsourceEndpoint=CASE/input -Dcdn.map.location=CASE/input/_cdn.csv -DintervalLength=1,5 \
                -DintervalStatsEndpoint=OUT/intervals -DsessionStatsEndpoint=OUT/reports";
    let results = |sandbox: &Sandbox, _: &str| {
        let results = Results::read(&sandbox.path("out"));
        results.assert_equal(&crate::case::expected(), "on S3");
        results.0.values().map(Value::to_string).collect()
    };
    Case { bucket: bucket_with("heartbeats"), line, results }.holds(&[("partNumber=", 5)]);
}

#[test]
fn taxi_gives_the_files_of_one_machine() {
    let line = "taxi -DdimEndpoint=CASE/dim -DsourceEndpoint=CASE/input -DtargetEndpoint=OUT -Ddate=20210310";
    let case = Case { bucket: bucket_with("taxi"), line, results: |sandbox, _| named_lines(sandbox, "") };
    // Each task reads it. Up to three read the logs, and four merge.
    let sandbox = case.holds(&[("phones.tsv", 5)]);
    assert_eq!(fs::read(sandbox.path("out/final.csv")).unwrap(), case.bucket.get("case/expected/final.csv"));
}

#[test]
fn rcse_gives_the_files_of_one_machine() {
    let line = "rcse all --through 20201007 -DprocessingDate=20201006 -DinputFilesPath=CASE/input/TMD_*20201006* \
                -DstageFiles.tacPath=CASE/tac.csv -DstageFiles.stagePath=OUT/stage/ -Doutputs.outputPath=OUT/files/";
    let case = Case { bucket: bucket_with("rcse"), line, results: |sandbox, _| named_lines(sandbox, "files") };
    // In `events`, and in a query.
    let sandbox = case.holds(&[("TMD_RegAsDwh", 2), ("cptm_ta_f_rcse_conf.TMD/", 2)]);
    let name = "CPTM_TA_X_RCSE_INIT_CONF.csv";
    assert_eq!(
        fs::read(sandbox.path("out/files").join(name)).unwrap(),
        case.bucket.get(&format!("case/expected/20201007/{name}"))
    );
}

#[test]
fn load_gives_the_table_of_one_machine() {
    let results = |sandbox: &Sandbox, table: &str| {
        let history = sandbox.run(&["table", "history", table, "--audit", "--format", "jsonl"]).succeeds().stdout;
        let timeless = |line: &str| {
            let mut row: Value = serde_json::from_str(line).unwrap();
            row.as_object_mut().unwrap().retain(|name, _| name != "registry_state" && name != "timestamp");
            row.to_string()
        };
        history.lines().map(timeless).collect()
    };
    let line = "load -DsourceEndpoint=CASE/input -DtargetEndpoint=OUT -Dmode=delta -Dkeys=site,tag";
    Case { bucket: bucket_with("table-loads"), line, results }.holds(&[("assets_20240102.csv", 3)]);
    let line = "load -DsourceEndpoint=CASE/input -DtargetEndpoint=OUT -Dmode=full";
    // An executor sees neither the other parts, which settle this file's escape, nor the other folders.
    let bucket = bucket_with("table-loads");
    let parquet = fs::read(files(repository("tests/fixtures/table-avro-v1/t/year=2024")).remove(0)).unwrap();
    bucket.put_all([
        ("case/input/dt=20240105/site=a/p.csv".to_owned(), b"tag\n\"C:\\\\dir\"\n".to_vec()),
        ("case/input/dt=20240105/site=b/p.csv".to_owned(), b"tag\n\"15\\\" monitor\"\n".to_vec()),
        ("case/input/site=c/p.parquet".to_owned(), parquet),
    ]);
    Case { bucket, line, results }.holds(&[]);
}
