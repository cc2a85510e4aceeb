//! What a run replaces, and that a crash at any step of its commit is repaired.

use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;

use systole_core::{Batch, Error, Result, Sink};

use super::super::names::{FileName, scope_hash};
use super::super::{Datasets, LineFiles, OutputLineage, RecordIdentity, RecordKind, Rerun, Span};
use crate::SinkOptions;
use crate::store::{DraftFile, Object, PendingFile, Root, Store};
use crate::testing::{Place, on_disk_and_in_s3, options};

on_disk_and_in_s3!(a_live_job_and_a_backfill_leave_the_version_that_knows_more, results_are_replaced_by_key_and_time);

const DAY: i64 = 86_400_000;

/// A record is `<session> <day> <progress> <note>`, and a session has one. It is partial if its note says so.
fn identify(line: &[u8]) -> Option<RecordIdentity> {
    let words: Vec<_> = std::str::from_utf8(line).ok()?.split_whitespace().collect();
    let (key, day) = (scope_hash(words[0]), words[1].parse::<i64>().ok()? * DAY);
    let (progress, is_partial) = (words[2].parse().ok()?, words[3] == "partial");
    let (id, start, end) = (key + u64::from(is_partial), day + i64::from(is_partial), day + 10);
    let (has_beginning, is_dated_by_start) = (!is_partial, !is_partial);
    Some(RecordIdentity {
        key,
        id,
        session: id,
        start,
        time: day,
        end,
        progress,
        has_beginning,
        is_partial,
        is_dated_by_start,
    })
}

/// A run on the source `archive`, with files that no other run has read.
fn backfill(days: Option<(i64, i64)>) -> SinkOptions {
    let lineage = OutputLineage {
        records: RecordKind::Sessions(identify),
        rerun: Rerun::Files,
        source: "archive".into(),
        dates: days.map(|(first, last)| Span { first: first * DAY, last: (last + 1) * DAY - 1 }),
        spill_dir: std::env::temp_dir(),
    };
    SinkOptions { scope: format!("archive {days:?}"), lineage, ..options(false) }
}

fn live(like: &SinkOptions) -> SinkOptions {
    SinkOptions { scope: "live".into(), live: true, ..like.clone() }
}

fn results(scope: &str, definition: u64) -> SinkOptions {
    let lineage = OutputLineage { records: RecordKind::Results { definition }, ..backfill(None).lineage };
    SinkOptions { scope: scope.into(), lineage, ..options(false) }
}

/// Writes a file for each of `files`, and ends the run.
fn try_run(place: &Place, store: Arc<dyn Store>, options: &SinkOptions, files: &[&[&str]]) -> Result<()> {
    place.context.set_clock(place.context.now() + 1000);
    let datasets = Datasets::default();
    datasets.inputs.note(&store, &Object { key: "in".into(), size: fastrand::u64(..), modified: 0, etag: None });
    let sink = LineFiles::new(&place.context, store, options, &datasets, None);
    if !options.live {
        sink.begin()?;
    }
    let mut staged = Vec::new();
    for lines in files {
        let (mut writer, mut batch) = (sink.writer(0)?, Batch::new(0));
        for line in *lines {
            let time = identify(line.as_bytes()).unwrap().time;
            batch.push(line.split(' ').next().unwrap(), "", time, |out| out.extend(line.as_bytes()));
        }
        writer.write(&batch)?;
        staged.extend(writer.seal()?()?.staged);
    }
    sink.publish(&staged)?;
    sink.complete()
}

fn run(place: &Place, options: &SinkOptions, lines: &[&str]) -> Vec<String> {
    try_run(place, place.store(), options, &[lines]).unwrap();
    let store = place.store();
    let text: Vec<_> = store.list("").unwrap().iter().flat_map(|file| store.get(&file.key).unwrap().unwrap()).collect();
    let mut lines: Vec<_> = String::from_utf8(text).unwrap().lines().map(str::to_owned).collect();
    lines.sort();
    lines
}

#[test]
fn a_dated_run_replaces_the_days_of_its_source_that_still_have_sessions() {
    let place = Place::local();
    let mut elsewhere = SinkOptions { scope: "other".into(), ..backfill(Some((2, 2))) };
    elsewhere.lineage.source = "other".into();
    run(&place, &elsewhere, &["x 2 0 other"]);
    run(&place, &backfill(Some((1, 3))), &["a 1 0 old", "b 2 5 old", "c 2 0 old", "d 3 0 old", "e 2 0 partial"]);
    let left = run(&place, &backfill(Some((2, 3))), &["b 2 0 new"]);
    assert_eq!(left, ["a 1 0 old", "b 2 0 new", "d 3 0 old", "e 2 0 partial", "x 2 0 other"]);
}

