//! The two passes over a sorted partition of events. Both local runs and remote tasks make them.

use systole_core::{Context, Result};
use systole_runtime::Partitions;

use super::line::{self, Latest};
use super::rows::EventRowWriter;
use crate::rcse::dimensions::{DimensionChanges, DimensionIndex, EventDevice};
use crate::rcse::tables::StageTable;

/// Counts the kept events of a type that is none of [`line::TYPES`].
pub(super) const OTHER_TYPES: &str = "other_types";

pub(super) fn changes_in(
    events: &Partitions<'_>,
    partition: usize,
    index: &DimensionIndex<'_>,
) -> Result<DimensionChanges> {
    let mut latest = Latest::default();
    let mut changes = DimensionChanges::default();
    events.merge(partition, |rank, record| {
        if let Some(event) = latest.keep(rank, record) {
            index.note(&event.device, &mut changes);
        }
        Ok(())
    })?;
    Ok(changes)
}

/// The lookups in the dimensions before the day's events, and after them.
pub(super) struct DimensionIds<'a> {
    pub before: DimensionIndex<'a>,
    pub after: DimensionIndex<'a>,
}

impl<'a> DimensionIds<'a> {
    /// A DM event keeps the terminal that it had before. A client or software that it had is unchanged.
    #[inline]
    fn of(&self, table: StageTable, device: &EventDevice<'_>) -> [Option<&'a str>; 3] {
        let Self { before, after } = self;
        let had = if table == StageTable::Dm { before.terminal(device) } else { None };
        [after.client(device), had.or_else(|| after.terminal(device)), after.software(device)]
    }
}

/// Gives `rows` the kept events of one partition, and counts them and the others.
pub(super) fn write_kept(
    context: &Context,
    (events, partition): (&Partitions<'_>, usize),
    (table, ids): (StageTable, &DimensionIds<'_>),
    mut rows: EventRowWriter<'_>,
) -> Result<()> {
    let mut latest = Latest::default();
    let mut kept = 0;
    let mut other_types = 0;
    let all = events.merge(partition, |rank, record| {
        let Some(event) = latest.keep(rank, record) else { return Ok(()) };
        kept += 1;
        if !event.kind().is_some_and(|kind| line::TYPES.contains(&kind)) {
            other_types += 1;
        }
        rows.push(&event, ids.of(table, &event.device))
    })?;
    events.advance(all);
    context.metrics().counter("accepted", "").add(kept);
    context.metrics().counter("filtered", "").add(all - kept);
    context.metrics().counter(OTHER_TYPES, "").add(other_types);
    rows.finish()
}
