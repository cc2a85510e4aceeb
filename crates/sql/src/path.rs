//! Where a table or a file lies.

use std::fmt;
use std::str::FromStr;

use systole_config::endpoint::{Location, holds_credentials, resolve};
use systole_core::store::folder_of;

/// A file or folder on a disk, in S3 or in HDFS.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StoragePath {
    Files(Location),
    /// `cluster` is empty for Hadoop's default file system. `path` has no slash at either end.
    Hdfs {
        cluster: String,
        path: String,
    },
}

impl StoragePath {
    /// What lies at `key` below this folder.
    pub fn join(&self, key: &str) -> Self {
        let join = |start: &str| [start, key].join("/").trim_matches('/').to_owned();
        match self {
            Self::Files(Location::Local(_)) if key.is_empty() => self.clone(),
            Self::Files(Location::Local(path)) => Self::Files(Location::Local(path.join(key))),
            Self::Files(Location::S3 { bucket, key }) => {
                Self::Files(Location::S3 { bucket: bucket.clone(), key: join(key) })
            }
            Self::Hdfs { cluster, path } => Self::Hdfs { cluster: cluster.clone(), path: join(path) },
        }
    }

    /// The folder that this lies in, and its name there. A root has neither.
    pub fn split(&self) -> Option<(Self, String)> {
        let split = |key: &str| {
            let (folder, name) = key.rsplit_once('/').unwrap_or(("", key));
            (!name.is_empty()).then(|| (folder.to_owned(), name.to_owned()))
        };
        match self {
            Self::Files(Location::Local(path)) => {
                Some((Self::Files(Location::Local(folder_of(path).into())), path.file_name()?.to_str()?.to_owned()))
            }
            Self::Files(Location::S3 { bucket, key }) => {
                split(key).map(|(key, name)| (Self::Files(Location::S3 { bucket: bucket.clone(), key }), name))
            }
            Self::Hdfs { cluster, path } => {
                split(path).map(|(path, name)| (Self::Hdfs { cluster: cluster.clone(), path }, name))
            }
        }
    }

    /// The canonical form of this path.
    pub fn resolve(&self) -> Self {
        if let Self::Files(location) = self { Self::Files(resolve(location)) } else { self.clone() }
    }
}

impl FromStr for StoragePath {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().split_once("://") {
            Some(_) if holds_credentials(text) => Err("a URL must not hold credentials".into()),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("hdfs") => {
                let (cluster, path) = rest.split_once('/').unwrap_or((rest, ""));
                let parts: Vec<_> = path.split('/').filter(|part| !part.is_empty()).collect();
                match url::Url::parse(&format!("hdfs://{cluster}")) {
                    Ok(_) => Ok(Self::Hdfs { cluster: cluster.into(), path: parts.join("/") }),
                    Err(_) => Err("expected hdfs://host:port/path, hdfs://nameservice/path or hdfs:///path".into()),
                }
            }
            Some((scheme, _)) if !["file", "s3", "s3a"].contains(&&*scheme.to_ascii_lowercase()) => {
                Err("expected a path, file://, s3:// or hdfs://".into())
            }
            _ => text.parse().map(Self::Files),
        }
    }
}

impl fmt::Display for StoragePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Files(location) => location.fmt(f),
            Self::Hdfs { cluster, path } => write!(f, "hdfs://{cluster}/{path}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_place_splits_and_joins() {
        for (text, folder) in [
            ("stage/t.csv", "stage"),
            ("s3://bucket/t.csv", "s3://bucket"),
            ("s3://bucket/a/t.csv", "s3://bucket/a"),
            ("hdfs://node:8020/data/t.csv", "hdfs://node:8020/data"),
            ("hdfs:///t.csv", "hdfs:///"),
        ] {
            let place: StoragePath = text.parse().unwrap();
            let (above, name) = place.split().unwrap();
            assert_eq!((above.to_string(), name.as_str()), (folder.to_owned(), "t.csv"));
            assert_eq!(above.join(&name).to_string(), text);
            assert_eq!(place.join(""), place);
        }
        assert_eq!("s3://bucket".parse::<StoragePath>().unwrap().split(), None);
    }

    #[test]
    fn what_is_no_place_is_refused() {
        for (text, advice) in [("gs://b/x", "hdfs://"), ("hdfs://n:x/y", "host:port"), ("hdfs://u:p@n/", "credentials")]
        {
            assert!(text.parse::<StoragePath>().unwrap_err().contains(advice), "{text}");
        }
    }
}
