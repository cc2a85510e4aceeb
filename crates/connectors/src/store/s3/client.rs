//! The connection to a bucket, and the calls that listings, downloads and uploads share.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use aws_config::SdkConfig;
use aws_sdk_s3::Client;
use aws_sdk_s3::config::{RequestChecksumCalculation, ResponseChecksumValidation};
use aws_sdk_s3::operation::list_objects_v2::ListObjectsV2Output;
use aws_sdk_s3::types::EncodingType;
use aws_types::service_config::ServiceConfigKey;
use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::TryFutureExt;
use md5::{Digest, Md5};
use parking_lot::Mutex;
use systole_core::{Context, Error, Result};
use tokio::sync::Semaphore;

use super::retrier::S3Retrier;
use crate::aws::AwsError;
use crate::live_output::LiveOutput;
use crate::store::{GRACE, Object, PendingFile, Store};

/// The metadata by which a writer knows its own object.
pub(super) const WRITER: &str = "systole-writer";

/// The URL that the environment or the profile gives in place of Amazon's.
pub fn s3_endpoint(aws: &SdkConfig) -> Option<String> {
    let key = ServiceConfigKey::builder().service_id("S3").env("AWS_ENDPOINT_URL").profile("endpoint_url").build();
    let own = key.ok().and_then(|key| aws.service_config()?.load_config(key));
    own.or_else(|| aws.endpoint_url().map(str::to_owned))
}

/// Whether this is the name of a directory bucket (S3 Express One Zone), or of an access point to one.
pub fn is_directory_bucket(name: &str) -> bool {
    name.ends_with("--x-s3") || name.ends_with("--xa-s3")
}

/// What a store knows of uploads without asking, by id.
#[derive(Default)]
pub(super) struct KnownUploads {
    /// The name of each that it has begun and not ended. A sweep needs it where uploads may not be listed.
    pub(super) open: BTreeMap<String, String>,
    /// Those that it has completed, unless they are a stream's endless output. After a fault of its own SeaweedFS may
    /// go on listing one, and to abort it would then empty the object. Another store cannot know that.
    pub(super) completed: BTreeMap<String, PendingFile>,
    pub(super) are_unlisted: bool,
}

/// What keeps all the uploads of a live job's sink within its memory.
pub(super) struct LiveUploads {
    pub(super) output: LiveOutput,
    pub(super) spill_dir: PathBuf,
    /// A permit for each KB of parts that may be in flight.
    pub(super) room: Arc<Semaphore>,
    pub(super) room_kb: u32,
}

#[derive(Clone)]
pub(crate) struct S3Store {
    pub(super) context: Context,
    pub(super) client: Client,
    pub(super) bucket: String,
    pub(super) has_custom_endpoint: bool,
    /// Without a slash at its end.
    pub(super) root: String,
    /// Bytes that one reader or writer may hold.
    pub(super) buffer: usize,
    pub(super) retrier: Option<S3Retrier>,
    pub(super) uploads: Arc<Mutex<KnownUploads>>,
    pub(super) live: Option<Arc<LiveUploads>>,
}

impl S3Store {
    pub(crate) fn new(
        context: &Context,
        aws: &SdkConfig,
        (bucket, root): (&str, &str),
        buffer: usize,
        retrier: Option<S3Retrier>,
    ) -> Self {
        let has_custom_endpoint = s3_endpoint(aws).is_some();
        // Stores that imitate S3 seldom have a host name for each bucket, or the newer checksums.
        let config = aws_sdk_s3::config::Builder::from(aws)
            .force_path_style(has_custom_endpoint)
            .request_checksum_calculation(RequestChecksumCalculation::WhenRequired)
            .response_checksum_validation(ResponseChecksumValidation::WhenRequired);
        Self {
            context: context.clone(),
            client: Client::from_conf(config.build()),
            bucket: bucket.into(),
            has_custom_endpoint,
            root: root.into(),
            buffer,
            retrier,
            uploads: Arc::default(),
            live: None,
        }
    }

    /// Has all its uploads together keep to the memory of a live job's sink.
    pub(crate) fn of_live_sink(self, output: &LiveOutput, spill_dir: &Path) -> Self {
        let room_kb = u32::try_from(output.memory.in_flight >> 10).unwrap_or(u32::MAX).max(1);
        let room = Arc::new(Semaphore::new(room_kb as usize));
        let live = LiveUploads { output: output.clone(), spill_dir: spill_dir.to_owned(), room, room_kb };
        Self { live: Some(Arc::new(live)), ..self }
    }

    /// The start of the full key of everything below the root.
    pub(super) fn folder(&self) -> String {
        if self.root.is_empty() { String::new() } else { format!("{}/", self.root) }
    }

    pub(super) fn full_key(&self, key: &str) -> String {
        if key.is_empty() { self.root.clone() } else { self.folder() + key }
    }

    /// The `Content-MD5` of a write. A bucket with Object Lock takes no write without a checksum, and this is the one
    /// that every store knows. Directory buckets refuse it, and have no Object Lock.
    pub(super) fn checksum(&self, body: &[u8]) -> Option<String> {
        (!is_directory_bucket(&self.bucket)).then(|| BASE64_STANDARD.encode(Md5::digest(body)))
    }

    pub(super) fn failure(&self, verb: &str, key: &str) -> impl FnOnce(AwsError) -> Error {
        move |fault| fault.during(format_args!("cannot {verb} {}", self.locate(key)))
    }

    /// Makes a call, which the SDK tries a few times, and waits out an outage if the store has a retrier.
    pub(super) async fn call<T, E: Into<AwsError>, F: Future<Output = Result<T, E>>>(
        &self,
        send: impl Fn() -> F,
    ) -> Result<T, AwsError> {
        let call = || send().err_into();
        match &self.retrier {
            Some(retrier) => retrier.retry(&self.locate(""), call).await,
            None => call().await,
        }
    }

    /// Like [`Context::wait`], for calls that clean up or that would leave uploads behind if cut off.
    pub(super) fn wait_past_cancellation<T>(&self, io: impl Future<Output = Result<T>>) -> Result<T> {
        self.context.runtime().block_on(async {
            let given_up = async {
                self.context.cancellation().cancelled().await;
                tokio::time::sleep(GRACE).await;
            };
            tokio::select! {
                outcome = io => outcome,
                () = given_up => Err(Error::cancelled()),
            }
        })
    }

    pub(super) fn page(&self, prefix: &str, most: i32, token: Option<String>) -> Result<ListObjectsV2Output> {
        let request = self.client.list_objects_v2().bucket(&self.bucket).prefix(prefix).max_keys(most);
        // XML cannot carry every character that a key may hold.
        let request = request.encoding_type(EncodingType::Url).set_continuation_token(token);
        self.context.wait(async { self.call(|| request.clone().send()).await.map_err(self.failure("list", "")) })
    }

    /// An object's description, and the mark of its writer.
    pub(super) async fn head(&self, key: &str) -> Result<Option<(Object, Option<String>)>> {
        let request = self.client.head_object().bucket(&self.bucket).key(self.full_key(key));
        match self.call(|| request.clone().send()).await {
            Ok(head) => {
                let size = head.content_length.unwrap_or_default() as u64;
                let modified = head.last_modified.map_or(0, |time| time.secs() * 1000);
                let writer = head.metadata.and_then(|mut metadata| metadata.remove(WRITER));
                Ok(Some((Object { key: key.to_owned(), size, modified, etag: head.e_tag }, writer)))
            }
            Err(fault) if fault.status == 404 => Ok(None),
            Err(fault) => Err(self.failure("read", key)(fault)),
        }
    }
}
