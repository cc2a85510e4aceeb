//! Which shards were still open, and when.
//!
//! A shard that a split or merge has closed can answer that nothing is left before it answers that
//! it has ended. It must not count as idle then: its keys go on in children, whose records may be hours old.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use systole_core::Context;
use tokio::sync::Mutex;
use tokio::sync::watch::Sender;
use tokio::time::{Instant, sleep};

use super::KinesisStream;
use super::lineage::KinesisShard;
use crate::aws::AwsError;
use crate::streams::SourceOutage;

/// One listing serves all the shards' readers for this long.
const FRESH: Duration = Duration::from_secs(1);

pub(super) struct ShardListing {
    taken: Instant,
    pub(super) asked: i64,
    pub(super) listing: Vec<KinesisShard>,
    open: HashSet<String>,
}

#[derive(Default)]
pub(super) struct ShardCache(Mutex<Option<Arc<ShardListing>>>);

impl ShardCache {
    /// A recent time at which the shard was open, if it is.
    pub(super) async fn open_at(
        &self,
        context: &Context,
        stream: &KinesisStream,
        shard: &str,
    ) -> Result<Option<i64>, AwsError> {
        let snapshot = self.recent(context, stream).await?;
        Ok(snapshot.open.contains(shard).then_some(snapshot.asked))
    }

    /// Keeps `latest` up to date, for as long as anyone listens.
    pub(super) async fn follow(
        &self,
        context: &Context,
        stream: &KinesisStream,
        latest: &Sender<Option<Arc<ShardListing>>>,
    ) {
        let mut outage = SourceOutage::new(context, &stream.to_string());
        while !latest.is_closed() {
            let rest = match self.recent(context, stream).await {
                Ok(snapshot) => {
                    outage.recovered();
                    latest.send_replace(Some(snapshot));
                    FRESH
                }
                Err(fault) => outage.failed(fault.during(format_args!("cannot list the shards of {stream}"))),
            };
            sleep(rest).await;
        }
    }

    async fn recent(&self, context: &Context, stream: &KinesisStream) -> Result<Arc<ShardListing>, AwsError> {
        let mut last = self.0.lock().await;
        if let Some(snapshot) = last.as_ref().filter(|snapshot| snapshot.taken.elapsed() < FRESH) {
            return Ok(snapshot.clone());
        }
        let asked = context.now();
        let listing = stream.shards().await?;
        let open = listing.iter().filter(|shard| !shard.closed).map(|shard| shard.id.clone()).collect();
        Ok(last.insert(Arc::new(ShardListing { taken: Instant::now(), asked, listing, open })).clone())
    }
}
