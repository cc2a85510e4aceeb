//! An input that is one file, or a folder of parts under that file's name, as Spark and Hadoop write it.

use systole_core::{Error, Result};

use super::archive;
use super::store::{Object, Store};

/// The files that hold the data of `name`, which must exist, in order of key. Markers and empty files are left out.
pub fn find(store: &dyn Store, name: &str) -> Result<Vec<Object>> {
    let place = store.locate(name);
    let folder = format!("{name}/");
    let mut files = archive::without_markers(store.list(name)?);
    files.retain(|file| file.key == name || file.key.starts_with(&folder));
    // A job without rows may leave nothing but its marker.
    if files.is_empty() && store.get(&format!("{folder}_SUCCESS"))?.is_none() {
        return Err(Error::failed(format!("cannot read {place}: no such file, or folder of parts")));
    }
    files.retain(|file| file.size > 0);
    // Only a bucket can hold both.
    if files.len() > 1 && files[0].key == name {
        return Err(Error::failed(format!("cannot read {place}: it is both a file and a folder of parts; remove one")));
    }
    Ok(files)
}
