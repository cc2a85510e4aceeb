//! Access to each [`StoragePath`]: a [`Store`] to list, read and replace files, and an object store
//! for DataFusion to scan them through.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use aws_credential_types::Credentials;
use aws_credential_types::provider::error::CredentialsError;
use aws_credential_types::provider::{ProvideCredentials, SharedCredentialsProvider};
use hdfs_native_object_store::HdfsObjectStore;
use object_store::aws::{AmazonS3Builder, AwsCredential, Checksum};
use object_store::local::LocalFileSystem;
use object_store::{Certificate, ClientOptions, CredentialProvider, ObjectStore};
use parking_lot::Mutex;
use systole_config::endpoint::Location;
use systole_connectors::store::{HdfsStore, Store, is_directory_bucket, s3_endpoint};
use systole_connectors::{Connectors, aws};
use systole_core::{Error, Result, ResultExt, RetryPolicy};
use url::Url;

use super::{StoragePath, failure};

/// How long before they expire credentials are fetched again.
const RENEWAL: Duration = Duration::from_secs(300);

/// Credentials with less time left than this may expire on the way to the service.
const REQUEST_TIME: Duration = Duration::from_secs(10);

/// One job's connections to buckets and clusters. Each is made on first use.
pub struct Storage {
    connectors: Connectors,
    buckets: Mutex<HashMap<String, Arc<dyn ObjectStore>>>,
    clusters: Mutex<HashMap<String, hdfs_native::Client>>,
}

impl Storage {
    pub fn new(connectors: &Connectors) -> Self {
        Self { connectors: connectors.clone(), buckets: Mutex::default(), clusters: Mutex::default() }
    }

    /// The store at `root`. All that it writes is durable.
    pub fn store(&self, root: &StoragePath) -> Result<Arc<dyn Store>> {
        match root {
            StoragePath::Files(location) => self.connectors.table_store(location),
            StoragePath::Hdfs { cluster, path } => {
                let context = self.connectors.context();
                let url = format!("hdfs://{cluster}");
                Ok(Arc::new(HdfsStore::new(context, self.hdfs_client(cluster)?, &url, path)))
            }
        }
    }

