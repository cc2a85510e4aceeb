//! Reads the rows that a table holds, as cells of text.

use std::ops::Range;

use datafusion::arrow::array::{Array, StringArray};
use systole_core::{Error, Result};
use systole_sql::delta::{DataFile, ParquetFile};
use systole_sql::failure;

use super::columns::TableColumn;
use super::entries::RowAddress;
use super::row;
use super::table::HistoryTable;

/// A file up to this size is read by one task, and a larger one in stretches of some row groups.
const SMALL_FILE: u64 = 16 << 20;
const STRETCH: usize = 4;

/// The files of a table. An [`RowAddress`] is the number of one of them, and of a row in it.
#[derive(Clone, Copy)]
pub(super) struct StoredFiles<'a> {
    pub(super) table: &'a HistoryTable<'a>,
    pub(super) files: &'a [DataFile],
}

/// One row, with the columns that were asked for.
#[derive(Clone, Copy)]
pub(super) struct StoredRow<'a> {
    columns: &'a [Option<StringArray>],
    at: usize,
}

impl<'a> StoredRow<'a> {
    #[inline]
    pub(super) fn cell(self, column: usize) -> &'a [u8] {
        match &self.columns[column] {
            Some(texts) if texts.is_valid(self.at) => row::cell(texts.value(self.at).as_bytes()),
            _ => row::NULL,
        }
    }

    #[inline]
    pub(super) fn cells(self, columns: Range<usize>) -> impl Iterator<Item = &'a [u8]> + Clone {
        columns.map(move |column| self.cell(column))
    }

    /// The value of a column of counts, or 0.
    #[inline]
    pub(super) fn number(self, column: usize) -> u64 {
        std::str::from_utf8(self.cell(column)).ok().and_then(|text| text.parse().ok()).unwrap_or(0)
    }
}

pub(super) struct StoredFile {
    file: ParquetFile,
    number: usize,
    path: String,
    /// The first row of each group, and the end of the last.
    starts: Vec<u64>,
    memory: usize,
}

impl StoredFiles<'_> {
    pub(super) fn open(&self, number: usize) -> Result<StoredFile> {
        let file = self.table.open_file(&self.files[number])?;
        let mut starts = vec![0];
        for rows in file.groups() {
            starts.push(starts[starts.len() - 1] + rows);
        }
        let path = self.table.store().locate(&self.files[number].path);
        Ok(StoredFile { file, number, path, starts, memory: self.table.env.runner.worker_memory() / 4 })
    }

    /// Has the workers go through every row group of every file.
    pub(super) fn scan(
        &self,
        stage: &'static str,
        task: impl Fn(&StoredFile, usize) -> Result<()> + Sync,
    ) -> Result<()> {
        let runner = &self.table.env.runner;
        let done = runner.context.metrics().begin_stage(stage, "bytes", self.files.iter().map(|file| file.size).sum());
        let counts = runner.map(self.files.len(), |file| match self.files[file].size {
            ..=SMALL_FILE => Ok(1),
            _ => self.open(file).map(|file| file.groups().div_ceil(STRETCH)),
        })?;
        let stretches = counts.iter().enumerate().flat_map(|(file, count)| (0..*count).map(move |at| (file, at)));
        let stretches: Vec<_> = stretches.collect();
        let scanned = runner.map(stretches.len(), |index| {
            let (number, at) = stretches[index];
            let file = self.open(number)?;
            let count = counts[number];
            for group in at * file.groups() / count..(at + 1) * file.groups() / count {
                runner.context.check()?;
                task(&file, group)?;
            }
            done.add(self.files[number].size / count as u64);
            Ok(())
        });
        scanned.map(drop)
    }

    /// Gives the rows at `addresses`, which are in order.
    pub(super) fn fetch(
        &self,
        addresses: &[RowAddress],
        columns: &[TableColumn],
        mut visit: impl FnMut(RowAddress, StoredRow<'_>) -> Result<()>,
    ) -> Result<()> {
        for in_file in addresses.chunk_by(|a, b| a.part() == b.part()) {
            let file = self.open(in_file[0].part())?;
            let group_of = |at: &RowAddress| file.starts.partition_point(|start| *start <= at.position()) - 1;
            for in_group in in_file.chunk_by(|a, b| group_of(a) == group_of(b)) {
                self.table.env.runner.context.check()?;
                file.read(group_of(&in_group[0]), Some(in_group), columns, &mut visit)?;
            }
        }
        Ok(())
    }
}

impl StoredFile {
    pub(super) fn groups(&self) -> usize {
        self.starts.len() - 1
    }

    /// Gives the `wanted` rows of a group, or else all. Values have the text that the types of
    /// `columns` give them, and a column that the file lacks is null.
    pub(super) fn read(
        &self,
        group: usize,
        wanted: Option<&[RowAddress]>,
        columns: &[TableColumn],
        mut visit: impl FnMut(RowAddress, StoredRow<'_>) -> Result<()>,
    ) -> Result<()> {
        if group >= self.groups() {
            return Err(Error::failed(format!("cannot read {}: it has fewer rows than it had", self.path)));
        }
        let start = self.starts[group];
        let mut given = 0;
        let rows: Option<Vec<_>> = wanted.map(|wanted| wanted.iter().map(|at| at.position() - start).collect());
        let names: Vec<_> = columns.iter().map(|column| column.name.as_str()).collect();
        self.file.read(group, rows.as_deref(), &names, self.memory, |count, values| {
            let texts =
                values.into_iter().zip(columns).map(|(it, column)| it.map(|it| column.kind.texts(it)).transpose());
            let texts: Result<Vec<_>, _> = texts.collect();
            let texts = texts.map_err(|cause| failure(format_args!("cannot read {}", self.path), cause))?;
            for at in 0..count {
                let address = wanted.map_or(RowAddress::new(self.number, start + given as u64), |wanted| wanted[given]);
                visit(address, StoredRow { columns: &texts, at })?;
                given += 1;
            }
            Ok(())
        })
    }
}
