//! The calls that a reader makes to a queue.

use std::fmt;
use std::time::Duration;

use aws_config::SdkConfig;
use aws_config::retry::RetryConfig;
use aws_sdk_sqs::Client;
use aws_sdk_sqs::types::{
    BatchResultErrorEntry, ChangeMessageVisibilityBatchRequestEntry, DeleteMessageBatchRequestEntry, Message,
    MessageSystemAttributeName,
};
use futures_util::stream::{FuturesUnordered, StreamExt};
use systole_core::{Error, Result};

use super::attributes::{self, Attributes};
use super::in_flight::MessageReceipt;
use crate::aws::AwsError;

/// The most messages that one call takes or gives.
pub(super) const BATCH: usize = 10;

/// The most calls of one kind at a time.
pub(super) const CALLS: usize = 16;

#[derive(Clone)]
pub(super) struct SqsQueue {
    client: Client,
    name: String,
    url: String,
}

impl SqsQueue {
    pub(super) async fn find(aws: &SdkConfig, name: &str) -> Result<Self> {
        let mut queue = Self { client: Client::new(aws), name: name.to_owned(), url: String::new() };
        match (queue.client.get_queue_url().queue_name(name).send().await, aws.region()) {
            (Ok(answer), _) => queue.url = answer.queue_url.unwrap_or_default(),
            (Err(error), Some(region)) if error.as_service_error().is_some_and(|it| it.is_queue_does_not_exist()) => {
                return Err(Error::failed(format!("{queue}: there is no such queue in {region}")));
            }
            (Err(error), _) => return Err(queue.failure("reach", error)),
        }
        Ok(queue)
    }

    pub(super) async fn attributes(&self) -> Result<Attributes> {
        let request = self.client.get_queue_attributes().queue_url(&self.url);
        let answer = request.set_attribute_names(Some(attributes::NAMES.into())).send().await;
        let answer = answer.map_err(|error| self.failure("reach", error))?;
        Ok(Attributes::parse(&answer.attributes.unwrap_or_default()))
    }

    /// A call that fails may still have hidden messages. The caller must know, so the SDK does not retry it.
    pub(super) async fn receive(&self, wait: Duration, hide: Duration) -> Result<Vec<Message>> {
        let request = self.client.receive_message().queue_url(&self.url).max_number_of_messages(BATCH as i32);
        let request = request.wait_time_seconds(wait.as_secs() as i32).visibility_timeout(hide.as_secs() as i32);
        let request = request.message_system_attribute_names(MessageSystemAttributeName::SentTimestamp);
        let once = aws_sdk_sqs::config::Builder::new().retry_config(RetryConfig::disabled());
        let answer = request.customize().config_override(once).send().await;
        Ok(answer.map_err(|error| self.failure("read", error))?.messages.unwrap_or_default())
    }

    /// Calls `done` with the id of each message that is deleted.
    pub(super) async fn delete(&self, receipts: &[MessageReceipt], done: impl FnMut(&str)) -> Result<()> {
        const ACTION: &str = "delete messages from";
        let call = |batch: Vec<(String, String)>| async move {
            let entry = |(id, handle)| DeleteMessageBatchRequestEntry::builder().id(id).receipt_handle(handle).build();
            let entries = batch.into_iter().filter_map(|pair| entry(pair).ok()).collect();
            let answer =
                self.client.delete_message_batch().queue_url(&self.url).set_entries(Some(entries)).send().await;
            answer.map(|answer| answer.failed).map_err(|error| self.failure(ACTION, error))
        };
        self.in_batches(ACTION, receipts, call, done).await
    }

    /// Calls `done` with the id of each message that is hidden for `hide` more.
    pub(super) async fn extend(
        &self,
        receipts: &[MessageReceipt],
        hide: Duration,
        done: impl FnMut(&str),
    ) -> Result<()> {
        const ACTION: &str = "keep messages hidden in";
        let call = |batch: Vec<(String, String)>| async move {
            let entry = ChangeMessageVisibilityBatchRequestEntry::builder().visibility_timeout(hide.as_secs() as i32);
            let entries =
                batch.into_iter().filter_map(|(id, handle)| entry.clone().id(id).receipt_handle(handle).build().ok());
            let request = self.client.change_message_visibility_batch().queue_url(&self.url);
            let answer = request.set_entries(Some(entries.collect())).send().await;
            answer.map(|answer| answer.failed).map_err(|error| self.failure(ACTION, error))
        };
        self.in_batches(ACTION, receipts, call, done).await
    }

    /// Gives `call` pairs of entry id and handle. An entry that fails holds up no other; a call that fails ends all.
    async fn in_batches<F: Future<Output = Result<Vec<BatchResultErrorEntry>>>>(
        &self,
        action: &str,
        receipts: &[MessageReceipt],
        call: impl Fn(Vec<(String, String)>) -> F,
        mut done: impl FnMut(&str),
    ) -> Result<()> {
        let mut batches = receipts.chunks(BATCH);
        let mut calls = FuturesUnordered::new();
        let mut outcome = Ok(());
        loop {
            for batch in batches.by_ref().take(CALLS - calls.len()) {
                let answer = call(batch.iter().zip(0..).map(|(it, id)| (id.to_string(), it.handle.clone())).collect());
                calls.push(async move { (batch, answer.await) });
            }
            let Some((batch, failed)) = calls.next().await else { return outcome };
            let failed = failed?;
            for (receipt, id) in batch.iter().zip(0..) {
                match failed.iter().find(|entry| entry.id.parse() == Ok(id)) {
                    None => done(&receipt.id),
                    Some(entry) => outcome = Err(Error::failed(format!("cannot {action} {self}: {}", entry.code))),
                }
            }
        }
    }

    fn failure(&self, action: &str, error: impl Into<AwsError>) -> Error {
        error.into().during(format_args!("cannot {action} {self}"))
    }
}

impl fmt::Display for SqsQueue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "sqs://{}", self.name)
    }
}
