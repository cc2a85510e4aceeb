//! A prefix in S3, or in a store that speaks its protocol.

mod download;
mod patience;
mod upload;

use std::io::Read;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use aws_config::SdkConfig;
use aws_sdk_s3::Client;
use aws_sdk_s3::config::{RequestChecksumCalculation, ResponseChecksumValidation};
use aws_sdk_s3::operation::list_objects_v2::ListObjectsV2Output;
use aws_sdk_s3::types::EncodingType;
use aws_types::service_config::ServiceConfigKey;
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use download::Download;
use md5::{Digest, Md5};
use parking_lot::Mutex;
pub(crate) use patience::Patience;
use percent_encoding::percent_decode_str;
use systole_core::{Context, Error, Result};

use super::{DraftFile, GRACE, Object, PendingFile, Root, Store, is_hidden, is_listed, split_prefix};
use crate::aws::Fault;

/// The metadata by which a writer knows its own object.
const WRITER: &str = "systole-writer";

/// How often a `create` is tried while it collides with others that are under way.
const RACES: u32 = 8;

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

/// A client that suits Amazon's S3 and the stores that imitate it.
fn s3_client(aws: &SdkConfig) -> Client {
    let config = aws_sdk_s3::config::Builder::from(aws)
        // Other stores seldom have a host name for each bucket, or the newer checksums.
        .force_path_style(s3_endpoint(aws).is_some())
        .request_checksum_calculation(RequestChecksumCalculation::WhenRequired)
        .response_checksum_validation(ResponseChecksumValidation::WhenRequired);
    Client::from_conf(config.build())
}

#[derive(Clone)]
pub(crate) struct S3Store {
    context: Context,
    client: Client,
    bucket: String,
    has_custom_endpoint: bool,
    /// Without a slash at its end.
    root: String,
    /// Bytes that one reader or writer may hold.
    buffer: usize,
    patience: Option<Patience>,
    uploads: Arc<Mutex<upload::Known>>,
}

impl S3Store {
    pub(crate) fn new(
        context: &Context,
        aws: &SdkConfig,
        (bucket, root): (&str, &str),
        buffer: usize,
        patience: Option<Patience>,
    ) -> Self {
        Self {
            context: context.clone(),
            client: s3_client(aws),
            bucket: bucket.into(),
            has_custom_endpoint: s3_endpoint(aws).is_some(),
            root: root.into(),
            buffer,
            patience,
            uploads: Arc::default(),
        }
    }

    /// The start of the full key of everything below the root.
    fn folder(&self) -> String {
        if self.root.is_empty() { String::new() } else { format!("{}/", self.root) }
    }

    fn full_key(&self, key: &str) -> String {
        if key.is_empty() { self.root.clone() } else { self.folder() + key }
    }

    /// The `Content-MD5` of a write. A bucket with Object Lock takes no write without a checksum, and this is the one
    /// that every store knows. Directory buckets refuse it, and have no Object Lock.
    fn checksum(&self, body: &[u8]) -> Option<String> {
        (!is_directory_bucket(&self.bucket)).then(|| BASE64_STANDARD.encode(Md5::digest(body)))
    }

    fn failure(&self, verb: &str, key: &str) -> impl FnOnce(Fault) -> Error {
        move |fault| fault.during(format_args!("cannot {verb} {}", self.locate(key)))
    }

    /// Makes a call, which the SDK tries a few times, and waits out an outage if the store is patient.
    async fn call<T, E: Into<Fault>, F: Future<Output = Result<T, E>>>(
        &self,
        send: impl Fn() -> F,
    ) -> Result<T, Fault> {
        let call = || {
            let answer = send();
            async { answer.await.map_err(Into::into) }
        };
        match &self.patience {
            Some(patience) => patience.persist(&self.locate(""), call).await,
            None => call().await,
        }
    }

