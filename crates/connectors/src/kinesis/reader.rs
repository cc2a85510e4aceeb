//! Fetches one shard's records in the background, through throttling and expired iterators.

use std::sync::Arc;
use std::time::Duration;

use aws_sdk_kinesis::types::{Record, ShardIteratorType};
use aws_smithy_types::DateTime;
use crossbeam_channel::Sender;
use systole_core::{Context, Error, Result};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, sleep_until};

use super::KinesisStream;
use super::lineage::{KinesisShard, ShardCursor, ShardPosition, sequence};
use super::metadata::{HOUR, StreamMetadata};
use super::pages::PageLimit;
use crate::aws::AwsError;
use crate::streams::SourceOutage;
use crate::streams::position::AFTER_A_GAP;

/// A shard answers five calls a second, to all of its readers together.
const BUSY_PACE: Duration = Duration::from_millis(250);
const IDLE_PACE: Duration = Duration::from_millis(500);

/// One answer of the service.
pub(super) struct ShardPage {
    pub(super) shard: String,
    pub(super) records: Vec<Record>,
    /// The position after the records.
    pub(super) position: ShardPosition,
    pub(super) behind: i64,
    /// When the service was asked, if nothing was left then.
    pub(super) caught_up: Option<i64>,
    /// At the shard's end, a listing that has its children.
    pub(super) listing: Option<Vec<KinesisShard>>,
    _room: OwnedSemaphorePermit,
}

#[derive(Default)]
struct GetRecordsResult {
    records: Vec<Record>,
    next: Option<String>,
    behind: Option<i64>,
}

#[derive(Debug, thiserror::Error)]
enum FetchError {
    #[error(transparent)]
    Call(#[from] AwsError),
    #[error(transparent)]
    Lost(Error),
}

pub(super) struct ShardReader {
    pub(super) context: Context,
    pub(super) stream: KinesisStream,
    pub(super) shard: KinesisShard,
    pub(super) position: ShardPosition,
    pub(super) metadata: Arc<StreamMetadata>,
    /// One permit for each page that is being fetched or waits to be handed over.
    pub(super) room: Arc<Semaphore>,
    pub(super) limit: PageLimit,
    pub(super) pages: Sender<Result<ShardPage>>,
}

impl ShardReader {
    pub(super) async fn run(mut self) {
        let mut outage = SourceOutage::new(&self.context, &self.stream.to_string());
        let mut iterator = None;
        while let Ok(room) = self.room.clone().acquire_owned().await {
            let began = Instant::now();
            let fault = match self.fetch(&mut iterator, room).await {
                Ok(page) => {
                    outage.recovered();
                    let ended = page.listing.is_some();
                    let pace = if page.caught_up.is_some() { IDLE_PACE } else { BUSY_PACE };
                    if self.pages.send(Ok(page)).is_err() || ended {
                        return;
                    }
                    sleep_until(began + pace).await;
                    continue;
                }
                Err(FetchError::Lost(error)) => {
                    let _ = self.pages.send(Err(error));
                    return;
                }
                Err(FetchError::Call(fault)) => fault,
            };
            let error = fault.during(format_args!("cannot read {} of {}", self.shard.id, self.stream));
            match (fault.code.as_str(), &self.position.cursor) {
                ("ExpiredIteratorException", _) => {
                    iterator = None;
                    sleep(BUSY_PACE).await;
                }
                ("ResourceNotFoundException", _) | ("InvalidArgumentException", ShardCursor::After(_)) => {
                    let error = Error::failed(format!(
                        "{error}; the shard has expired or the stream was made anew. {AFTER_A_GAP}"
                    ));
                    let _ = self.pages.send(Err(error));
                    return;
                }
                // That includes a start time which the service's clock has not reached.
                _ => sleep(outage.failed(error)).await,
            }
        }
    }

