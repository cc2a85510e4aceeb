mod replacement;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use systole_codec::gzip;
use systole_config::endpoint::{Endpoint, Location};
use systole_core::Sink;
use systole_testkit::aws::s3_error;
use systole_testkit::servers;
use systole_testkit::servers::eventually;
use systole_testkit::stub::Stub;

use super::*;
use crate::testing::{Place, batch, connectors, on_disk_and_in_s3, options};
use crate::{SinkOptions, archive};

on_disk_and_in_s3!(
    a_restart_publishes_what_its_checkpoint_covers_and_sweeps_the_rest,
    names_rise_even_if_the_clock_falls,
    a_rerun_replaces_the_files_of_its_own_scope,
    sorted_files_replace_a_larger_set,
    an_archive_is_each_file_once_without_what_firehose_failed_on,
);

fn open(place: &Place, options: &SinkOptions) -> Arc<dyn Sink> {
    place.connectors().sink(&Endpoint::Files(place.root.clone()), options).unwrap()
}

fn stage(sink: &dyn Sink, task: usize, lines: &[&str]) -> Vec<Staged> {
    let mut writer = sink.writer(task).unwrap();
    writer.write(&batch(0, lines)).unwrap();
    writer.seal().unwrap()().unwrap().staged
}

/// The published files, in order of name.
fn contents(place: &Place) -> Vec<String> {
    let store = place.store();
    let text = |key: &str| String::from_utf8(store.get(key).unwrap().unwrap()).unwrap();
    store.list("").unwrap().iter().map(|file| text(&file.key)).collect()
}

fn a_restart_publishes_what_its_checkpoint_covers_and_sweeps_the_rest(place: &Place) {
    let mut writer = open(place, &options(true)).writer(0).unwrap();
    writer.write(&batch(0, &["a", "b"])).unwrap();
    let (covered, idle) = (writer.seal().unwrap(), writer.seal().unwrap());
    writer.write(&batch(2, &["after the checkpoint"])).unwrap();
    let checkpoint = std::thread::spawn(covered).join().unwrap().unwrap().staged;
    assert_eq!(idle().unwrap().staged, []);
    assert_eq!((contents(place).len(), place.drafts()), (0, 2));
    for _restart in 0..2 {
        let sink = open(place, &options(true));
        sink.publish(&checkpoint).unwrap();
        sink.sweep().unwrap();
        assert_eq!((contents(place), place.drafts()), (vec!["a\nb\n".into()], 0));
    }
    assert_eq!(place.context.metrics().total("delivered"), 0);
    // A reader may take files away.
    let store = place.store();
    store.delete(&store.list("").unwrap()[0].key).unwrap();
    open(place, &options(true)).publish(&checkpoint).unwrap();
    assert_eq!(contents(place), [""; 0]);
}

fn names_rise_even_if_the_clock_falls(place: &Place) {
    for (now, lines) in [(5000, ["1", "2"]), (1000, ["3", "4"])] {
        place.context.set_clock(now);
        let sink = open(place, &options(true));
        lines.iter().for_each(|line| sink.publish(&stage(&*sink, 0, &[line])).unwrap());
        sink.complete().unwrap();
    }
    assert_eq!(contents(place), ["1\n", "2\n", "3\n", "4\n"]);
    assert_eq!(place.context.metrics().total("delivered"), 4);
    let last = place.store().list("").unwrap().pop().unwrap().key;
    assert!(last.starts_with("out-19700101T000005.003Z-") && last.ends_with(".jsonl"), "{last}");
}

fn a_rerun_replaces_the_files_of_its_own_scope(place: &Place) {
    place.store().create("notes", b"kept").unwrap();
    for (now, scope, line) in [(1, "monday", "old"), (2, "tuesday", "other"), (3, "monday", "new")] {
        place.context.set_clock(now);
        let sink = open(place, &SinkOptions { scope: scope.into(), ..options(false) });
        sink.begin().unwrap();
        sink.publish(&stage(&*sink, 0, &[line])).unwrap();
        sink.complete().unwrap();
    }
    assert_eq!(contents(place), ["kept", "other\n", "new\n"]);
}

fn sorted_files_replace_a_larger_set(place: &Place) {
    let store = place.store();
    store.create("07.gz", b"not the sorter's").unwrap();
    for buckets in [3, 2] {
        let sink = place.connectors().bucket_files(&place.root, buckets, gzip::Level::default()).unwrap();
        sink.begin().unwrap();
        sink.publish(&(0..buckets).flat_map(|task| stage(&*sink, task, &[])).collect::<Vec<_>>()).unwrap();
        assert_eq!(store.get("_SUCCESS").unwrap(), None);
        let failure = place.connectors().keyed_splits(&place.root, &[]).err().unwrap();
        assert!(failure.to_string().contains("only some of its files"), "{failure}");
        sink.complete().unwrap();
        assert_eq!(place.connectors().keyed_splits(&place.root, &[]).unwrap().len(), buckets + 1);
    }
    let names: Vec<_> = store.list("").unwrap().into_iter().map(|file| file.key).collect();
    assert_eq!(names, ["07.gz", "1.gz", "2.gz"]);
    assert_eq!(store.get("_SUCCESS").unwrap().unwrap(), b"{\"version\":1,\"files\":2}\n");
}