    /// Like [`Context::wait`], for calls that clean up or that would leave litter if cut off.
    fn see_through<T>(&self, io: impl Future<Output = Result<T>>) -> Result<T> {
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

    fn page(&self, prefix: &str, most: i32, token: Option<String>) -> Result<ListObjectsV2Output> {
        let request = self.client.list_objects_v2().bucket(&self.bucket).prefix(prefix).max_keys(most);
        // XML cannot carry every character that a key may hold.
        let request = request.encoding_type(EncodingType::Url).set_continuation_token(token);
        self.context.wait(async { self.call(|| request.clone().send()).await.map_err(self.failure("list", "")) })
    }

    /// An object's description, and the mark of its writer.
    async fn head(&self, key: &str) -> Result<Option<(Object, Option<String>)>> {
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

/// The objects of a page, under their full keys.
fn objects(page: &ListObjectsV2Output) -> impl Iterator<Item = Object> {
    page.contents().iter().map(|listed| {
        let key = listed.key().unwrap_or_default();
        Object {
            key: match page.encoding_type() {
                Some(EncodingType::Url) => percent_decode_str(&key.replace('+', " ")).decode_utf8_lossy().into_owned(),
                _ => key.to_owned(),
            },
            size: listed.size().unwrap_or_default() as u64,
            modified: listed.last_modified().map_or(0, |time| time.secs() * 1000),
            etag: listed.e_tag.clone(),
        }
    })
}

impl Store for S3Store {
    fn locate(&self, key: &str) -> String {
        format!("s3://{}/{}", self.bucket, self.full_key(key))
    }

    fn root(&self) -> Result<Root> {
        let page = self.page(&self.folder(), 1, None)?;
        if self.root.is_empty() || !page.contents().is_empty() || page.is_truncated() == Some(true) {
            return Ok(Root::Folder);
        }
        Ok(self.context.wait(self.head(""))?.map_or(Root::Missing, |(object, _)| Root::File(object)))
    }

    fn list(&self, prefix: &str) -> Result<Vec<Object>> {
        let (folder, (named, start)) = (self.folder(), split_prefix(prefix));
        // Directory buckets list only prefixes that end in a slash.
        let asked = if is_directory_bucket(&self.bucket) { named } else { prefix };
        let (mut found, mut token) = (Vec::new(), None);
        loop {
            let page = self.page(&format!("{folder}{asked}"), 1000, token)?;
            found.extend(objects(&page).filter_map(|object| {
                let key = object.key.strip_prefix(&folder).filter(|key| key.starts_with(prefix))?.to_owned();
                // Consoles make an empty object, named with a closing slash, to stand for a folder.
                let mut names = key.strip_prefix(named)?.split('/');
                let shown = !object.key.ends_with('/') && is_listed(names.next()?, start) && !names.any(is_hidden);
                shown.then_some(Object { key, ..object })
            }));
            token = match (page.is_truncated, page.next_continuation_token) {
                (Some(true), Some(token)) => Some(token),
                (Some(true), None) => {
                    return Err(Error::failed(format!("cannot list {}: the listing breaks off", self.locate(prefix))));
                }
                _ => break,
            };
        }
        // Directory buckets list in any order.
        found.sort_unstable_by(|a, b| a.key.cmp(&b.key));
        Ok(found)
    }

    fn open(&self, object: &Object) -> Result<Box<dyn Read + Send>> {
        self.open_range(object, 0..object.size)
    }

    fn open_range(&self, object: &Object, range: Range<u64>) -> Result<Box<dyn Read + Send>> {
        Ok(Box::new(Download::new(self, object, range)))
    }

    fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        self.context.wait(download::whole(self, key))
    }

    fn create(&self, key: &str, bytes: &[u8]) -> Result<bool> {
        let (bytes, writer) = (Bytes::copy_from_slice(bytes), format!("{:032x}", fastrand::u128(..)));
        let checksum = self.checksum(&bytes);
        let put = || {
            let request = self.client.put_object().bucket(&self.bucket).key(self.full_key(key));
            let request = request.set_content_md5(checksum.clone());
            request.if_none_match("*").metadata(WRITER, &writer).body(bytes.clone().into()).send()
        };
        self.context.wait(async {
            let mut races = 0;
            loop {
                races += 1;
                match self.call(put).await {
                    Ok(_) => return Ok(true),
                    // The object in the way may be this one, from a try whose answer was lost.
                    Err(fault) if fault.status == 412 => {
                        return Ok(self.head(key).await?.is_some_and(|(_, by)| by.as_ref() == Some(&writer)));
                    }
                    Err(fault) if fault.status == 409 && races < RACES => {
                        tokio::time::sleep(Duration::from_millis(50) * races).await;
                    }
                    Err(fault) => return Err(self.failure("write", key)(fault)),
                }
            }
        })
    }

    fn delete(&self, key: &str) -> Result<()> {
        let request = self.client.delete_object().bucket(&self.bucket).key(self.full_key(key));
        self.see_through(async {
            self.call(|| request.clone().send()).await.map(drop).map_err(self.failure("remove", key))
        })
    }

    fn draft(&self, name: &str) -> Result<Box<dyn DraftFile>> {
        Ok(Box::new(upload::Upload::begin(self, name)?))
    }

    fn publish(&self, pending: &PendingFile) -> Result<bool> {
        self.see_through(upload::complete(self, pending))
    }

    fn sweep(&self, owns: &dyn Fn(&str) -> bool) -> Result<()> {
        upload::sweep(self, owns)
    }

    fn check_writable(&self) -> Result<()> {
        self.page(&self.folder(), 1, None).map(drop)
    }
}
