//! Lists the files of an archive, each with the times at which its records arrived.

use std::sync::Arc;

use systole_connectors::Connectors;
use systole_core::{Result, Split};

use crate::dates::arrival::ArrivalSpan;
use crate::dates::{ArchiveFolder, arrival};
use crate::settings::Archive;

pub(super) struct ArchiveFile {
    pub(super) split: Arc<dyn Split>,
    pub(super) arrival: Option<ArrivalSpan>,
}

/// The files in these folders or, without any, in the whole archive.
pub(super) fn list(connectors: &Connectors, archive: &Archive, folders: &[ArchiveFolder]) -> Result<Vec<ArchiveFile>> {
    let prefixes: Vec<_> = folders.iter().map(|folder| folder.prefix.clone()).collect();
    let (keys, splits): (Vec<_>, Vec<_>) = connectors.keyed_splits(&archive.root, &prefixes)?.into_iter().unzip();
    let mut files: Vec<_> = splits.into_iter().map(|split| Some(ArchiveFile { split, arrival: None })).collect();
    if let Some(layout) = &archive.layout {
        for folder in folders {
            // The keys are in order, so those of one folder follow one another.
            let first = keys.partition_point(|key| *key < folder.prefix);
            let names: Vec<_> =
                keys[first..].iter().map(String::as_str).take_while(|key| key.starts_with(&folder.prefix)).collect();
            for (slot, arrival) in files[first..].iter_mut().zip(arrival::of_files(folder, &names, layout)) {
                match slot {
                    Some(file) if arrival.is_some() => file.arrival = arrival,
                    // The file is of another year.
                    _ => *slot = None,
                }
            }
        }
    }
    Ok(files.into_iter().flatten().collect())
}
