//! How long a stream keeps its records. An operator may change that while a job runs.

use tokio::sync::Mutex;

use super::{KinesisStream, LEAST_RETENTION_HOURS};
use crate::aws::AwsError;

pub(super) const HOUR: i64 = 3_600_000;

/// The retention is cached for all the shards' readers for this long, in ms.
const FRESH: i64 = 5000;

#[derive(Default)]
struct CachedRetention {
    hours: i32,
    asked: i64,
}

#[derive(Default)]
pub(super) struct Retention(Mutex<CachedRetention>);

impl Retention {
    pub(super) fn new(hours: i32, now: i64) -> Self {
        Self(Mutex::new(CachedRetention { hours, asked: now }))
    }

    /// The retention in hours, if a record that arrived at `time` is older than that.
    pub(super) async fn passed(&self, stream: &KinesisStream, time: i64, now: i64) -> Result<Option<i64>, AwsError> {
        let mut last = self.0.lock().await;
        let is_older_than = |hours: i32| now - time > i64::from(hours) * HOUR;
        if is_older_than(last.hours.min(LEAST_RETENTION_HOURS)) && now - last.asked >= FRESH {
            *last = CachedRetention { hours: stream.summary().await?.1, asked: now };
        }
        Ok(is_older_than(last.hours).then_some(last.hours.into()))
    }
}
