//! Drafts in S3: multipart uploads, which no reader sees until they are completed.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, Write};

use aws_sdk_s3::types::{CompletedMultipartUpload, CompletedPart};
use bytes::Bytes;
use systole_core::{Error, Result};
use tokio::sync::OwnedSemaphorePermit;

use super::S3Store;
use crate::aws::AwsErrorKind;
use crate::live_output::PartBuffer;
use crate::store::{DraftFile, PendingFile, Store};
use crate::task::IoTask;

/// S3's least size for any part but the last.
const SMALLEST_PART: usize = 5 << 20;

/// Parts grow after each run of this many, so that S3's 10,000 parts hold half a terabyte.
const PARTS_PER_STEP: usize = 500;

const MOST_PARTS_IN_FLIGHT: usize = 4;

pub(super) struct S3Upload {
    store: S3Store,
    /// It holds the tags of the parts that have arrived.
    pending: PendingFile,
    in_flight: VecDeque<IoTask<Result<String>>>,
    part: PartBuffer,
}

impl S3Upload {
    pub(super) fn begin(store: &S3Store, name: &str) -> Result<Self> {
        store.context.check()?;
        let request = store.client.create_multipart_upload().bucket(&store.bucket).key(store.full_key(name));
        // If this were cut off, the upload could come into being after the sweep that is to remove it.
        let begun = store.wait_past_cancellation(async {
            store.call(|| request.clone().send()).await.map_err(store.failure("write", name))
        })?;
        let upload = begun.upload_id.unwrap_or_default();
        store.uploads.lock().open.insert(upload.clone(), name.to_owned());
        let pending = PendingFile { key: name.to_owned(), size: 0, upload, parts: Vec::new() };
        let part = store.live.as_ref().map(|live| PartBuffer::overflowing(&live.output, &live.spill_dir));
        Ok(Self { store: store.clone(), pending, in_flight: VecDeque::new(), part: part.unwrap_or_default() })
    }

    fn parts_sent(&self) -> usize {
        self.pending.parts.len() + self.in_flight.len()
    }

    fn part_size(&self) -> usize {
        SMALLEST_PART * (1 + self.parts_sent() / PARTS_PER_STEP)
    }

    /// Waits until the other uploads of a live job's sink leave room for the part. One too large for it goes alone.
    fn wait_for_room(&self) -> Result<Option<OwnedSemaphorePermit>> {
        let Some(live) = &self.store.live else { return Ok(None) };
        let kilobytes = (self.part.len().div_ceil(1 << 10) as u32).min(live.room_kb);
        self.store.context.wait(async { Ok(live.room.clone().acquire_many_owned(kilobytes).await.ok()) })
    }

    fn send_part(&mut self) -> Result<()> {
        let allowed = (self.store.buffer / self.part_size()).saturating_sub(1).clamp(1, MOST_PARTS_IN_FLIGHT);
        self.wait_for_parts(allowed - 1)?;
        let room = self.wait_for_room()?;
        let store = self.store.clone();
        let key = self.pending.key.clone();
        let upload = self.pending.upload.clone();
        let number = self.parts_sent() as i32 + 1;
        let bytes = Bytes::from(self.part.take()?);
        let checksum = store.checksum(&bytes);
        self.in_flight.push_back(IoTask::spawn(&self.store.context, async move {
            let _room = room;
            let send = || {
                let request = store.client.upload_part().bucket(&store.bucket).key(store.full_key(&key));
                let request = request.set_content_md5(checksum.clone());
                request.upload_id(&upload).part_number(number).body(bytes.clone().into()).send()
            };
            Ok(store.call(send).await.map_err(store.failure("write", &key))?.e_tag.unwrap_or_default())
        }));
        Ok(())
    }

    /// Waits until no more than `left` parts are in flight.
    fn wait_for_parts(&mut self, left: usize) -> Result<()> {
        let due = self.in_flight.len().saturating_sub(left);
        for part in self.in_flight.drain(..due) {
            self.pending.parts.push(part.wait(&self.store.context)?);
        }
        Ok(())
    }
}

