mod faults;
mod identity;

use std::fs::{self, File};
use std::io::Write;
use std::ops::Range;
use std::time::UNIX_EPOCH;

use systole_testkit::TestContext;
use systole_testkit::collector::{Seen, record};
use tempfile::TempDir;

use super::*;
use crate::store::LocalStore;
use crate::streams::testing::stored;

const DELAY: i64 = 20_000;

struct Rig {
    context: TestContext,
    folder: TempDir,
}

impl Rig {
    fn new() -> Self {
        Self { context: TestContext::new(), folder: tempfile::tempdir().unwrap() }
    }

    /// Shows a file in one step, modified at `time`.
    fn put(&self, name: &str, time: u64, bytes: impl AsRef<[u8]>) {
        let draft = self.folder.path().join(".draft");
        let mut file = File::create(&draft).unwrap();
        file.write_all(bytes.as_ref()).unwrap();
        file.set_modified(UNIX_EPOCH + Duration::from_millis(time)).unwrap();
        fs::rename(draft, self.folder.path().join(name)).unwrap();
    }

    fn rename(&self, from: &str, to: &str) {
        fs::rename(self.folder.path().join(from), self.folder.path().join(to)).unwrap();
    }

    fn remove(&self, name: &str) {
        fs::remove_file(self.folder.path().join(name)).unwrap();
    }

    fn skip(&self, millis: i64) {
        self.context.set_clock(self.context.now() + millis);
    }

    fn source(&self) -> WatchSource {
        self.source_on(Arc::new(LocalStore::new(self.folder.path())))
    }

    fn source_on(&self, store: Arc<dyn Store>) -> WatchSource {
        let watch_delay = Duration::from_millis(DELAY as u64);
        let options = StreamOptions { watch_delay, rescan: Some(Duration::from_millis(1)), ..StreamOptions::default() };
        WatchSource::new(&self.context, store, true, &options)
    }

    /// Reads all that is there now, and gives what was new, in the order of reading.
    fn read(&self, source: &mut WatchSource, seen: &mut Seen) -> Vec<u64> {
        self.context.set_clock(self.context.now() + 1);
        seen.drain(source, self.context.now());
        std::mem::take(&mut seen.numbers)
    }

    fn restart(&self, source: &mut WatchSource) -> Seen {
        let positions = source.mark().positions;
        *source = self.source();
        Seen::start(source, Start::Latest, Some(&positions))
    }
}

fn lines(numbers: Range<u64>) -> String {
    numbers.map(|number| record(number) + "\n").collect()
}

