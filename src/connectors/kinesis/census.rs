//! Which shards were still open, and when.
//!
//! A shard that a split or merge has closed can answer that nothing is left before it answers that
//! it has ended. That is no silence: its keys go on in children, whose records may be hours old.

use std::collections::HashSet;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::Instant;

use super::Stream;
use crate::connectors::aws::Fault;
use crate::engine::Context;

/// One listing serves all the shards' readers for this long.
const FRESH: Duration = Duration::from_secs(1);

struct Count {
    taken: Instant,
    asked: i64,
    open: HashSet<String>,
}

#[derive(Default)]
pub(super) struct Census(Mutex<Option<Count>>);

impl Census {
    /// A recent time at which the shard was open, if it is.
    pub(super) async fn open_at(&self, context: &Context, stream: &Stream, shard: &str) -> Result<Option<i64>, Fault> {
        let mut count = self.0.lock().await;
        if count.as_ref().is_none_or(|count| count.taken.elapsed() >= FRESH) {
            let asked = context.now();
            let open = stream.shards().await?.into_iter().filter(|shard| !shard.closed).map(|shard| shard.id).collect();
            *count = Some(Count { taken: Instant::now(), asked, open });
        }
        Ok(count.as_ref().filter(|count| count.open.contains(shard)).map(|count| count.asked))
    }
}
