//! The callbacks by which librdkafka assigns and revokes a group member's partitions.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::types::RDKafkaRespErr;
use rdkafka::{ClientContext, Offset, TopicPartitionList};
use systole_core::{Error, Result};
use systole_runtime::live::group::MembershipChange;

use super::client::{ClientListener, GROUP_ID, Topic};

#[derive(Default)]
struct RebalanceState {
    changes: Vec<MembershipChange>,
    /// What the library has revoked, and waits to hear the end of.
    revoked: Option<BTreeSet<usize>>,
    is_closing: bool,
}

/// Takes the library's calls, which come while the client is polled.
pub(super) struct Rebalancer {
    topic: Topic,
    listener: ClientListener,
    state: Mutex<RebalanceState>,
}

impl Rebalancer {
    pub(super) fn new(topic: &Topic) -> Self {
        Self { topic: topic.clone(), listener: ClientListener::new(topic), state: Mutex::default() }
    }

    /// The changes of assignment since the last call.
    pub(super) fn take_changes(&self) -> Vec<MembershipChange> {
        std::mem::take(&mut self.state.lock().changes)
    }

    /// From now on, revoked partitions are released at once.
    pub(super) fn begin_closing(&self) {
        self.state.lock().is_closing = true;
    }

    /// Gives up the revoked partitions, which lets the rebalance go on.
    pub(super) fn release(&self, client: &BaseConsumer<Self>) {
        let Some(revoked) = self.state.lock().revoked.take() else { return };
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

    /// Fails on an error that librdkafka's retries cannot fix. Outages are left for the sources to report.
    pub(super) fn check_error(&self, error: &KafkaError) -> Result<()> {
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
            self.state.lock().changes.push(MembershipChange::Assigned(partitions));
            return;
        }
        let is_lost = client.assignment_lost();
        let mut state = self.state.lock();
        state.revoked.get_or_insert_default().extend(&partitions);
        state.changes.push(if is_lost {
            MembershipChange::Lost(partitions)
        } else {
            MembershipChange::Revoked(partitions)
        });
        if is_lost || state.is_closing {
            drop(state);
            self.release(client);
        }
    }

    /// A commit that fails because of a rebalance is not reported, since the next commit replaces it.
    fn commit_callback(&self, result: KafkaResult<()>, offsets: &TopicPartitionList) {
        use RDKafkaErrorCode::{AssignmentLost, IllegalGeneration, RebalanceInProgress, UnknownMemberId};
        let code = result.as_ref().err().and_then(KafkaError::rdkafka_error_code);
        if !matches!(code, Some(AssignmentLost | IllegalGeneration | RebalanceInProgress | UnknownMemberId)) {
            self.listener.commit_callback(result, offsets);
        }
    }
}
