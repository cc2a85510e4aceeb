//! A fault of one file holds up no other, and a fault of the folder is an outage.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;

use super::*;

fn is_down(rig: &Rig, source: &WatchSource) -> bool {
    rig.context.metrics().gauge("source_down", &source.name).get() > 0
}

/// Makes a file that is listed, and whose every read fails with an I/O error.
fn put_unreadable(rig: &Rig, name: &str) {
    symlink("/proc/self/mem", rig.folder.path().join(name)).unwrap();
}

#[test]
fn entries_that_cannot_be_listed_or_read_are_reported_once_and_the_rest_are_read() {
    let rig = Rig::new();
    symlink("nowhere", rig.folder.path().join("dangling")).unwrap();
    fs::write(rig.folder.path().join(std::ffi::OsStr::from_bytes(b"\xff")), lines(9..10)).unwrap();
    put_unreadable(&rig, "broken");
    rig.put("later", 9_000_000_000_000, lines(0..1));
    let mut source = rig.source();
    let mut seen = Seen::start(&mut source, Start::Earliest, None);
    assert_eq!(rig.read(&mut source, &mut seen), [0]);
    assert_eq!(reasons(&seen), ["unreadable_file"; 3]);
    for cause in ["broken: Input/output error", "dangling: No such file", "its name is not UTF-8"] {
        assert!(seen.broken.iter().any(|letter| letter.detail.contains(cause)), "{:?}", seen.broken);
    }
    assert!(!is_down(&rig, &source));

    let mut seen = rig.restart(&mut source);
    assert!(rig.read(&mut source, &mut seen).is_empty());
    rig.put("broken", 1, lines(1..2));
    assert_eq!((rig.read(&mut source, &mut seen), reasons(&seen)), (vec![1], vec![]));
}

#[test]
fn a_folder_that_vanishes_confirms_no_silence_and_is_read_on_when_it_is_back() {
    let rig = Rig::new();
    fs::create_dir(rig.folder.path().join("in")).unwrap();
    rig.put("in/a", 1, lines(0..1));
    let mut source = rig.source_on(Arc::new(LocalStore::new(&rig.folder.path().join("in"))));
    let mut seen = Seen::start(&mut source, Start::Earliest, None);
    rig.read(&mut source, &mut seen);

    rig.rename("in", "away");
    let confirmed = rig.context.now();
    rig.skip(48 * 3_600_000);
    let down = rig.context.metrics().gauge("source_down", &source.name);
    seen.until(&mut source, |_| down.get() > 0);
    assert_eq!(seen.caught_up[&source.name], confirmed);

    rig.put("away/b", 2, lines(1..2));
    rig.rename("away", "in");
    assert_eq!(rig.read(&mut source, &mut seen), [1]);
    assert!(!is_down(&rig, &source));
}

#[test]
fn an_empty_folder_on_another_file_system_is_a_mount_point_without_its_disk() {
    let rig = Rig::new();
    let store = LocalStore::new(rig.folder.path());
    let other_device = store.device().map(|device| device + 1);
    assert!(FolderListing::next(&store, true, store.device()).is_ok());
    let error = FolderListing::next(&store, true, other_device).err().unwrap();
    assert!(error.to_string().contains("no longer mounted"), "{error}");
    rig.put("a", 1, lines(0..1));
    assert!(FolderListing::next(&store, true, other_device).is_ok());
}