fn an_archive_is_each_file_once_without_what_firehose_failed_on(place: &Place) {
    let store = place.store();
    assert!(archive::find(&*store, &[]).unwrap_err().to_string().ends_with("no such file or folder"));
    for key in ["a/1", "a/processing-failed/1", "b/1", "c/1"] {
        store.create(key, b"7z\xbc\xaf").unwrap();
    }
    for marker in ["a/_SUCCESS", "a/_temporary/0/1", "a/day=1_$folder$", "b/.1.crc", "b/2._COPYING_"] {
        store.create(marker, b"").unwrap();
    }
    let found = archive::find(&*store, &["b/", "a/", "none/", "a/1"].map(String::from)).unwrap();
    assert_eq!(found.iter().map(|file| &file.key).collect::<Vec<_>>(), ["a/1", "b/1"]);
    let failure = archive::open(&*store, &found[0], &Default::default()).err().unwrap().to_string();
    assert!(failure.contains("a/1: it is packed with 7-Zip"), "{failure}");
}

#[test]
fn a_stored_ticket_of_version_1_is_published_and_a_later_one_refused() {
    let place = Place::local();
    let Location::Local(root) = &place.root else { unreachable!() };
    std::fs::create_dir_all(root).unwrap();
    std::fs::write(root.join(".out.jsonl.00ff.unfinished"), "a\n").unwrap();
    let staged_file = r#"{"version":1,"records":1,"file":{"key":"out.jsonl","size":2,"upload":"00ff"}}"#;
    let sink = open(&place, &options(true));
    sink.publish(&[Staged(staged_file.into())]).unwrap();
    assert_eq!(contents(&place), ["a\n"]);
    let later = Staged(staged_file.replace(r#""version":1"#, r#""version":2"#));
    assert!(sink.publish(&[later]).unwrap_err().to_string().contains("version 2"));
}

#[test]
fn a_draft_that_is_removed_fails_its_checkpoint_or_else_is_written_again() {
    let place = Place::local();
    let sink = open(&place, &options(true));
    let mut writer = sink.writer(0).unwrap();
    writer.write(&batch(0, &["a"])).unwrap();
    place.store().sweep(&|_| true).unwrap();
    let failure = writer.seal().unwrap()().unwrap_err();
    assert!(failure.to_string().ends_with("it was removed meanwhile"), "{failure}");

    let staged = stage(&*sink, 0, &["b"]);
    place.store().sweep(&|_| true).unwrap();
    sink.publish(&staged).unwrap();
    assert_eq!(contents(&place), ["b\n"]);
}

#[test]
fn a_sorted_file_that_was_replaced_after_its_listing_is_refused() {
    let place = Place::local();
    let store = place.store();
    store.create("1.gz", b"monday").unwrap();
    let listed = store.list("").unwrap().remove(0);
    refuse_replaced(&*store, &listed).unwrap();
    std::fs::write(store.locate("1.gz"), "tuesday").unwrap();
    assert!(refuse_replaced(&*store, &listed).unwrap_err().to_string().contains("replaced after"));
}

#[test]
fn a_folder_that_cannot_be_made_fails_before_any_work() {
    let place = Place::local();
    place.store().create("", b"a file").unwrap();
    let failure = place.connectors().sink(&Endpoint::Files(place.root.clone()), &options(false)).err().unwrap();
    assert!(failure.to_string().ends_with("top/root is not a folder"), "{failure}");
}

#[test]
fn a_live_job_seals_while_s3_is_down_and_waits_it_out_but_a_bounded_run_gives_up() {
    for live in [true, false] {
        let (place, port, down) = (Place::s3(), servers::s3().port, Arc::new(AtomicBool::new(false)));
        let is_down = down.clone();
        let proxy =
            Stub::start(move |it| if is_down.load(SeqCst) { s3_error(503, "SlowDown") } else { it.forward(port) });
        let endpoint = Endpoint::Files(place.root.clone());
        let sink = connectors(&place.context, &proxy.url()).sink(&endpoint, &options(live)).unwrap();
        let mut writer = sink.writer(0).unwrap();
        writer.write(&batch(0, &["a"])).unwrap();
        down.store(true, SeqCst);
        let sealed = std::thread::spawn(writer.seal().unwrap());
        let metrics = place.context.metrics();
        if live {
            eventually("more than a bounded run's retries", || (metrics.total("sink_retries") > 5).then_some(()));
            assert_eq!(metrics.gauge("sink_down", "out").get(), 1);
            down.store(false, SeqCst);
            sink.publish(&sealed.join().unwrap().unwrap().staged).unwrap();
            assert_eq!((contents(&place), metrics.gauge("sink_down", "out").get()), (vec!["a\n".into()], 0));
        } else {
            assert!(sealed.join().unwrap().unwrap_err().to_string().contains("SlowDown"));
            assert_eq!(metrics.total("sink_retries"), 2);
        }
    }
}
