//! A Delta Lake table's log: what its latest version holds, and the commit of the next one.

mod scan;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;

use deltalake_core::kernel::transaction::{CommitData, PROTOCOL};
use deltalake_core::kernel::{Action, Add, MetadataExt, Remove, StructType, new_metadata};
use deltalake_core::logstore::{StorageConfig, default_logstore};
use deltalake_core::protocol::{DeltaOperation, SaveMode};
use deltalake_core::table::state::DeltaTableState;
use deltalake_core::{DeltaResult, DeltaTable, checkpoints};
pub use scan::{BufferedRanges, FOOTER_BYTES, ParquetFile};
use serde_json::{Value, json};
use systole_connectors::store::Store;
use systole_core::{Context, Error, Result};

use super::error::without_response_body;
use super::{Storage, StoragePath};

const LOG: &str = "_delta_log";

/// Versions between checkpoints, as in Spark.
const CHECKPOINT_EVERY: u64 = 10;

/// The protocol of a table without deletion vectors, column mapping, constraints or the like.
const READER_VERSION: i32 = 1;
const WRITER_VERSION: i32 = 2;

/// A Parquet file of a table.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct DataFile {
    /// From the table's root.
    pub path: String,
    pub size: u64,
    /// The value of each partition column.
    pub partition: BTreeMap<String, String>,
}

/// A table's schema, partition columns and properties.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct TableMetadata {
    /// Names, and types as Delta spells them. All may be null.
    pub columns: Vec<(String, String)>,
    pub partitions: Vec<String>,
    pub properties: BTreeMap<String, String>,
}

/// What one commit does.
pub struct DeltaCommit<'a> {
    /// Other properties than these stay as they are.
    pub description: TableMetadata,
    /// The new files, with the number of rows in each.
    pub added: &'a [(DataFile, u64)],
    pub removed: &'a [DataFile],
    /// For people who read the log.
    pub remark: String,
}

/// A table as it was when it was opened, which need not exist.
pub struct DeltaLog {
    context: Context,
    place: StoragePath,
    store: Arc<dyn Store>,
    table: Option<DeltaTable>,
}

impl DeltaLog {
    pub fn open(context: &Context, storage: &Storage, place: &StoragePath) -> Result<Self> {
        let mut log =
            Self { context: context.clone(), place: place.clone(), store: storage.store(place)?, table: None };
        if log.store.list(&format!("{LOG}/"))?.is_empty() {
            return Ok(log);
        }
        let (url, objects) = storage.locate(place)?;
        let table = log.wait("read", async {
            let options = StorageConfig::default();
            let below = Arc::new(options.decorate_store(objects.clone(), &url)?);
            let mut table = DeltaTable::new(default_logstore(below, objects, &url, &options));
            table.load().await.map(|()| table)
        })?;
        log.table = Some(table);
        if log.state()?.is_some_and(|state| state.protocol().min_reader_version() > READER_VERSION) {
            return Err(log.cannot("read")("it uses Delta features such as deletion vectors or column mapping"));
        }
        Ok(log)
    }

    /// The table's folder.
    pub fn store(&self) -> &Arc<dyn Store> {
        &self.store
    }

    /// The description and the files, if the table exists.
    pub fn contents(&self) -> Result<Option<(TableMetadata, Vec<DataFile>)>> {
        let Some(state) = self.state()? else { return Ok(None) };
        let description = TableMetadata {
            columns: columns_of(&state.schema()),
            partitions: state.metadata().partition_columns().to_vec(),
            properties: state.metadata().configuration().clone().into_iter().collect(),
        };
        let files = state
            .log_data()
            .iter()
            .map(|file| DataFile {
                path: file.path().into_owned(),
                size: file.size() as u64,
                partition: file.partition_values_map().into_iter().filter_map(|(name, it)| Some((name, it?))).collect(),
            })
            .collect();
        Ok(Some((description, files)))
    }

    /// The number of rows in each file that has statistics, by its path.
    pub fn row_counts(&self) -> Result<BTreeMap<String, u64>> {
        let Some(state) = self.state()? else { return Ok(BTreeMap::new()) };
        let files = state.log_data();
        Ok(files.iter().filter_map(|file| Some((file.path().into_owned(), file.num_records()? as u64))).collect())
    }

    /// Fails if the table asks more of a writer than [`DeltaLog::commit`] does.
    pub fn check_writable(&self) -> Result<()> {
        if self.state()?.is_some_and(|state| state.protocol().min_writer_version() > WRITER_VERSION) {
            return Err(self.cannot("write to")("it uses Delta features such as constraints or a change data feed"));
        }
        Ok(())
    }

    /// Writes the next version in one step, and gives its entry. Gives `None`, and changes nothing, if another
    /// writer has taken it. After an error the commit may or may not have happened.
    pub fn commit(&self, change: &DeltaCommit<'_>) -> Result<Option<bytes::Bytes>> {
        self.check_writable()?;
        let entry = self.entry(change).map_err(self.cannot("commit to"))?;
        Ok(self.store.create(&self.next_entry(), &entry)?.then_some(entry))
    }

