//! A live job's sinks on a store that keeps running out of room, and with far more output than memory.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use systole_config::endpoint::Endpoint;
use systole_core::store::{DraftFile, Object, PendingFile, Root, Store};
use systole_core::{Context, Error, Result, Sink};
use systole_runtime::Sinks;
use systole_runtime::live::Control;
use systole_runtime::output::{Output, publish};

use super::{LiveOutput, OutputHold, SinkMemory};
use crate::delivery::SinkHealth;
use crate::files::{Datasets, LineFiles};
use crate::staging::{AtLeastOnceSink, ChunkWriter, StagingFolder};
use crate::testing::{Place, batch, on_disk_and_in_s3, options};
use crate::{Checkpointing, DeliveryGuarantee, SinkOptions};

/// Fails every other call with one cause.
#[derive(Clone)]
struct Faults(ErrorKind, Arc<AtomicUsize>);

impl Faults {
    fn next(&self) -> Result<()> {
        let fails = self.1.fetch_add(1, SeqCst).is_multiple_of(2);
        if fails { Err(Error::caused("cannot write", &io::Error::from(self.0))) } else { Ok(()) }
    }
}

struct FailingStore(Arc<dyn Store>, Faults);

fn failing(place: &Place, cause: ErrorKind) -> Arc<dyn Store> {
    Arc::new(FailingStore(place.store(), Faults(cause, Arc::default())))
}

impl Store for FailingStore {
    fn create(&self, key: &str, bytes: &[u8]) -> Result<bool> {
        self.1.next().and_then(|()| self.0.create(key, bytes))
    }

    fn draft(&self, name: &str) -> Result<Box<dyn DraftFile>> {
        self.1.next()?;
        Ok(Box::new(FailingDraft(self.0.draft(name)?, self.1.clone())))
    }

    fn publish(&self, pending: &PendingFile) -> Result<bool> {
        self.1.next().and_then(|()| self.0.publish(pending))
    }

    fn locate(&self, key: &str) -> String {
        self.0.locate(key)
    }

    fn root(&self) -> Result<Root> {
        self.0.root()
    }

    fn list(&self, prefix: &str) -> Result<Vec<Object>> {
        self.0.list(prefix)
    }

    fn open(&self, object: &Object) -> Result<Box<dyn Read + Send>> {
        self.0.open(object)
    }

    fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        self.0.get(key)
    }

    fn delete(&self, key: &str) -> Result<()> {
        self.0.delete(key)
    }

    fn sweep(&self, owns: &dyn Fn(&str) -> bool) -> Result<()> {
        self.0.sweep(owns)
    }

    fn check_writable(&self) -> Result<()> {
        self.0.check_writable()
    }
}

/// Its `fsync` fails, and leaves zeros where the data was.
struct FailingDraft(Box<dyn DraftFile>, Faults);

