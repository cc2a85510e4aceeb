//! Which topic a name stands for. Offsets mean nothing in another topic of the same name.

use std::ffi::{CStr, CString};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rdkafka::client::Client;
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::types::RDKafkaRespErr;
use rdkafka::{ClientContext, bindings as native};
use serde::{Deserialize, Serialize};
use systole_core::{Error, Result};

use super::client::Topic;
use crate::streams::position;

/// Version 1 was a bare offset.
const VERSION: u32 = 2;

/// An id is missing if the brokers give none, as those before Kafka 2.8 do for a topic.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct TopicIdentity {
    cluster_id: Option<String>,
    topic_id: Option<String>,
}

/// Where a checkpoint stands in one partition.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct StoredOffset {
    /// Of the next record.
    pub(super) offset: i64,
    #[serde(flatten)]
    pub(super) identity: TopicIdentity,
}

impl StoredOffset {
    pub(super) fn encode(&self) -> String {
        position::encode_as(VERSION, self)
    }

    pub(super) fn decode(partition: &str, text: &str) -> Result<Self> {
        if text.starts_with("1:") {
            return Ok(Self { offset: position::decode(partition, text)?, identity: TopicIdentity::default() });
        }
        position::decode_up_to(VERSION, partition, text)
    }
}

impl TopicIdentity {
    /// Asks one broker.
    pub(super) fn fetch<C: ClientContext>(
        client: &Client<C>,
        topic: &str,
        broker: i32,
        timeout: Duration,
    ) -> KafkaResult<Self> {
        let topic_id = topic_id(client, &CString::new(topic)?, broker, timeout)?;
        Ok(Self { cluster_id: cluster_id(client), topic_id })
    }

    /// Fails if `topic`, which now has this identity, is not the one that was read `before`.
    pub(super) fn check(&self, before: &Self, topic: &Topic) -> Result<()> {
        let changed = |before: &Option<String>, now: &Option<String>| {
            before.clone().zip(now.clone()).filter(|(before, now)| before != now)
        };
        let fault = if let Some((before, now)) = changed(&before.cluster_id, &self.cluster_id) {
            format!("is on another cluster: the job has read from the cluster {before}, and this is {now}")
        } else if let Some((before, now)) = changed(&before.topic_id, &self.topic_id) {
            format!(
                "has been deleted and made again: the job has read the topic with the id {before}, and this is {now}"
            )
        } else {
            return Ok(());
        };
        Err(Error::settings(format!(
            "{topic} {fault}. The job's offsets mean nothing there. {}",
            position::AFTER_A_GAP
        )))
    }
}

/// The id in the client's latest metadata. `Client::fetch_cluster_id` would leak the string at each call.
fn cluster_id<C: ClientContext>(client: &Client<C>) -> Option<String> {
    // SAFETY: the client is alive. The string is ours, and is freed once it is copied.
    unsafe {
        let text = native::rd_kafka_clusterid(client.native_ptr(), 0);
        if text.is_null() {
            return None;
        }
        let id = CStr::from_ptr(text).to_string_lossy().into_owned();
        native::rd_kafka_mem_free(client.native_ptr(), text.cast());
        Some(id)
    }
}

/// The crate does not wrap `DescribeTopics`, which is the only call that gives a topic's id.
fn topic_id<C: ClientContext>(
    client: &Client<C>,
    topic: &CStr,
    broker: i32,
    timeout: Duration,
) -> KafkaResult<Option<String>> {
    let handle = client.native_ptr();
    let millis = timeout.as_millis() as i32;
    let mut reason = [0; 128];
    // SAFETY: the client is alive. The call copies its arguments, and each object is destroyed after its last use.
    unsafe {
        let queue = native::rd_kafka_queue_new(handle);
        let names = native::rd_kafka_TopicCollection_of_topic_names([topic.as_ptr()].as_mut_ptr(), 1);
        let options = native::rd_kafka_AdminOptions_new(handle, native::rd_kafka_admin_op_t::RD_KAFKA_ADMIN_OP_ANY);
        native::rd_kafka_AdminOptions_set_request_timeout(options, millis, reason.as_mut_ptr(), reason.len());
        native::rd_kafka_AdminOptions_set_broker(options, broker, reason.as_mut_ptr(), reason.len());
        native::rd_kafka_DescribeTopics(handle, names, options, queue);
        native::rd_kafka_AdminOptions_destroy(options);
        native::rd_kafka_TopicCollection_destroy(names);
        // The library answers by the time-out, if only with an error.
        let event = native::rd_kafka_queue_poll(queue, 2 * millis);
        native::rd_kafka_queue_destroy(queue);
        if event.is_null() {
            return Err(KafkaError::MetadataFetch(RDKafkaErrorCode::OperationTimedOut));
        }
        let id = described_id(event);
        native::rd_kafka_event_destroy(event);
        id.map_err(|code| KafkaError::MetadataFetch(code.into()))
    }
}

/// # Safety
/// `event` must be the result of `DescribeTopics`.
unsafe fn described_id(event: *mut native::rd_kafka_event_t) -> Result<Option<String>, RDKafkaRespErr> {
    // SAFETY: every pointer here belongs to the event, and the array has `count` elements.
    unsafe {
        match native::rd_kafka_event_error(event) {
            RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR => {}
            code => return Err(code),
        }
        let mut count = 0;
        let result = native::rd_kafka_event_DescribeTopics_result(event);
        let topics = native::rd_kafka_DescribeTopics_result_topics(result, &mut count);
        if count == 0 || (*topics).is_null() {
            return Err(RDKafkaRespErr::RD_KAFKA_RESP_ERR_UNKNOWN_TOPIC_OR_PART);
        }
        match native::rd_kafka_error_code(native::rd_kafka_TopicDescription_error(*topics)) {
            RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR => {}
            code => return Err(code),
        }
        let id = native::rd_kafka_TopicDescription_topic_id(*topics);
        let high = native::rd_kafka_Uuid_most_significant_bits(id).to_be_bytes();
        let low = native::rd_kafka_Uuid_least_significant_bits(id).to_be_bytes();
        let bytes = [high, low].concat();
        // It is written as Kafka's own tools show it.
        Ok(bytes.iter().any(|&byte| byte != 0).then(|| URL_SAFE_NO_PAD.encode(bytes)))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn positions_of_both_versions_open() {
        let stored = include_str!("../../../../tests/fixtures/kafka-position-v2.txt").trim();
        let cluster_id = Some("c3lzdG9sZS10ZXN0LWlkcw".into());
        let identity = TopicIdentity { cluster_id, topic_id: Some("0mSa1dXkQ_-WKzLRvfGk7A".into()) };
        let position = StoredOffset { offset: 3, identity };
        assert_eq!(position.encode(), stored);
        assert_eq!(StoredOffset::decode("t-0", stored).unwrap(), position);

        let bare = StoredOffset::decode("t-0", "1:3").unwrap();
        assert_eq!(bare.offset, 3);
        let topic = Topic::new("127.0.0.1:9", "t", &BTreeMap::new()).unwrap();
        position.identity.check(&bare.identity, &topic).unwrap();
    }
}
