//! One suite for both stores, and then what only S3 has.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Barrier, OnceLock};

use systole_config::endpoint::Location;
use systole_testkit::aws::s3_error;
use systole_testkit::stub::{Reply, Stub};
use systole_testkit::{TestContext, servers};

use super::*;
use crate::testing::{Place, connectors, on_disk_and_in_s3};

on_disk_and_in_s3!(
    a_file_is_created_once_read_and_deleted,
    the_root_is_missing_a_folder_or_a_file,
    a_listing_is_in_order_and_without_hidden_names,
    exactly_one_of_racing_creators_wins,
    a_draft_is_unseen_until_anyone_publishes_it_any_number_of_times,
    a_large_file_comes_back_as_it_was_written,
    a_file_that_skips_the_cache_comes_back_as_it_was_written,
    a_sweep_takes_only_its_own_drafts_even_after_cancellation,
    a_swept_draft_does_not_publish_its_successor,
);

fn keys(store: &dyn Store, prefix: &str) -> Vec<String> {
    store.list(prefix).unwrap().into_iter().map(|object| object.key).collect()
}

fn read(store: &dyn Store, object: &Object) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    store.open(object)?.read_to_end(&mut bytes).map(|_| bytes)
}

fn stage(store: &dyn Store, name: &str, bytes: &[u8]) -> PendingFile {
    let mut draft = store.draft(name).unwrap();
    draft.write_all(bytes).unwrap();
    draft.finish().unwrap()
}

fn a_file_is_created_once_read_and_deleted(place: &Place) {
    let store = place.store();
    assert_eq!(store.get("a/b").unwrap(), None);
    assert!(store.create("a/b", b"first").unwrap());
    assert!(!store.create("a/b", b"first").unwrap());
    assert!(!store.create("a/b", b"second").unwrap());
    assert_eq!(store.get("a/b").unwrap().unwrap(), b"first");
    store.delete("a/b").unwrap();
    store.delete("a/b").unwrap();
    assert_eq!(store.get("a/b").unwrap(), None);
    assert!(store.create("a/b", b"").unwrap());
    assert_eq!(read(&*store, &store.list("").unwrap()[0]).unwrap(), b"");
}

fn the_root_is_missing_a_folder_or_a_file(place: &Place) {
    let store = place.store();
    store.check_writable().unwrap();
    assert_eq!((store.root().unwrap(), store.list("").unwrap()), (Root::Missing, vec![]));
    store.create("file", b"text").unwrap();
    assert_eq!(store.root().unwrap(), Root::Folder);
    let at = |key| place.connectors().store(&store.locate(key).parse::<Location>().unwrap()).unwrap();
    let Root::File(object) = at("file").root().unwrap() else { panic!("not a file") };
    assert_eq!(read(&*at("file"), &object).unwrap(), b"text");
    assert_eq!(at("fil").root().unwrap(), Root::Missing);
}

fn a_listing_is_in_order_and_without_hidden_names(place: &Place) {
    let store = place.store();
    let shown = ["a b+c%20&<é>?#.gz", "day=1/x", "day=1/y/z", "day=10/x", "day=2/x"];
    for key in shown.iter().rev().chain(&["_SUCCESS", "day=1/.tmp", "_old/x"]) {
        store.create(key, key.as_bytes()).unwrap();
    }
    assert_eq!(keys(&*store, ""), shown);
    assert_eq!(keys(&*store, "day=1/"), shown[1..3]);
    assert_eq!(keys(&*store, "day=1"), shown[1..4]);
    assert_eq!(keys(&*store, "_old/"), ["_old/x"]);
    assert_eq!(keys(&*store, "day=3/"), [""; 0]);
    for object in store.list("").unwrap() {
        assert_eq!(read(&*store, &object).unwrap(), object.key.as_bytes());
        assert!(object.size == object.key.len() as u64 && object.modified > 1_700_000_000_000, "{object:?}");
    }
}

