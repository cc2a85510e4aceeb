//! A file of text lines as a bounded source, cut into ranges of bytes so that every worker has some.
//!
//! LF, CRLF and CR all end a line. A byte-order mark is skipped, and so are lines of only spaces and
//! tabs. A line belongs to the range that it begins in.

use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;

use systole_codec::{compression, text};
use systole_core::{Collector, Counter, Origin, Place, Result, Split};

use super::archive::{self, unreadable};
use super::store::{Object, Store};
use super::{formats, parts};

/// A longer line is handed over cut to one byte more than this, for the format to reject.
pub const MAX_LINE_BYTES: usize = 1 << 20;

/// Small enough that text is still in the core's own cache when it is parsed.
const READ_BYTES: usize = 128 << 10;

/// Enough for each worker that all end at about the same time.
const RANGES_PER_WORKER: u64 = 16;
const SMALLEST_RANGE: u64 = 1 << 20;
const LARGEST_RANGE: u64 = 128 << 20;

/// What is fetched at a time beyond a range, to finish its last line.
const OVERRUN: u64 = 64 << 10;

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// The splits of the file or folder of parts `name`, which must exist. One that is compressed or UTF-16 cannot be cut.
pub(super) fn splits(store: &Arc<dyn Store>, name: &str, workers: usize) -> Result<Vec<Arc<dyn Split>>> {
    let splits = parts::find(&**store, name)?.into_iter().map(|part| splits_of(store, part, workers));
    Ok(splits.collect::<Result<Vec<_>>>()?.concat())
}

/// The same for a file that has been listed.
pub fn splits_of(store: &Arc<dyn Store>, object: Object, workers: usize) -> Result<Vec<Arc<dyn Split>>> {
    let place = store.locate(&object.key);
    let mut start = Vec::new();
    let head = 0..object.size.min(compression::SIGNATURE_BYTES);
    store.open_range(&object, head)?.read_to_end(&mut start).map_err(unreadable(&place))?;
    let split =
        |range| Arc::new(LineSplit { store: store.clone(), object: object.clone(), name: place.clone(), range });
    if compression::is_compressed(&start) || text::utf16(&start).is_some() {
        return Ok(vec![split(None)]);
    }
    formats::expect_lines(start.as_slice()).map_err(unreadable(&place))?;
    let step = (object.size / (workers as u64 * RANGES_PER_WORKER)).clamp(SMALLEST_RANGE, LARGEST_RANGE);
    let starts = (0..object.size).step_by(step as usize);
    Ok(starts.map(|start| split(Some(start..object.size.min(start + step))) as _).collect())
}

/// Rebuilds a split from its [`Split::descriptor`].
pub fn decode_split(store: &Arc<dyn Store>, descriptor: &str) -> Result<Arc<dyn Split>> {
    let (name, object, range) = systole_runtime::exchange::decode(descriptor.as_bytes())?;
    Ok(Arc::new(LineSplit { store: store.clone(), object, name, range }))
}

struct LineSplit {
    store: Arc<dyn Store>,
    object: Object,
    name: String,
    /// None for all of a file that cannot be cut.
    range: Option<Range<u64>>,
}

impl Split for LineSplit {
    fn name(&self) -> &str {
        &self.name
    }

    fn descriptor(&self) -> Option<String> {
        serde_json::to_string(&(&self.name, &self.object, &self.range)).ok()
    }

    fn size(&self) -> u64 {
        self.range.as_ref().map_or(self.object.size, |range| range.end - range.start)
    }

    fn read(&self, collector: &mut dyn Collector, progress: &Counter) -> Result<()> {
        let Some(range) = &self.range else {
            let plain = archive::open(&*self.store, &self.object, progress)?;
            let mut plain = formats::expect_lines(plain).map_err(unreadable(&self.name))?;
            return frame(&mut plain, 0..u64::MAX, &self.name, collector);
        };
        let at = range.start.saturating_sub(1);
        let mut bytes = RangeReader { lines: self, part: Box::new(io::empty()), at, end: at, inside: range, progress };
        frame(&mut bytes, range.clone(), &self.name, collector)
    }
}

/// Reads a range, and then as little of what follows as it can.
struct RangeReader<'a> {
    lines: &'a LineSplit,
    part: Box<dyn Read + Send>,
    at: u64,
    /// Where `part` ends.
    end: u64,
    inside: &'a Range<u64>,
    progress: &'a Counter,
}

impl Read for RangeReader<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let LineSplit { store, object, .. } = self.lines;
        if self.at == object.size {
            return Ok(0);
        }
        if self.at == self.end {
            self.end = object.size.min(self.at.max(self.inside.end) + OVERRUN);
            self.part = store.open_range(object, self.at..self.end)?;
        }
        let read = self.part.read(into)?;
        if read == 0 {
            return Err(io::Error::other("it became shorter while it was read"));
        }
        let within = |at: u64| at.clamp(self.inside.start, self.inside.end);
        self.progress.add(within(self.at + read as u64) - within(self.at));
        self.at += read as u64;
        Ok(read)
    }
}

