//! The crash test: a messy archive goes through Kafka while the binary is killed again and again.
//!
//! `scripts/crash-test` makes it long, through the variables `SYSTOLE_CRASH_*`.

mod cache;
mod runs;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::{RwLock, mpsc};
use std::thread;

use fastrand::Rng;
use runs::{KilledRuns, SPILL_DIR};
use serde_json::{Value, json};

use crate::end_to_end::search_api;
use crate::support::feed::{Feed, PARTITIONS};
use crate::support::job::{Job, Results, is_finished};
use crate::support::live::{Live, settled};
use crate::support::streams::Kafka;
use crate::support::{Sandbox, arrivals, case, files, servers};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Target {
    Files,
    /// For the documents. The rest goes to files.
    OpenSearch,
    /// For documents, reports and dead letters.
    Kafka,
}

/// The ways to run the job: whether it is keyed, and its target. Each takes the whole archive.
const VARIANTS: [(bool, Target); 6] = [
    (true, Target::Kafka),
    (false, Target::Kafka),
    (true, Target::OpenSearch),
    (false, Target::OpenSearch),
    (true, Target::Files),
    (false, Target::Files),
];

/// The properties of a job's sinks, each with the end of its topic's name.
const TOPICS: [(&str, &str); 3] =
    [("intervalStatsEndpoint", "intervals"), ("sessionStatsEndpoint", "reports"), ("deadLetterEndpoint", "letters")];

/// The bytes for the state of half of the jobs. A few sessions take more.
const TINY_STATE_MEMORY: &str = "8192";

const OUTPUT_PARTITIONS: i32 = 2;

/// Each target has one such job, and so do keyed and other input.
fn has_tiny_memory(variant: usize) -> bool {
    [0, 3, 5].contains(&variant)
}

fn setting<T: std::str::FromStr>(name: &str, default: T) -> T {
    let text = std::env::var(format!("SYSTOLE_CRASH_{name}"));
    text.map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("SYSTOLE_CRASH_{name} = {text}")))
}

#[test]
fn killed_at_random_moments_the_job_writes_what_a_backfill_does() {
    let kills = setting("KILLS", 36);
    let seed = setting("SEED", 1);
    let archive = setting("ARCHIVE", case("input"));
    let broker_restarts = setting("BROKER_RESTARTS", kills / 200 + 1);
    let settings: Vec<_> = setting("SETTINGS", String::new()).split_whitespace().map(|it| format!("-D{it}")).collect();
    let cdn_map = format!("{archive}/_cdn.csv");
    let backfill = Job::backfill(&archive).set("intervalLength", "1,5").set("cdn.map.location", &cdn_map).run();
    let arrivals = arrivals::read(Path::new(&archive));
    let expected = backfill.results();
    assert_eq!(arrivals.len() as u64, backfill.count("read"));
    println!("seed {seed}: {} records, {} documents and reports", arrivals.len(), expected.0.len());

    let kafka = Kafka::own(&[], |_| {});
    let variants: Vec<_> = (0..VARIANTS.len()).map(|number| Variant::new(&kafka, number, &cdn_map)).collect();
    let broker_is_up = RwLock::new(());
    let play = |number: usize, killed| {
        let variant = &variants[number];
        let Variant { job, name, keyed, target, .. } = variant;
        let origin = job.now() - arrivals[0].time;
        let runs = KilledRuns {
            feed: Feed { job, producer: &kafka.producer, topic: name, keyed: *keyed, origin },
            settings: &settings,
            broker_is_up: &broker_is_up,
            killed,
            published: &|| variant.published(),
            rng: Rng::with_seed(seed * VARIANTS.len() as u64 + number as u64),
            workers: 0,
        };
        let kills = (kills + VARIANTS.len() - 1 - number) / VARIANTS.len();
        (format!("seed {seed}, {target:?}, keyed {keyed}"), kills, runs.play(&arrivals, kills))
    };
    let outcomes: Vec<_> = thread::scope(|scope| {
        let (killed, each_kill) = mpsc::channel();
        let spawn = |(number, killed)| scope.spawn(move || play(number, killed));
        let threads: Vec<_> = vec![killed; VARIANTS.len()].into_iter().enumerate().map(spawn).collect();
        // The broker dies with the thread that started it, so this one restarts it.
        let mut restarts = 0;
        for (count, ()) in (1..).zip(each_kill) {
            if restarts < broker_restarts && count * (broker_restarts + 1) >= kills * (restarts + 1) {
                let _broker_is_down = broker_is_up.write().unwrap();
                kafka.restart();
                restarts += 1;
                println!("{count} kills, {restarts} restarts of the broker");
            }
        }
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    });

    let harmed: usize = outcomes.iter().map(|(_, _, counts)| counts.cache_harmed).sum();
    assert!(harmed > 0, "no state went to disk; see scripts/crash-test for a build that lets it");
    for (variant, (context, kills, counts)) in variants.iter().zip(outcomes) {
        variant.assert_results(&expected, &backfill.dead_letters(), &context);
        let closings = counts.published_reports;
        assert!(closings * 3 >= kills, "{context}: sessions closed in only {closings} of {kills} runs");
        let harmed = counts.cache_harmed;
        println!("{context}: equal after {kills} kills; {closings} runs published reports, {harmed} lost their cache");
    }
}