fn reasons(seen: &Seen) -> Vec<&str> {
    seen.broken.iter().map(|letter| &*letter.reason).collect()
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn a_file_that_sorts_earlier_with_the_same_time_is_read_once_across_a_restart_too() {
    let rig = Rig::new();
    rig.skip(5000);
    rig.put("m", 5000, lines(1..2));
    rig.put("z", 4000, lines(0..1));
    let mut source = rig.source();
    let mut seen = Seen::start(&mut source, Start::Earliest, None);
    assert_eq!((rig.read(&mut source, &mut seen), &seen.stamps), (vec![0, 1], &vec![4000, 5000]));
    rig.put("k", 5000, lines(2..3));
    assert_eq!(rig.read(&mut source, &mut seen), [2]);

    rig.put("a", 5000, lines(3..4));
    let mut seen = rig.restart(&mut source);
    assert_eq!(rig.read(&mut source, &mut seen), [3]);
    let mut seen = rig.restart(&mut source);
    assert!(rig.read(&mut source, &mut seen).is_empty() && seen.broken.is_empty());
}

#[test]
fn a_restart_after_any_poll_repeats_and_skips_nothing() {
    let rig = Rig::new();
    rig.put("a.gz", 1, gzip(&lines(0..50_000)));
    rig.put("b", 2, lines(50_000..70_000) + "junk\n" + &lines(70_000..90_000).replace('\n', ""));
    let mut source = rig.source();
    let (mut seen, mut all, mut broken, mut restarts) = (Seen::start(&mut source, Start::Earliest, None), vec![], 0, 0);
    while all.len() < 90_000 {
        seen.until(&mut source, |seen| !seen.numbers.is_empty());
        all.append(&mut seen.numbers);
        (broken, restarts) = (broken + seen.broken.len(), restarts + 1);
        seen = rig.restart(&mut source);
    }
    assert!(all == Vec::from_iter(0..90_000) && rig.read(&mut source, &mut seen).is_empty());
    assert!(restarts > 4 && broken == 1);
}

#[test]
fn a_file_that_grows_is_read_on_and_one_that_is_replaced_is_read_anew() {
    let rig = Rig::new();
    let mut source = rig.source();
    let mut seen = Seen::start(&mut source, Start::Earliest, None);
    let text = lines(0..4);
    let versions = [(&text[..20], 0..2), (&text[..], 2..4), (&text[..], 0..0), (&lines(5..9)[..], 5..9)];
    for ((bytes, new), time) in versions.into_iter().zip(1..) {
        rig.put("a", time, bytes);
        assert_eq!(rig.read(&mut source, &mut seen), Vec::from_iter(new));
    }
    assert!(seen.broken.is_empty());
}

#[test]
fn a_broken_end_is_a_dead_letter_once_nobody_can_be_writing_it() {
    let rig = Rig::new();
    rig.put("cut", 1, &lines(0..2)[..12]);
    let packed = gzip(&lines(2..4));
    rig.put("cut.gz", 2, &packed[..packed.len() - 4]);
    rig.put("whole", 3, lines(4..5));
    let mut source = rig.source();
    let mut seen = Seen::start(&mut source, Start::Earliest, None);
    let mut numbers = rig.read(&mut source, &mut seen);
    assert!(seen.broken.is_empty());
    rig.context.set_clock(DELAY + 10);
    numbers.extend(rig.read(&mut source, &mut seen));
    numbers.extend(rig.read(&mut source, &mut seen));
    assert_eq!(reasons(&seen), ["not_json", "damaged_file"]);

    rig.put("cut.gz", 4, packed);
    numbers.extend(rig.read(&mut source, &mut seen));
    numbers.sort();
    assert_eq!(numbers, [0, 2, 3, 4]);
}

#[test]
fn a_file_of_another_format_is_one_dead_letter_at_once_and_is_read_when_converted() {
    let rig = Rig::new();
    rig.put("a", 1, gzip("n,m\n0,0\n1,1\n"));
    rig.put("b", 2, b"Obj\x01\x04");
    rig.put("c", 3, lines(2..3));
    rig.put("c.crc", 4, b"crc\0\0\0\x02\0");
    let mut source = rig.source();
    let mut seen = Seen::start(&mut source, Start::Earliest, None);
    assert_eq!(rig.read(&mut source, &mut seen), [2]);
    assert_eq!(rig.read(&mut source, &mut seen), [0; 0]);
    assert_eq!(reasons(&seen), ["unsupported_format"; 2]);
    assert!(seen.broken[0].detail.contains("/a: it is CSV, not JSON"), "{:?}", seen.broken);

    let mut seen = rig.restart(&mut source);
    rig.put("a", 5, lines(0..2));
    assert_eq!(rig.read(&mut source, &mut seen), [0, 1]);
    assert!(seen.broken.is_empty());
}

#[test]
fn each_start_position_passes_over_the_older_files_for_good() {
    for (start, expected) in [(Start::Earliest, 0..3), (Start::At(2000), 1..3), (Start::Latest, 2..3)] {
        let rig = Rig::new();
        rig.put("a", 1999, lines(0..1));
        rig.put("b", 2000, lines(1..2));
        let mut source = rig.source();
        Seen::start(&mut source, start, None);
        rig.put("c", 3000, lines(2..3));
        let mut seen = rig.restart(&mut source);
        assert_eq!(rig.read(&mut source, &mut seen), Vec::from_iter(expected));
    }
}

#[test]
fn without_rescans_the_folder_is_read_once_and_finished() {
    let rig = Rig::new();
    rig.put("a", 1, lines(0..2) + "{");
    let options = StreamOptions { rescan: None, ..StreamOptions::default() };
    let mut source = WatchSource::new(&rig.context, Arc::new(LocalStore::new(rig.folder.path())), true, &options);
    let mut seen = Seen::start(&mut source, Start::Earliest, None);
    seen.until(&mut source, |seen| !seen.finished.is_empty());
    rig.put("b", 2, lines(2..3));
    seen.linger(&mut source, 100);
    assert_eq!((seen.numbers, seen.broken.len(), seen.finished.len()), (vec![0, 1], 1, 1));
}