    /// The URL by which DataFusion knows a file that exists, and the object store that has it.
    pub(super) fn locate(&self, file: &StoragePath) -> Result<(Url, Arc<dyn ObjectStore>)> {
        let no_url = || Error::failed(format!("cannot read {file}: it has no URL"));
        let (root, key, objects) = match file {
            StoragePath::Files(Location::Local(path)) => {
                let path = path.canonicalize().context(format_args!("cannot read {file}"))?;
                return Ok((Url::from_file_path(path).map_err(|()| no_url())?, Arc::new(LocalFileSystem::new())));
            }
            StoragePath::Files(Location::S3 { bucket, key }) => (format!("s3://{bucket}"), key, self.s3(bucket)?),
            StoragePath::Hdfs { cluster, path } if cluster.is_empty() => ("hdfs://_".into(), path, self.hdfs(cluster)?),
            StoragePath::Hdfs { cluster, path } => (format!("hdfs://{cluster}"), path, self.hdfs(cluster)?),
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
        let mut buckets = self.buckets.lock();
        if let Some(known) = buckets.get(bucket) {
            return Ok(known.clone());
        }
        let objects = Arc::new(self.connect_to_bucket(bucket)?);
        buckets.insert(bucket.to_owned(), objects.clone());
        Ok(objects)
    }

    /// The client reads `HTTPS_PROXY` and the like by itself.
    fn connect_to_bucket(&self, bucket: &str) -> Result<impl ObjectStore + use<>> {
        let unreachable = |cause: object_store::Error| failure(format_args!("cannot reach s3://{bucket}"), cause);
        let context = self.connectors.context();
        let aws = self.connectors.aws()?;
        let mut options = ClientOptions::new();
        for certificate in context.wait(aws::ca_bundle())? {
            options = options.with_root_certificate(Certificate::from_der(&certificate).map_err(unreachable)?);
        }
        let credentials =
            SdkCredentials { chain: aws.credentials_provider(), retry: self.connectors.retry(), last: None.into() };
        let mut builder = AmazonS3Builder::new()
            .with_bucket_name(bucket)
            .with_client_options(options)
            .with_credentials(Arc::new(credentials))
            // A bucket with Object Lock takes no write without a checksum.
            .with_checksum_algorithm(Checksum::SHA256);
        if let Some(region) = aws.region() {
            builder = builder.with_region(region.as_ref());
        }
        builder = match s3_endpoint(&aws) {
            Some(endpoint) => builder.with_endpoint(endpoint.trim_end_matches('/')).with_allow_http(true),
            // This client begins a directory bucket's sessions at Amazon's endpoint, whatever else it is given.
            None => builder.with_s3_express(is_directory_bucket(bucket)),
        };
        let _entered = context.runtime().enter();
        builder.build().map_err(unreachable)
    }

    fn hdfs(&self, cluster: &str) -> Result<Arc<dyn ObjectStore>> {
        Ok(Arc::new(HdfsObjectStore::new(self.hdfs_client(cluster)?)))
    }

    fn hdfs_client(&self, cluster: &str) -> Result<hdfs_native::Client> {
        let mut clusters = self.clusters.lock();
        if let Some(known) = clusters.get(cluster) {
            return Ok(known.clone());
        }
        let runtime = self.connectors.context().runtime();
        let mut builder = hdfs_native::ClientBuilder::new().with_io_runtime(runtime.clone());
        if !cluster.is_empty() {
            builder = builder.with_url(format!("hdfs://{cluster}"));
        }
        let _entered = runtime.enter();
        let client = builder.build().map_err(|cause| {
            let advice = "write hdfs://host:port/path, or set HADOOP_CONF_DIR to the cluster's configuration";
            Error::settings(format!("cannot reach hdfs://{cluster}/: {cause}; {advice}"))
        })?;
        clusters.insert(cluster.to_owned(), client.clone());
        Ok(client)
    }
}

/// The AWS SDK's chain of credentials, which knows profiles, single sign-on and roles.
#[derive(Debug)]
struct SdkCredentials {
    chain: Option<SharedCredentialsProvider>,
    retry: RetryPolicy,
    last: tokio::sync::Mutex<Option<Credentials>>,
}

impl SdkCredentials {
    /// New credentials. While their source is down, `last` serves until it expires, and then the run waits.
    async fn renew(&self, last: Option<&Credentials>) -> Result<Credentials, CredentialsError> {
        let chain = self.chain.as_ref().ok_or_else(CredentialsError::not_loaded_no_source)?;
        let mut failures = 0;
        loop {
            let cause = match chain.provide_credentials().await {
                Err(cause) if aws::is_failed_renewal(&cause) => cause,
                outcome => return outcome,
            };
            if let Some(last) = last.filter(|last| outlasts(last, REQUEST_TIME)) {
                return Ok(last.clone());
            }
            failures += 1;
            if failures > self.retry.tries {
                return Err(cause);
            }
            tokio::time::sleep(self.retry.delay(failures)).await;
        }
    }
}

fn outlasts(credentials: &Credentials, time: Duration) -> bool {
    credentials.expiry().is_none_or(|end| end > SystemTime::now() + time)
}

#[async_trait]
impl CredentialProvider for SdkCredentials {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let failed = |cause: CredentialsError| {
            let source = Error::caused("cannot load AWS credentials", &cause).into();
            object_store::Error::Generic { store: "S3", source }
        };
        let mut last = self.last.lock().await;
        let credentials = match last.as_ref() {
            Some(known) if outlasts(known, RENEWAL) => known.clone(),
            known => self.renew(known).await.map_err(failed)?,
        };
        let credentials = last.insert(credentials);
        Ok(Arc::new(AwsCredential {
            key_id: credentials.access_key_id().into(),
            secret_key: credentials.secret_access_key().into(),
            token: credentials.session_token().map(Into::into),
        }))
    }
}
