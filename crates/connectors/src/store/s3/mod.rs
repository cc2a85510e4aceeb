//! A prefix in S3, or in a store that speaks its protocol.

mod client;
mod download;
mod retrier;
mod upload;

use std::io::Read;
use std::ops::Range;
use std::time::Duration;

use aws_sdk_s3::operation::list_objects_v2::ListObjectsV2Output;
use aws_sdk_s3::types::EncodingType;
use bytes::Bytes;
pub(crate) use client::S3Store;
use client::WRITER;
pub use client::{is_directory_bucket, s3_endpoint};
use download::S3Download;
use percent_encoding::percent_decode_str;
pub(crate) use retrier::S3Retrier;
use systole_core::{Backoff, Error, Result};
use tokio::time::sleep;

use super::{DraftFile, Object, PendingFile, Root, Store, is_hidden, is_listed, split_prefix};
use crate::chunk_reader::chunk_reader;

/// How often a `create` is tried while it collides with others that are under way.
const MAX_RACES: u32 = 8;
const BACKOFF: Backoff = Backoff { first_delay: Duration::from_millis(50), longest_delay: Duration::from_millis(300) };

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
        let folder = self.folder();
        let (named, start) = split_prefix(prefix);
        // Directory buckets list only prefixes that end in a slash.
        let asked = if is_directory_bucket(&self.bucket) { named } else { prefix };
        let mut found = Vec::new();
        let mut token = None;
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
        let mut download = S3Download::new(self, object, range);
        Ok(chunk_reader(move || download.next_chunk()))
    }

    fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        self.context.wait(download::whole(self, key))
    }

    fn create(&self, key: &str, bytes: &[u8]) -> Result<bool> {
        let bytes = Bytes::copy_from_slice(bytes);
        let writer = format!("{:032x}", fastrand::u128(..));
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
                    Err(fault) if fault.status == 409 && races < MAX_RACES => sleep(BACKOFF.delay(races)).await,
                    Err(fault) => return Err(self.failure("write", key)(fault)),
                }
            }
        })
    }

    fn delete(&self, key: &str) -> Result<()> {
        let request = self.client.delete_object().bucket(&self.bucket).key(self.full_key(key));
        self.wait_past_cancellation(async {
            self.call(|| request.clone().send()).await.map(drop).map_err(self.failure("remove", key))
        })
    }

    fn draft(&self, name: &str) -> Result<Box<dyn DraftFile>> {
        Ok(Box::new(upload::S3Upload::begin(self, name)?))
    }

    fn publish(&self, pending: &PendingFile) -> Result<bool> {
        self.wait_past_cancellation(upload::complete(self, pending))
    }

    fn sweep(&self, owns: &dyn Fn(&str) -> bool) -> Result<()> {
        upload::sweep(self, owns)
    }

    fn check_writable(&self) -> Result<()> {
        self.page(&self.folder(), 1, None).map(drop)
    }
}
