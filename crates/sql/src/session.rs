//! Named tables and functions, and queries over them that keep to a budget.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::runtime::SpawnedTask;
use datafusion::dataframe::DataFrame;
use datafusion::error::DataFusionError;
use datafusion::logical_expr::ScalarUDF;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use datafusion::prelude::{ParquetReadOptions, SessionContext};
use futures_util::StreamExt;
use systole_core::{Budget, Context, Result, ResultExt};
use tempfile::TempDir;

use super::cluster::ClusterClient;
use super::overflow::fail_on_overflow;
use super::{Storage, StoragePath, failure, rows_of, spilling};

/// A query engine with its own tables, memory and spill folder.
pub struct SqlSession {
    context: Context,
    datafusion: SessionContext,
    /// Dropped last, with whatever a cancelled query has left in it.
    _spills: TempDir,
}

impl SqlSession {
    pub fn new(context: &Context, budget: &Budget) -> Result<Self> {
        let action = format!("cannot spill to {}", budget.spill_dir.display());
        let spills = std::fs::create_dir_all(&budget.spill_dir)
            .and_then(|()| tempfile::Builder::new().prefix("systole-").tempdir_in(&budget.spill_dir))
            .context(&action)?;
        let pool = spilling::pool_bytes(budget.memory);
        let runtime = spilling::runtime(pool, spills.path()).build_arc().map_err(|cause| failure(&action, cause))?;
        let datafusion = SessionContext::new_with_config_rt(spilling::configuration(pool, budget.workers), runtime);
        fail_on_overflow(&datafusion);
        Ok(Self { context: context.clone(), datafusion, _spills: spills })
    }

    /// The columns of a Parquet file, with the keys and values of its footer as their metadata.
    pub fn describe(&self, storage: &Storage, file: &StoragePath) -> Result<SchemaRef> {
        let frame = self.scan(storage, std::slice::from_ref(file), ParquetReadOptions::new().skip_metadata(false))?;
        Ok(frame.schema().inner().clone())
    }

    /// Makes Parquet files a table. Columns are found by name, and cast to the types of `schema`.
    pub fn add_parquet(&self, name: &str, storage: &Storage, files: &[StoragePath], schema: &Schema) -> Result<()> {
        self.add(name, self.scan(storage, files, ParquetReadOptions::new().schema(schema))?)
    }

    pub fn add_batch(&self, name: &str, batch: RecordBatch) -> Result<()> {
        // Slices would each be charged for the whole, and a sort could never hold one.
        let rows = self.datafusion.copied_config().batch_size();
        let cannot = |cause: DataFusionError| failure(format_args!("cannot make the table {name}"), cause);
        let batches = super::batch::split(batch, rows).map_err(|cause| cannot(cause.into()))?;
        self.add(name, self.datafusion.read_batches(batches).map_err(cannot)?)
    }

    /// Names a query. It runs each time that another one reads it.
    pub fn add_view(&self, name: &str, sql: &str) -> Result<()> {
        self.add(name, self.wait(format_args!("cannot make the table {name}"), self.datafusion.sql(sql))?)
    }

    pub fn add_function(&self, function: ScalarUDF) {
        self.datafusion.register_udf(function);
    }

    /// Runs a query and gives its batches to `take`, in order. `what` names the result, for errors.
    ///
    /// The query goes on meanwhile, and ends as soon as `take` fails or the job is cancelled.
    pub fn query(&self, what: &str, sql: &str, mut take: impl FnMut(RecordBatch) -> Result<()>) -> Result<()> {
        let action = format!("cannot compute {what}");
        let (sender, mut batches) = tokio::sync::mpsc::channel(2);
        let (plan, task) = self.wait(&action, async {
            let plan = self.datafusion.sql(sql).await?.create_physical_plan().await?;
            let mut stream = execute_stream(plan.clone(), self.datafusion.task_ctx())?;
            let task = SpawnedTask::spawn(async move {
                while let Some(batch) = stream.next().await
                    && sender.send(batch).await.is_ok()
                {}
            });
            Ok((plan, task))
        })?;
        while let Some(batch) = self.wait(&action, async { batches.recv().await.transpose() })? {
            take(batch)?;
        }
        // A panic closes the channel just as the end of the query does, so only the task can tell them apart.
        self.context.wait(async { task.join().await.context(&action) })?;
        self.context.metrics().counter("spilled_bytes", "").add(spilled_bytes(&*plan));
        Ok(())
    }

    /// The same, on `cluster` if there is one. Its functions must then be [portable](super::portable).
    pub fn query_on(
        &self,
        cluster: Option<&ClusterClient>,
        what: &str,
        sql: &str,
        take: impl FnMut(RecordBatch) -> Result<()>,
    ) -> Result<()> {
        let Some(cluster) = cluster else { return self.query(what, sql, take) };
        let mut state = self.datafusion.state();
        cluster.configure(state.config_mut());
        let plan = async { state.create_physical_plan(&state.create_logical_plan(sql).await?).await };
        cluster.query(self.wait(format_args!("cannot compute {what}"), plan)?, state.config(), take)
    }

    /// The whole result of a small query, with every value as text.
    pub fn rows<const N: usize>(&self, what: &str, sql: &str) -> Result<Vec<[Option<String>; N]>> {
        let mut rows = Vec::new();
        self.query(what, sql, |batch| {
            rows.extend(rows_of(batch.columns()).map_err(|cause| failure(format_args!("cannot read {what}"), cause))?);
            Ok(())
        })?;
        Ok(rows)
    }

    fn add(&self, name: &str, frame: DataFrame) -> Result<()> {
        let added = self.datafusion.register_table(name, frame.into_view());
        added.map(drop).map_err(|cause| failure(format_args!("cannot make the table {name}"), cause))
    }

    fn scan(&self, storage: &Storage, files: &[StoragePath], options: ParquetReadOptions<'_>) -> Result<DataFrame> {
        let mut urls = Vec::new();
        for file in files {
            let (url, objects) = storage.locate(file)?;
            self.datafusion.register_object_store(&url, objects);
            urls.push(String::from(url));
        }
        let first = files.first().map(StoragePath::to_string).unwrap_or_default();
        self.wait(format_args!("cannot read {first}"), self.datafusion.read_parquet(urls, options.file_extension("")))
    }

    fn wait<T>(
        &self,
        action: impl std::fmt::Display,
        work: impl Future<Output = Result<T, DataFusionError>>,
    ) -> Result<T> {
        self.context.wait(async { work.await.map_err(|cause| failure(action, cause)) })
    }
}

fn spilled_bytes(plan: &dyn ExecutionPlan) -> u64 {
    let own = plan.metrics().and_then(|metrics| metrics.spilled_bytes()).unwrap_or(0);
    own as u64 + plan.children().into_iter().map(|child| spilled_bytes(&**child)).sum::<u64>()
}
