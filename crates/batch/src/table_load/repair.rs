//! Restores what a table's loads have committed, after another engine has overwritten a commit.

use std::collections::{BTreeMap, BTreeSet};

use systole_core::{Context, Error, Result};
use systole_sql::delta::{DataFile, DeltaCommit};

use super::attempt::load_of;
use super::env::TableEnv;
use super::integrity::{self, Inspection};
use super::receipt::CommitReceipt;
use super::settings::TableTarget;
use super::table::HistoryTable;
use super::{manifest, rules};

/// A data file and its number of rows.
type Counted = (DataFile, u64);

/// Restores the table in one commit or, with `accept_loss`, records it as it is. Gives what was done, for people.
pub fn repair(context: &Context, target: &TableTarget, accept_loss: bool) -> Result<String> {
    let env = TableEnv::new(context, target, &[])?;
    let place = &env.place;
    let (table, inspection) = integrity::inspect(|| HistoryTable::open(&env))?;
    let Some(damage) = &inspection.damage else {
        return Ok(format!("{place} has all that its loads committed, so nothing was changed"));
    };
    if accept_loss {
        accept(&table)?;
        return Ok(format!("{place} is accepted as it is: {damage}"));
    }
    restore(&table, &inspection)?;
    let restored = HistoryTable::open(&env)?;
    restored.write_receipt()?;
    if manifest::exists(&**restored.store())? {
        manifest::write(&env, &restored.folders())?;
    }
    Ok(format!("{place} is restored, up to load {}. The damage was: {damage}", restored.history.loads.len()))
}

/// Makes the table as it is the one that later inspections expect.
fn accept(table: &HistoryTable<'_>) -> Result<()> {
    table.write_receipt()?;
    let receipts = CommitReceipt::read_all(table.env)?;
    if table.log.has_moved_on()? {
        return Err(table.another_writer());
    }
    for receipt in receipts.iter().filter(|receipt| receipt.seq >= table.next_seq()) {
        receipt.remove(&**table.store())?;
    }
    Ok(())
}

fn restore(table: &HistoryTable<'_>, inspection: &Inspection) -> Result<()> {
    let current = table.counted_files()?;
    let wanted = choose_files(table, inspection, &current)?;
    let paths = |files: &[Counted]| files.iter().map(|(file, _)| file.path.clone()).collect::<BTreeSet<_>>();
    let current_paths = paths(&current);
    let wanted_paths = paths(&wanted);
    let added: Vec<_> = wanted.into_iter().filter(|(file, _)| !current_paths.contains(&file.path)).collect();
    let removed: Vec<_> = table.files.iter().filter(|file| !wanted_paths.contains(&file.path)).cloned().collect();
    let description = match &inspection.receipt {
        Some(receipt) if receipt.seq >= table.next_seq() => receipt.description.clone(),
        _ => table.description(),
    };
    let change = DeltaCommit { description, added: &added, removed: &removed, remark: "systole repair".into() };
    table.log.commit(&change)?.map(drop).ok_or_else(|| table.another_writer())
}

/// For each partition, files that still exist and hold the expected rows.
fn choose_files(table: &HistoryTable<'_>, inspection: &Inspection, current: &[Counted]) -> Result<Vec<Counted>> {
    let lost = inspection.history.loads.get(table.history.loads.len()..).unwrap_or_default();
    let (receipt_seq, in_receipt) = match &inspection.receipt {
        Some(receipt) => (receipt.seq, &receipt.files[..]),
        None => (0, &[][..]),
    };
    // The files as the loads left them.
    let mut choices = vec![by_folder(in_receipt.iter().chain(written_after(current, receipt_seq)))];
    // If those were compacted and vacuumed, the compacted files stand in for them, unless their types are outdated.
    if lost.iter().all(|load| load.evolution.retyped.is_empty()) {
        let of_lost_loads = written_after(in_receipt, table.next_seq() - 1);
        choices.push(by_folder(current.iter().chain(of_lost_loads)));
    }
    let existing: BTreeSet<_> = table.store().list("")?.into_iter().map(|object| object.key).collect();
    let mut chosen = Vec::new();
    for (folder, expected) in inspection.expected.iter().filter(|(_, rows)| **rows > 0) {
        let is_whole = |files: &&Vec<Counted>| {
            files.iter().all(|(file, _)| existing.contains(&file.path))
                && files.iter().map(|(_, rows)| rows).sum::<u64>() == *expected
        };
        let Some(files) = choices.iter().filter_map(|choice| choice.get(folder)).find(is_whole) else {
            let advice = match lost {
                [] => "the history then lacks those rows".to_owned(),
                lost => format!("then repeat {}", integrity::names_of(lost)),
            };
            return Err(Error::failed(format!(
                "cannot repair {}: files of {folder} are gone, as after a vacuum. Bring them back from a backup and \
                 repair again, or go on without them with `--accept-loss`; {advice}",
                table.env.place
            )));
        };
        chosen.extend_from_slice(files);
    }
    Ok(chosen)
}

/// The files that the loads after number `seq` wrote.
fn written_after(files: &[Counted], seq: u64) -> impl Iterator<Item = &Counted> {
    files.iter().filter(move |(file, _)| load_of(&file.path).is_some_and(|load| load > seq))
}

fn by_folder<'a>(files: impl Iterator<Item = &'a Counted>) -> BTreeMap<String, Vec<Counted>> {
    let mut folders = BTreeMap::<_, Vec<_>>::new();
    for counted in files {
        folders.entry(rules::folder(&counted.0.partition)).or_default().push(counted.clone());
    }
    folders
}
