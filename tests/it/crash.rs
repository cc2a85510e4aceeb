//! The crash test: a messy archive goes through Kafka while the binary is killed again and again.
//!
//! `scripts/crash-test` makes it long, through `SYSTOLE_CRASH_KILLS`, `_SEED` and `_ARCHIVE`.

use std::collections::BTreeSet;
use std::path::Path;
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use serde_json::{Value, json};

use crate::end_to_end::search_api;
use crate::support::arrivals::{self, Arrival};
use crate::support::feed::{Feed, PARTITIONS, STEP};
use crate::support::job::{Job, Results, is_finished};
use crate::support::live::{Live, MINUTE, Service, settled};
use crate::support::streams::Kafka;
use crate::support::{Sandbox, case, files, servers};

/// The default of `app.session.timeout`.
const LAG: i64 = 4 * MINUTE;

/// One way to run the job. Each takes the whole archive.
#[derive(Clone, Copy, Debug)]
struct Variant {
    keyed: bool,
    indexed: bool,
}

const VARIANTS: [Variant; 4] = [
    Variant { keyed: true, indexed: true },
    Variant { keyed: false, indexed: true },
    Variant { keyed: true, indexed: false },
    Variant { keyed: false, indexed: false },
];

fn setting<T: std::str::FromStr>(name: &str, default: T) -> T {
    let text = std::env::var(format!("SYSTOLE_CRASH_{name}"));
    text.map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("SYSTOLE_CRASH_{name} = {text}")))
}

#[test]
fn killed_at_random_moments_the_job_writes_what_a_backfill_does() {
    let (kills, seed, archive) = (setting("KILLS", 32), setting("SEED", 1), setting("ARCHIVE", case("input")));
    let cdn_map = format!("{archive}/_cdn.csv");
    let backfill = Job::backfill(&archive).set("intervalLength", "1,5").set("cdn.map.location", &cdn_map).run();
    let (arrivals, expected) = (arrivals::read(Path::new(&archive)), backfill.results());
    assert_eq!(arrivals.len() as u64, backfill.count("read"));
    let kafka = Kafka::start();
    println!("seed {seed}: {} records, {} documents and reports", arrivals.len(), expected.0.len());

    let run = |number: usize| {
        let (variant, name) = (VARIANTS[number], format!("crash{number}"));
        kafka.create(&name, PARTITIONS);
        let mut job = Live::new(Sandbox::new(), kafka.endpoint(&name))
            .set("intervalLength", "1,5")
            .set("cdn.map.location", &cdn_map)
            .set("source.keyed", variant.keyed);
        if variant.indexed {
            job = job.set("intervalStatsEndpoint", format!("es://127.0.0.1:{}", servers::opensearch().port));
            job = job.set("ElasticsearchIndex", &name).set("es.username", "test").set("es.password", "test");
        }
        let mut rng = Rng::with_seed(seed * 4 + number as u64);
        let origin = job.now() - arrivals[0].time;
        let feed = Feed { job: &job, producer: &kafka.producer, topic: &name, keyed: variant.keyed, origin };
        let kills = (kills + 3 - number) / 4;
        let closings = feed.through_kills(&arrivals, kills, &mut rng);

        let context = format!("seed {seed}, {variant:?}");
        let documents = if variant.indexed { indexed(&name) } else { job.documents() };
        assert_results(&job, documents, &expected, &backfill.dead_letters(), &context);
        assert!(closings * 3 >= kills, "{context}: sessions closed in only {closings} of {kills} lives");
        println!("{context}: equal after {kills} kills; sessions closed in {closings} of the killed runs");
    };
    thread::scope(|scope| (0..VARIANTS.len()).for_each(|number| drop(scope.spawn(move || run(number)))));
}

fn assert_results(job: &Live, documents: Vec<Value>, expected: &Results, letters: &[Value], context: &str) {
    settled(documents.into_iter().chain(job.reports())).assert_equal(expected, context);
    assert_dead_letters(job, letters, context);
    let unfinished = files(job.sandbox.path("out")).into_iter().find(|file| !is_finished(file));
    assert_eq!(unfinished, None, "{context}");
}

