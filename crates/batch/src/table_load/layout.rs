//! Maps the cells of one source file to the table's columns.

use systole_core::Result;

use super::columns::{self, FILEDATE, FROM_SOURCE, HASH, LOAD_SEQ, LOADED_AT, STATUS, TIMESTAMP, TableColumn};
use super::entries::Fingerprints;
use super::filedate::FileDate;
use super::kind::ColumnType;
use super::output::Batcher;
use super::row::{self, BREAK, Cells, Recipe, Splitter};
use super::rules::TableRules;
use super::settings::LoadSettings;
use super::source::SourceFile;

/// What a load puts in the audit columns.
pub(super) struct AuditValues<'a> {
    pub(super) settings: &'a LoadSettings,
    pub(super) date: FileDate,
    pub(super) seq: u64,
    pub(super) now: jiff::Timestamp,
    /// Whether rows keep the hash and the time of an earlier load.
    pub(super) is_import: bool,
}

impl AuditValues<'_> {
    pub(super) fn time(&self) -> String {
        format!("{:.0}", self.now)
    }
}

/// A column's cell in the file, and what stands in if there is none or it is null.
struct ColumnSource {
    cell: Option<usize>,
    fallback: Vec<u8>,
}

pub(super) struct RowLayout {
    /// The cells whose floats become doubles.
    pub(super) wide: Vec<bool>,
    /// The decimal cells whose column has another type than they, in order, each with the column's scale.
    rescaled: Vec<(usize, usize)>,
    /// The cell of `timestamp`, if its type does not make it a whole number.
    pub(super) unchecked_timestamp: Option<usize>,
    /// Where each business and audit column gets its value.
    slots: Vec<ColumnSource>,
    recipe: Recipe,
    /// The key's slots, in the recipe's order.
    hashed: Vec<usize>,
    keys: Vec<Option<usize>>,
    compared: Vec<Option<usize>>,
    /// Whether a row begins with the compared cells, in their order.
    is_in_order: bool,
    /// The cells that must be found for the fingerprints.
    needed: usize,
}

/// Buffers that are kept from row to row.
#[derive(Default)]
pub(super) struct Scratch {
    pub(super) splitter: Splitter,
    key: Vec<u8>,
    values: Vec<u8>,
}

impl RowLayout {
    /// `columns` are the business and audit columns, and `name` is the file's.
    pub(super) fn new(
        file: &SourceFile,
        name: &str,
        rules: &TableRules,
        columns: &[TableColumn],
        compared: &[TableColumn],
        audit_values: &AuditValues<'_>,
    ) -> Self {
        let slot = |column: &TableColumn| {
            let name_of_column = column.name.as_str();
            let is_read = columns::is_business(name_of_column)
                || (FROM_SOURCE.contains(&name_of_column) && name_of_column != FILEDATE)
                || (audit_values.is_import && [HASH, LOADED_AT].contains(&name_of_column));
            let fallback = match name_of_column {
                FILEDATE => Some(audit_values.date.to_string()),
                "filename" => Some(name.to_owned()),
                "sourceid" => audit_values.settings.source_id.clone(),
                "datasetname" => audit_values.settings.dataset.clone(),
                TIMESTAMP if !audit_values.is_import => Some(FileDate::of_time(audit_values.now).to_string()),
                LOADED_AT => Some(audit_values.time()),
                LOAD_SEQ => Some(audit_values.seq.to_string()),
                _ => None,
            };
            let cell = if is_read { file.position(name_of_column) } else { None };
            ColumnSource { cell, fallback: fallback.unwrap_or_default().into_bytes() }
        };
        let mut hashed: Vec<_> =
            rules.keys.iter().filter_map(|key| columns.iter().position(|it| it.name == *key)).collect();
        if rules.recipe == Recipe::Legacy {
            hashed.sort_by_key(|slot| file.position(&columns[*slot].name).unwrap_or(usize::MAX));
        }
        let is_double = |name: &str| columns.iter().any(|it| it.name == name && it.kind == ColumnType::Double);
        let rescaled = file.fields.iter().enumerate().filter_map(|(cell, field)| {
            match columns.iter().find(|column| column.name == field.name)?.kind {
                kind @ ColumnType::Decimal(_, scale @ 1..) if field.kind != Some(kind) => Some((cell, scale as usize)),
                _ => None,
            }
        });
        let is_unchecked =
            |cell: &usize| !matches!(file.fields[*cell].kind, None | Some(ColumnType::Int | ColumnType::Long));
        let keys: Vec<_> = rules.keys.iter().map(|key| file.position(key)).collect();
        let compared: Vec<_> = compared.iter().map(|column| file.position(&column.name)).collect();
        let is_in_order = compared.iter().enumerate().all(|(index, cell)| *cell == Some(index));
        let is_whole = is_in_order && compared.len() == file.fields.len();
        let needed_cells = if is_whole { &keys } else { &compared };
        let needed = needed_cells.iter().flatten().max().map_or(0, |last| last + 1);
        Self {
            wide: file.fields.iter().map(|field| is_double(&field.name)).collect(),
            rescaled: rescaled.collect(),
            unchecked_timestamp: file.position(TIMESTAMP).filter(is_unchecked),
            slots: columns.iter().map(slot).collect(),
            recipe: rules.recipe,
            hashed,
            keys,
            compared,
            is_in_order,
            needed,
        }
    }

