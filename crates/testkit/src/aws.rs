//! Clients for the AWS services on loopback, which are independent of the code under test.

use aws_config::{BehaviorVersion, Region, SdkConfig};
use aws_credential_types::Credentials;
use aws_credential_types::provider::SharedCredentialsProvider;
use aws_sdk_s3::Client;
use aws_sdk_s3::config::RequestChecksumCalculation;
use aws_sdk_s3::types::MultipartUpload;
use futures_util::{StreamExt, stream};
use tokio::runtime::Runtime;

use crate::servers::{self, ACCESS_KEY, SECRET_KEY, eventually};
use crate::stub::Reply;

/// Sends every service to `url`, with made-up credentials and no retries. It reads no environment.
pub fn config(url: &str) -> SdkConfig {
    let credentials = Credentials::new(ACCESS_KEY, SECRET_KEY, None, None, "tests");
    SdkConfig::builder()
        .behavior_version(BehaviorVersion::latest())
        .http_client(aws_smithy_http_client::Builder::new().build_http())
        .region(Region::new("us-west-2"))
        .credentials_provider(SharedCredentialsProvider::new(credentials))
        .retry_config(aws_config::retry::RetryConfig::disabled())
        .endpoint_url(url)
        .build()
}

/// An error as S3 words it.
pub fn s3_error(status: u16, code: &str) -> Reply {
    Reply::new(status, format!("<Error><Code>{code}</Code><Message>As the test has it.</Message></Error>"))
}

pub struct Bucket {
    pub name: String,
    client: Client,
    runtime: Runtime,
}

impl Bucket {
    /// A new, empty bucket in the shared SeaweedFS.
    pub fn fresh() -> Self {
        Self::create(&servers::s3().url(), &format!("bucket-{:x}", fastrand::u64(..)))
    }

    pub fn create(url: &str, name: &str) -> Self {
        let config = aws_sdk_s3::config::Builder::from(&config(url))
            .force_path_style(true)
            // In its first seconds SeaweedFS may drop its inner connections, and answer 500.
            .retry_config(aws_config::retry::RetryConfig::standard().with_max_attempts(8))
            .request_checksum_calculation(RequestChecksumCalculation::WhenRequired);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let bucket = Self { name: name.into(), client: Client::from_conf(config.build()), runtime };
        let client = &bucket.client;
        let region = aws_sdk_s3::types::BucketLocationConstraint::UsWest2;
        let place = aws_sdk_s3::types::CreateBucketConfiguration::builder().location_constraint(region).build();
        // A server listens some time before it can store anything.
        let create = client.create_bucket().bucket(name).create_bucket_configuration(place);
        eventually("a bucket", || bucket.block_on(create.clone().send()).ok());
        let put = || client.put_object().bucket(name).key("ready").body(vec![0; 1 << 16].into()).send();
        eventually("room in the bucket", || bucket.block_on(put()).ok());
        bucket.block_on(client.delete_object().bucket(name).key("ready").send()).unwrap();
        bucket
    }

    pub fn block_on<T>(&self, call: impl Future<Output = T>) -> T {
        self.runtime.block_on(call)
    }

    pub fn url(&self, key: &str) -> String {
        format!("s3://{}/{key}", self.name)
    }

    pub fn put(&self, key: &str, bytes: impl Into<Vec<u8>>) {
        self.put_all([(key.to_owned(), bytes.into())]);
    }

    pub fn put_all(&self, objects: impl IntoIterator<Item = (String, Vec<u8>)>) {
        self.block_on(stream::iter(objects).for_each_concurrent(8, async |(key, bytes)| {
            self.client.put_object().bucket(&self.name).key(key).body(bytes.into()).send().await.unwrap();
        }));
    }

    pub fn delete(&self, key: &str) {
        self.block_on(self.client.delete_object().bucket(&self.name).key(key).send()).unwrap();
    }

    pub fn get(&self, key: &str) -> Vec<u8> {
        self.block_on(async {
            let object = self.client.get_object().bucket(&self.name).key(key).send().await.unwrap();
            object.body.collect().await.unwrap().to_vec()
        })
    }

    /// The keys that begin with `prefix`, in order. Markers of folders are left out.
    pub fn keys(&self, prefix: &str) -> Vec<String> {
        let page = self.block_on(self.client.list_objects_v2().bucket(&self.name).prefix(prefix).send()).unwrap();
        assert_ne!(page.is_truncated, Some(true));
        let keys = page.contents.into_iter().flatten().filter_map(|object| object.key);
        let mut keys: Vec<_> = keys.filter(|key| !key.ends_with('/')).collect();
        keys.sort();
        keys
    }

    /// The keys of the multipart uploads that were neither completed nor aborted.
    pub fn open_uploads(&self) -> Vec<String> {
        let list = |prefix: Option<String>| {
            let request = self.client.list_multipart_uploads().bucket(&self.name).set_prefix(prefix);
            self.block_on(request.send()).unwrap().uploads.unwrap_or_default()
        };
        // Without a prefix, MinIO lists the uploads of other buckets too.
        let is_here =
            |upload: &MultipartUpload| list(upload.key.clone()).iter().any(|it| it.upload_id == upload.upload_id);
        list(None).into_iter().filter(is_here).filter_map(|upload| upload.key).collect()
    }
}
