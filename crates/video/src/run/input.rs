//! The files that a run over an archive reads.

use std::sync::Arc;

use systole_connectors::Connectors;
use systole_core::{Error, Result, Split};

use super::open_sessions::OpenSessions;
use crate::dates::arrival::Arrival;
use crate::dates::{CLOCK_AHEAD, Folder, arrival};
use crate::settings::{Archive, table};
use crate::wire::Coverage;

pub(super) struct Input {
    pub(super) splits: Vec<Arc<dyn Split>>,
    pub(super) coverage: Coverage,
}

pub(super) struct File {
    pub(super) split: Arc<dyn Split>,
    pub(super) arrival: Option<Arrival>,
}

/// The files that every run of these dates reads. To find none is an error.
pub(crate) fn usual(connectors: &Connectors, archive: &Archive) -> Result<Vec<Arc<dyn Split>>> {
    Ok(usual_files(connectors, archive)?.into_iter().map(|file| file.split).collect())
}

/// Those, and each further folder in which one of the run's sessions goes on.
pub(super) fn whole(connectors: &Connectors, archive: &Archive, workers: usize) -> Result<Input> {
    let mut files = usual_files(connectors, archive)?;
    if let Some(layout) = archive.layout.as_ref().filter(|_| archive.dates.reads_on()) {
        let mut open = OpenSessions::new(connectors.context(), &archive.dates, layout.look_back, workers);
        let mut end = end_of(&archive.folders);
        while let Some(border) = end {
            let folders = layout.folders(border..=border);
            let later = list(connectors, archive, &folders)?;
            if !open.go_on_in(&later, border, &files)? {
                break;
            }
            tracing::info!("sessions are still open, so {} is read too", folders[0].prefix);
            files.extend(later);
            end = end_of(&folders).filter(|end| *end > border);
        }
    }
    let (splits, arrivals) = files.into_iter().map(|file| (file.split, file.arrival)).unzip();
    Ok(Input { splits, coverage: Coverage::new(&archive.dates, arrivals) })
}

fn end_of(folders: &[Folder]) -> Option<i64> {
    Some(folders.last()?.span.as_ref()?.end)
}

fn usual_files(connectors: &Connectors, archive: &Archive) -> Result<Vec<File>> {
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

/// The files in these folders or, without any, in the whole archive.
fn list(connectors: &Connectors, archive: &Archive, folders: &[Folder]) -> Result<Vec<File>> {
    let prefixes: Vec<_> = folders.iter().map(|folder| folder.prefix.clone()).collect();
    let (keys, splits): (Vec<_>, Vec<_>) = connectors.keyed_splits(&archive.root, &prefixes)?.into_iter().unzip();
    let mut files: Vec<_> = splits.into_iter().map(|split| Some(File { split, arrival: None })).collect();
    for (folder, layout) in folders.iter().zip(archive.layout.iter().cycle()) {
        // The keys are in order, so a folder's follow one another.
        let first = keys.partition_point(|key| *key < folder.prefix);
        let names = keys[first..].iter().map(String::as_str).take_while(|key| key.starts_with(&folder.prefix));
        for (file, arrival) in
            files[first..].iter_mut().zip(arrival::of_files(folder, &names.collect::<Vec<_>>(), layout))
        {
            *file = file.take().zip(arrival).map(|(file, arrival)| File { arrival: Some(arrival), ..file });
        }
    }
    Ok(files.into_iter().flatten().collect())
}
