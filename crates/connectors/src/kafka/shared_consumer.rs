//! One consumer, with one prefetch queue, for all the sources that a thread of a group polls.
//!
//! A fetch sorts the queue's messages into an inbox for each partition, which its source then empties.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use rdkafka::consumer::Consumer;
use rdkafka::{Message, Offset, Timestamp};
use systole_core::{Context, Result, ResultExt, Share};

use super::client::Topic;
use super::consumer::Fetcher;
use super::identity::TopicIdentity;
use super::monitor::{EndOffset, MonitorThread, TopicMonitor, TopicUpdates};
use super::offsets::{TopicOffsets, list};
use super::partition::FetchedMessage;
use super::prefetch::Prefetch;
use super::probe::{MetadataClient, Offsets};
use super::rebalance::Rebalancer;
use super::source::POLL_BYTES;

/// It connects when the first of its sources starts. Clones share the connection.
#[derive(Clone)]
pub(crate) struct SharedKafkaConsumer {
    context: Context,
    topic: Topic,
    group: String,
    /// Whether a message is handed over as one record, whatever it holds.
    pub(super) whole_messages: bool,
    pub(super) prefetch: Prefetch,
    /// The client that commits its offsets, if the topic is that of a group.
    pub(super) member: Weak<Fetcher<Rebalancer>>,
    pub(super) connection: Arc<OnceLock<Arc<Connection>>>,
    /// It is held while the connection is made.
    connecting: Arc<Mutex<()>>,
}

impl SharedKafkaConsumer {
    /// Offsets are committed under `group`, unless the settings name a `group.id`.
    pub(crate) fn new(context: &Context, topic: Topic, group: &str) -> Self {
        Self {
            context: context.clone(),
            topic,
            group: group.to_owned(),
            whole_messages: false,
            prefetch: Prefetch::UNLIMITED,
            member: Weak::new(),
            connection: Arc::default(),
            connecting: Arc::default(),
        }
    }

    /// Cancelling `context` gives up the wait for the brokers.
    pub(super) fn connect(&self, context: &Context) -> Result<Arc<Connection>> {
        let _connecting = self.connecting.lock();
        if let Some(connection) = self.connection.get() {
            return Ok(connection.clone());
        }
        let metadata = MetadataClient::new(context, &self.topic)?;
        let (leaders, identity) =
            metadata.retry_request(|timeout| Ok((metadata.leaders(timeout)?, metadata.identity(timeout)?)))?;
        let fetcher = Arc::new(Fetcher::new(&self.topic, &self.group, self.prefetch, leaders.len())?);
        let shares = Arc::<Mutex<Vec<Share>>>::default();
        let wanted = shares.clone();
        let updates = Arc::<Mutex<TopicUpdates>>::default();
        let monitor = TopicMonitor {
            context: self.context.clone(),
            topic: self.topic.clone(),
            identity: identity.clone(),
            metadata_client: metadata.clone(),
            consumer: Arc::downgrade(&fetcher),
            known: Vec::new(),
            is_wanted: Box::new(move |number| wanted.lock().iter().any(|share| share.has(number as usize))),
            updates: updates.clone(),
        };
        let connection = Connection {
            _monitor: monitor.spawn()?,
            context: self.context.clone(),
            topic: self.topic.clone(),
            identity,
            fetcher,
            most_held: self.prefetch.held(leaders.values().flatten().count()),
            metadata: Mutex::new(metadata),
            shares,
            updates,
            firsts: Mutex::default(),
            inboxes: Mutex::default(),
        };
        Ok(self.connection.get_or_init(|| Arc::new(connection)).clone())
    }
}

/// What has come for a partition since its source last looked.
#[derive(Default)]
pub(super) struct Delivery {
    /// Each message's offset and timestamp, and the length of its payload.
    messages: Vec<(i64, Timestamp, usize)>,
    payloads: Vec<u8>,
    /// The offset that is fetched next. It is past any transaction markers that follow the messages.
    pub(super) next: i64,
    pub(super) end: Option<EndOffset>,
}

impl Delivery {
    pub(super) fn messages(&self) -> impl Iterator<Item = FetchedMessage<'_>> {
        let mut rest = &self.payloads[..];
        self.messages.iter().map(move |&(offset, timestamp, length)| {
            let payload;
            (payload, rest) = rest.split_at(length);
            FetchedMessage { offset, timestamp, payload }
        })
    }
}

struct Inbox {
    /// The offset that is fetched next, and the newest end that a broker has given.
    next: i64,
    end: i64,
    /// An idle partition has none, and so holds no buffer.
    waiting: Option<Delivery>,
}

