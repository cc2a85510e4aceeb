//! Membership of a consumer group.
//!
//! The client that joins reads nothing: its partitions are paused, and shared consumers read
//! them from where the checkpoints say. So it is polled however long a sink holds those up.

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use rdkafka::consumer::Consumer;
use systole_core::{Context, Error, Result, ResultExt, Share, StreamSource};
use systole_runtime::live::group::{Membership, MembershipChange, SharedConsumer, SharedLog};

use super::client::{GROUP_ID, Topic};
use super::consumer::{FIXED, Fetcher};
use super::peers::Peers;
use super::probe::MetadataClient;
use super::rebalance::Rebalancer;
use super::{KafkaSource, SharedKafkaConsumer};

/// With any other protocol, every member would give up all its state at each change.
const COOPERATIVE: &[(&str, &str)] =
    &[("group.protocol", "classic"), ("partition.assignment.strategy", "cooperative-sticky")];

/// This is how soon a new partition is assigned.
const DEFAULTS: &[(&str, &str)] = &[("topic.metadata.refresh.interval.ms", "10000")];

/// A topic whose partitions the group `group.id` shares.
pub(crate) struct KafkaLog {
    context: Context,
    topic: Topic,
    whole_messages: bool,
    member: Mutex<Weak<Fetcher<Rebalancer>>>,
}

impl KafkaLog {
    pub(crate) fn new(context: &Context, topic: Topic, whole_messages: bool) -> Result<Self> {
        for (key, value) in COOPERATIVE {
            if topic.setting(key).is_some_and(|given| given != *value) {
                return Err(Error::settings(format!(
                    "kafka.{key} must be `{value}`, so that only what moves is stopped"
                )));
            }
        }
        Ok(Self { context: context.clone(), topic, whole_messages, member: Mutex::default() })
    }
}

impl SharedLog for KafkaLog {
    fn partitions(&self) -> Result<usize> {
        Ok(MetadataClient::new(&self.context, &self.topic)?.bounds()?.0.len())
    }

    fn name(&self, partition: usize) -> String {
        self.topic.partition_name(partition)
    }

    fn source(&self, context: &Context, share: Share) -> Box<dyn StreamSource> {
        let group = self.topic.setting(GROUP_ID).unwrap_or_default();
        let mut source = KafkaSource::new(context, self.topic.clone(), group).within(share);
        source.whole_messages = self.whole_messages;
        Box::new(source)
    }

    fn consumer(&self, context: &Context) -> Box<dyn SharedConsumer> {
        let group = self.topic.setting(GROUP_ID).unwrap_or_default();
        let mut consumer = SharedKafkaConsumer::new(context, self.topic.clone(), group);
        consumer.whole_messages = self.whole_messages;
        consumer.member = self.member.lock().clone();
        Box::new(consumer)
    }

    fn join(&self, job_id: i64) -> Result<Box<dyn Membership>> {
        let topic = self.topic.clone();
        let peers = Peers::new(&self.context, &topic, job_id)?;
        peers.check()?;
        let client_id = peers.own_client_id();
        let config = topic.config(DEFAULTS, &[FIXED, COOPERATIVE, &[("client.id", client_id.as_str())]].concat());
        let client = Arc::new(Fetcher::with(&topic, &config, Rebalancer::new(&topic))?);
        client.subscribe(&[&topic.name]).context(format_args!("cannot share {topic}"))?;
        *self.member.lock() = Arc::downgrade(&client);
        Ok(Box::new(GroupMembership { client, peers }))
    }
}

struct GroupMembership {
    client: Arc<Fetcher<Rebalancer>>,
    peers: Peers,
}

impl Membership for GroupMembership {
    fn poll(&mut self, wait: Duration) -> Result<Vec<MembershipChange>> {
        let rebalancer = self.client.context();
        if let Some(Err(error)) = self.client.poll(wait) {
            rebalancer.check_error(&error)?;
        }
        let changes = rebalancer.take_changes();
        // Copies that start together see one another only now.
        if changes.iter().any(|change| matches!(change, MembershipChange::Assigned(_))) {
            self.peers.check()?;
        }
        Ok(changes)
    }

    fn release(&mut self) {
        self.client.context().release(&self.client);
    }
}

impl Drop for GroupMembership {
    /// Closing revokes the rest, and must not wait for anyone to release it.
    fn drop(&mut self) {
        self.client.context().begin_closing();
        self.release();
    }
}