pub(crate) fn assert_dead_letters(job: &Live, letters: &[Value], context: &str) {
    // The reason may differ: what a backfill cannot link may be late on a stream.
    let records = |letters: &[Value]| {
        let heartbeats = letters.iter().filter(|letter| letter["reason"] != "not_json");
        let mut records: Vec<_> = heartbeats.map(|letter| letter["raw"].to_string()).collect();
        records.sort();
        (letters.len(), records)
    };
    let (kept, wanted) = (records(&job.dead_letters()), records(letters));
    assert!(kept == wanted, "{context}: {} dead letters, which are not the backfill's {}", kept.0, wanted.0);
}

/// Every document of the indices that have `name` in theirs.
pub(crate) fn indexed(name: &str) -> Vec<Value> {
    search_api("POST", &format!("/*{name}*/_refresh"), Value::Null);
    let mut page = search_api("POST", &format!("/*{name}*/_search?scroll=5m"), json!({"size": 5000}));
    let mut documents = Vec::new();
    while let Some(hits) = page["hits"]["hits"].as_array().filter(|hits| !hits.is_empty()) {
        documents.extend(hits.iter().map(|hit| hit["_source"].clone()));
        page = search_api("POST", "/_search/scroll", json!({"scroll": "5m", "scroll_id": page["_scroll_id"]}));
    }
    let ids: BTreeSet<_> = documents.iter().map(|it| format!("{} {}", it["id"], it["intervalLength"])).collect();
    assert_eq!(ids.len(), documents.len(), "a document is in two indices");
    documents
}

impl Feed<'_> {
    /// Kills the job `kills` times on the way, and drains it at the end. Gives the number of killed
    /// runs that published reports.
    fn through_kills(&self, arrivals: &[Arrival], kills: usize, rng: &mut Rng) -> usize {
        let (mut workers, mut reports, mut closings) = (0, 0, 0);
        let mut restart = |rng: &mut Rng, flags: &[&str]| {
            workers = (workers + rng.usize(1..4)) % 4;
            let interval = [1, 40, 200][rng.usize(..3)];
            let settings = [format!("-Dparallelism={}", workers + 1), format!("-DcheckpointInterval={interval}")];
            self.job.spawn(&[&[&*settings[0], &*settings[1]], flags].concat())
        };
        for life in 0..kills {
            let share = &arrivals[life * arrivals.len() / kills..(life + 1) * arrivals.len() / kills];
            let (calm, fatal) = share.split_at(rng.usize(share.len() / 2..share.len()));
            // Some runs die while they recover. The others are left to make progress first.
            let patient = life % 3 != 2;
            let process = if patient {
                let service = Service::of(restart(rng, &[]));
                self.send(calm, rng, Duration::ZERO);
                let due = self.job.now() - LAG - 2 * STEP;
                service.reaches("watermark_timestamp_seconds", &[], due as f64 / 1000.0);
                // The one under way may be older than that.
                let checkpoints = service.metric("checkpoints_total", &[]).unwrap();
                service.reaches("checkpoints_total", &[], checkpoints + 2.0);
                service.process
            } else {
                self.send(calm, rng, Duration::ZERO);
                restart(rng, &[])
            };
            let fuse = Duration::from_micros(rng.u64(0..if patient { 300_000 } else { 120_000 }));
            thread::scope(|scope| {
                scope.spawn(|| self.send(fatal, rng, Duration::from_millis(200)));
                thread::sleep(fuse);
                process.signal(libc::SIGKILL);
            });
            let outcome = process.wait();
            assert_eq!(outcome.code, None, "run {life} ended before it was killed: {}", outcome.stderr);
            let before = std::mem::replace(&mut reports, self.job.reports().len());
            closings += usize::from(reports > before);
        }
        restart(rng, &["--drain"]).wait().succeeds();
        self.job.summary();
        closings
    }
}