pub(super) struct Connection {
    _monitor: MonitorThread,
    context: Context,
    pub(super) topic: Topic,
    identity: TopicIdentity,
    pub(super) fetcher: Arc<Fetcher>,
    /// See [`Prefetch::held`].
    pub(super) most_held: usize,
    metadata: Mutex<MetadataClient>,
    /// Those of the sources that are being polled. The monitor asks only about their partitions.
    pub(super) shares: Arc<Mutex<Vec<Share>>>,
    updates: Arc<Mutex<TopicUpdates>>,
    /// The first offset of each partition that the monitor has found. It only grows.
    pub(super) firsts: Mutex<Offsets>,
    inboxes: Mutex<BTreeMap<i32, Inbox>>,
}

impl Connection {
    pub(super) fn topic_offsets(&self) -> TopicOffsets<'_> {
        TopicOffsets { context: &self.context, topic: &self.topic, identity: &self.identity }
    }

    /// The connection's metadata client, for a source with this context and share.
    pub(super) fn metadata(&self, context: &Context, share: Share) -> MetadataClient {
        let mut metadata = self.metadata.lock().clone().within(share);
        metadata.context = context.clone();
        metadata
    }

    /// Begins to fetch these partitions.
    pub(super) fn assign(&self, offsets: &Offsets) -> Result<()> {
        let inbox = |(&number, &next): (&i32, &i64)| (number, Inbox { next, end: next, waiting: None });
        self.inboxes.lock().extend(offsets.iter().map(inbox));
        let assigned = list(&self.topic.name, offsets).and_then(|list| self.fetcher.incremental_assign(&list));
        assigned.context(format_args!("cannot read {}", self.topic))
    }

    /// Ceases to fetch these partitions. The library drops what it has queued for them, and forgets its positions.
    pub(super) fn unassign(&self, offsets: &Offsets) {
        self.inboxes.lock().retain(|number, _| !offsets.contains_key(number));
        if let Err(error) = list(&self.topic.name, offsets).and_then(|list| self.fetcher.incremental_unassign(&list)) {
            tracing::warn!("cannot give up a partition of {}: {error}", self.topic);
        }
    }

    pub(super) fn take_delivery(&self, partition: i32) -> Option<Delivery> {
        let mut inboxes = self.inboxes.lock();
        let inbox = inboxes.get_mut(&partition)?;
        Some(Delivery { next: inbox.next, ..inbox.waiting.take()? })
    }

    /// Fills the inboxes with up to [`POLL_BYTES`], and says whether more is queued.
    pub(super) fn fetch(&self) -> Result<bool> {
        let updates = std::mem::take(&mut *self.updates.lock());
        if let Some(replaced) = updates.replaced {
            return Err(replaced);
        }
        self.firsts.lock().extend(updates.added);
        let inboxes = &mut *self.inboxes.lock();
        for (number, end) in &updates.ends {
            if let Some(inbox) = inboxes.get_mut(number) {
                inbox.end = end.offset;
                inbox.waiting.get_or_insert_default().end = Some(*end);
            }
        }
        let has_more = self.read(inboxes)?;
        if !has_more || !updates.ends.is_empty() {
            self.pass_markers(inboxes);
        }
        Ok(has_more)
    }

    fn read(&self, inboxes: &mut BTreeMap<i32, Inbox>) -> Result<bool> {
        let mut bytes = 0;
        while bytes < POLL_BYTES {
            let message = match self.fetcher.poll(Duration::ZERO) {
                None => return Ok(false),
                Some(Ok(message)) => message,
                Some(Err(error)) => {
                    let offsets = inboxes.iter().map(|(&number, inbox)| (number, inbox.next)).collect();
                    return self.topic_offsets().check_error(&self.fetcher, &error, &offsets).map(|()| true);
                }
            };
            let Some(inbox) = inboxes.get_mut(&message.partition()) else { continue };
            let FetchedMessage { offset, timestamp, payload } = FetchedMessage::of(&message);
            inbox.next = offset + 1;
            let delivery = inbox.waiting.get_or_insert_default();
            delivery.messages.push((offset, timestamp, payload.len()));
            delivery.payloads.extend_from_slice(payload);
            bytes += payload.len() + 64;
        }
        Ok(true)
    }

    /// Moves past transaction markers and aborted records, which take up offsets but are never handed over.
    fn pass_markers(&self, inboxes: &mut BTreeMap<i32, Inbox>) {
        if inboxes.values().all(|inbox| inbox.next >= inbox.end) {
            return;
        }
        let Ok(positions) = self.fetcher.position() else { return };
        for position in positions.elements() {
            if let (Some(inbox), Offset::Offset(next)) = (inboxes.get_mut(&position.partition()), position.offset())
                && next > inbox.next
            {
                inbox.next = next;
                inbox.waiting.get_or_insert_default();
            }
        }
    }
}
