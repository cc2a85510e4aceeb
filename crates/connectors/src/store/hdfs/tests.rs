//! The contract of a store, on a real NameNode and DataNode.

use std::sync::Barrier;

use systole_testkit::{TestContext, servers};

use super::*;

/// A store at a folder that does not exist yet, with a connection of its own.
fn connect(context: &Context, root: &str) -> HdfsStore {
    let url = format!("hdfs://127.0.0.1:{}", servers::hdfs().port);
    let client = hdfs_native::ClientBuilder::new().with_url(&url).with_io_runtime(context.runtime().clone());
    HdfsStore::new(context, client.build().unwrap(), &url, root)
}

fn keys(store: &HdfsStore, prefix: &str) -> Vec<String> {
    store.list(prefix).unwrap().into_iter().map(|file| file.key).collect()
}

/// What the root holds, hidden files too.
fn names(store: &HdfsStore) -> Vec<String> {
    store.wait_past_cancellation("list", "", store.entries("")).unwrap().into_iter().map(|(name, _)| name).collect()
}

fn read(store: &HdfsStore, file: &Object, range: Range<u64>) -> Vec<u8> {
    let mut bytes = Vec::new();
    store.open_range(file, range).unwrap().read_to_end(&mut bytes).unwrap();
    bytes
}

fn stage(store: &HdfsStore, name: &str, bytes: &[u8]) -> PendingFile {
    let mut draft = store.draft(name).unwrap();
    draft.write_all(bytes).unwrap();
    draft.finish().unwrap()
}

#[test]
fn files_are_created_once_listed_read_and_deleted() {
    let context = TestContext::new();
    let store = connect(&context, "files/root");
    assert_eq!((store.root().unwrap(), store.get("day=1/x").unwrap()), (Root::Missing, None));
    let shown = ["a b+c%20&<é>?#*.gz", "day=1/x", "day=1/y/z", "day=10/x", "day=2/x"];
    for key in shown.iter().chain(&["_SUCCESS", "day=1/.tmp", "day=1/w._COPYING_"]) {
        assert!(store.create(key, key.as_bytes()).unwrap());
    }
    assert!(!store.create("day=1/x", b"other").unwrap());
    assert_eq!(keys(&store, ""), shown);
    assert_eq!(keys(&store, "day=1"), shown[1..4]);
    assert_eq!([keys(&store, "day=3/"), keys(&store, "day=2/x/")], [[""; 0]; 2]);
    for file in store.list("").unwrap() {
        assert_eq!(read(&store, &file, 0..file.size), file.key.as_bytes());
    }
    assert!(matches!(connect(&context, "files/root/day=1/x").root().unwrap(), Root::File(file) if file.size == 7));

    (0..2).for_each(|_| store.delete("day=1/x").unwrap());
    assert_eq!((store.get("day=1/x").unwrap(), store.root().unwrap()), (None, Root::Folder));
    assert!(store.create("day=1/x", b"").unwrap());
    assert_eq!(store.get("day=1/x").unwrap().unwrap(), b"");
}

#[test]
fn a_file_of_several_blocks_is_unseen_until_published_and_is_not_read_once_replaced() {
    let context = TestContext::new();
    let store = connect(&context, "blocks");
    let bytes = (0..251).collect::<Vec<u8>>().repeat(9000);
    let pending = stage(&store, "large", &bytes);
    assert!(keys(&store, "").is_empty());
    assert!(store.publish(&pending).unwrap() && store.publish(&pending).unwrap());
    let file = store.list("").unwrap().remove(0);
    assert!(read(&store, &file, 0..file.size) == bytes);
    assert!(read(&store, &file, 1_000_000..1_100_000) == bytes[1_000_000..1_100_000]);

    assert!(store.publish(&stage(&store, "large", b"short")).unwrap());
    let failure = store.open_range(&file, 0..3).err().unwrap().to_string();
    assert!(failure.ends_with("/blocks/large: it was replaced after it was listed"), "{failure}");
}

#[test]
fn a_sweep_takes_its_own_drafts_even_half_written_and_after_cancellation() {
    let context = TestContext::new();
    let store = connect(&context, "sweep");
    let (mine, theirs) = (stage(&store, "mine", b"1"), stage(&store, "theirs", b"2"));
    store.draft("mine").unwrap().write_all(&vec![0; 5 << 20]).unwrap();
    context.cancel();
    store.sweep(&|name| name == "mine").unwrap();
    assert!(!store.publish(&mine).unwrap() && store.publish(&theirs).unwrap());
    assert_eq!(names(&store), ["theirs"]);
}

#[test]
fn exactly_one_of_racing_creators_wins_and_the_others_leave_nothing() {
    let context = TestContext::new();
    let (stores, start) = ([(); 4].map(|()| connect(&context, "race")), &Barrier::new(4));
    let winners: Vec<u8> = std::thread::scope(|threads| {
        let racers = stores.iter().zip(0..).map(|(store, racer)| {
            threads.spawn(move || {
                start.wait();
                store.create("key", &[racer]).unwrap().then_some(racer)
            })
        });
        racers.collect::<Vec<_>>().into_iter().filter_map(|racer| racer.join().unwrap()).collect()
    });
    assert_eq!(stores[0].get("key").unwrap().unwrap(), winners);
    assert_eq!(names(&stores[0]), ["key"]);
}