struct Variant<'a> {
    job: Live,
    kafka: &'a Kafka,
    /// That of its input topic. Its other topics and its indices begin with it.
    name: String,
    keyed: bool,
    target: Target,
}

impl<'a> Variant<'a> {
    fn new(kafka: &'a Kafka, number: usize, cdn_map: &str) -> Self {
        let (keyed, target) = VARIANTS[number];
        let name = format!("crash{number}");
        kafka.create(&name, PARTITIONS);
        let sandbox = Sandbox::new().program(&setting("BINARY", env!("CARGO_BIN_EXE_systole").to_owned()));
        let state_memory =
            if has_tiny_memory(number) { setting("STATE_MEMORY", TINY_STATE_MEMORY.to_owned()) } else { String::new() };
        let sandbox = sandbox.env("SYSTOLE_TEST_STATE_MEMORY", &state_memory);
        let mut job = Live::new(sandbox, kafka.endpoint(&name))
            .set("intervalLength", "1,5")
            .set("cdn.map.location", cdn_map)
            .set("spill.dir", SPILL_DIR)
            .set("kafka.reconnect.backoff.max.ms", 500)
            .set("source.keyed", keyed);
        if target == Target::OpenSearch {
            job = job.set("intervalStatsEndpoint", format!("es://127.0.0.1:{}", servers::opensearch().port));
            job = job.set("ElasticsearchIndex", &name).set("es.username", "test").set("es.password", "test");
        }
        for (property, topic) in TOPICS.into_iter().filter(|_| target == Target::Kafka) {
            let topic = format!("{name}-{topic}");
            kafka.create(&topic, OUTPUT_PARTITIONS);
            job = job.set(property, kafka.endpoint(&topic));
        }
        Self { job, kafka, name, keyed, target }
    }

    /// A number that rises when reports are published. It reads none of them.
    fn published(&self) -> usize {
        if self.target != Target::Kafka {
            return files(self.job.sandbox.path("out/reports")).iter().filter(|file| is_finished(file)).count();
        }
        let topic = format!("{}-reports", self.name);
        (0..OUTPUT_PARTITIONS).map(|partition| self.kafka.end(&topic, partition) as usize).sum()
    }

    /// What a `read_committed` reader gets from one of its topics.
    fn committed(&self, topic: &str) -> Vec<Value> {
        let topic = format!("{}-{topic}", self.name);
        let messages = (0..OUTPUT_PARTITIONS).flat_map(|partition| self.kafka.read(&topic, partition));
        messages.map(|(_, record)| record).collect()
    }

    fn assert_results(&self, expected: &Results, expected_letters: &[Value], context: &str) {
        let job = &self.job;
        let [documents, reports, letters] = match self.target {
            Target::Files => [job.documents(), job.reports(), job.dead_letters()],
            Target::OpenSearch => [indexed(&self.name), job.reports(), job.dead_letters()],
            Target::Kafka => TOPICS.map(|(_, topic)| self.committed(topic)),
        };
        settled(documents.into_iter().chain(reports)).assert_equal(expected, context);
        assert_same_letters(&letters, expected_letters, context);
        let unfinished = files(job.sandbox.path("out")).into_iter().find(|file| !is_finished(file));
        let staged = files(job.sandbox.path("checkpoints/default/output")).pop();
        assert_eq!((unfinished, staged), (None, None), "{context}");
    }
}

pub(crate) fn assert_dead_letters(job: &Live, letters: &[Value], context: &str) {
    assert_same_letters(&job.dead_letters(), letters, context);
}

fn assert_same_letters(kept: &[Value], wanted: &[Value], context: &str) {
    // The reason may differ: what a backfill cannot link may be late on a stream.
    let records = |letters: &[Value]| {
        let heartbeats = letters.iter().filter(|letter| letter["reason"] != "not_json");
        let mut records: Vec<_> = heartbeats.map(|letter| letter["raw"].to_string()).collect();
        records.sort();
        (letters.len(), records)
    };
    let (kept, wanted) = (records(kept), records(wanted));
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
