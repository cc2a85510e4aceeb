//! The keys that a load is about to change: examples for a dry run, and a check for misread keys.

use std::collections::HashMap;

use systole_core::Result;

use super::classify::{ChangeType, RowChanges};
use super::plan::LoadPlan;
use super::row::{self, Splitter};
use super::stored::StoredFiles;

/// The most examples that are shown for each status.
const MAX_EXAMPLES: usize = 5;

/// The most deleted keys that inserted keys are compared with.
const MAX_REMEMBERED: usize = 10_000;

/// For each status, keys as their values with commas between them.
pub(crate) type Examples = Vec<(&'static str, Vec<String>)>;

pub(super) struct ChangedKeys<'a> {
    pub(super) plan: &'a LoadPlan<'a>,
    pub(super) changes: &'a RowChanges<'a>,
    pub(super) stored: StoredFiles<'a>,
}

impl ChangedKeys<'_> {
    /// The first few keys of each status.
    pub(super) fn examples(&self) -> Result<Examples> {
        let mut examples = Examples::new();
        for (status, class) in
            [("insert", ChangeType::Insert), ("update", ChangeType::Update), ("delete", ChangeType::Delete)]
        {
            let mut keys = Vec::new();
            self.visit(class, MAX_EXAMPLES, |key| keys.push(key))?;
            examples.push((status, keys));
        }
        Ok(examples)
    }

    /// Fails if a file's encoding or padding was guessed, and a key would be replaced by one that differs only in
    /// non-ASCII letters or in spaces. Such a pair suggests that the guess is wrong.
    pub(super) fn check_for_misreading(&self) -> Result<()> {
        let snapshot = self.plan.snapshot;
        let files = || snapshot.files.iter().map(|file| &snapshot.source.files[*file]);
        if let Some(file) = files().find(|file| file.is_guessed)
            && let Some(change) = self.lookalike(|key| {
                (!key.is_ascii()).then(|| key.replace(|letter: char| !letter.is_ascii(), "\u{fffd}"))
            })?
        {
            return Err(file.unreadable(format_args!("as decoded it {change}; set `encoding` to say what it is")));
        }
        if let Some(file) = files().find(|file| file.is_padded)
            && let Some(change) = self.lookalike(|key| Some(key.replace(' ', "")))?
        {
            return Err(file.unreadable(format_args!(
                "with a space after each separator it {change}; save it without them, or set `separator` to keep them"
            )));
        }
        Ok(())
    }

    /// Describes a deleted key and an inserted one that have the same `outline`.
    fn lookalike(&self, outline: impl Fn(&str) -> Option<String>) -> Result<Option<String>> {
        let mut deleted = HashMap::new();
        let mut pair = None;
        self.visit(ChangeType::Delete, if self.changes.counts.insert == 0 { 0 } else { usize::MAX }, |key| {
            if deleted.len() < MAX_REMEMBERED
                && let Some(outline) = outline(&key)
            {
                deleted.insert(outline, key);
            }
        })?;
        self.visit(ChangeType::Insert, if deleted.is_empty() { 0 } else { usize::MAX }, |key| {
            if pair.is_none()
                && let Some(outline) = outline(&key)
                && let Some(deleted_key) = deleted.remove(&outline)
            {
                pair = Some([deleted_key, key]);
            }
        })?;
        // Keys may be personal data. Masking keeps the spaces and marks that show the difference.
        let masked = |key: String| row::masked(key.as_bytes());
        let pair = pair.map(|pair| pair.map(masked));
        Ok(pair.map(|[old, new]| format!("would delete a key like {old} and insert one like {new}")))
    }

    /// Gives at most `limit` keys of one change type, in the order of their rows.
    fn visit(&self, class: ChangeType, mut limit: usize, mut take: impl FnMut(String)) -> Result<()> {
        let Self { plan, changes, stored } = *self;
        let is_delete = class == ChangeType::Delete;
        let columns = stored.table.key_columns(&plan.compared);
        let buckets = if is_delete { &changes.deleted } else { &changes.new };
        for bucket in buckets.numbers() {
            if limit == 0 {
                break;
            }
            let entries = buckets.in_order(&[bucket])?.into_iter().filter(|it| is_delete || it.rank == class as u32);
            let addresses: Vec<_> = entries.map(|entry| entry.at).take(limit).collect();
            limit -= addresses.len();
            if is_delete {
                stored.fetch(&addresses, &columns, |_, row| {
                    take(key_text(row.cells(0..columns.len())));
                    Ok(())
                })?;
            } else if !addresses.is_empty() {
                let layout = plan.layout(bucket as usize);
                let mut splitter = Splitter::default();
                let positions: Vec<_> = addresses.iter().map(|at| at.position()).collect();
                plan.rows(bucket as usize, Some(&positions), |_, row| {
                    take(key_text(layout.key(layout.split(row, &mut splitter))));
                    Ok(())
                })?;
            }
        }
        Ok(())
    }
}

fn key_text<'a>(cells: impl Iterator<Item = &'a [u8]>) -> String {
    let texts = cells.map(|cell| String::from_utf8_lossy(row::text(cell).unwrap_or_default()));
    texts.collect::<Vec<_>>().join(",")
}
