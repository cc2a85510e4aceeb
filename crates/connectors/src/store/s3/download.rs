//! Reads that fetch ahead in parallel ranges, and resume where a connection broke.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use aws_sdk_s3::operation::get_object::GetObjectOutput;
use bytes::Bytes;
use systole_core::{Backoff, Error, Result};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::S3Store;
use crate::aws::AwsError;
use crate::store::{Object, Store};
use crate::task::IoTask;

const RANGES_AHEAD: usize = 4;
const SMALLEST_RANGE: usize = 256 << 10;
const LARGEST_RANGE: usize = 8 << 20;

/// A read fails after this many connections in a row have broken without a byte.
const MAX_BREAKS: u32 = 5;
const BACKOFF: Backoff = Backoff { first_delay: Duration::from_millis(100), longest_delay: Duration::from_millis(800) };

pub(super) struct S3Download {
    store: S3Store,
    object: Object,
    /// The bytes that no range covers yet.
    rest: Range<u64>,
    /// Each range's bytes as they arrive. Its length bounds what its channel holds.
    ranges: VecDeque<(UnboundedReceiver<Bytes>, IoTask<Result<()>>)>,
}

impl S3Download {
    pub(super) fn new(store: &S3Store, object: &Object, rest: Range<u64>) -> Self {
        Self { store: store.clone(), object: object.clone(), rest, ranges: VecDeque::new() }
    }

    fn fetch_ahead(&mut self) {
        let length = (self.store.buffer / RANGES_AHEAD).clamp(SMALLEST_RANGE, LARGEST_RANGE) as u64;
        while self.ranges.len() < RANGES_AHEAD && !self.rest.is_empty() {
            let range = self.rest.start..self.rest.end.min(self.rest.start + length);
            self.rest.start = range.end;
            let (sender, receiver) = unbounded_channel();
            let fetch = fetch(self.store.clone(), self.object.clone(), range, sender);
            self.ranges.push_back((receiver, IoTask::spawn(&self.store.context, fetch)));
        }
    }

    pub(super) fn next_chunk(&mut self) -> Result<Option<Bytes>> {
        loop {
            self.fetch_ahead();
            let Some((mut chunks, task)) = self.ranges.pop_front() else { return Ok(None) };
            if let Some(chunk) = self.store.context.wait(async { Ok(chunks.recv().await) })? {
                self.ranges.push_front((chunks, task));
                return Ok(Some(chunk));
            }
            task.wait(&self.store.context)?;
        }
    }
}

async fn get(store: &S3Store, key: &str, part: Option<(&Object, &Range<u64>)>) -> Result<GetObjectOutput, AwsError> {
    let mut request = store.client.get_object().bucket(&store.bucket).key(store.full_key(key));
    if let Some((object, range)) = part {
        request = request.range(format!("bytes={}-{}", range.start, range.end - 1)).set_if_match(object.etag.clone());
    }
    store.call(|| request.clone().send()).await
}

/// Sends exactly the bytes of `range`, or fails.
async fn fetch(store: S3Store, object: Object, mut range: Range<u64>, chunks: UnboundedSender<Bytes>) -> Result<()> {
    let action = format!("cannot read {}", store.locate(&object.key));
    let mut breaks = 0;
    loop {
        let mut answer = match get(&store, &object.key, Some((&object, &range))).await {
            Ok(answer) => answer,
            Err(fault) if matches!(fault.status, 412 | 416) => {
                return Err(Error::failed(format!("{action}: it was replaced after it was listed")));
            }
            Err(fault) => return Err(fault.during(action)),
        };
        if answer.content_length.is_some_and(|length| length as u64 != range.end - range.start) {
            return Err(Error::failed(format!("{action}: the server did not send the range that was asked for")));
        }
        let failure = loop {
            match answer.body.try_next().await {
                Ok(Some(chunk)) => {
                    range.start += chunk.len() as u64;
                    breaks = 0;
                    chunks.send(chunk).map_err(|_| Error::cancelled())?;
                }
                _ if range.is_empty() => return Ok(()),
                Ok(None) => break Error::failed(format!("{action}: the answer ends early")),
                Err(cause) => break Error::caused(&action, &cause),
            }
        };
        pause_after(failure, &mut breaks).await?;
    }
}

/// A whole object, if it exists.
pub(super) async fn whole(store: &S3Store, key: &str) -> Result<Option<Vec<u8>>> {
    let action = format!("cannot read {}", store.locate(key));
    let mut breaks = 0;
    loop {
        match get(store, key, None).await {
            Ok(answer) => match answer.body.collect().await {
                Ok(bytes) => return Ok(Some(bytes.to_vec())),
                Err(cause) => pause_after(Error::caused(&action, &cause), &mut breaks).await?,
            },
            Err(fault) if fault.code == "NoSuchKey" => return Ok(None),
            Err(fault) => return Err(fault.during(action)),
        }
    }
}

async fn pause_after(failure: Error, breaks: &mut u32) -> Result<()> {
    *breaks += 1;
    if *breaks >= MAX_BREAKS {
        return Err(failure);
    }
    tracing::debug!("{failure}; resuming");
    tokio::time::sleep(BACKOFF.delay(*breaks)).await;
    Ok(())
}
