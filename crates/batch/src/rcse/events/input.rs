//! Finds the input of `events`, and keeps a rerun with unusable input from wiping out a day's events.

use std::sync::Arc;

use systole_connectors::lines;
use systole_core::{Collector, Counter, DeadLetter, Error, Origin, Result, Split};
use systole_runtime::{Format, Parts};

use super::line::EventFormat;
use crate::rcse::pattern::Pattern;
use crate::rcse::step::RegimeStep;
use crate::rcse::tables::StageTable;

/// Fails if the run is to read events and finds no file, or finds no usable line for a day that has events.
pub(crate) fn check_input(step: &RegimeStep<'_>) -> Result<()> {
    let Some((input, _)) = &step.day.events else { return Ok(()) };
    let splits = splits(step, input)?;
    if !has_stored_events(step)? {
        return Ok(());
    }
    let mut search = FirstEvent::default();
    for split in splits {
        let outcome = split.read(&mut search, &Counter::default());
        if search.is_found {
            return Ok(());
        }
        outcome?;
    }
    Err(Error::failed(format!("no event of {input} is usable, so those of {} are left as they were", step.day.date)))
}

fn has_stored_events(step: &RegimeStep<'_>) -> Result<bool> {
    for table in [StageTable::Dm, StageTable::RegDer] {
        let name = format!("earlier_{}", table.name());
        // A partition that cannot be read must not block the rerun that would repair it.
        let Ok(Some(partition)) = step.partition(table, step.day.date) else { continue };
        if step.open(&name, &partition).is_ok()
            && !step.session.rows::<1>(table.name(), &format!("SELECT 'found' FROM {name} LIMIT 1"))?.is_empty()
        {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Stops reading at the first usable line.
#[derive(Default)]
struct FirstEvent {
    format: EventFormat,
    is_found: bool,
}

impl Collector for FirstEvent {
    fn record(&mut self, bytes: &[u8], _: Origin<'_>) -> Result<()> {
        let decoded = self.format.decode(bytes, true, &mut Parts::default());
        self.is_found = decoded.is_ok_and(|line| line.time.is_some());
        if self.is_found { Err(Error::cancelled()) } else { Ok(()) }
    }

    fn broken(&mut self, _: DeadLetter) -> Result<()> {
        Ok(())
    }

    fn filtered(&mut self) {}
}

pub(super) fn splits(step: &RegimeStep<'_>, input: &Pattern) -> Result<Vec<Arc<dyn Split>>> {
    let store = step.storage.store(&input.folder)?;
    let files = input.find(&*store)?.into_iter().filter(|file| file.size > 0);
    let splits = files.map(|file| lines::splits_of(&store, file, step.settings.machine.workers));
    Ok(splits.collect::<Result<Vec<_>>>()?.concat())
}