fn exactly_one_of_racing_creators_wins(place: &Place) {
    let (stores, start) = ([(); 6].map(|()| place.store()), &Barrier::new(6));
    for key in (0..8).map(|round| format!("race/{round}")) {
        let key = key.as_str();
        let winners: Vec<u8> = std::thread::scope(|threads| {
            let racers = stores.iter().zip(0..).map(|(store, racer)| {
                threads.spawn(move || {
                    start.wait();
                    store.create(key, &[racer; 2000]).unwrap().then_some(racer)
                })
            });
            racers.collect::<Vec<_>>().into_iter().filter_map(|racer| racer.join().unwrap()).collect()
        });
        assert_eq!(winners.len(), 1, "{key}: {winners:?}");
        assert_eq!(stores[0].get(key).unwrap().unwrap(), [winners[0]; 2000]);
    }
}

fn a_draft_is_unseen_until_anyone_publishes_it_any_number_of_times(place: &Place) {
    let store = place.store();
    store.create("file", b"old").unwrap();
    let (pending, empty) = (stage(&*store, "file", b"newer"), stage(&*store, "empty", b""));
    assert_eq!((keys(&*store, ""), store.get("file").unwrap().unwrap()), (vec!["file".into()], b"old".into()));
    for publisher in [place.store(), store.clone(), place.store()] {
        assert!(publisher.publish(&pending).unwrap() && publisher.publish(&empty).unwrap());
        assert_eq!(store.get("file").unwrap().unwrap(), b"newer");
        assert_eq!(store.get("empty").unwrap().unwrap(), b"");
    }
    assert_eq!(place.drafts(), 0);
}

fn a_large_file_comes_back_as_it_was_written(place: &Place) {
    // The block's length is prime, so no part or range is like another.
    let bytes = (0..251).collect::<Vec<u8>>().repeat(43_000);
    let store = place.store();
    let pending = stage(&*store, "large", &bytes);
    assert_eq!(pending.parts.len(), if place.bucket.is_some() { 3 } else { 0 });
    assert!(store.publish(&pending).unwrap());
    assert!(read(&*store, &store.list("").unwrap()[0]).unwrap() == bytes);
}

fn a_file_that_skips_the_cache_comes_back_as_it_was_written(place: &Place) {
    let (store, bytes) = (place.store(), (0..251).collect::<Vec<u8>>().repeat(write_behind::STEP as usize / 100));
    let mut draft = store.draft("large").unwrap();
    draft.skip_cache();
    bytes.chunks(250_001).for_each(|piece| draft.write_all(piece).unwrap());
    assert!(store.publish(&draft.finish().unwrap()).unwrap());
    assert!(read(&*store, &store.list("").unwrap()[0]).unwrap() == bytes);
}

fn a_sweep_takes_only_its_own_drafts_even_after_cancellation(place: &Place) {
    let (earlier, store) = (place.store(), place.store());
    let (mine, theirs) = (stage(&*earlier, "mine.1", b"1"), stage(&*earlier, "theirs.1", b"2"));
    drop(store.draft("mine.2").unwrap());
    assert_eq!(place.drafts(), 3);
    place.context.cancel();
    store.sweep(&|name| ["mine.1", "mine.2"].contains(&name)).unwrap();
    assert_eq!(place.drafts(), 1);
    assert!(!store.publish(&mine).unwrap());
    assert!(store.publish(&theirs).unwrap());
}

fn a_swept_draft_does_not_publish_its_successor(place: &Place) {
    let (first, second) = (place.store(), place.store());
    let pending = stage(&*first, "1.gz", b"whole");
    second.sweep(&|_| true).unwrap();
    let mut draft = second.draft("1.gz").unwrap();
    draft.write_all(b"half").unwrap();
    assert!(!first.publish(&pending).unwrap());
    assert_eq!(first.get("1.gz").unwrap(), None);
}

