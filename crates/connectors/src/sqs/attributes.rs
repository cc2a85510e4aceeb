//! What a queue says of itself, and what follows for its reader. No I/O.

use std::collections::HashMap;

use aws_sdk_sqs::types::QueueAttributeName::{self, *};
use serde_json::Value;

/// Those that are asked for.
pub(super) const NAMES: [QueueAttributeName; 5] = [
    ApproximateNumberOfMessages,
    ApproximateNumberOfMessagesNotVisible,
    ApproximateNumberOfMessagesDelayed,
    MessageRetentionPeriod,
    RedrivePolicy,
];

/// A message is received once more for each run that ends before a checkpoint covers it. Such runs are a minute or
/// more apart, so this many outlast a crash loop of well over an hour.
const LEAST_RECEIVE_COUNT: u64 = 100;

/// The longest that a queue or a sender can delay a message, in ms.
const LONGEST_DELAY: i64 = 15 * 60_000;

pub(super) struct Attributes {
    /// The service's estimates of the messages that wait, are in flight, and are not yet due.
    pub(super) visible: usize,
    pub(super) hidden: usize,
    pub(super) delayed: usize,
    /// In ms.
    retention: Option<i64>,
    /// Of the redrive policy, if there is one.
    max_receive_count: Option<u64>,
}

impl Attributes {
    pub(super) fn parse(attributes: &HashMap<QueueAttributeName, String>) -> Self {
        let number = |name| attributes.get(&name).and_then(|text| text.parse::<usize>().ok());
        let policy = attributes.get(&RedrivePolicy).and_then(|text| serde_json::from_str::<Value>(text).ok());
        let max_receive_count = policy.as_ref().and_then(|policy| match &policy["maxReceiveCount"] {
            Value::String(count) => count.parse().ok(),
            count => count.as_u64(),
        });
        Self {
            visible: number(ApproximateNumberOfMessages).unwrap_or_default(),
            hidden: number(ApproximateNumberOfMessagesNotVisible).unwrap_or_default(),
            delayed: number(ApproximateNumberOfMessagesDelayed).unwrap_or_default(),
            retention: number(MessageRetentionPeriod).map(|seconds| seconds as i64 * 1000),
            max_receive_count,
        }
    }

    /// Why the redrive policy could take away messages that no checkpoint covers, if it could.
    pub(super) fn unsafe_redrive(&self) -> Option<String> {
        let count = self.max_receive_count.filter(|count| *count < LEAST_RECEIVE_COUNT)?;
        Some(format!(
            "its redrive policy has maxReceiveCount {count}, so a crash could move messages to the dead-letter queue \
             before they are counted; raise that to {LEAST_RECEIVE_COUNT} or more, or remove the policy. \
             Messages that cannot be used go to deadLetterEndpoint"
        ))
    }

    /// The time by which all messages have been received, if a poll at `asked` found none.
    pub(super) fn received_until(&self, asked: i64) -> i64 {
        if self.delayed == 0 { asked } else { asked - LONGEST_DELAY }
    }

    /// What may be lost, if retention has passed `through`, the time up to which the queue was read.
    pub(super) fn expired(&self, through: i64, now: i64) -> Option<String> {
        let retention = self.retention.filter(|retention| now - through > *retention)?;
        Some(format!(
            "it was last read up to a time before its retention of {} minutes, so up to {} minutes of messages were \
             removed before they were read",
            retention / 60_000,
            (now - through - retention) / 60_000 + 1,
        ))
    }
}
