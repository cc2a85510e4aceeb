//! Lists a watched folder, and tells one that is empty from one that has gone.

use systole_core::{Error, Result};

use crate::archive;
use crate::store::{Object, Root, Store};

#[derive(Default)]
pub(super) struct FolderListing {
    pub(super) files: Vec<Object>,
    /// The keys of the entries that cannot be listed, each with the cause.
    pub(super) unlistable: Vec<(String, Error)>,
    /// The file system that the folder is on.
    pub(super) device: Option<u64>,
}

impl FolderListing {
    /// A missing prefix in S3 is empty, since it exists only while it has an object. A missing folder is a failure.
    pub(super) fn of(store: &dyn Store, local: bool) -> Result<Self> {
        let mut listing = Self::default();
        match store.root()? {
            Root::Missing => {}
            Root::File(object) => listing.files.push(object),
            Root::Folder => {
                let files = store.list_skipping(&mut |key, error| listing.unlistable.push((key, error)))?;
                listing.files = archive::without_markers(files);
            }
        }
        // Looked at last, since a folder that goes away during the listing seems to be empty.
        listing.device = store.device();
        if local && listing.device.is_none() {
            return Err(Error::failed(format!("cannot watch {}: no such file or folder", store.locate(""))));
        }
        Ok(listing)
    }

    /// The first listing of a run. It logs what is left out.
    pub(super) fn first(store: &dyn Store, local: bool) -> Result<Self> {
        let listing = Self::of(store, local)?;
        Ok(Self { files: archive::without_undelivered(store, listing.files), ..listing })
    }

    /// A further listing. `device` is the file system that the folder was on until now.
    pub(super) fn next(store: &dyn Store, local: bool, device: Option<u64>) -> Result<Self> {
        let mut listing = Self::of(store, local)?;
        if listing.files.is_empty() && listing.device != device {
            let folder = store.locate("");
            return Err(Error::failed(format!(
                "cannot watch {folder}: it is empty, and its disk is no longer mounted"
            )));
        }
        listing.files.retain(|object| !archive::is_undelivered(object));
        Ok(listing)
    }
}
