//! Writes rows into a table's data files, encoding them on all workers.

use datafusion::arrow::array::{BinaryBuilder, StringArray};
use datafusion::arrow::datatypes::{Field, Schema};
use parking_lot::Mutex;
use systole_core::{Error, Result};
use systole_sql::delta::DataFile;
use systole_sql::failure;
use systole_sql::parquet::{BATCH_ROWS, ParquetFormat, ParquetWriter, RowGroupEncoder};

use super::attempt::{CommitAttempt, NewFile};
use super::columns::{HASH, TableColumn};
use super::entries::RowAddress;
use super::row;
use super::rules::{self, PartitionValues};
use super::stored::StoredFiles;
use super::tasks::TaskRunner;

/// A batch ends early if its rows are this large.
const BATCH_BYTES: usize = 4 << 20;

/// Gathers rows of cells into typed columns, and passes them on.
pub(super) struct Batcher<'a> {
    columns: &'a [TableColumn],
    texts: Vec<BinaryBuilder>,
    encoder: RowGroupEncoder<'a>,
    /// The size of the open batch.
    bytes: usize,
    rows: u64,
}

impl<'a> Batcher<'a> {
    fn new(runner: &TaskRunner, columns: &'a [TableColumn], encoder: RowGroupEncoder<'a>) -> Self {
        let encoder = encoder.within((runner.worker_memory() / 2).max(BATCH_BYTES));
        Self { columns, texts: columns.iter().map(|_| BinaryBuilder::new()).collect(), encoder, bytes: 0, rows: 0 }
    }

    /// Takes a cell for each column.
    #[inline]
    pub(super) fn push<'c>(&mut self, cells: impl Iterator<Item = &'c [u8]>) -> Result<()> {
        for (texts, cell) in self.texts.iter_mut().zip(cells) {
            texts.append_option(row::text(cell));
            self.bytes += cell.len() + 1;
        }
        self.rows += 1;
        if self.rows.is_multiple_of(BATCH_ROWS as u64) || self.bytes >= BATCH_BYTES { self.flush() } else { Ok(()) }
    }

    /// Appends the rows of a file that [`encode`] has made. A batcher is given either such files or pushed rows.
    pub(super) fn splice(&mut self, file: Vec<u8>) -> Result<()> {
        self.rows += self.encoder.splice(file)?;
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        if std::mem::take(&mut self.bytes) == 0 {
            return Ok(());
        }
        let typed = self.texts.iter_mut().zip(self.columns).map(|(texts, column)| {
            let next = BinaryBuilder::with_capacity(BATCH_ROWS, texts.values_slice().len() / 8 * 9);
            let texts = StringArray::try_from_binary(std::mem::replace(texts, next).finish());
            let values = texts.and_then(|texts| column.kind.parse(texts));
            values.map_err(|cause| failure(format_args!("cannot write the column `{}`", column.name), cause))
        });
        self.encoder.push(&typed.collect::<Result<Vec<_>>>()?)
    }

    /// Gives the number of rows.
    fn finish(mut self) -> Result<u64> {
        self.flush()?;
        self.encoder.finish()?;
        Ok(self.rows)
    }
}

/// The files that one attempt adds to one partition.
pub(super) struct PartitionWriter<'a> {
    pub(super) attempt: &'a CommitAttempt<'a>,
    pub(super) partition: &'a PartitionValues,
    /// Business and audit columns.
    pub(super) columns: &'a [TableColumn],
}

