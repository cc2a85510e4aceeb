//! Fetches one shard's records in the background, through throttling and expired iterators.

use std::sync::Arc;
use std::time::Duration;

use aws_sdk_kinesis::types::{Record, ShardIteratorType};
use aws_smithy_types::DateTime;
use crossbeam_channel::Sender;
use systole_core::{Context, Error, Result};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, sleep_until};

use super::Stream;
use super::census::Census;
use super::lineage::{Cursor, Position, Shard, sequence};
use super::retention::{HOUR, Retention};
use crate::aws::Fault;
use crate::streams::Outage;
use crate::streams::position::AFTER_A_GAP;

/// Four such pages a second are more than a shard can give.
const PAGE_RECORDS: usize = 1000;

/// A shard answers five calls a second, to all of its readers together.
const BUSY_PACE: Duration = Duration::from_millis(250);
const IDLE_PACE: Duration = Duration::from_millis(500);

/// One answer of the service.
pub(super) struct Page {
    pub(super) shard: String,
    pub(super) records: Vec<Record>,
    /// The position after the records.
    pub(super) position: Position,
    pub(super) behind: i64,
    /// When the service was asked, if nothing was left then.
    pub(super) caught_up: Option<i64>,
    /// At the shard's end, a listing that has its children.
    pub(super) listing: Option<Vec<Shard>>,
    _room: OwnedSemaphorePermit,
}

#[derive(Default)]
struct Answer {
    records: Vec<Record>,
    next: Option<String>,
    behind: Option<i64>,
}

enum Setback {
    Call(Fault),
    Lost(Error),
}

impl From<Fault> for Setback {
    fn from(fault: Fault) -> Self {
        Self::Call(fault)
    }
}

pub(super) struct Reader {
    pub(super) context: Context,
    pub(super) stream: Stream,
    pub(super) shard: Shard,
    pub(super) position: Position,
    pub(super) retention: Arc<Retention>,
    pub(super) census: Arc<Census>,
    /// One permit for each page that is being fetched or waits to be handed over.
    pub(super) room: Arc<Semaphore>,
    pub(super) pages: Sender<Result<Page>>,
}

impl Reader {
    pub(super) async fn run(mut self) {
        let mut outage = Outage::new(&self.context, &self.stream.to_string());
        let mut iterator = None;
        while let Ok(room) = self.room.clone().acquire_owned().await {
            let began = Instant::now();
            let fault = match self.fetch(&mut iterator, room).await {
                Ok(page) => {
                    outage.passed();
                    let (ended, pace) = (page.listing.is_some(), page.caught_up.map_or(BUSY_PACE, |_| IDLE_PACE));
                    if self.pages.send(Ok(page)).is_err() || ended {
                        return;
                    }
                    sleep_until(began + pace).await;
                    continue;
                }
                Err(Setback::Lost(error)) => return drop(self.pages.send(Err(error))),
                Err(Setback::Call(fault)) => fault,
            };
            let error = fault.during(format_args!("cannot read {} of {}", self.shard.id, self.stream));
            match (fault.code.as_str(), &self.position.cursor) {
                ("ExpiredIteratorException", _) => {
                    iterator = None;
                    sleep(BUSY_PACE).await;
                }
                ("ResourceNotFoundException", _) | ("InvalidArgumentException", Cursor::After(_)) => {
                    let error = Error::failed(format!(
                        "{error}; the shard has expired or the stream was made anew. {AFTER_A_GAP}"
                    ));
                    return drop(self.pages.send(Err(error)));
                }
                // That includes a start time which the service's clock has not reached.
                _ => sleep(outage.failed(error)).await,
            }
        }
    }