    /// Changes the iterator and the position only if it succeeds.
    async fn fetch(
        &mut self,
        iterator: &mut Option<String>,
        room: OwnedSemaphorePermit,
    ) -> Result<ShardPage, FetchError> {
        if iterator.is_none() {
            *iterator = self.iterator(&self.position.cursor).await?;
        }
        let asked = self.context.now();
        let answer = self.records(iterator.as_deref(), self.limit.0).await?;
        self.check_retention().await?;
        let listing = match answer.next {
            Some(_) => None,
            None => Some(self.successors().await?),
        };
        let behind = answer.behind;
        // The distance is in whole seconds, so after a full page it can be zero with records left.
        let caught_up = if listing.is_none() && behind == Some(0) && answer.records.len() < self.limit.0 {
            self.metadata.open_at(&self.shard.id).await?.map(|open| open.min(asked))
        } else {
            None
        };
        if listing.is_some() {
            self.position.cursor = ShardCursor::Finished;
        } else if let Some(last) = answer.records.last() {
            self.position.cursor = ShardCursor::After(last.sequence_number.clone());
        }
        if let Some(behind) = behind {
            // A new iterator may begin with empty pages far in the past. Those must not move `through` back.
            let least = if answer.records.is_empty() { self.position.through } else { i64::MIN };
            self.position.through = least.max(asked - behind);
        }
        // A closed shard measures `behind` from its own end, which may be long ago. So the last stamp caps `through`.
        let last_stamp = answer.records.last().and_then(|last| last.approximate_arrival_timestamp?.to_millis().ok());
        if let (Some(stamp), None) = (last_stamp, caught_up) {
            self.position.through = self.position.through.min(stamp);
        }
        *iterator = answer.next;
        self.limit = self.limit.after(&answer.records);
        Ok(ShardPage {
            shard: self.shard.id.clone(),
            caught_up,
            records: answer.records,
            position: self.position.clone(),
            behind: behind.unwrap_or_default(),
            listing,
            _room: room,
        })
    }

    /// Fails if records before the page just fetched may have been removed. The service silently goes on from its
    /// oldest record, both for a new iterator and for one in use.
    async fn check_retention(&self) -> Result<(), FetchError> {
        let now = self.context.now();
        let Some(hours) = self.metadata.passed_retention(self.position.through, now).await? else { return Ok(()) };
        let overdue = now - hours * HOUR - self.position.through;
        // Kinesis removes records some time after they expire. While the last one read exists, so do all after it.
        if let ShardCursor::After(read) = &self.position.cursor {
            let mut iterator = self.iterator(&ShardCursor::Oldest).await?;
            while iterator.is_some() {
                sleep(BUSY_PACE).await;
                let answer = self.records(iterator.as_deref(), 1).await?;
                match answer.records.first() {
                    Some(oldest) if sequence(&oldest.sequence_number) <= sequence(read) => return Ok(()),
                    None if answer.behind > Some(0) => iterator = answer.next,
                    _ => break,
                }
            }
        }
        Err(FetchError::Lost(Error::failed(format!(
            "{}: the position in {} is older than the retention of {hours} hours, so up to {} minutes of records \
             were removed before they were read. {AFTER_A_GAP}",
            self.stream,
            self.shard.id,
            overdue / 60_000 + 1,
        ))))
    }

    async fn iterator(&self, cursor: &ShardCursor) -> Result<Option<String>, AwsError> {
        let request = self.stream.client.get_shard_iterator().stream_name(&self.stream.name).shard_id(&self.shard.id);
        let request = match cursor {
            ShardCursor::Oldest => request.shard_iterator_type(ShardIteratorType::TrimHorizon),
            ShardCursor::At(time) => {
                request.shard_iterator_type(ShardIteratorType::AtTimestamp).timestamp(DateTime::from_millis(*time))
            }
            ShardCursor::After(number) => {
                request.shard_iterator_type(ShardIteratorType::AfterSequenceNumber).starting_sequence_number(number)
            }
            ShardCursor::Finished => return Ok(None),
        };
        Ok(request.send().await?.shard_iterator)
    }

    /// No iterator means that the shard has ended.
    async fn records(&self, iterator: Option<&str>, limit: usize) -> Result<GetRecordsResult, AwsError> {
        let Some(iterator) = iterator else { return Ok(GetRecordsResult::default()) };
        let answer = self.stream.client.get_records().shard_iterator(iterator).limit(limit as i32).send().await?;
        Ok(GetRecordsResult {
            records: answer.records,
            next: answer.next_shard_iterator,
            behind: answer.millis_behind_latest,
        })
    }

    /// A listing may lag behind the split or merge that closed this shard.
    async fn successors(&self) -> Result<Vec<KinesisShard>, AwsError> {
        let mut outage = SourceOutage::new(&self.context, &self.stream.to_string());
        loop {
            let listing = self.stream.shards().await?;
            if self.shard.is_succeeded_in(&listing) {
                return Ok(listing);
            }
            let cause = format!("{}: {} has ended, but its children are not listed", self.stream, self.shard.id);
            sleep(outage.failed(cause)).await;
        }
    }
}
