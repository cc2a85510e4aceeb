//! A stream's retention and its list of shards, cached for all the readers of one source.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use systole_core::Context;
use tokio::sync::Mutex;
use tokio::sync::watch::Sender;
use tokio::time::{Instant, sleep};

use super::lineage::KinesisShard;
use super::{KinesisStream, LEAST_RETENTION_HOURS};
use crate::aws::AwsError;
use crate::streams::SourceOutage;

pub(super) const HOUR: i64 = 3_600_000;

/// The retention is cached for this long, in ms. An operator may change it while a job runs.
const RETENTION_TTL: i64 = 5000;

const LISTING_TTL: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Retention {
    hours: i32,
    asked: i64,
}

pub(super) struct ShardListing {
    taken: Instant,
    pub(super) asked: i64,
    pub(super) shards: Vec<KinesisShard>,
    open: HashSet<String>,
}

pub(super) struct StreamMetadata {
    context: Context,
    stream: KinesisStream,
    retention: Mutex<Retention>,
    listing: Mutex<Option<Arc<ShardListing>>>,
}

impl StreamMetadata {
    pub(super) fn new(context: &Context, stream: KinesisStream) -> Self {
        Self { context: context.clone(), stream, retention: Mutex::default(), listing: Mutex::default() }
    }

    /// Fetches the retention and the shards for the start.
    pub(super) async fn load(&self, now: i64) -> Result<Vec<KinesisShard>, AwsError> {
        let ((_, hours), shards) = tokio::try_join!(self.stream.summary(), self.stream.shards())?;
        *self.retention.lock().await = Retention { hours, asked: now };
        Ok(shards)
    }

    /// The retention in hours, if a record that arrived at `time` is older than that.
    pub(super) async fn passed_retention(&self, time: i64, now: i64) -> Result<Option<i64>, AwsError> {
        let mut last = self.retention.lock().await;
        let is_older_than = |hours: i32| now - time > i64::from(hours) * HOUR;
        if is_older_than(last.hours.min(LEAST_RETENTION_HOURS)) && now - last.asked >= RETENTION_TTL {
            *last = Retention { hours: self.stream.summary().await?.1, asked: now };
        }
        Ok(is_older_than(last.hours).then_some(last.hours.into()))
    }

    /// A recent time at which the shard was open, if it is.
    ///
    /// A shard that a split or merge has closed can answer that nothing is left before it answers that it has
    /// ended. It must not count as idle then: its keys go on in children, whose records may be hours old.
    pub(super) async fn open_at(&self, shard: &str) -> Result<Option<i64>, AwsError> {
        let listing = self.recent_listing().await?;
        Ok(listing.open.contains(shard).then_some(listing.asked))
    }

    /// Keeps `latest` up to date, for as long as anyone listens.
    pub(super) async fn follow(self: Arc<Self>, latest: Sender<Option<Arc<ShardListing>>>) {
        let mut outage = SourceOutage::new(&self.context, &self.stream.to_string());
        while !latest.is_closed() {
            let rest = match self.recent_listing().await {
                Ok(listing) => {
                    outage.recovered();
                    latest.send_replace(Some(listing));
                    LISTING_TTL
                }
                Err(fault) => outage.failed(fault.during(format_args!("cannot list the shards of {}", self.stream))),
            };
            sleep(rest).await;
        }
    }

    async fn recent_listing(&self) -> Result<Arc<ShardListing>, AwsError> {
        let mut last = self.listing.lock().await;
        if let Some(listing) = last.as_ref().filter(|listing| listing.taken.elapsed() < LISTING_TTL) {
            return Ok(listing.clone());
        }
        let asked = self.context.now();
        let shards = self.stream.shards().await?;
        let open = shards.iter().filter(|shard| !shard.closed).map(|shard| shard.id.clone()).collect();
        Ok(last.insert(Arc::new(ShardListing { taken: Instant::now(), asked, shards, open })).clone())
    }
}
