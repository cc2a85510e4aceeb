//! What the connectors' tests share: servers and stubs on loopback, and connectors aimed at them.

use std::sync::Arc;
use std::time::Duration;

use systole_config::endpoint::Location;
use systole_core::{Batch, Context, RetryPolicy};
use systole_testkit::{TestContext, aws, servers};

use super::store::Store;
use super::{Connectors, SinkOptions};

/// Connectors whose AWS calls all go to `url`.
pub(crate) fn connectors(context: &Context, url: &str) -> Connectors {
    let connectors = Connectors::new(context, None, 16 << 20, 2);
    connectors.aws.set(aws::config(url)).unwrap();
    connectors
}

/// A sink called `out`, which retries twice, and at once.
pub(crate) fn options(live: bool) -> SinkOptions {
    let retry = RetryPolicy { tries: 2, first_delay: Duration::from_micros(1) };
    SinkOptions { name: "out".into(), scope: "all".into(), live, retry, ..SinkOptions::default() }
}

/// These lines, each its own id, with versions from `first_version` up.
pub(crate) fn batch(first_version: u64, lines: &[&str]) -> Batch {
    let mut batch = Batch::new(first_version);
    lines.iter().for_each(|line| batch.push(line, "", 0, |out| out.extend(line.as_bytes())));
    batch
}

/// A folder that does not exist yet, on the disk or in S3.
pub(crate) struct Place {
    pub(crate) context: TestContext,
    pub(crate) root: Location,
    pub(crate) bucket: Option<aws::Bucket>,
    _folder: Option<tempfile::TempDir>,
}

impl Place {
    pub(crate) fn local() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let root = Location::Local(folder.path().join("top/root"));
        Self { context: TestContext::new(), root, bucket: None, _folder: Some(folder) }
    }

    pub(crate) fn s3() -> Self {
        let bucket = aws::Bucket::fresh();
        let root = bucket.url("top/root").parse().unwrap();
        Self { context: TestContext::new(), root, bucket: Some(bucket), _folder: None }
    }

    /// New connectors, as another process would have them.
    pub(crate) fn connectors(&self) -> Connectors {
        match self.bucket {
            Some(_) => {
                // As the binary's client does. SeaweedFS answers 500 in its first seconds, and MinIO closes
                // connections.
                let retries = aws_config::retry::RetryConfig::standard().with_max_attempts(8);
                let config = aws::config(&servers::s3().url()).into_builder().retry_config(retries).build();
                let connectors = Connectors::new(&self.context, None, 16 << 20, 2);
                connectors.aws.set(config).unwrap();
                connectors
            }
            None => Connectors::new(&self.context, None, 16 << 20, 2),
        }
    }

    pub(crate) fn store(&self) -> Arc<dyn Store> {
        self.connectors().store(&self.root).unwrap()
    }

    /// The number of files that are begun and not published.
    pub(crate) fn drafts(&self) -> usize {
        let Location::Local(path) = &self.root else { return self.bucket.as_ref().unwrap().open_uploads().len() };
        let names = std::fs::read_dir(path).into_iter().flatten().map(|entry| entry.unwrap().file_name());
        names.filter(|name| name.to_string_lossy().starts_with('.')).count()
    }
}

/// Makes two tests of each function that takes a [`Place`]: one on the disk, and one in S3.
macro_rules! on_disk_and_in_s3 {
    ($($test:ident),+ $(,)?) => {
        mod on_disk {
            $(#[test] fn $test() { super::$test(&crate::testing::Place::local()) })+
        }
        mod in_s3 {
            $(#[test] fn $test() { super::$test(&crate::testing::Place::s3()) })+
        }
    };
}
pub(crate) use on_disk_and_in_s3;