impl PartitionWriter<'_> {
    /// Runs one write task for each count in `rows`, and writes their rows in order into at most `max_files` files.
    /// `fill` gives the rows of a task, and is told the file and the row at which they begin.
    pub(super) fn write(
        &self,
        runner: &TaskRunner,
        rows: &[u64],
        max_files: usize,
        fill: impl Fn(usize, RowAddress, &mut Batcher<'_>) -> Result<()> + Sync,
    ) -> Result<Vec<(DataFile, u64)>> {
        let names = self.attempt.data_names(max_files.min(rows.len()));
        let file_of = |task: usize| task * names.len() / rows.len();
        let mut starts = vec![0; rows.len()];
        for task in (1..rows.len()).filter(|task| file_of(*task) == file_of(task - 1)) {
            starts[task] = starts[task - 1] + rows[task - 1];
        }
        let format = format_of(self.columns)?;
        let open: Mutex<Option<ParquetWriter<NewFile>>> = Mutex::default();
        let files = runner.in_turn(rows.len(), |task, turn| {
            let file = file_of(task);
            let take = || open.lock().take().map_or_else(|| self.begin(&format, &names[file]), Ok);
            let encoder = format.encoder(|group| {
                turn.wait()?;
                let mut writer = take()?;
                writer.append(group)?;
                *open.lock() = Some(writer);
                Ok(())
            });
            let mut batcher = Batcher::new(runner, self.columns, encoder);
            fill(task, RowAddress::new(file, starts[task]), &mut batcher)?;
            if batcher.finish()? != rows[task] {
                return Err(Error::failed("the source has changed while it was being read; run the load again"));
            }
            if file_of(task + 1) == file {
                return Ok(None);
            }
            turn.wait()?;
            let writer = take()?;
            Ok(Some((self.finish(&names[file], writer)?, starts[task] + rows[task])))
        })?;
        Ok(files.into_iter().flatten().collect())
    }

    fn begin(&self, format: &ParquetFormat, name: &str) -> Result<ParquetWriter<NewFile>> {
        let file = self.attempt.begin(&rules::folder(self.partition), name)?;
        let place = file.place.clone();
        format.writer(file, place)
    }

    fn finish(&self, name: &str, writer: ParquetWriter<NewFile>) -> Result<DataFile> {
        let path = format!("{}/{name}", rules::folder(self.partition));
        Ok(DataFile { path, size: writer.finish()?.finish(&[])?, partition: self.partition.clone() })
    }
}

fn format_of(columns: &[TableColumn]) -> Result<ParquetFormat> {
    let fields = columns.iter().map(|column| Field::new(&column.name, column.kind.data_type(), true));
    ParquetFormat::for_lookups("the table", Schema::new(fields.collect::<Vec<_>>()).into(), HASH)
}

/// Gives `emit` each row group of the rows that `fill` gives, as a file in memory.
pub(super) fn encode(
    runner: &TaskRunner,
    columns: &[TableColumn],
    fill: impl FnOnce(&mut Batcher<'_>) -> Result<()>,
    mut emit: impl FnMut(Vec<u8>) -> Result<()>,
) -> Result<()> {
    let format = format_of(columns)?;
    let mut batcher = Batcher::new(runner, columns, format.encoder(|group| emit(format.file_of(group)?)));
    fill(&mut batcher)?;
    batcher.finish().map(drop)
}

/// A copy of each file, with the types of `columns`.
pub(super) fn rewrite(
    stored: StoredFiles<'_>,
    attempt: &CommitAttempt<'_>,
    columns: &[TableColumn],
) -> Result<Vec<(DataFile, u64)>> {
    let runner = &stored.table.env.runner;
    let format = format_of(columns)?;
    let names = attempt.data_names(stored.files.len());
    let done = runner.context.metrics().begin_stage("retyping", "bytes", stored.files.iter().map(|it| it.size).sum());
    runner.map(names.len(), |number| {
        let old = stored.open(number)?;
        let output = PartitionWriter { attempt, partition: &stored.files[number].partition, columns };
        let mut writer = output.begin(&format, &names[number])?;
        for group in 0..old.groups() {
            runner.context.check()?;
            let mut batcher = Batcher::new(runner, columns, format.encoder(|group| writer.append(group)));
            old.read(group, None, columns, |_, row| batcher.push(row.cells(0..columns.len())))?;
            batcher.finish()?;
            done.add(stored.files[number].size / old.groups() as u64);
        }
        let rows = writer.rows;
        Ok((output.finish(&names[number], writer)?, rows))
    })
}