#[test]
fn an_undated_run_replaces_more_than_its_sessions_only_if_it_corrects_an_earlier_one() {
    let earlier = ["a 1 0 old", "b 2 0 old", "c 2 0 old"];
    let cases: [(&[&str], &[&str]); 4] = [
        // The next day, with wrong clocks and the rest of a session.
        (&["d 0 0 new", "e 3 0 new", "c 2 9 partial"], &earlier),
        // Other sessions of the same days.
        (&["d 1 0 new", "e 2 0 new"], &earlier),
        // The oldest day has left the source.
        (&["b 2 0 new", "c 2 0 new"], &["a 1 0 old"]),
        // A session was taken out.
        (&["a 1 0 new", "b 2 0 new"], &[]),
    ];
    for (lines, kept) in cases {
        let place = Place::local();
        run(&place, &backfill(None), &earlier);
        let mut expected = [lines, kept].concat();
        expected.sort_unstable();
        assert_eq!(run(&place, &backfill(None), lines), expected);
    }
}

fn a_live_job_and_a_backfill_leave_the_version_that_knows_more(place: &Place) {
    let backfill = backfill(Some((1, 1)));
    run(place, &live(&backfill), &["a 1 5 live", "b 1 9 live", "c 1 5 partial", "d 1 5 live"]);
    let left = run(place, &backfill, &["a 1 5 backfill", "b 1 5 backfill", "c 1 5 backfill", "e 1 5 backfill"]);
    assert_eq!(left, ["a 1 5 backfill", "b 1 9 live", "c 1 5 backfill", "d 1 5 live", "e 1 5 backfill"]);
    let left = run(place, &live(&backfill), &["c 1 2 live", "e 1 9 live"]);
    assert_eq!(left, ["a 1 5 backfill", "b 1 9 live", "c 1 5 backfill", "d 1 5 live", "e 1 9 live"]);
}

fn results_are_replaced_by_key_and_time(place: &Place) {
    run(place, &live(&results("", 1)), &["a 1 0 live", "a 2 0 live", "b 1 0 live"]);
    run(place, &results("another query", 2), &["a 1 0 other"]);
    run(place, &results("files", 1), &["a 1 0 files"]);
    // The live job's file has lost a line by now, and its index an entry.
    let left = run(place, &results("files", 1), &["a 2 0 files"]);
    assert_eq!(left, ["a 1 0 files", "a 1 0 other", "a 2 0 files", "b 1 0 live"]);
}

#[test]
fn results_of_the_first_release_are_replaced_by_a_run_that_shares_one() {
    let place = Place::local();
    let name = FileName { sink: "out", time: 0, scope: scope_hash("files") }.format().unwrap();
    place.store().create(&name, b"a 1 0 same\nb 1 0 old\n").unwrap();
    assert_eq!(run(&place, &results("files", 1), &["a 2 0 next"]), ["a 1 0 same", "a 2 0 next", "b 1 0 old"]);
    assert_eq!(run(&place, &results("files", 1), &["a 1 0 same"]), ["a 1 0 same", "a 2 0 next"]);
}

#[test]
fn a_run_without_results_does_not_replace_one_with_some() {
    let place = Place::local();
    let mut options = results("files", 1);
    options.lineage.rerun = Rerun::Scope;
    run(&place, &options, &["a 1 0 old"]);
    let failure = try_run(&place, place.store(), &options, &[]).unwrap_err();
    assert!(failure.to_string().contains("are kept"), "{failure}");
    assert_eq!(place.store().list("").unwrap().len(), 1);
}

#[test]
fn a_commit_file_and_an_index_of_version_1_are_read() {
    let place = Place::local();
    let store = place.store();
    let stem = "out-19700101T000000.000Z-000000000001";
    let entry = |key: &[u8]| [xxhash_rust::xxh3::xxh3_64(key).to_le_bytes(), DAY.to_le_bytes()].concat();
    let index = [b"systole-index 1\n".to_vec(), 7u64.to_le_bytes().to_vec(), entry(b"a"), entry(b"b")].concat();
    store.create(&format!("..{stem}.index.01.unfinished"), &index).unwrap();
    store.create(&format!(".{stem}.jsonl.02.unfinished"), b"a 1 0 old\nb 1 0 old\n").unwrap();
    let commit = format!(
        r#"{{"version":1,"scope":1,"run":{{"id":1,"source":1,"input":{{"hash":1,"newest":1}},"dates":null}},
        "files":[{{"version":1,"records":2,"file":{{"key":"{stem}.jsonl","size":20,"upload":"02"}},
        "span":{{"first":{DAY},"last":{DAY}}},"index":{{"key":".{stem}.index","size":56,"upload":"01"}}}}],
        "is_complete":true,"repeats":[]}}"#
    );
    store.create(".out.commit", commit.as_bytes()).unwrap();
    run(&place, &results("another", 8), &["c 1 0 other"]);
    assert_eq!(run(&place, &live(&results("", 7)), &["a 1 0 new"]), ["a 1 0 new", "b 1 0 old", "c 1 0 other"]);
}

