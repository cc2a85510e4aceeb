//! What a watched source knows of its files when it starts.

use std::cmp::Reverse;
use std::path::{Component, Path};

use systole_core::{Context, Positions, Result, Start};

use super::fetch::Fetch;
use super::fingerprint::file_id;
use super::known::KnownFiles;
use super::known_file::KnownFile;
use super::position::{self, Uncounted};
use crate::store::{Object, Store};
use crate::streams::position::unknown_partition;

/// How many of the newest objects in S3 have their heads read at a start. Each costs a request.
const HEADS_IN_S3: usize = 100;

pub(super) fn restore(
    folder: &str,
    positions: &Positions,
    listing: &[Object],
) -> Result<(KnownFiles, Option<Uncounted>)> {
    if let Some(other) = positions.keys().find(|name| !is_same_path(name, folder)) {
        return Err(unknown_partition(other, folder));
    }
    positions.values().next().map_or_else(|| Ok(Default::default()), |text| position::decode(folder, text, listing))
}

/// `in` and `./in` are one folder.
fn is_same_path(one: &str, other: &str) -> bool {
    let parts = |path| Path::new(path).components().filter(|part| *part != Component::CurDir);
    parts(one).eq(parts(other))
}

/// Passes over the files that lie before the start position.
pub(super) fn skip_until(start: Start, listing: &[Object], local: bool) -> KnownFiles {
    // S3 rounds its times down to the second.
    let rounding = if local { 0 } else { 999 };
    let is_skipped = |object: &&Object| match start {
        Start::Earliest => false,
        Start::Latest => true,
        Start::At(time) => object.modified + rounding < time,
    };
    let mut known = KnownFiles::default();
    let skipped = listing.iter().filter(is_skipped);
    known.files.extend(skipped.map(|object| (file_id(&object.key), KnownFile::skipped(object))));
    known
}

/// Reads the first bytes of the files that were skipped, or that a position of version 1 names.
/// Without them, such a file that grows could not be told from one that is replaced.
pub(super) fn read_missing_heads(
    context: &Context,
    store: &dyn Store,
    local: bool,
    mut listing: Vec<Object>,
    known: &mut KnownFiles,
) -> Result<()> {
    if !local {
        listing.sort_unstable_by_key(|object| Reverse(object.modified));
        listing.truncate(HEADS_IN_S3);
    }
    for object in &listing {
        if known.lacks_head(object) {
            context.check()?;
            known.set_head(object, Fetch::new(store, object).head());
        }
    }
    Ok(())
}