/// Hands over the lines that begin in `range`. `bytes` begin one before it, unless it is the first.
fn frame(bytes: &mut dyn Read, range: Range<u64>, source: &str, collector: &mut dyn Collector) -> Result<()> {
    let mut hand_over = |mut line: &[u8], at: u64| {
        if at == 0 {
            line = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line);
        }
        if line.iter().all(|byte| matches!(byte, b' ' | b'\t')) {
            return Ok(());
        }
        collector.record(&line[..line.len().min(MAX_LINE_BYTES + 1)], Origin { source, place: Place::Byte(at) })
    };
    // The buffer begins at `offset`, with `kept` bytes of a line whose end has not been seen.
    let mut buffer = vec![0; READ_BYTES];
    let mut offset = range.start.saturating_sub(1);
    let mut kept = 0;
    // Whether that line is another range's, or has been handed over as too long.
    let mut skipping = range.start > 0;
    while offset < range.end {
        if kept > buffer.len() / 2 {
            buffer.resize(2 * buffer.len(), 0);
        }
        let filled = kept + bytes.read(&mut buffer[kept..]).map_err(unreadable(source))?;
        if filled == kept {
            return hand_over(&buffer[..kept], offset);
        }
        let mut start = 0;
        for end in memchr::memchr2_iter(b'\n', b'\r', &buffer[kept..filled]).map(|end| kept + end) {
            if !std::mem::take(&mut skipping) {
                hand_over(&buffer[start..end], offset + start as u64)?;
            }
            start = end + 1;
            if offset + start as u64 >= range.end {
                return Ok(());
            }
        }
        if !skipping && filled - start > MAX_LINE_BYTES + BYTE_ORDER_MARK.len() {
            hand_over(&buffer[start..filled], offset + start as u64)?;
            skipping = true;
        }
        if skipping {
            start = filled;
        }
        buffer.copy_within(start..filled, 0);
        offset += start as u64;
        kept = filled - start;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use systole_core::DeadLetter;

    use super::*;
    use crate::store::LocalStore;

    /// Each line, with its origin.
    #[derive(Default)]
    struct Collected(Vec<(String, Vec<u8>)>);

    impl Collector for Collected {
        fn record(&mut self, bytes: &[u8], origin: Origin<'_>) -> Result<()> {
            self.0.push((origin.to_string(), bytes.to_vec()));
            Ok(())
        }

        fn broken(&mut self, _: DeadLetter) -> Result<()> {
            unreachable!()
        }

        fn filtered(&mut self) {
            unreachable!()
        }
    }

    #[test]
    fn wherever_a_file_is_cut_each_line_comes_once() {
        let folder = tempfile::tempdir().unwrap();
        let store: Arc<dyn Store> = Arc::new(LocalStore::new(folder.path()));
        let pieces: [&[u8]; 8] = [b"\n", b"\r", b"\r\n", b" ", b"\t", b"a", b"bcd", BYTE_ORDER_MARK];
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut parts: Vec<_> = (0..rng.usize(1..40)).map(|_| rng.choice(&pieces).unwrap().to_vec()).collect();
            if seed < 6 {
                let length = [READ_BYTES, MAX_LINE_BYTES, 2 * MAX_LINE_BYTES][seed as usize % 3];
                parts.insert(rng.usize(..=parts.len()), vec![b'x'; length]);
            }
            let text = parts.concat();
            std::fs::write(folder.path().join("f"), &text).unwrap();

            let (mut expected, mut at) = (Vec::new(), 0);
            for whole in text.split(|byte| matches!(byte, b'\n' | b'\r')) {
                let line = whole.strip_prefix(BYTE_ORDER_MARK).filter(|_| at == 0).unwrap_or(whole);
                if !line.trim_ascii().is_empty() {
                    expected.push((format!("f byte {at}"), line[..line.len().min(MAX_LINE_BYTES + 1)].to_vec()));
                }
                at += whole.len() + 1;
            }
            let (object, progress) = (store.list("f").unwrap().remove(0), Counter::default());
            let (mut seen, mut start) = (Collected::default(), 0);
            while start < object.size {
                let end = object.size.min(start + rng.u64(1..2 + object.size / 4));
                let split = LineSplit {
                    store: store.clone(),
                    object: object.clone(),
                    name: "f".into(),
                    range: Some(start..end),
                };
                split.read(&mut seen, &progress).unwrap();
                start = end;
            }
            assert!(seen.0 == expected, "seed {seed}");
            assert_eq!(progress.get(), object.size);
        }
    }

    #[test]
    fn a_file_that_shrinks_is_an_error() {
        let folder = tempfile::tempdir().unwrap();
        let store: Arc<dyn Store> = Arc::new(LocalStore::new(folder.path()));
        std::fs::write(folder.path().join("f"), "one\ntwo\n").unwrap();
        let splits = splits(&store, "f", 1).unwrap();
        std::fs::write(folder.path().join("f"), "one\n").unwrap();
        let error = splits[0].read(&mut Collected::default(), &Counter::default()).unwrap_err();
        assert!(error.to_string().ends_with("/f: it became shorter while it was read"), "{error}");
    }
}