#[test]
fn a_crash_at_any_write_is_repaired_by_the_next_run_whatever_its_dates() {
    let before = ["a 1 0 old", "b 2 0 old", "c 2 0 old", "z 9 0 next"];
    let after = ["a 1 0 old", "b 2 0 new", "d 2 0 new", "z 9 0 next"];
    let after_results = ["a 1 0 old", "b 2 0 new", "c 2 0 old", "d 2 0 new", "z 9 0 next"];
    let sessions = ([(1, 2), (2, 2), (9, 9)].map(|days| backfill(Some(days))), &after[..]);
    for ([first, second, next], after) in [sessions, ([(); 3].map(|()| results("files", 1)), &after_results[..])] {
        let mut outcomes = Vec::new();
        for writes in 0.. {
            let place = Place::local();
            run(&place, &first, &before[..3]);
            let store = Arc::new(Crashing { store: place.store(), writes: writes.into() });
            let outcome = try_run(&place, store, &second, &[&["b 2 0 new"], &["d 2 0 new"]]);
            // A killed run's lock stays, and expires.
            let lock = format!("_lock.out-{:012x}.1-2-3.0", scope_hash(&second.scope));
            place.store().touch(&lock).unwrap();
            let lock = std::fs::File::open(place.store().locate(&lock)).unwrap();
            lock.set_modified(std::time::UNIX_EPOCH).unwrap();

            let left = run(&place, &next, &["z 9 0 next"]);
            assert!(left == before || left == after, "after {writes} writes: {left:?}");
            let hidden = [".", "_lock"].map(|start| place.store().list(start).unwrap()).concat();
            let is_index = |file: &Object| file.key.contains(".index") && !file.key.ends_with(".unfinished");
            assert!(hidden.iter().all(is_index), "after {writes} writes: {hidden:?}");
            outcomes.push(left == after);
            if outcome.is_ok() {
                break;
            }
        }
        assert!(outcomes.is_sorted() && outcomes.iter().filter(|is_after| **is_after).count() > 5, "{outcomes:?}");
    }
}

/// A store that takes only so many writes, apart from those of locks.
struct Crashing {
    store: Arc<dyn Store>,
    writes: AtomicI64,
}

impl Crashing {
    fn write(&self, key: &str) -> Result<&dyn Store> {
        let is_alive = key.starts_with("_lock") || self.writes.fetch_sub(1, SeqCst) > 0;
        if is_alive { Ok(&*self.store) } else { Err(Error::failed("crashed")) }
    }
}

impl Store for Crashing {
    fn locate(&self, key: &str) -> String {
        self.store.locate(key)
    }

    fn root(&self) -> Result<Root> {
        self.store.root()
    }

    fn list(&self, prefix: &str) -> Result<Vec<Object>> {
        self.store.list(prefix)
    }

    fn open(&self, object: &Object) -> Result<Box<dyn Read + Send>> {
        self.store.open(object)
    }

    fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        self.store.get(key)
    }

    fn create(&self, key: &str, bytes: &[u8]) -> Result<bool> {
        self.write(key)?.create(key, bytes)
    }

    fn touch(&self, name: &str) -> Result<()> {
        self.write(name)?.touch(name)
    }

    fn delete(&self, key: &str) -> Result<()> {
        self.write(key)?.delete(key)
    }

    fn draft(&self, name: &str) -> Result<Box<dyn DraftFile>> {
        self.write(name)?.draft(name)
    }

    fn publish(&self, pending: &PendingFile) -> Result<bool> {
        self.write(&pending.key)?.publish(pending)
    }

    fn sweep(&self, owns: &dyn Fn(&str) -> bool) -> Result<()> {
        self.write("")?.sweep(owns)
    }

    fn check_writable(&self) -> Result<()> {
        self.store.check_writable()
    }
}
