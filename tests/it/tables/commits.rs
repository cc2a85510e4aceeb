//! Loads that are killed, or that race.

use super::*;
use crate::support::aws::Bucket;
use crate::support::eventually;

const ROWS: usize = 1500;

/// Each `version` drops a tenth of the records and changes a third.
fn snapshot(version: usize) -> String {
    let ids = (10_000..10_000 + ROWS).filter(|id| id % 10 != version % 10);
    let lines = ids.map(|id| format!("{id},{}\n", if id % 3 == 0 { version } else { 0 }));
    std::iter::once("id,v\n".to_owned()).chain(lines).collect()
}

fn arguments(source: &str, target: &str) -> Vec<String> {
    let line = format!("load -Dmode=delta -Dkeys=id -DsourceEndpoint={source} -DtargetEndpoint={target}");
    line.split(' ').map(str::to_owned).collect()
}

/// The files that have been seen in a folder while a load writes to it.
fn look(folder: &Path, seen: &mut std::collections::BTreeSet<std::path::PathBuf>) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        if entry.path().is_dir() { look(&entry.path(), seen) } else { seen.extend([entry.path()]) }
    }
}

#[test]
fn a_load_that_is_killed_at_any_step_is_all_or_nothing_and_a_rerun_completes_it() {
    let sandbox = Sandbox::new();
    (0..3).for_each(|day| sandbox.write(&format!("in/{}.csv", DAYS[day]), snapshot(day)));
    let arguments =
        |name: &str| [arguments("in", name), vec![format!("-DcontrolTargetEndpoint={name}/_figures")]].concat();
    sandbox.run(&arguments("clean")).succeeds();
    let wholes = [0, 1, 2].map(|day| table(&sandbox, &format!("history clean --as-of {}", DAYS[day])));
    let mut unfinished = 0;
    for step in 1..=20 {
        let (name, mut seen) = (format!("t{step}"), Default::default());
        let mut running = sandbox.spawn(&arguments(&name));
        while !running.has_ended() {
            look(&sandbox.path(&name), &mut seen);
            if seen.len() >= step {
                running.signal(libc::SIGKILL);
                break;
            }
            std::thread::sleep(std::time::Duration::from_micros(200));
        }
        running.wait();
        let left = sandbox.run(&["table", "history", &name]);
        assert!(
            wholes.contains(&left.stdout) || left.stderr.contains("there is no table"),
            "step {step}: {}",
            left.stderr
        );
        unfinished += usize::from(left.stdout != wholes[2]);

        sandbox.run(&arguments(&name)).succeeds();
        assert!(table(&sandbox, &format!("history {name}")) == wholes[2], "step {step}");
        for (folder, count) in [("year=2024", 3), ("_figures", 3)] {
            assert_eq!(files(sandbox.path(&name).join(folder)).len(), count, "step {step}: {folder}");
        }
    }
    assert!(unfinished > 0);
}

/// Starts pairs of loads until one of a pair has lost, and holds the table against the winners one by one.
fn race(sandbox: &Sandbox, target: &str) {
    let (mut versions, mut rounds) = (0.., 0);
    eventually("a load to lose", || {
        let pair = [(); 2].map(|()| {
            let version = versions.next().unwrap();
            sandbox.write(&format!("{version}_20240101.csv"), snapshot(version));
            sandbox.spawn(&arguments(&format!("{version}_20240101.csv"), target))
        });
        let losers: Vec<_> = pair.map(|it| it.wait()).into_iter().filter(|it| it.code != Some(0)).collect();
        assert!(losers.len() < 2, "{losers:?}");
        rounds += 1;
        let loser = losers.into_iter().next().map(|it| it.fails(1, &["another writer", "changed nothing"]));
        // The first pair races to make the table, and later ones to add to it.
        loser.filter(|_| rounds > 2)
    });
    for winner in pick(&rows(sandbox, &format!("loads {target}")), "filename") {
        sandbox.run(&arguments(&winner, "alone")).succeeds();
    }
    assert!(table(sandbox, &format!("history {target}")) == table(sandbox, "history alone"));
}

#[test]
fn two_loads_at_once_never_interleave() {
    let sandbox = Sandbox::new();
    race(&sandbox, "t");
    assert_eq!(files(sandbox.path("t/year=2024")).len(), files(sandbox.path("alone/year=2024")).len());
}

#[test]
fn two_loads_at_once_never_interleave_on_s3() {
    let (bucket, sandbox) = (Bucket::fresh(), Sandbox::new().env("AWS_ENDPOINT_URL", &servers::s3().url()));
    race(&sandbox, &bucket.url("t"));
    assert_eq!(bucket.keys("t/year=2024/").len(), files(sandbox.path("alone/year=2024")).len());
}

#[test]
fn a_damaged_index_is_never_believed() {
    let sandbox = sandbox();
    load(&sandbox, &input(DAYS[0]), DELTA).succeeds();
    let index = files(sandbox.path("t/_systole")).remove(0);
    let mut bytes = fs::read(&index).unwrap();
    bytes[3] ^= 1;
    fs::write(&index, bytes).unwrap();
    load(&sandbox, "input", "").fails(1, &["is damaged; remove it"]);
    fs::remove_file(index).unwrap();
    load(&sandbox, "input", "").succeeds();
    assert_history(&rows(&sandbox, "history t --audit"));
}
