//! A queue of its own for a consumer's records, from which many are taken in one call.
//!
//! The crate's `poll` takes one record, and reads the clock three times and allocates for it. It does not wrap the
//! library's batch call, which on the consumer's own queue would also swallow errors and the answers to commits.

use std::ffi::{CStr, CString};
use std::ptr::NonNull;
use std::sync::Arc;
use std::time::Duration;

use rdkafka::consumer::Consumer;
use rdkafka::error::KafkaError;
use rdkafka::{ClientContext, Timestamp, bindings as native};
use systole_core::{Error, Result};

use super::consumer::Fetcher;
use super::partition::FetchedMessage;

/// The most messages in a batch.
const BATCH: usize = 256;

pub(super) struct RecordQueue {
    queue: NonNull<native::rd_kafka_queue_t>,
    /// The client must outlive the queue.
    consumer: Arc<Fetcher>,
}

// SAFETY: the library's queues may be used from any thread.
unsafe impl Send for RecordQueue {}

impl RecordQueue {
    pub(super) fn new(consumer: &Arc<Fetcher>) -> Result<Self> {
        // SAFETY: the client is alive.
        let queue = NonNull::new(unsafe { native::rd_kafka_queue_new(consumer.client().native_ptr()) });
        Ok(Self { queue: queue.ok_or_else(|| Error::failed("cannot make a queue"))?, consumer: consumer.clone() })
    }

    /// Has a partition's records and errors come here. The partition must be assigned afterwards, and only once,
    /// since the library ends the forwarding when a partition is given up.
    pub(super) fn add(&self, topic: &str, partition: i32) -> Result<()> {
        let unknown = || Error::failed(format!("cannot read partition {partition} of {topic}"));
        let name = CString::new(topic).map_err(|_| unknown())?;
        let client = self.consumer.client().native_ptr();
        // SAFETY: the client and this queue are alive. The partition's queue outlives the handle that is destroyed.
        unsafe {
            let own = NonNull::new(native::rd_kafka_queue_get_partition(client, name.as_ptr(), partition));
            let own = own.ok_or_else(unknown)?.as_ptr();
            native::rd_kafka_queue_forward(own, self.queue.as_ptr());
            native::rd_kafka_queue_destroy(own);
        }
        Ok(())
    }

    /// The messages that are there, or else the first that comes within `wait`.
    pub(super) fn take(&self, wait: Duration) -> MessageBatch<'_> {
        let batch = self.take_up_to(BATCH, Duration::ZERO);
        // The library would wait until the batch is full.
        if batch.messages.is_empty() && !wait.is_zero() { self.take_up_to(1, wait) } else { batch }
    }

    fn take_up_to(&self, most: usize, wait: Duration) -> MessageBatch<'_> {
        let mut messages = Vec::with_capacity(most);
        // The wait is rounded up, since the library busy-waits through a fraction of a millisecond.
        let millis = wait.as_micros().div_ceil(1000) as i32;
        // SAFETY: the queue is alive. The call writes as many pointers as it says, and no more than there is room for.
        unsafe {
            let count = native::rd_kafka_consume_batch_queue(self.queue.as_ptr(), millis, messages.as_mut_ptr(), most);
            messages.set_len(count.max(0) as usize);
        }
        MessageBatch { messages, queue: self }
    }
}

impl Drop for RecordQueue {
    fn drop(&mut self) {
        // SAFETY: it is not used again. The library drops what is in it, and what is still forwarded to it.
        unsafe { native::rd_kafka_queue_destroy(self.queue.as_ptr()) }
    }
}

/// Messages that are read in place, in the buffers that they were fetched into.
pub(super) struct MessageBatch<'a> {
    messages: Vec<*mut native::rd_kafka_message_t>,
    queue: &'a RecordQueue,
}

impl MessageBatch<'_> {
    pub(super) fn len(&self) -> usize {
        self.messages.len()
    }

    /// It is empty past the batch's end.
    #[inline]
    pub(super) fn payload(&self, index: usize) -> &[u8] {
        // SAFETY: the batch owns its messages, and each message its payload.
        match self.messages.get(index).map(|message| unsafe { &**message }) {
            Some(message) if !message.payload.is_null() => {
                // SAFETY: as above.
                unsafe { std::slice::from_raw_parts(message.payload.cast(), message.len) }
            }
            _ => &[],
        }
    }

    /// A message and its partition. An error is also shown to the client's listener, as the crate would.
    #[inline]
    pub(super) fn get(&self, index: usize) -> Result<(i32, FetchedMessage<'_>), KafkaError> {
        use native::rd_kafka_timestamp_type_t::*;
        // SAFETY: the batch owns its messages.
        let message = unsafe { &*self.messages[index] };
        if message.err != native::rd_kafka_resp_err_t::RD_KAFKA_RESP_ERR_NO_ERROR {
            // SAFETY: a message that is an error has a text, which lives as long as the message.
            let reason = unsafe { CStr::from_ptr(native::rd_kafka_message_errstr(message)) }.to_string_lossy();
            self.queue.consumer.context().error(KafkaError::Global(message.err.into()), reason.trim());
            return Err(KafkaError::MessageConsumption(message.err.into()));
        }
        let mut kind = RD_KAFKA_TIMESTAMP_NOT_AVAILABLE;
        // SAFETY: the message is alive.
        let stamp = unsafe { native::rd_kafka_message_timestamp(message, &mut kind) };
        let timestamp = match kind {
            RD_KAFKA_TIMESTAMP_CREATE_TIME if stamp != -1 => Timestamp::CreateTime(stamp),
            RD_KAFKA_TIMESTAMP_LOG_APPEND_TIME if stamp != -1 => Timestamp::LogAppendTime(stamp),
            _ => Timestamp::NotAvailable,
        };
        Ok((message.partition, FetchedMessage { offset: message.offset, timestamp, payload: self.payload(index) }))
    }
}

impl Drop for MessageBatch<'_> {
    fn drop(&mut self) {
        for &message in &self.messages {
            // SAFETY: the batch owns the message, and nothing borrows from it any more.
            unsafe { native::rd_kafka_message_destroy(message) }
        }
    }
}
