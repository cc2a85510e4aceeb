//! Tells a source's own columns from audit columns of the same name, and gives them names that are free in the table.
//!
//! NiFi adds audit columns to a delivery, and comparing those would update every record every day. A column that is
//! wrongly taken for one of them loses its changes, so a column is the source's own unless there is evidence against it.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;
use systole_core::Result;

use super::columns::{self, FILEDATE, FROM_SOURCE, HASH, LOADED_AT, PARTITIONS, STATUS, TIMESTAMP};
use super::filedate::FileDate;
use super::import;
use super::kind::ColumnType;
use super::renames::Renames;
use super::row::Splitter;
use super::settings::{LoadMode, LoadSettings};
use super::source::{LoadSource, RowScan, SourceFile, SourceSplit};
use super::table::HistoryTable;

/// What a file's column is.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ColumnRole {
    /// The source's own, which is stored and compared.
    Business,
    Audit,
    /// An audit column, unless its values show otherwise.
    Undecided,
}

/// Decides roles from the settings, the table and a file's header.
struct Roles<'a> {
    table: &'a HistoryTable<'a>,
    settings: &'a LoadSettings,
    is_import: bool,
}

impl Roles<'_> {
    fn of(&self, file: &SourceFile, name: &str) -> ColumnRole {
        let rules = &self.table.rules;
        if !columns::is_reserved(name) {
            return ColumnRole::Business;
        }
        let stored_name = rules.renames.in_table(name).unwrap_or(name);
        // A file without rows has no values to lose, so it must not cause a column to be renamed.
        if file.is_empty() && stored_name == name {
            return ColumnRole::Audit;
        }
        if rules.keys.iter().any(|key| key == stored_name) {
            if rules.mode == LoadMode::Delta || !FROM_SOURCE.contains(&stored_name) {
                return ColumnRole::Business;
            }
            // The first load has fixed the audit column as the key.
            if !self.table.history.loads.is_empty() {
                return ColumnRole::Audit;
            }
        }
        if self.is_import {
            if import::has_under_other_name(file, self.settings, name) {
                return ColumnRole::Business;
            }
            if [HASH, STATUS, LOADED_AT].contains(&name) {
                return ColumnRole::Audit;
            }
            if PARTITIONS.contains(&name) && self.has_audit_date(file) {
                return ColumnRole::Undecided;
            }
        }
        if !FROM_SOURCE.contains(&name) {
            return ColumnRole::Business;
        }
        if let Some(listed) = &self.settings.requested.audit_columns {
            return if listed.iter().any(|it| it == name) { ColumnRole::Audit } else { ColumnRole::Business };
        }
        if is_from_nifi(file) {
            ColumnRole::Audit
        } else if stored_name != name {
            ColumnRole::Business
        } else if name == FILEDATE {
            ColumnRole::Audit
        } else if self.has_audit_date(file) {
            ColumnRole::Undecided
        } else {
            ColumnRole::Business
        }
    }

    fn has_audit_date(&self, file: &SourceFile) -> bool {
        file.position(FILEDATE).is_some() && self.of(file, FILEDATE) == ColumnRole::Audit
    }
}

/// Whether a file has all the columns that NiFi always adds, with the two dates as numbers.
fn is_from_nifi(file: &SourceFile) -> bool {
    let is_number = |name| {
        file.position(name)
            .is_some_and(|cell| matches!(file.fields[cell].kind, Some(ColumnType::Int | ColumnType::Long)))
    };
    let has_texts = ["filename", "sourceid", "datasetname"].iter().all(|name| file.position(name).is_some());
    has_texts && is_number(FILEDATE) && is_number(TIMESTAMP)
}

