//! The store and the sinks, as one run sees them.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::Value;
use systole_core::store::{DraftFile, Object, PendingFile, Root, Store};
use systole_core::{Batch, Context, DeadLetter, Error, Flushed, Result, Seal, Sink, SinkWriter, Staged};

/// What happens at a step, such as `create all/checkpoint-000000000001` or `publish all`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    None,
    Fail,
    /// It takes effect, but the answer is lost.
    FailAfter,
    /// The process is killed.
    Die,
    DieAfter,
}

/// Decides the fault at each step that one run takes.
#[derive(Clone)]
pub(super) struct FaultInjector(Context, Arc<dyn Fn(&str) -> Fault + Send + Sync>);

impl FaultInjector {
    pub(super) fn new(context: &Context, fault: impl Fn(&str) -> Fault + Send + Sync + 'static) -> Self {
        Self(context.clone(), Arc::new(fault))
    }

    pub(super) fn step<T>(&self, verb: &str, object: &str, effect: impl FnOnce() -> T) -> Result<T> {
        let step = format!("{verb} {object}");
        let fault = self.1(&step);
        self.0.check()?;
        let outcome = (!matches!(fault, Fault::Fail | Fault::Die)).then(effect);
        if matches!(fault, Fault::Die | Fault::DieAfter) {
            self.0.cancel();
            return Err(Error::cancelled());
        }
        outcome.filter(|_| fault == Fault::None).ok_or_else(|| Error::failed(format!("cannot {step}")))
    }
}

pub(super) struct MemoryStore(pub(super) Arc<Mutex<BTreeMap<String, Vec<u8>>>>, pub(super) FaultInjector);

/// It has only what checkpoints use.
impl Store for MemoryStore {
    fn locate(&self, key: &str) -> String {
        format!("store/{key}")
    }

    fn list(&self, prefix: &str) -> Result<Vec<Object>> {
        self.1.step("list", prefix, || {
            let files = self.0.lock();
            let listed = files.iter().filter(|(key, _)| key.starts_with(prefix));
            listed
                .map(|(key, bytes)| Object { key: key.clone(), size: bytes.len() as u64, modified: 0, etag: None })
                .collect()
        })
    }

    fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        self.1.step("get", key, || self.0.lock().get(key).cloned())
    }

    fn create(&self, key: &str, bytes: &[u8]) -> Result<bool> {
        self.1.step("create", key, || {
            let mut files = self.0.lock();
            !files.contains_key(key) && files.insert(key.into(), bytes.into()).is_none()
        })
    }

    fn delete(&self, key: &str) -> Result<()> {
        self.1.step("delete", key, || drop(self.0.lock().remove(key)))
    }

    fn root(&self) -> Result<Root> {
        Ok(Root::Folder)
    }

    fn check_writable(&self) -> Result<()> {
        Ok(())
    }

    fn open(&self, _: &Object) -> Result<Box<dyn std::io::Read + Send>> {
        unreachable!("checkpoints are read whole")
    }

    fn draft(&self, _: &str) -> Result<Box<dyn DraftFile>> {
        unreachable!("checkpoints are created whole")
    }

    fn publish(&self, _: &PendingFile) -> Result<bool> {
        unreachable!("checkpoints are created whole")
    }

    fn sweep(&self, _: &dyn Fn(&str) -> bool) -> Result<()> {
        unreachable!("checkpoints are created whole")
    }
}

/// Id, version and text.
type WrittenRecord = (String, u64, String);

#[derive(Default)]
struct TargetContent {
    visible: Vec<WrittenRecord>,
    /// By number, each with its unit.
    staged: BTreeMap<usize, (String, Vec<WrittenRecord>)>,
    stagings: usize,
}

/// A destination.
#[derive(Clone)]
pub struct Target {
    content: Arc<Mutex<TargetContent>>,
    stages: bool,
    refuses: fn(&str) -> bool,
}

