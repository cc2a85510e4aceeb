//! Lists of each partition's files, for engines that cannot read a Delta log.

use std::collections::BTreeMap;

use systole_config::endpoint::Location;
use systole_connectors::store::Store;
use systole_core::Result;
use systole_sql::StoragePath;
use systole_sql::delta::DataFile;

use super::attempt::NewFile;
use super::env::TableEnv;

/// Delta Lake's name for their folder.
pub(super) const FOLDER: &str = "_symlink_format_manifest";

const NAME: &str = "manifest";

/// Whether there are manifests in `table_store`, which is the table's folder.
pub(super) fn exists(table_store: &dyn Store) -> Result<bool> {
    Ok(!table_store.list(&format!("{FOLDER}/"))?.is_empty())
}

/// Replaces the list of each of these folders.
pub(super) fn write(env: &TableEnv, folders: &BTreeMap<String, Vec<&DataFile>>) -> Result<()> {
    let root = url(&env.place, "s3");
    let folders = Vec::from_iter(folders);
    let written = env.runner.map(folders.len(), |index| {
        let (folder, files) = folders[index];
        let text: String = files.iter().flat_map(|file| [root.as_str(), "/", file.path.as_str(), "\n"]).collect();
        NewFile::begin(env.storage.store(&env.place.join(FOLDER).join(folder))?, NAME)?.finish(text.as_bytes())
    });
    written.map(drop)
}

/// A place as Hadoop's paths spell it, with this scheme for S3.
pub(super) fn url(place: &StoragePath, s3: &str) -> String {
    let url = match place.resolve() {
        StoragePath::Files(Location::Local(path)) => format!("file://{}", path.display()),
        StoragePath::Files(Location::S3 { bucket, key }) => format!("{s3}://{bucket}/{key}"),
        hdfs => hdfs.to_string(),
    };
    url.trim_end_matches('/').to_owned()
}
