//! Reads every shard of a stream, or a share of them, parents before children.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, unbounded};
use serde::{Deserialize, Serialize};
use systole_codec::framing::read_message;
use systole_core::prefetch::{MESSAGES_AHEAD, prefetch_shared};
use systole_core::{
    Context, Error, Gauge, Mark, Origin, PartitionId, Place, Positions, Result, Share, Start, StreamCollector,
    StreamSource,
};
use systole_runtime::live::group::SharedConsumer;
use tokio::sync::{Semaphore, watch};

use super::KinesisStream;
use super::aggregate::deaggregate;
use super::lineage::{KinesisShard, ShardCursor, ShardLineage, ShardPosition};
use super::metadata::{ShardListing, StreamMetadata};
use super::pages::{self, PageLimit};
use super::reader::{ShardPage, ShardReader};
use super::resends::Resends;
use crate::streams::position::{self, AFTER_A_GAP};
use crate::task::IoTask;

/// What a checkpoint holds of a shard.
#[derive(Serialize, Deserialize)]
struct StoredShard {
    cursor: ShardCursor,
    through: i64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    resends: Option<Resends>,
}

/// A shard that is being read.
struct OpenShard {
    id: PartitionId,
    name: String,
    shard: KinesisShard,
    lag: Gauge,
    _reader: IoTask<()>,
}

/// Lists the stream regularly, so that a share finds the children of shards that it does not read.
struct ShardDiscovery {
    /// A partition without records. It holds the watermark for the shards that are yet to be listed.
    id: PartitionId,
    latest: watch::Receiver<Option<Arc<ShardListing>>>,
    _follower: IoTask<()>,
}

/// Its sources have one client, one listing of the shards, and one limit on their pages.
pub(crate) struct SharedKinesisConsumer {
    stream: KinesisStream,
    metadata: Arc<StreamMetadata>,
    room: Arc<Semaphore>,
}

impl SharedKinesisConsumer {
    pub(crate) fn new(context: &Context, stream: KinesisStream) -> Self {
        let KinesisSource { stream, metadata, room, .. } = KinesisSource::new(context, stream);
        Self { stream, metadata, room }
    }
}

impl SharedConsumer for SharedKinesisConsumer {
    fn limit_prefetch(&mut self, bytes: usize) {
        self.room = pages::room(Some(bytes));
    }

    fn source(&self, context: &Context, share: Share) -> Box<dyn StreamSource> {
        let source = KinesisSource::new(context, self.stream.clone()).within(share);
        Box::new(KinesisSource {
            metadata: self.metadata.clone(),
            room: self.room.clone(),
            shares_room: true,
            ..source
        })
    }

    /// Each shard's reader fetches in the background.
    fn fetch(&self) -> Result<bool> {
        Ok(false)
    }
}

pub(crate) struct KinesisSource {
    context: Context,
    stream: KinesisStream,
    share: Share,
    discovery: Option<ShardDiscovery>,
    metadata: Arc<StreamMetadata>,
    lineage: ShardLineage,
    /// By shard.
    resends: BTreeMap<String, Resends>,
    open: BTreeMap<String, OpenShard>,
    room: Arc<Semaphore>,
    shares_room: bool,
    pages: (Sender<Result<ShardPage>>, Receiver<Result<ShardPage>>),
}

impl KinesisSource {
    pub(crate) fn new(context: &Context, stream: KinesisStream) -> Self {
        Self {
            context: context.clone(),
            metadata: Arc::new(StreamMetadata::new(context, stream.clone())),
            stream,
            share: Share::ALL,
            discovery: None,
            lineage: ShardLineage::default(),
            resends: BTreeMap::new(),
            open: BTreeMap::new(),
            room: pages::room(None),
            shares_room: false,
            pages: unbounded(),
        }
    }

    /// Limits it to these shards. A child is then read without waiting for a parent in another share.
    pub(crate) fn within(self, share: Share) -> Self {
        Self { share, ..self }
    }

    fn name(&self, shard: &str) -> String {
        format!("{}/{shard}", self.stream.name)
    }

    /// A child is declared only once it can be read. Until then its parents hold the watermark for it.
    fn open_released(&mut self, collector: &mut dyn StreamCollector) {
        for (shard, position) in self.lineage.release() {
            let reader = ShardReader {
                context: self.context.clone(),
                stream: self.stream.clone(),
                shard: shard.clone(),
                position,
                metadata: self.metadata.clone(),
                room: self.room.clone(),
                limit: PageLimit::FIRST,
                pages: self.pages.0.clone(),
            };
            let name = self.name(&shard.id);
            let id = collector.partition(&name);
            let lag = self.context.metrics().gauge("source_lag_millis", &name);
            let _reader = IoTask::spawn(&self.context, reader.run());
            self.open.insert(shard.id.clone(), OpenShard { id, name, shard, lag, _reader });
        }
    }