    /// Changes the iterator and the position only if it succeeds.
    async fn fetch(&mut self, iterator: &mut Option<String>, room: OwnedSemaphorePermit) -> Result<Page, Setback> {
        if iterator.is_none() {
            *iterator = self.iterator(&self.position.cursor).await?;
        }
        let asked = self.context.now();
        let answer = self.records(iterator.as_deref(), PAGE_RECORDS).await?;
        self.check_retention().await?;
        let listing = match answer.next {
            Some(_) => None,
            None => Some(self.successors().await?),
        };
        let behind = answer.behind;
        // The distance is in whole seconds, so after a full page it can be zero with records left.
        let caught_up = if listing.is_none() && behind == Some(0) && answer.records.len() < PAGE_RECORDS {
            self.census.open_at(&self.context, &self.stream, &self.shard.id).await?.map(|open| open.min(asked))
        } else {
            None
        };
        if listing.is_some() {
            self.position.cursor = Cursor::Finished;
        } else if let Some(last) = answer.records.last() {
            self.position.cursor = Cursor::After(last.sequence_number.clone());
        }
        if let Some(behind) = behind {
            // A new iterator may begin with empty pages far back, and those undo nothing that was confirmed.
            let least = if answer.records.is_empty() { self.position.through } else { i64::MIN };
            self.position.through = least.max(asked - behind);
        }
        // A closed shard tells its distance from its own end, which may lie far back.
        let last_stamp = answer.records.last().and_then(|last| last.approximate_arrival_timestamp?.to_millis().ok());
        if let (Some(stamp), None) = (last_stamp, caught_up) {
            self.position.through = self.position.through.min(stamp);
        }
        *iterator = answer.next;
        Ok(Page {
            shard: self.shard.id.clone(),
            caught_up,
            records: answer.records,
            position: self.position.clone(),
            behind: behind.unwrap_or_default(),
            listing,
            _room: room,
        })
    }

    /// Fails if records before the page just fetched may have been removed. The service goes on from its oldest
    /// record without a word, both for a new iterator and for one in use.
    async fn check_retention(&self) -> Result<(), Setback> {
        let now = self.context.now();
        let Some(hours) = self.retention.passed(&self.stream, self.position.through, now).await? else { return Ok(()) };
        let overdue = now - hours * HOUR - self.position.through;
        // Records go some time after they are due. While the last one read is there, so are all after it.
        if let Cursor::After(read) = &self.position.cursor {
            let mut iterator = self.iterator(&Cursor::Oldest).await?;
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
        Err(Setback::Lost(Error::failed(format!(
            "{}: the position in {} is older than the retention of {hours} hours, so up to {} minutes of records \
             were removed before they were read. {AFTER_A_GAP}",
            self.stream,
            self.shard.id,
            overdue / 60_000 + 1,
        ))))
    }

    async fn iterator(&self, cursor: &Cursor) -> Result<Option<String>, Fault> {
        let request = self.stream.client.get_shard_iterator().stream_name(&self.stream.name).shard_id(&self.shard.id);
        let request = match cursor {
            Cursor::Oldest => request.shard_iterator_type(ShardIteratorType::TrimHorizon),
            Cursor::At(time) => {
                request.shard_iterator_type(ShardIteratorType::AtTimestamp).timestamp(DateTime::from_millis(*time))
            }
            Cursor::After(number) => {
                request.shard_iterator_type(ShardIteratorType::AfterSequenceNumber).starting_sequence_number(number)
            }
            Cursor::Finished => return Ok(None),
        };
        Ok(request.send().await?.shard_iterator)
    }

    /// No iterator means that the shard has ended.
    async fn records(&self, iterator: Option<&str>, limit: usize) -> Result<Answer, Fault> {
        let Some(iterator) = iterator else { return Ok(Answer::default()) };
        let answer = self.stream.client.get_records().shard_iterator(iterator).limit(limit as i32).send().await?;
        Ok(Answer { records: answer.records, next: answer.next_shard_iterator, behind: answer.millis_behind_latest })
    }

    /// A listing may lag behind the split or merge that closed this shard.
    async fn successors(&self) -> Result<Vec<Shard>, Fault> {
        let mut outage = Outage::new(&self.context, &self.stream.to_string());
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