    /// Whether another entry has replaced the one that [`DeltaLog::commit`] gave.
    pub fn is_overwritten(&self, entry: &[u8]) -> Result<bool> {
        Ok(self.store.get(&self.next_entry())?.is_some_and(|stored| stored != entry))
    }

    /// Whether the next version has been written since the table was opened.
    pub fn has_moved_on(&self) -> Result<bool> {
        Ok(self.store.get(&self.next_entry())?.is_some())
    }

    /// After a commit: writes a checkpoint if one is due, and removes the entries that have expired.
    pub fn tidy(&self) -> Result<()> {
        if !self.next_version().is_multiple_of(CHECKPOINT_EVERY) {
            return Ok(());
        }
        let Some(mut table) = self.table.clone() else { return Ok(()) };
        self.wait("write a checkpoint of", async {
            table.update_state().await?;
            checkpoints::create_checkpoint(&table, None).await?;
            let keeps_all = table.snapshot()?.table_config().enable_expired_log_cleanup == Some(false);
            if keeps_all { Ok(()) } else { checkpoints::cleanup_metadata(&table, None).await.map(drop) }
        })
    }

    fn state(&self) -> Result<Option<&DeltaTableState>> {
        self.table.as_ref().map(DeltaTable::snapshot).transpose().map_err(self.cannot("read"))
    }

    fn next_version(&self) -> u64 {
        self.table.as_ref().and_then(DeltaTable::version).map_or(0, |version| version + 1)
    }

    fn next_entry(&self) -> String {
        format!("{LOG}/{:020}.json", self.next_version())
    }

    fn entry(&self, change: &DeltaCommit<'_>) -> Result<bytes::Bytes, Box<dyn std::error::Error>> {
        let TableMetadata { columns, partitions, properties } = &change.description;
        let field =
            |(name, kind): &(String, String)| json!({"name": name, "type": kind, "nullable": true, "metadata": {}});
        let fields: Vec<_> = columns.iter().map(field).collect();
        let schema: StructType = serde_json::from_value(json!({"type": "struct", "fields": fields}))?;
        let state = self.state()?;
        let mut actions = Vec::new();
        let mut metadata = match state {
            Some(state) if columns_of(&state.schema()) == *columns => state.metadata().clone(),
            Some(state) => state.metadata().clone().with_schema(&schema)?,
            None => {
                let protocol = json!({"minReaderVersion": READER_VERSION, "minWriterVersion": WRITER_VERSION});
                actions.push(Action::Protocol(serde_json::from_value(protocol)?));
                new_metadata(&schema, partitions, properties)?
            }
        };
        for (key, value) in properties {
            metadata = metadata.add_config_key(key.clone(), value.clone())?;
        }
        actions.push(Action::Metadata(metadata));
        actions.extend(file_actions(change, self.context.now()));
        let operation =
            DeltaOperation::Write { mode: SaveMode::Append, partition_by: Some(partitions.clone()), predicate: None };
        if let Some(state) = state {
            PROTOCOL.can_commit(state, &actions, &operation)?;
        }
        let remark = [("userMetadata".to_owned(), change.remark.clone().into())];
        Ok(CommitData::new(actions, operation, remark.into(), Vec::new()).get_bytes()?)
    }

    fn wait<T>(&self, verb: &str, work: impl Future<Output = DeltaResult<T>>) -> Result<T> {
        self.context.wait(async { work.await.map_err(self.cannot(verb)) })
    }

    fn cannot<E: Display>(&self, verb: &str) -> impl FnOnce(E) -> Error {
        let place = &self.place;
        move |cause| {
            Error::failed(format!("cannot {verb} the table {place}: {}", without_response_body(&cause.to_string())))
        }
    }
}

fn file_actions(change: &DeltaCommit<'_>, now: i64) -> impl Iterator<Item = Action> {
    let partition =
        |file: &DataFile| file.partition.iter().map(|(name, it)| (name.clone(), Some(it.clone()))).collect();
    let removed = change.removed.iter().map(move |file| Remove {
        path: file.path.clone(),
        data_change: true,
        deletion_timestamp: Some(now),
        extended_file_metadata: Some(true),
        partition_values: Some(partition(file)),
        size: Some(file.size as i64),
        ..Remove::default()
    });
    let added = change.added.iter().map(move |(file, rows)| Add {
        path: file.path.clone(),
        partition_values: partition(file),
        size: file.size as i64,
        modification_time: now,
        data_change: true,
        stats: Some(json!({"numRecords": rows}).to_string()),
        ..Add::default()
    });
    removed.map(Action::Remove).chain(added.map(Action::Add))
}

fn columns_of(schema: &StructType) -> Vec<(String, String)> {
    let spelling = |kind| match serde_json::to_value(kind) {
        Ok(Value::String(name)) => name,
        _ => "nested".to_owned(),
    };
    schema.fields().map(|field| (field.name().clone(), spelling(field.data_type()))).collect()
}
