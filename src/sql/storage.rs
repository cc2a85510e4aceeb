//! The way to each [`Place`]: a [`Store`] to list, read and replace files, and an object store
//! for DataFusion to scan them through.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use aws_credential_types::Credentials;
use aws_credential_types::provider::{ProvideCredentials, SharedCredentialsProvider};
use hdfs_native_object_store::HdfsObjectStoreBuilder;
use object_store::aws::{AmazonS3Builder, AwsCredential};
use object_store::local::LocalFileSystem;
use object_store::{CredentialProvider, ObjectStore};
use parking_lot::Mutex;
use url::Url;

use super::{Place, failure};
use crate::config::endpoint::Location;
use crate::connectors::Connectors;
use crate::connectors::store::{HdfsStore, Store, s3_endpoint};
use crate::engine::{Error, Result};

/// How long before they expire credentials are fetched again.
const RENEWAL: Duration = Duration::from_secs(300);

/// One job's connections to buckets and clusters. Each is made on first use.
pub(crate) struct Storage {
    connectors: Connectors,
    /// By the URL of their root.
    remote: Mutex<HashMap<String, Arc<dyn ObjectStore>>>,
}

impl Storage {
    pub(crate) fn new(connectors: &Connectors) -> Self {
        Self { connectors: connectors.clone(), remote: Mutex::default() }
    }

    /// The store at `root`. All that it writes is durable.
    pub(crate) fn store(&self, root: &Place) -> Result<Arc<dyn Store>> {
        match root {
            Place::Files(location) => self.connectors.table_store(location),
            Place::Hdfs { cluster, path } => {
                let (context, url) = (self.connectors.context(), format!("hdfs://{cluster}"));
                Ok(Arc::new(HdfsStore::new(context, self.hdfs(cluster)?, &url, path)))
            }
        }
    }

    /// The URL by which DataFusion knows a file that exists, and the object store that has it.
    pub(super) fn locate(&self, file: &Place) -> Result<(Url, Arc<dyn ObjectStore>)> {
        let no_url = || Error::failed(format!("cannot read {file}: it has no URL"));
        let (root, key, objects) = match file {
            Place::Files(Location::Local(path)) => {
                let path = path.canonicalize().map_err(|cause| Error::caused(format!("cannot read {file}"), &cause))?;
                return Ok((Url::from_file_path(path).map_err(|()| no_url())?, Arc::new(LocalFileSystem::new())));
            }
            Place::Files(Location::S3 { bucket, key }) => (format!("s3://{bucket}"), key, self.s3(bucket)?),
            Place::Hdfs { cluster, path } if cluster.is_empty() => ("hdfs://_".into(), path, self.hdfs(cluster)?),
            Place::Hdfs { cluster, path } => (format!("hdfs://{cluster}"), path, self.hdfs(cluster)?),
        };
        let mut url = Url::parse(&root).map_err(|_| no_url())?;
        url.path_segments_mut().map_err(|()| no_url())?.extend(key.split('/'));
        Ok((url, objects))
    }

    /// The object store that has a URL which [`Storage::locate`] has given, here or on another machine.
    pub(super) fn objects(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        match (url.scheme(), url.authority()) {
            ("s3", bucket) => self.s3(bucket),
            ("hdfs", "_") => self.hdfs(""),
            ("hdfs", cluster) => self.hdfs(cluster),
            _ => Ok(Arc::new(LocalFileSystem::new())),
        }
    }

    fn s3(&self, bucket: &str) -> Result<Arc<dyn ObjectStore>> {
        let aws = self.connectors.aws()?;
        self.connect(format!("s3://{bucket}"), |_| {
            let mut builder = AmazonS3Builder::new().with_bucket_name(bucket);
            if let Some(region) = aws.region() {
                builder = builder.with_region(region.as_ref());
            }
            if let Some(endpoint) = s3_endpoint(&aws) {
                builder = builder.with_endpoint(endpoint.trim_end_matches('/')).with_allow_http(true);
            }
            let credentials = SdkCredentials { chain: aws.credentials_provider(), last: Default::default() };
            builder.with_credentials(Arc::new(credentials)).build()
        })
    }

    fn hdfs(&self, cluster: &str) -> Result<Arc<dyn ObjectStore>> {
        self.connect(format!("hdfs://{cluster}"), |url| {
            let builder = HdfsObjectStoreBuilder::new().with_io_runtime(self.connectors.context().runtime().clone());
            if cluster.is_empty() { builder.build() } else { builder.with_url(url).build() }
        })
    }

    fn connect<S: ObjectStore>(
        &self,
        root: String,
        build: impl FnOnce(&str) -> object_store::Result<S>,
    ) -> Result<Arc<dyn ObjectStore>> {
        let mut remote = self.remote.lock();
        if let Some(known) = remote.get(&root) {
            return Ok(known.clone());
        }
        let _entered = self.connectors.context().runtime().enter();
        let objects = build(&root).map_err(|cause| failure(format_args!("cannot reach {root}"), cause))?;
        Ok(remote.entry(root).or_insert(Arc::new(objects)).clone())
    }
}

/// The AWS SDK's chain of credentials, which knows profiles, single sign-on and roles.
#[derive(Debug)]
struct SdkCredentials {
    chain: Option<SharedCredentialsProvider>,
    last: tokio::sync::Mutex<Option<Credentials>>,
}

#[async_trait]
impl CredentialProvider for SdkCredentials {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let failed = |source| object_store::Error::Generic { store: "S3", source };
        let mut last = self.last.lock().await;
        let lasts = |known: &Credentials| known.expiry().is_none_or(|end| end > SystemTime::now() + RENEWAL);
        let credentials = match (last.take().filter(lasts), &self.chain) {
            (Some(known), _) => known,
            (None, Some(chain)) => chain.provide_credentials().await.map_err(|cause| failed(cause.into()))?,
            (None, None) => return Err(failed("no AWS credentials were found".into())),
        };
        let credentials = last.insert(credentials);
        Ok(Arc::new(AwsCredential {
            key_id: credentials.access_key_id().into(),
            secret_key: credentials.secret_access_key().into(),
            token: credentials.session_token().map(Into::into),
        }))
    }
}