impl Write for FailingDraft {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.1.next()?;
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl DraftFile for FailingDraft {
    fn is_on_disk(&self) -> bool {
        true
    }

    fn append_durably(&mut self, bytes: &[u8]) -> Result<()> {
        self.1.next().inspect_err(|_| self.0.keep_open().unwrap().write_all(&vec![0; bytes.len()]).unwrap())?;
        self.0.append_durably(bytes)
    }

    fn finish(self: Box<Self>) -> Result<PendingFile> {
        self.0.finish()
    }
}

/// It has so little memory that every batch is stored by itself.
fn live_output(context: &Context) -> LiveOutput {
    let hold = OutputHold::new(context, &Control::default(), SinkHealth::new(context, "out"), "out");
    LiveOutput { hold, memory: SinkMemory::new(0) }
}

fn lines() -> Vec<String> {
    (0..4).map(|number| format!("{:?}", number.to_string().repeat(10_000))).collect()
}

fn write_and_publish(sink: &dyn Sink) -> Result<()> {
    let mut writer = sink.writer(0)?;
    for line in lines() {
        writer.write(&batch(0, &[&line]))?;
    }
    sink.publish(&writer.seal()?()?.staged)
}

/// The lines of each published file.
fn published(place: &Place) -> Vec<Vec<String>> {
    let store = place.store();
    let text = |file: &Object| String::from_utf8(store.get(&file.key).unwrap().unwrap()).unwrap();
    store.list("").unwrap().iter().map(|file| text(file).lines().map(str::to_owned).collect()).collect()
}

#[test]
fn a_file_is_whole_though_every_step_first_finds_no_room() {
    for cause in [ErrorKind::StorageFull, ErrorKind::QuotaExceeded] {
        let place = Place::local();
        let live = Some(live_output(&place.context));
        let sink = LineFiles::new(&place.context, failing(&place, cause), &options(true), &Datasets::default(), live);
        write_and_publish(&sink).unwrap();
        assert_eq!((published(&place), place.drafts()), (vec![lines()], 0));
        let metrics = place.context.metrics();
        assert_eq!((metrics.total("sink_retries"), metrics.gauge("sink_down", "out").get()), (7, 0));
    }
}

#[test]
fn another_fault_of_the_disk_and_a_bounded_run_are_not_held() {
    for (cause, is_live) in [(ErrorKind::ReadOnlyFilesystem, true), (ErrorKind::StorageFull, false)] {
        let place = Place::local();
        let live = is_live.then(|| live_output(&place.context));
        let sink =
            LineFiles::new(&place.context, failing(&place, cause), &options(is_live), &Datasets::default(), live);
        assert_eq!(write_and_publish(&sink).unwrap_err().to_string(), format!("cannot write: {cause}"));
    }
}

#[test]
fn chunks_wait_for_room_and_reach_a_sink_without_transactions_in_order() {
    let place = Place::local();
    let folder = StagingFolder::new(failing(&place, ErrorKind::StorageFull));
    let live = live_output(&place.context);
    let mut writer = ChunkWriter::new(&folder, &live, "owner", "id");
    for line in lines() {
        writer.write(batch(0, &[&line]).items()).unwrap();
    }
    let staged = writer.finish().unwrap();
    assert_eq!(staged.len(), lines().len());

    let service = systole_testkit::Recorder::default();
    let batches = live.memory.batches;
    let sink = AtLeastOnceSink { service: Arc::new(service.clone()), folder, owner: "owner".into(), batches };
    for _ in 0..2 {
        sink.publish(&staged).unwrap();
        assert!(service.records().iter().map(ToString::to_string).eq(lines()));
    }
    assert!(published(&place).is_empty());
}

/// The connectors have 16 MB, and the scopes write twice that between two checkpoints.
fn many_scopes_keep_to_the_memory(place: &Place) {
    const SCOPES: usize = 64;
    const RECORDS: usize = 400;
    let connectors = place.connectors();
    let spill_dir = tempfile::tempdir().unwrap();
    let mut options = options(true);
    options.lineage.spill_dir = spill_dir.path().to_owned();
    options.checkpointing = Some(Checkpointing {
        control: Control::default(),
        checkpoints: place.root.clone(),
        guarantee: DeliveryGuarantee::ExactlyOnce,
        transactional_id_prefix: String::new(),
    });
    let open = |scope: usize| {
        let options = SinkOptions { scope: scope.to_string(), ..options.clone() };
        let dead_letters = connectors.sink(&Endpoint::Files(place.root.clone()), &options).unwrap();
        let sinks = Sinks { outputs: Vec::new(), dead_letters };
        (Output::new(&place.context, &sinks, scope, 0), sinks)
    };
    // The first scope's file has more than one part in S3.
    let line = |scope: usize, number: usize| {
        let is_large = scope == 0 && number.is_multiple_of(60);
        format!("{scope} {number} {}", "x".repeat(if is_large { 1 << 20 } else { 1000 }))
    };
    let mut scopes: Vec<_> = (0..SCOPES).map(open).collect();
    let SinkMemory { batches, pending, .. } = &connectors.sink_memory;
    let mut most = 0;
    for number in 0..RECORDS {
        for (scope, (output, _)) in scopes.iter_mut().enumerate() {
            output.emit(0, |batch| batch.push("", "", 0, |out| out.extend_from_slice(line(scope, number).as_bytes())));
            most = most.max(batches.used() + pending.used());
        }
    }
    assert!((1 << 20..(16 << 20) / 5 * 3).contains(&most), "{most}");
    for (output, sinks) in scopes {
        publish(&sinks, &output.finish().unwrap()).unwrap();
    }
    assert_eq!(batches.used() + pending.used(), 0);
    let expected = (0..SCOPES).map(|scope| (0..RECORDS).map(|number| line(scope, number)).collect());
    assert!(BTreeSet::from_iter(published(place)) == expected.collect());
}

on_disk_and_in_s3!(many_scopes_keep_to_the_memory);
