//! A dataset is the files of one kind in one folder, such as `reports-*`, whoever wrote them.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use systole_core::Context;

use super::StagedFile;
use super::identity::{RecordKind, indexed_file};
use super::inputs::Inputs;
use super::lineage::OutputLineage;
use super::lock::Lock;
use super::names::{BatchRun, FileName, InputDigest, dataset_of, scope_hash};
use crate::SinkOptions;
use crate::store::Store;

/// A dataset's folder, its name, and the scope of a run over files. The units of a live job share one dataset.
type DatasetKey = (String, String, Option<u64>);

/// What the sinks of one job share. Clones share it too.
#[derive(Clone, Default)]
pub(crate) struct Datasets {
    pub inputs: Inputs,
    open: Arc<Mutex<HashMap<DatasetKey, Weak<Dataset>>>>,
    /// The earlier runs whose results have all been replaced, by scope. Their dead letters go too.
    pub(super) replaced: Arc<Mutex<HashMap<u64, HashSet<Option<InputDigest>>>>>,
}

impl Datasets {
    /// The dataset of a sink. Sinks that write to the same dataset share one value.
    pub(super) fn open(&self, context: &Context, store: &Arc<dyn Store>, options: &SinkOptions) -> Arc<Dataset> {
        let name = dataset_of(&options.name).to_owned();
        let scope = scope_hash(&options.scope);
        let key = (store.locate(""), name.clone(), (!options.live).then_some(scope));
        let mut open = self.open.lock();
        open.retain(|_, dataset| dataset.strong_count() > 0);
        if let Some(known) = open.get(&key).and_then(Weak::upgrade) {
            return known;
        }
        let dataset = Arc::new(Dataset {
            context: context.clone(),
            store: store.clone(),
            name,
            scope,
            records: options.lineage.records,
            background: BackgroundState::default(),
            lineage: options.lineage.clone(),
            shared: self.clone(),
            state: Mutex::default(),
        });
        open.insert(key, Arc::downgrade(&dataset));
        dataset
    }
}

pub(super) struct Dataset {
    pub(super) context: Context,
    pub(super) store: Arc<dyn Store>,
    pub(super) name: String,
    pub(super) records: RecordKind,
    pub(super) background: BackgroundState,
    pub(super) scope: u64,
    pub(super) lineage: OutputLineage,
    pub(super) shared: Datasets,
    pub(super) state: Mutex<CommitState>,
}

/// The state of the compaction that runs behind a live job.
#[derive(Default)]
pub(super) struct BackgroundState {
    pub(super) has_thread: AtomicBool,
    /// Whether files may have been published since the last round.
    pub(super) is_requested: AtomicBool,
    /// Held during a round.
    pub(super) round: Mutex<()>,
}

/// How far a run over files has come.
#[derive(Default)]
pub(super) struct CommitState {
    pub(super) scope_lock: Option<Lock>,
    /// The files for the next commit.
    pub(super) staged: Vec<StagedFile>,
    /// Set by the first commit.
    pub(super) run: Option<BatchRun>,
    /// Whether a commit file of this run may exist. Its drafts must then stay for whoever finishes it.
    pub(super) is_committing: bool,
    pub(super) is_complete: bool,
}

impl Dataset {
    /// The scope in the name of one of this dataset's files or indexes.
    pub(super) fn scope_of(&self, name: &str) -> Option<u64> {
        let indexed = indexed_file(name);
        let name = FileName::parse(indexed.as_deref().unwrap_or(name))?;
        (dataset_of(name.sink) == self.name).then_some(name.scope)
    }
}
