//! Membership of a consumer group.
//!
//! The client that joins reads nothing: its partitions are paused, and sources of their own read
//! them from where the checkpoints say. So it is polled however long a sink holds those up.

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::types::RDKafkaRespErr;
use rdkafka::{ClientContext, Offset, TopicPartitionList};
use systole_core::{Context, Error, Result, Share, StreamSource};
use systole_runtime::live::group::{Membership, MembershipChange, SharedLog};

use super::KafkaSource;
use super::client::{Listener, Topic};
use super::consumer::{FIXED, Fetcher};
use super::peers::Peers;
use super::probe::Probe;
use crate::GROUP_ID;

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
        if let Some((key, value)) =
            COOPERATIVE.iter().find(|(key, value)| topic.setting(key).is_some_and(|it| it != *value))
        {
            return Err(Error::settings(format!("kafka.{key} must be `{value}`, so that only what moves is stopped")));
        }
        Ok(Self { context: context.clone(), topic, whole_messages, member: Mutex::default() })
    }
}

impl SharedLog for KafkaLog {
    fn partitions(&self) -> Result<usize> {
        Ok(Probe::new(&self.context, &self.topic)?.bounds()?.0.len())
    }

    fn name(&self, partition: usize) -> String {
        self.topic.partition_name(partition)
    }

    fn source(&self, context: &Context, share: Share) -> Box<dyn StreamSource> {
        let group = self.topic.setting(GROUP_ID).unwrap_or_default();
        let mut source = KafkaSource::new(context, self.topic.clone(), group).within(share);
        (source.whole_messages, source.member) = (self.whole_messages, self.member.lock().clone());
        Box::new(source)
    }

    fn join(&self, checkpoints_id: i64) -> Result<Box<dyn Membership>> {
        let topic = self.topic.clone();
        let peers = Peers::new(&self.context, &topic, checkpoints_id)?;
        peers.check()?;
        let client_id = peers.own_client_id();
        let config = topic.config(DEFAULTS, &[FIXED, COOPERATIVE, &[("client.id", client_id.as_str())]].concat());
        let rebalancer = Rebalancer { topic: topic.clone(), listener: Listener::new(&topic), news: Mutex::default() };
        let client = Arc::new(Fetcher::with(&topic, &config, rebalancer)?);
        client
            .subscribe(&[&topic.name])
            .map_err(|cause| Error::caused(format_args!("cannot share {topic}"), &cause))?;
        *self.member.lock() = Arc::downgrade(&client);
        Ok(Box::new(Member { client, peers }))
    }
}

struct Member {
    client: Arc<Fetcher<Rebalancer>>,
    peers: Peers,
}

impl Membership for Member {
    fn poll(&mut self, wait: Duration) -> Result<Vec<MembershipChange>> {
        let rebalancer = self.client.context();
        if let Some(Err(error)) = self.client.poll(wait) {
            rebalancer.judge(&error)?;
        }
        let changes = std::mem::take(&mut rebalancer.news.lock().changes);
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

impl Drop for Member {
    /// Closing revokes the rest, and must not wait for anyone to release it.
    fn drop(&mut self) {
        self.client.context().news.lock().is_closing = true;
        self.release();
    }
}

#[derive(Default)]
struct News {
    changes: Vec<MembershipChange>,
    /// What the library has revoked, and waits to hear the end of.
    revoked: Option<BTreeSet<usize>>,
    is_closing: bool,
}

/// Takes the library's calls, which come while the client is polled.
pub(super) struct Rebalancer {
    topic: Topic,
    listener: Listener,
    news: Mutex<News>,
}

impl Rebalancer {
    fn release(&self, client: &BaseConsumer<Self>) {
        let Some(revoked) = self.news.lock().revoked.take() else { return };
        let mut list = TopicPartitionList::new();
        for partition in revoked {
            list.add_partition(&self.topic.name, partition as i32);
        }
        self.note(client.incremental_unassign(&list));
    }

    fn note(&self, outcome: KafkaResult<()>) {
        if let Err(error) = outcome {
            tracing::warn!("a rebalance of {} has a fault: {error}", self.topic);
        }
    }

    /// Lets a fault pass if the library retries it with any hope. Sources report outages.
    fn judge(&self, error: &KafkaError) -> Result<()> {
        use RDKafkaErrorCode::*;
        let group = self.topic.setting(GROUP_ID).unwrap_or_default();
        let message =
            format!("cannot take part in the group {group} on {}: {}", self.topic, self.listener.cause(error));
        match error {
            KafkaError::MessageConsumption(
                InvalidSessionTimeout | InvalidGroupId | InconsistentGroupProtocol | GroupAuthorizationFailed,
            ) => Err(Error::settings(message)),
            KafkaError::MessageConsumptionFatal(_) | KafkaError::MessageConsumption(Fatal) => {
                Err(Error::failed(message))
            }
            KafkaError::MessageConsumption(AllBrokersDown | BrokerTransportFailure | Resolve) => Ok(()),
            _ => {
                tracing::warn!("{message}; trying again");
                Ok(())
            }
        }
    }
}

impl ClientContext for Rebalancer {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.listener.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        self.listener.error(error, reason);
    }
}

impl ConsumerContext for Rebalancer {
    /// A revocation is not answered here, so the group waits for the last checkpoint.
    fn rebalance(&self, client: &BaseConsumer<Self>, kind: RDKafkaRespErr, list: &mut TopicPartitionList) {
        let partitions: Vec<_> = list.elements().iter().map(|element| element.partition() as usize).collect();
        if kind == RDKafkaRespErr::RD_KAFKA_RESP_ERR__ASSIGN_PARTITIONS {
            self.note(list.set_all_offsets(Offset::End));
            self.note(client.incremental_assign(list).and_then(|()| client.pause(list)));
            return self.news.lock().changes.push(MembershipChange::Assigned(partitions));
        }
        let (is_lost, mut news) = (client.assignment_lost(), self.news.lock());
        news.revoked.get_or_insert_default().extend(&partitions);
        news.changes.push(if is_lost {
            MembershipChange::Lost(partitions)
        } else {
            MembershipChange::Revoked(partitions)
        });
        if is_lost || news.is_closing {
            drop(news);
            self.release(client);
        }
    }

    /// A commit that meets a rebalance is made up for by the next.
    fn commit_callback(&self, result: KafkaResult<()>, offsets: &TopicPartitionList) {
        use RDKafkaErrorCode::{AssignmentLost, IllegalGeneration, RebalanceInProgress, UnknownMemberId};
        let code = result.as_ref().err().and_then(KafkaError::rdkafka_error_code);
        if !matches!(code, Some(AssignmentLost | IllegalGeneration | RebalanceInProgress | UnknownMemberId)) {
            self.listener.commit_callback(result, offsets);
        }
    }
}