impl Target {
    /// One that shows what is published.
    pub fn files() -> Self {
        Self { stages: true, ..Self::service() }
    }

    /// One that shows what is written.
    pub fn service() -> Self {
        Self::picky(|_| false)
    }

    /// A service that refuses some texts, and says so only when it is sealed.
    pub fn picky(refuses: fn(&str) -> bool) -> Self {
        Self { content: Arc::default(), stages: false, refuses }
    }

    /// Every visible record, in order of text.
    pub fn records(&self) -> Vec<Value> {
        let mut texts: Vec<_> = self.content.lock().visible.iter().map(|(_, _, text)| text.clone()).collect();
        texts.sort();
        texts.iter().map(|text| serde_json::from_str(text).unwrap()).collect()
    }

    /// For each id, the last record of the highest version, as a search index would have it.
    pub fn documents(&self) -> BTreeMap<String, Value> {
        let mut written = self.content.lock().visible.clone();
        written.sort_by_key(|(_, version, _)| *version);
        written.into_iter().map(|(id, _, text)| (id, serde_json::from_str(&text).unwrap())).collect()
    }

    /// The pieces that are neither published nor swept.
    pub fn staged(&self) -> usize {
        self.content.lock().staged.len()
    }

    pub(super) fn sink(&self, unit: &str, faults: &FaultInjector) -> Arc<dyn Sink> {
        Arc::new(TargetWriter { target: self.clone(), unit: unit.into(), faults: faults.clone(), held: Vec::new() })
    }
}

#[derive(Clone)]
struct TargetWriter {
    target: Target,
    unit: String,
    faults: FaultInjector,
    /// What is to be staged or refused.
    held: Vec<WrittenRecord>,
}

impl Sink for TargetWriter {
    fn writer(&self, _task: usize) -> Result<Box<dyn SinkWriter>> {
        Ok(Box::new(self.clone()))
    }

    fn publish(&self, staged: &[Staged]) -> Result<()> {
        staged.iter().try_for_each(|staged| {
            self.faults.step("publish", &self.unit, || {
                let mut content = self.target.content.lock();
                let records = content.staged.remove(&staged.0.parse().unwrap()).unwrap_or_default().1;
                content.visible.extend(records);
            })
        })
    }

    fn sweep_while(&self, is_owner: &dyn Fn() -> bool) -> Result<()> {
        let content = &self.target.content;
        let found = self.faults.step("sweep", &self.unit, || content.lock().staged.clone())?;
        for (number, _) in found.into_iter().filter(|(_, (unit, _))| *unit == self.unit && is_owner()) {
            self.faults.step("discard", &self.unit, || content.lock().staged.remove(&number))?;
        }
        Ok(())
    }
}

impl SinkWriter for TargetWriter {
    fn write(&mut self, batch: &Batch) -> Result<Vec<DeadLetter>> {
        self.faults.step("write", &self.unit, || {
            for item in batch.items() {
                let written = (item.id.to_owned(), item.version, String::from_utf8(item.body().into()).unwrap());
                if self.target.stages || (self.target.refuses)(&written.2) {
                    self.held.push(written);
                } else {
                    self.target.content.lock().visible.push(written);
                }
            }
            Vec::new()
        })
    }

    fn seal(&mut self) -> Result<Seal> {
        let held = std::mem::take(&mut self.held);
        let Self { target, unit, faults, .. } = self.clone();
        Ok(Box::new(move || {
            faults.step("seal", &unit, || {
                if !target.stages || held.is_empty() {
                    let letter =
                        |(_, _, text): &WrittenRecord| DeadLetter::refused("unwanted", "", "picky", text.as_bytes());
                    return Flushed { staged: Vec::new(), refused: held.iter().map(letter).collect() };
                }
                let mut content = target.content.lock();
                content.stagings += 1;
                let number = content.stagings;
                content.staged.insert(number, (unit.clone(), held));
                Flushed { staged: vec![Staged(number.to_string())], refused: Vec::new() }
            })
        }))
    }
}