    fn start_discovery(&self, collector: &mut dyn StreamCollector) -> ShardDiscovery {
        let (sender, latest) = watch::channel(None);
        let _follower = IoTask::spawn(&self.context, self.metadata.clone().follow(sender));
        ShardDiscovery { id: collector.partition(&self.stream.name), latest, _follower }
    }

    fn poll_discovery(&mut self, collector: &mut dyn StreamCollector) {
        let Some(discovery) = self.discovery.as_mut().filter(|it| it.latest.has_changed().unwrap_or(false)) else {
            return;
        };
        let id = discovery.id;
        let Some(snapshot) = discovery.latest.borrow_and_update().clone() else { return };
        self.lineage.update(snapshot.shards.clone(), snapshot.asked);
        self.open_released(collector);
        collector.caught_up(id, snapshot.asked);
    }
}

impl StreamSource for KinesisSource {
    /// The source of a shared consumer keeps that one's limit.
    fn limit_prefetch(&mut self, bytes: usize) {
        if !self.shares_room {
            self.room = pages::room(Some(bytes));
        }
    }

    fn start(&mut self, start: Start, resume: Option<&Positions>, collector: &mut dyn StreamCollector) -> Result<()> {
        let now = self.context.now();
        let load = async { self.metadata.load(now).await.map_err(|fault| self.stream.unreachable(fault)) };
        let listing = self.context.wait(load)?;

        let mut stored = BTreeMap::new();
        for (name, text) in resume.into_iter().flatten() {
            let shard = name.strip_prefix(&self.name(""));
            let shard = shard.ok_or_else(|| position::unknown_partition(name, &self.stream.to_string()))?;
            let StoredShard { cursor, through, resends } = position::decode(name, text)?;
            stored.insert(shard.to_owned(), ShardPosition { cursor, through });
            if let Some(resends) = resends {
                self.resends.insert(shard.to_owned(), resends);
            }
        }
        let cursor = match (resume, start) {
            (Some(_), _) | (None, Start::Earliest) => ShardCursor::Oldest,
            (None, Start::Latest) => ShardCursor::At(now),
            (None, Start::At(time)) => ShardCursor::At(time.max(0)),
        };
        let expired = |shard| {
            Error::failed(format!("{}: {shard} expired before it was read to its end. {AFTER_A_GAP}", self.stream))
        };
        let fresh = ShardPosition { cursor, through: now };
        self.lineage = ShardLineage::new(listing, stored, &fresh, self.share).map_err(expired)?;
        self.open_released(collector);
        self.discovery = (self.share != Share::ALL).then(|| self.start_discovery(collector));
        Ok(())
    }

    fn poll(&mut self, wait: Duration, collector: &mut dyn StreamCollector) -> Result<()> {
        self.context.check()?;
        self.poll_discovery(collector);
        let Ok(page) = self.pages.1.recv_timeout(wait) else { return Ok(()) };
        let page = page?;
        let Some(open) = self.open.get(&page.shard) else { return Ok(()) };
        let resends = self.resends.entry(page.shard.clone()).or_default();
        let data = |index: usize| page.records.get(index).map_or(&[][..], |record| record.data.as_ref());
        for (index, record) in page.records.iter().enumerate() {
            prefetch_shared(data(index + 2 * MESSAGES_AHEAD));
            collector.foresee(data(index + MESSAGES_AHEAD));
            let stamp = record.approximate_arrival_timestamp.and_then(|stamp| stamp.to_millis().ok());
            let stamp = stamp.unwrap_or_else(|| self.context.now());
            collector.arrived(open.id, stamp);
            let records =
                deaggregate(record.partition_key().unwrap_or_default(), record.data.as_ref(), &open.shard.hashes);
            for (user_record, is_selected) in records.iter().zip(resends.select(&records, stamp)) {
                if !is_selected {
                    collector.filtered();
                    continue;
                }
                let id = match user_record.index {
                    Some(index) => &format!("{}.{index}", record.sequence_number),
                    None => &record.sequence_number,
                };
                collector.message(
                    &user_record.data,
                    Origin { source: &open.name, place: Place::Id(id) },
                    read_message,
                )?;
            }
        }
        let id = open.id;
        open.lag.set(if page.listing.is_some() { 0 } else { page.behind });
        self.lineage.advance(&page.shard, page.position);
        if let Some(listing) = page.listing {
            self.lineage.update(listing, self.context.now());
            self.open_released(collector);
            self.open.remove(&page.shard);
            self.resends.remove(&page.shard);
            collector.finished(id);
        } else if let Some(asked) = page.caught_up {
            collector.caught_up(id, asked);
        }
        Ok(())
    }

    fn mark(&mut self) -> Mark {
        let store = |(shard, at): (&str, &ShardPosition)| {
            let resends = self.resends.get(shard).filter(|resends| !resends.is_empty()).cloned();
            let stored = StoredShard { cursor: at.cursor.clone(), through: at.through, resends };
            (self.name(shard), position::encode(&stored))
        };
        Mark { positions: self.lineage.positions().map(store).collect(), commit: Box::new(|| Ok(())) }
    }
}
