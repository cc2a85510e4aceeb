//! The regime `events`: keeps the latest event of each subscriber and type, extends the dimensions
//! with the kept DM events, and writes every kept event with its codes and ids.
//!
//! The lines are sorted once, by the engine, which spills. The DM events are then merged twice: for
//! the dimensions, and for their rows.

pub(super) mod cluster;
mod dimension_tables;
mod input;
mod line;
mod merge;
mod rows;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use dimension_tables::{draft_dimensions, old_dimensions};
use indicatif::DecimalBytes;
pub(super) use input::check_input;
use input::splits;
use line::EventFormat;
use merge::{DimensionIds, OTHER_TYPES, changes_in, write_kept};
use rows::EventRowWriter;
use systole_core::{Error, Result, Split};
use systole_runtime::{Bounded, Partitions};

use super::codes::CodeSource;
use super::dimensions::{DimensionChanges, DimensionIndex};
use super::pattern::Pattern;
use super::step::{RegimeStep, budget};
use super::tables::StageTable;
use crate::job;

/// The bytes of input for each pair of partitions. A partition is a task, and mostly one row group. Their number
/// follows from the input alone, so the order of the rows does too.
const PARTITION_BYTES: u64 = 32 << 20;
const MAX_PARTITIONS: u64 = 2048;

/// About how much larger the text of a file with one of these endings is.
const COMPRESSION_RATIO: u64 = 5;
const COMPRESSED: [&str; 5] = [".gz", ".bz2", ".deflate", ".lz4", ".xz"];

const LINE_FORM: &str = "lines must be UTF-8, with 14 fields between `|` and a time such as 20201007081500 first";

pub(super) fn run(step: &RegimeStep<'_>) -> Result<()> {
    let Some((input, encoding)) = &step.day.events else { return Err(Error::failed("`events` has no input")) };
    let context = step.context;
    let splits = splits(step, input)?;
    let size = DecimalBytes(splits.iter().map(|split| split.size()).sum());
    let files = splits.iter().map(|split| split.name()).collect::<BTreeSet<_>>().len();
    tracing::info!("reading {input}: {size} in {files} file{}", if files == 1 { "" } else { "s" });
    let old = old_dimensions(step)?;
    let codes = CodeSource::open(step.storage, encoding)?;
    let budget = budget(step.settings, step.catalogue.bytes() + old.bytes() + codes.bytes())?;
    let ratio = |name: &str| if COMPRESSED.iter().any(|it| name.ends_with(it)) { COMPRESSION_RATIO } else { 1 };
    let text = splits.iter().map(|split| split.size() * ratio(split.name()));
    let half = text.sum::<u64>().div_ceil(PARTITION_BYTES).clamp(1, MAX_PARTITIONS) as usize;

    let format = EventFormat::default();
    let usable = &format.usable;
    let dead_letter_endpoint = &step.day.dead_letters;
    let check = || {
        let usable = usable.lock();
        if usable.is_empty() || usable.values().any(|is_usable| *is_usable) {
            return Ok(());
        }
        Err(Error::failed(format!(
            "no event of {input} is usable: {LINE_FORM}. The reasons are in {dead_letter_endpoint}"
        )))
    };
    let run = Bounded::new(context, &budget, &splits).checked_by(&check);
    let here = |events: &Partitions<'_>| {
        let before = DimensionIndex::new(&old, step.catalogue);
        let new = old.extended(changes(events, 0..half, &before)?, step.catalogue);
        let ids = DimensionIds { before, after: DimensionIndex::new(&new, step.catalogue) };
        let mut tables = draft_dimensions(step, &new)?;
        for (table, partitions) in [(StageTable::Dm, 0..half), (StageTable::RegDer, half..2 * half)] {
            tables.push(step.draft(table, |writer, parquet| {
                let encode = |partition, emit: &mut dyn FnMut(_) -> Result<()>| {
                    let rows = EventRowWriter::new(parquet.encoder(emit), &codes);
                    write_kept(context, (events, partition), (table, &ids), rows)
                };
                events.in_order(partitions, encode, |group| writer.append(group))
            })?);
        }
        Ok(tables)
    };
    let other_types = context.metrics().counter(OTHER_TYPES, "");
    let on_earlier_days = other_types.get();
    // A rerun replaces the dead letters of the same scope, so this text must not change between releases.
    let scope = format!("rcse {} {}", step.day.stage[&StageTable::Dm].resolve(), step.day.date);
    let dead_letters = job::dead_letters(step.connectors, dead_letter_endpoint, &step.settings.machine, scope)?;
    let tables = match step.cluster {
        Some(client) => cluster::run((step, client), (&run, half), (input, encoding), &old, &format, dead_letters)?,
        None => run.partition(&format, 2 * half, line::rank, dead_letters, here)?,
    };
    step.commit(tables)?;
    warn_of_useless_files(step, input, &splits, &format.usable.lock());
    if let count @ 1.. = other_types.get() - on_earlier_days {
        tracing::warn!(
            "kept events of {input} whose type is not exactly DM, REG or DER: {count}. They go to the table of REG and \
             DER events, and configure no subscriber"
        );
    }
    Ok(())
}

/// `usable` tells of each split that had lines whether any of them was.
fn warn_of_useless_files(
    step: &RegimeStep<'_>,
    input: &Pattern,
    splits: &[Arc<dyn Split>],
    usable: &BTreeMap<usize, bool>,
) {
    if usable.is_empty() {
        tracing::warn!("NOT ONE EVENT WAS USABLE: the files {input} are empty");
    }
    let mut files = BTreeMap::<_, bool>::new();
    for (split, is_usable) in usable {
        *files.entry(splits[*split].name()).or_default() |= is_usable;
    }
    for (file, _) in files.into_iter().filter(|(_, usable)| !usable) {
        let dead_letter_endpoint = &step.day.dead_letters;
        tracing::warn!("NOT ONE EVENT OF {file} WAS USABLE: {LINE_FORM}. The reasons are in {dead_letter_endpoint}");
    }
}

fn changes(events: &Partitions<'_>, dm: Range<usize>, index: &DimensionIndex<'_>) -> Result<DimensionChanges> {
    let mut all = DimensionChanges::default();
    let find =
        |partition, emit: &mut dyn FnMut(DimensionChanges) -> Result<()>| emit(changes_in(events, partition, index)?);
    events.in_order(dm, find, |changes| {
        all.add(changes);
        Ok(())
    })?;
    Ok(all)
}