    /// The row with each decimal at its column's scale, since values are compared as text: `1.50` as `1.5000`.
    #[inline]
    pub(super) fn rescale<'a>(&self, row: &'a [u8], buffer: &'a mut Vec<u8>) -> &'a [u8] {
        if self.rescaled.is_empty() {
            return row;
        }
        buffer.clear();
        let mut rescaled = self.rescaled.iter().peekable();
        for (cell, text) in row.split(|byte| *byte == BREAK).enumerate() {
            buffer.extend_from_slice(text);
            if let Some((_, scale)) = rescaled.next_if(|(next, _)| *next == cell).filter(|_| !text.is_empty()) {
                let digits = text.iter().rev().position(|byte| *byte == b'.');
                if digits.is_none() {
                    buffer.push(b'.');
                }
                buffer.extend(std::iter::repeat_n(b'0', scale.saturating_sub(digits.unwrap_or(0))));
            }
            buffer.push(BREAK);
        }
        buffer.pop();
        buffer
    }

    /// None if the key is all null. The key's columns must be among the compared ones.
    #[inline]
    pub(super) fn fingerprints(&self, seed: u64, row: &[u8], scratch: &mut Scratch) -> Option<Fingerprints> {
        let Scratch { splitter, key, values } = scratch;
        let cells = splitter.split(row, self.needed);
        row::join(key, self.keys.iter().map(|cell| cells.at(*cell)));
        let values: &[u8] = if !self.is_in_order {
            row::join(values, self.compared.iter().map(|cell| cells.at(*cell)));
            values
        } else if self.compared.len() == self.wide.len() {
            row
        } else {
            cells.first(self.compared.len())
        };
        key.iter().any(|byte| *byte != BREAK).then(|| Fingerprints::of(seed, key, values))
    }

    /// All the cells of a row.
    #[inline]
    pub(super) fn split<'a>(&self, row: &'a [u8], splitter: &'a mut Splitter) -> Cells<'a> {
        splitter.split(row, self.wide.len())
    }

    /// The value of a column in a row, or in a file without rows.
    #[inline]
    pub(super) fn value<'a>(&'a self, cells: Option<Cells<'a>>, column: usize) -> &'a [u8] {
        let ColumnSource { cell, fallback } = &self.slots[column];
        let value = cells.map_or(row::NULL, |cells| cells.at(*cell));
        if value.is_empty() { fallback } else { value }
    }

    /// The cells of a row's key, in the order of the key list.
    pub(super) fn key<'a>(&self, cells: Cells<'a>) -> impl Iterator<Item = &'a [u8]> {
        self.keys.iter().map(move |cell| cells.at(*cell))
    }

    /// The hash of a row's key, if the table has a key.
    #[inline]
    pub(super) fn hash(&self, cells: Cells<'_>) -> Option<[u8; 128]> {
        let key = self.hashed.iter().map(|slot| self.value(Some(cells), *slot));
        (!self.hashed.is_empty()).then(|| self.recipe.hash(key))
    }

    /// Gives a row to `out` as the table holds it.
    #[inline]
    pub(super) fn write(&self, cells: Cells<'_>, status: &str, out: &mut Batcher<'_>) -> Result<()> {
        let [hash_at, status_at] = [HASH, STATUS].map(|name| columns::audit_position(self.slots.len(), name));
        let hash = if self.value(Some(cells), hash_at).is_empty() { self.hash(cells) } else { None };
        out.push((0..self.slots.len()).map(|column| match &hash {
            Some(hash) if column == hash_at => &hash[..],
            _ if column == status_at => status.as_bytes(),
            _ => self.value(Some(cells), column),
        }))
    }
}
