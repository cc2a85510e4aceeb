//! The messages that the forwarders of one thread fill, one for each partition of the log.
//!
//! Every forwarder tells every partition of its progress. With messages of their own, 256 forwarders would send 65,536
//! each time. So they share messages, and all report in the same round.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use systole_core::Result;
use systole_core::routing::part_of;

use super::Topology;
use super::message::MessageEntry;
use crate::live::group::LogProducer;

/// A message is sent once it has this many bytes, or after a round of polls.
const MESSAGE_BYTES: usize = 64 << 10;

/// The room that all messages together keep once they are sent.
const KEPT_BYTES: usize = 2 << 20;

pub(crate) struct MessageBuffers<'a> {
    pub(super) producer: &'a dyn LogProducer,
    pub(super) topology: Topology,
    messages: Mutex<Vec<Vec<u8>>>,
    progress_requests: AtomicU64,
}

impl<'a> MessageBuffers<'a> {
    pub(crate) fn new(producer: &'a dyn LogProducer, topology: Topology) -> Self {
        let messages = Mutex::new(vec![Vec::new(); topology.partitions]);
        Self { producer, topology, messages, progress_requests: AtomicU64::new(0) }
    }

    /// Has `encode` add an entry to the message for the key with this hash. It is given the job's number.
    pub(super) fn put(&self, hash: u64, encode: impl FnOnce(u32, &mut Vec<u8>)) -> Result<()> {
        let partition = part_of(hash, self.topology.partitions);
        let message = &mut self.messages.lock()[partition];
        encode(self.topology.job, message);
        if message.len() >= MESSAGE_BYTES { self.send(partition, message) } else { Ok(()) }
    }

    pub(super) fn put_for_all(&self, entry: &MessageEntry<'_>) {
        for message in self.messages.lock().iter_mut() {
            entry.encode(self.topology.job, message);
        }
    }

    pub(crate) fn send_all(&self) -> Result<()> {
        self.messages.lock().iter_mut().enumerate().try_for_each(|(partition, message)| self.send(partition, message))
    }

    /// Has each forwarder tell its progress at its next poll.
    pub(crate) fn request_progress(&self) {
        self.progress_requests.fetch_add(1, Relaxed);
    }

    /// How often that has been asked for.
    pub(super) fn progress_requests(&self) -> u64 {
        self.progress_requests.load(Relaxed)
    }

    /// A message that fails stays, so that no later entry overtakes it.
    fn send(&self, partition: usize, message: &mut Vec<u8>) -> Result<()> {
        if !message.is_empty() {
            self.producer.send(partition, message)?;
            message.clear();
            message.shrink_to(KEPT_BYTES / self.topology.partitions);
        }
        Ok(())
    }
}
