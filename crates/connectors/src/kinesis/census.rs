//! Which shards were still open, and when.
//!
//! A shard that a split or merge has closed can answer that nothing is left before it answers that
//! it has ended. That is no silence: its keys go on in children, whose records may be hours old.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use systole_core::Context;
use tokio::sync::Mutex;
use tokio::sync::watch::Sender;
use tokio::time::{Instant, sleep};

use super::Stream;
use super::lineage::Shard;
use crate::aws::Fault;
use crate::streams::Outage;

/// One listing serves all the shards' readers for this long.
const FRESH: Duration = Duration::from_secs(1);

pub(super) struct Count {
    taken: Instant,
    pub(super) asked: i64,
    pub(super) listing: Vec<Shard>,
    open: HashSet<String>,
}

#[derive(Default)]
pub(super) struct Census(Mutex<Option<Arc<Count>>>);

impl Census {
    /// A recent time at which the shard was open, if it is.
    pub(super) async fn open_at(&self, context: &Context, stream: &Stream, shard: &str) -> Result<Option<i64>, Fault> {
        let count = self.recent(context, stream).await?;
        Ok(count.open.contains(shard).then_some(count.asked))
    }

    /// Keeps `latest` up to date, for as long as anyone listens.
    pub(super) async fn follow(&self, context: &Context, stream: &Stream, latest: &Sender<Option<Arc<Count>>>) {
        let mut outage = Outage::new(context, &stream.to_string());
        while !latest.is_closed() {
            let rest = match self.recent(context, stream).await {
                Ok(count) => {
                    outage.passed();
                    latest.send_replace(Some(count));
                    FRESH
                }
                Err(fault) => outage.failed(fault.during(format_args!("cannot list the shards of {stream}"))),
            };
            sleep(rest).await;
        }
    }

    async fn recent(&self, context: &Context, stream: &Stream) -> Result<Arc<Count>, Fault> {
        let mut last = self.0.lock().await;
        if let Some(count) = last.as_ref().filter(|count| count.taken.elapsed() < FRESH) {
            return Ok(count.clone());
        }
        let (asked, listing) = (context.now(), stream.shards().await?);
        let open = listing.iter().filter(|shard| !shard.closed).map(|shard| shard.id.clone()).collect();
        Ok(last.insert(Arc::new(Count { taken: Instant::now(), asked, listing, open })).clone())
    }
}
