//! How the input is ordered, repeated and cut into files changes no result.

use fastrand::Rng;
use tempfile::TempDir;

use crate::case;
use crate::support::job::{Job, folder_of, gzip, lines};

/// The records in a random order, in files of random sizes, framing and packing.
fn scatter(rng: &mut Rng, mut records: Vec<String>) -> TempDir {
    rng.shuffle(&mut records);
    let mut files = Vec::new();
    let longest = *rng.choice(&[100, 1000, 10_000]).unwrap();
    while !records.is_empty() {
        let part = records.split_off(records.len().saturating_sub(rng.usize(..longest)));
        let text = part.join(rng.choice(["\n", "\r\n", "", " \n\n"]).unwrap()).into_bytes();
        // A gzip member may end anywhere, even inside a character.
        let bytes = match rng.usize(..4) {
            0 => text,
            members => text.chunks(text.len() / members + 1).flat_map(gzip).collect(),
        };
        files.push((format!("{}/{}{}", rng.u8(..3), files.len(), rng.choice(["", ".gz", ".json"]).unwrap()), bytes));
    }
    folder_of(files)
}

#[test]
fn shuffling_duplicating_and_resplitting_change_no_result() {
    let (heartbeats, expected) = (case::heartbeats(), case::expected());
    for seed in 0..6 {
        let mut rng = Rng::with_seed(seed);
        let copies = (0..rng.usize(..heartbeats.len())).map(|_| rng.choice(&heartbeats).unwrap().clone());
        let records: Vec<_> = copies.chain(heartbeats.iter().cloned()).collect();
        let count = records.len() as u64;
        let source = scatter(&mut rng, records);

        let job = case::configured(Job::backfill(&source)).set("parallelism", rng.usize(1..6)).run();
        job.results().assert_equal(&expected, format_args!("seed {seed}"));
        assert_eq!((job.count("read"), job.count("accepted")), (count, 4777), "seed {seed}");
    }
}

#[test]
fn shuffling_and_resplitting_change_no_sorted_file() {
    let (heartbeats, expected) = (case::heartbeats(), Job::sort(case::input(), 3).run());
    for seed in 0..4 {
        let source = scatter(&mut Rng::with_seed(seed), heartbeats.clone());
        let job = Job::sort(&source, 3).run();
        for name in ["1.gz", "2.gz", "3.gz"] {
            assert!(lines(&job.sorted().join(name)) == lines(&expected.sorted().join(name)), "seed {seed}, {name}");
        }
    }
}