/// Gives the source's own columns their names in the table, and returns the table's renames with the new ones added.
pub(super) fn rename(
    source: &mut LoadSource,
    table: &HistoryTable<'_>,
    settings: &LoadSettings,
    is_import: bool,
) -> Result<Renames> {
    let decider = Roles { table, settings, is_import };
    let roles_in = |file: &SourceFile| file.fields.iter().map(|field| decider.of(file, &field.name)).collect();
    let roles: Vec<Vec<ColumnRole>> = source.files.iter().map(roles_in).collect();
    let own = Mutex::new(BTreeSet::new());
    let first_values = Mutex::default();
    table.env.runner.map(source.splits.len(), |split| {
        let split = &source.splits[split];
        let names = find_own(&source.files[split.file], split, &roles[split.file], &first_values)?;
        own.lock().extend(names);
        Ok(())
    })?;
    let own = own.into_inner();

    let mut renames = table.rules.renames.clone();
    let mut taken: BTreeSet<_> = table.columns.iter().map(|column| column.name.clone()).collect();
    let mut assumed_audit = BTreeSet::new();
    for (file, roles) in source.files.iter_mut().zip(roles) {
        taken.extend(file.fields.iter().map(|field| field.name.clone()));
        for (field, role) in file.fields.iter_mut().zip(roles) {
            match role {
                ColumnRole::Audit => {}
                ColumnRole::Undecided if !own.contains(&field.name) => {
                    assumed_audit.insert(field.name.clone());
                }
                ColumnRole::Business | ColumnRole::Undecided => field.name = renames.assign(&field.name, &mut taken),
            }
        }
    }
    if !assumed_audit.is_empty() && !is_import && table.rules.mode == LoadMode::Delta {
        let names = Vec::from_iter(assumed_audit).join(",");
        tracing::warn!(
            "these columns have one value in each file, so they are taken for audit columns and not compared: \
             {names}. Set `audit_columns={FILEDATE},{names}` if that is right, and `audit_columns={FILEDATE}` if not"
        );
    }
    Ok(renames)
}

/// The first value that was seen, by file, cell and date.
type FirstValues = Mutex<BTreeMap<(usize, usize, Option<FileDate>), Vec<u8>>>;

/// The undecided columns whose values in a split are not those of an audit column.
fn find_own(
    file: &SourceFile,
    split: &SourceSplit,
    roles: &[ColumnRole],
    first_values: &FirstValues,
) -> Result<Vec<String>> {
    let mut undecided: Vec<_> = (0..roles.len()).filter(|cell| roles[*cell] == ColumnRole::Undecided).collect();
    let mut own = Vec::new();
    if undecided.is_empty() {
        return Ok(own);
    }
    let date_cell = file.position(FILEDATE);
    let status_cell = file.position(STATUS).filter(|cell| roles[*cell] == ColumnRole::Audit);
    let mut splitter = Splitter::default();
    // The date and value that each cell last had, so that most rows take no lock.
    let mut last: Vec<Option<(Option<FileDate>, Vec<u8>)>> = vec![None; roles.len()];
    file.rows(RowScan::all(&split.range), &mut |_, row| {
        let cells = splitter.split(row, roles.len());
        // In an imported history, a delete has the audit values of an earlier load.
        if cells.at(status_cell).eq_ignore_ascii_case(b"delete") {
            return Ok(());
        }
        let date = FileDate::parse(cells.at(date_cell));
        undecided.retain(|&cell| {
            let name = &file.fields[cell].name;
            let value = cells.get(cell);
            if last[cell].as_ref().is_some_and(|(last_date, last_value)| *last_date == date && last_value == value) {
                return true;
            }
            last[cell] = Some((date, value.to_vec()));
            let is_audit = fits_audit_column(name, value, date)
                && *first_values.lock().entry((split.file, cell, date)).or_insert_with(|| value.to_vec()) == value;
            if !is_audit {
                own.push(name.clone());
            }
            is_audit
        });
        Ok(())
    })?;
    Ok(own)
}

/// Whether the audit or partition column of this name could have this value in a row of this date.
fn fits_audit_column(name: &str, value: &[u8], date: Option<FileDate>) -> bool {
    if value.is_empty() {
        return true;
    }
    let number = std::str::from_utf8(value).ok().and_then(|text| text.parse::<u32>().ok());
    match PARTITIONS.iter().position(|partition| *partition == name) {
        Some(part) => date.is_some_and(|date| number == Some(date.parts()[part])),
        None if name == TIMESTAMP => number.is_some() && FileDate::parse(value).is_some(),
        None => true,
    }
}