#[test]
fn a_listing_goes_past_a_thousand_keys() {
    let place = Place::s3();
    let names: Vec<_> = (0..1003).map(|number| format!("{number:04}")).collect();
    place.bucket.as_ref().unwrap().put_all(names.iter().map(|name| (format!("top/root/{name}"), Vec::new())));
    assert_eq!(keys(&*place.store(), ""), names);
}

#[test]
fn a_short_or_empty_page_is_not_the_end() {
    let s3 = Stub::start(|request| {
        assert!(request.target.contains("encoding-type=url"));
        let token = request.target.split('&').find_map(|pair| pair.strip_prefix("continuation-token="));
        let (keys, next): (&[_], _) = match token {
            None => (&["in/z", "in/folder/"], "a+b="),
            Some("a%2Bb%3D") => (&[], "c"),
            Some("c") => (&["in/a+b%2B%01"], ""),
            Some(_) => return s3_error(400, "InvalidArgument"),
        };
        let keys: String = keys.iter().map(|key| format!("<Contents><Key>{key}</Key></Contents>")).collect();
        let more = !next.is_empty();
        let rest = format!("<IsTruncated>{more}</IsTruncated><NextContinuationToken>{next}</NextContinuationToken>");
        Reply::new(200, format!("<ListBucketResult><EncodingType>url</EncodingType>{keys}{rest}</ListBucketResult>"))
    });
    let context = TestContext::new();
    let store = connectors(&context, &s3.url()).store(&"s3://bucket/in".parse().unwrap()).unwrap();
    assert_eq!(keys(&*store, ""), ["a b+\u{1}", "z"]);
}

#[test]
fn an_object_replaced_since_its_listing_is_not_read() {
    let place = Place::s3();
    let store = place.store();
    store.create("file", b"one").unwrap();
    let listed = store.list("").unwrap();
    place.bucket.as_ref().unwrap().put("top/root/file", "two");
    let failure = read(&*store, &listed[0]).unwrap_err().to_string();
    assert!(failure.ends_with("top/root/file: it was replaced after it was listed"), "{failure}");
}

#[test]
fn a_published_upload_that_is_still_listed_is_completed_again_and_not_aborted() {
    let (place, port, first_listing) = (Place::s3(), servers::s3().port, OnceLock::new());
    let proxy = Stub::start(move |request| match &*request.method {
        "GET" if request.target.contains("uploads") => first_listing.get_or_init(|| request.forward(port)).clone(),
        _ => request.forward(port),
    });
    let store = connectors(&place.context, &proxy.url()).store(&place.root).unwrap();
    let pending = stage(&*store, "file", b"text");
    store.sweep(&|_| false).unwrap();
    assert!(store.publish(&pending).unwrap());
    let before = proxy.requests().len();
    store.sweep(&|_| true).unwrap();
    let calls = proxy.requests().into_iter().skip(before).filter(|request| request.target.contains(&pending.upload));
    let methods: Vec<_> = calls.map(|request| request.method).collect();
    assert!(methods.contains(&"POST".into()) && !methods.contains(&"DELETE".into()), "{methods:?}");
    assert_eq!(store.get("file").unwrap().unwrap(), b"text");
}

#[test]
fn a_creator_knows_its_own_object_and_outlasts_a_conflict() {
    let (place, port) = (Place::s3(), servers::s3().port);
    let (puts, stored) = (AtomicUsize::new(0), AtomicBool::new(false));
    let proxy = Stub::start(move |request| {
        if request.method == "PUT" && puts.fetch_add(1, SeqCst) == 0 {
            return s3_error(409, "ConditionalRequestConflict");
        }
        // As if the answer were lost, and the request sent again.
        if request.method == "PUT" && !stored.swap(true, SeqCst) {
            assert_eq!(request.forward(port).status, 200);
        }
        request.forward(port)
    });
    let store = connectors(&place.context, &proxy.url()).store(&place.root).unwrap();
    assert!(store.create("lock", b"mine").unwrap());
    assert!(!store.create("lock", b"mine").unwrap());
}