impl Write for S3Upload {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.part.len() == self.part_size() {
            self.send_part()?;
            self.part.prepare_for(self.part_size());
        }
        let taken = bytes.len().min(self.part_size() - self.part.len());
        self.part.push(&bytes[..taken])?;
        self.pending.size += taken as u64;
        Ok(taken)
    }

    /// Does nothing, since only the last part may be short.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl DraftFile for S3Upload {
    fn finish(mut self: Box<Self>) -> Result<PendingFile> {
        self.send_part()?;
        self.wait_for_parts(0)?;
        Ok(self.pending)
    }
}

pub(super) async fn complete(store: &S3Store, pending: &PendingFile) -> Result<bool> {
    let part = |(tag, number): (&String, i32)| CompletedPart::builder().e_tag(tag).part_number(number).build();
    let parts = CompletedMultipartUpload::builder().set_parts(Some(pending.parts.iter().zip(1..).map(part).collect()));
    let request = store.client.complete_multipart_upload().bucket(&store.bucket).key(store.full_key(&pending.key));
    let request = request.upload_id(&pending.upload).multipart_upload(parts.build());
    let there = match store.call(|| request.clone().send()).await {
        Ok(_) => true,
        // It was either completed or aborted.
        Err(fault) if fault.code == "NoSuchUpload" => {
            store.head(&pending.key).await?.is_some_and(|(object, _)| object.size == pending.size)
        }
        Err(fault) => return Err(store.failure("write", &pending.key)(fault)),
    };
    let mut known = store.uploads.lock();
    known.open.remove(&pending.upload);
    if store.retrier.as_ref().is_none_or(|retrier| !retrier.live) {
        known.completed.insert(pending.upload.clone(), pending.clone());
    }
    Ok(there)
}

pub(super) fn sweep(store: &S3Store, owns: &dyn Fn(&str) -> bool) -> Result<()> {
    let mut uploads = store.wait_past_cancellation(listed_uploads(store))?;
    uploads.extend(store.uploads.lock().open.clone());
    for (upload, name) in uploads.iter().filter(|(_, name)| owns(name)) {
        let completed = store.uploads.lock().completed.get(upload).cloned();
        if let Some(pending) = completed {
            if let Err(failure) = store.wait_past_cancellation(complete(store, &pending)) {
                tracing::warn!("the upload of a file that is published stays listed: {failure}");
            }
            continue;
        }
        let request = store.client.abort_multipart_upload().bucket(&store.bucket).key(store.full_key(name));
        let request = request.upload_id(upload);
        store.wait_past_cancellation(async {
            match store.call(|| request.clone().send()).await {
                Err(fault) if fault.code != "NoSuchUpload" => Err(store.failure("abort the upload of", name)(fault)),
                _ => Ok(()),
            }
        })?;
        store.uploads.lock().open.remove(upload);
    }
    Ok(())
}

/// The name of each open upload below the root, by id.
async fn listed_uploads(store: &S3Store) -> Result<BTreeMap<String, String>> {
    let folder = store.folder();
    let mut found = BTreeMap::new();
    // MinIO takes a prefix for a whole key, and so lists nothing under a folder. It does list a whole bucket.
    let prefix = (!store.has_custom_endpoint).then(|| folder.clone());
    let mut request = store.client.list_multipart_uploads().bucket(&store.bucket).set_prefix(prefix);
    loop {
        let page = match store.call(|| request.clone().send()).await {
            Ok(page) => page,
            Err(fault) if fault.kind == AwsErrorKind::Forbidden || fault.code == "NotImplemented" => {
                if !std::mem::replace(&mut store.uploads.lock().are_unlisted, true) {
                    let root = store.locate("");
                    tracing::warn!("cannot look for uploads that a killed run left under {root}: {fault}");
                }
                return Ok(found);
            }
            Err(fault) => return Err(store.failure("write to", "")(fault)),
        };
        let uploads = page.uploads.into_iter().flatten();
        found.extend(uploads.filter_map(|it| Some((it.upload_id?, it.key?.strip_prefix(&folder)?.to_owned()))));
        if page.is_truncated != Some(true) {
            return Ok(found);
        }
        if page.next_key_marker.is_none() && page.next_upload_id_marker.is_none() {
            return Err(Error::failed(format!("the list of uploads under {} breaks off", store.locate(""))));
        }
        request = request.set_key_marker(page.next_key_marker).set_upload_id_marker(page.next_upload_id_marker);
    }
}
