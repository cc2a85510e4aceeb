//! The files that a run over an archive reads.

use std::sync::Arc;

use systole_connectors::Connectors;
use systole_core::{Error, Result, Split};

use super::listing::{ArchiveFile, list};
use super::lookahead::SessionLookahead;
use crate::dates::{ArchiveFolder, CLOCK_AHEAD};
use crate::settings::{Archive, table};
use crate::wire::RunCoverage;

pub(super) struct ArchiveInput {
    pub(super) splits: Vec<Arc<dyn Split>>,
    pub(super) coverage: RunCoverage,
}

/// The files that every run of these dates reads. To find none is an error.
pub(crate) fn usual(connectors: &Connectors, archive: &Archive) -> Result<Vec<Arc<dyn Split>>> {
    Ok(usual_files(connectors, archive)?.into_iter().map(|file| file.split).collect())
}

/// The usual files, and those of each later folder in which one of the run's sessions continues.
pub(super) fn whole(connectors: &Connectors, archive: &Archive, workers: usize) -> Result<ArchiveInput> {
    let mut files = usual_files(connectors, archive)?;
    if archive.dates.reads_on()
        && let Some(layout) = &archive.layout
    {
        let mut open = SessionLookahead::new(connectors.context(), &archive.dates, layout.look_back, workers);
        let mut end = end_of(&archive.folders);
        while let Some(border) = end {
            let folders = layout.folders(border..=border);
            let later = list(connectors, archive, &folders)?;
            if !open.continues_in(&later, border, &files)? {
                break;
            }
            tracing::info!("sessions are still open, so {} is read too", folders[0].prefix);
            files.extend(later);
            end = end_of(&folders).filter(|end| *end > border);
        }
    }
    let (splits, arrivals) = files.into_iter().map(|file| (file.split, file.arrival)).unzip();
    Ok(ArchiveInput { splits, coverage: RunCoverage::new(&archive.dates, arrivals) })
}

fn end_of(folders: &[ArchiveFolder]) -> Option<i64> {
    Some(folders.last()?.span.as_ref()?.end)
}

fn usual_files(connectors: &Connectors, archive: &Archive) -> Result<Vec<ArchiveFile>> {
    let mut files = list(connectors, archive, &archive.folders)?;
    let from = *archive.dates.starts().start();
    files.retain(|file| file.arrival.is_none_or(|arrival| arrival.until + CLOCK_AHEAD >= from));
    if !files.is_empty() {
        return Ok(files);
    }
    let root = &archive.root;
    let looked_at = match archive.prefixes().as_slice() {
        [] => {
            let message = format!("no input: {root} has no files (names that begin with . or _ are skipped)");
            return Err(Error::failed(message));
        }
        all @ [first, .., last] if all.len() > 4 => format!("the {} prefixes from {first} to {last}", all.len()),
        few => few.join(" or "),
    };
    Err(Error::failed(format!(
        "no input in the date range: {root} has no files under {looked_at}; check the dates and `{}`",
        table::PATH_PREFIX.name
    )))
}
