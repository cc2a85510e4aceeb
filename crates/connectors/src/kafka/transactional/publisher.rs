//! Sends staged chunks in transactions, on one thread for all the scopes of a process.
//!
//! A chunk names the transactional id of the process that staged it. Whoever publishes it takes these steps:
//!
//! 1. Initialise that id. This fences its last holder, and aborts or completes that one's transaction.
//! 2. Read the id's *commit record*, which lists the chunks of its last transaction, and remove those.
//! 3. Send the chunks that still exist, and list them in the commit record, all in one transaction.
//! 4. Remove them.
//!
//! A producer repeats steps 3 and 4, and starts over after any failure. Only the last to take step 1 can commit. So
//! whenever a chunk has been committed, it is either listed in the commit record or gone, and nobody sends it again.
//! That holds whoever owns the checkpoints, and however long a process was held up.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded, unbounded};
use systole_core::{Backoff, Context, Error, Result, thread};

use super::producer::TransactionalProducer;
use crate::kafka::client::Topic;
use crate::staging::{StagedChunk, StagingFolder};

/// The commit record of this many chunks fits in the 4,096 bytes that `offset.metadata.max.bytes` allows by default.
const TRANSACTION_CHUNKS: usize = 100;

/// A transaction of this size ends long before it times out.
const TRANSACTION_BYTES: usize = 16 << 20;

/// How often an idle producer writes its commit record again, so that it does not expire.
const RENEWAL_INTERVAL: Duration = Duration::from_secs(600);

/// How long the producer of another process's id is kept, since more of that one's scopes may be taken over.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

/// The longest pause after a failure. Its length is random, or copies that share an id would keep fencing each other.
const BACKOFF: Backoff = Backoff { first_delay: Duration::from_millis(200), longest_delay: Duration::from_secs(4) };

/// How soon a caller that waits notices a cancellation.
const TICK: Duration = Duration::from_millis(10);

struct PublishRequest {
    /// They have one transactional id.
    chunks: Vec<StagedChunk>,
    /// Takes the chunks that were gone.
    reply: Sender<Result<Vec<StagedChunk>>>,
}

/// The thread ends when this is dropped.
pub(super) struct Publisher {
    context: Context,
    transactional_id: String,
    requests: Sender<PublishRequest>,
    /// The outcome of the first transaction, which has no records.
    started: Arc<OnceLock<Result<()>>>,
}

impl Publisher {
    /// It reads about `read_ahead` bytes of chunks at a time.
    pub(super) fn start(
        context: &Context,
        topic: Topic,
        transactional_id: String,
        folder: StagingFolder,
        read_ahead: usize,
    ) -> Result<Self> {
        let (requests, queue) = unbounded();
        let started = Arc::new(OnceLock::new());
        let publisher = Self {
            context: context.clone(),
            transactional_id: transactional_id.clone(),
            requests,
            started: started.clone(),
        };
        thread::spawn("kafka-publisher", move || {
            let own = thread::guarded(|| TransactionalProducer::create(&topic, &transactional_id));
            started.get_or_init(|| own.as_ref().map(drop).map_err(Error::clone));
            if let Ok(own) = own {
                let producers = vec![own];
                PublisherThread { topic, own_id: transactional_id, folder, read_ahead, producers }.serve(&queue);
            }
        })?;
        Ok(publisher)
    }

    pub(super) fn transactional_id(&self) -> &str {
        &self.transactional_id
    }

    /// Waits until its id has a commit record. No checkpoint may list a chunk of that id before.
    pub(super) fn await_start(&self) -> Result<()> {
        loop {
            if let Some(outcome) = self.started.get() {
                return outcome.clone();
            }
            self.context.check()?;
            std::thread::sleep(TICK);
        }
    }

    /// Makes one attempt to publish chunks of one id, and gives those that were gone.
    pub(super) fn publish(&self, chunks: &[StagedChunk]) -> Result<Vec<StagedChunk>> {
        let ended = || Error::settings("a bug in Systole has ended the thread that writes to Kafka");
        let (reply, outcome) = bounded(1);
        self.requests.send(PublishRequest { chunks: chunks.to_vec(), reply }).map_err(|_| ended())?;
        loop {
            match outcome.recv_timeout(TICK) {
                Ok(outcome) => return outcome,
                Err(RecvTimeoutError::Timeout) => self.context.check()?,
                Err(RecvTimeoutError::Disconnected) => return Err(ended()),
            }
        }
    }
}

struct PublisherThread {
    topic: Topic,
    own_id: String,
    folder: StagingFolder,
    read_ahead: usize,
    /// Those that have taken steps 1 and 2, and have not failed since: its own, and at most one other.
    producers: Vec<TransactionalProducer>,
}

impl PublisherThread {
    fn serve(mut self, queue: &Receiver<PublishRequest>) {
        let mut failures = 0_u32;
        let mut renewed_at = Instant::now();
        loop {
            match queue.recv_timeout(IDLE_TIMEOUT) {
                Ok(first) => {
                    let all_succeeded = self.answer([first].into_iter().chain(queue.try_iter()).collect());
                    failures = if all_succeeded { 0 } else { failures.saturating_add(1) };
                }
                Err(RecvTimeoutError::Timeout) => self.close_other_producers(),
                Err(RecvTimeoutError::Disconnected) => return,
            }
            if failures > 0 {
                std::thread::sleep(BACKOFF.delay(failures).mul_f64(fastrand::f64()));
            } else if renewed_at.elapsed() >= RENEWAL_INTERVAL {
                renewed_at = Instant::now();
                if let Err(failure) = self.renew() {
                    tracing::warn!("{failure}");
                }
            }
        }
    }

    /// Requests of one id share their transactions.
    fn answer(&mut self, mut requests: Vec<PublishRequest>) -> bool {
        let mut all_succeeded = true;
        let id_of = |request: &PublishRequest| request.chunks.first().map(|chunk| chunk.transactional_id.clone());
        requests.sort_by_key(id_of);
        for requests in requests.chunk_by(|a, b| id_of(a) == id_of(b)) {
            let chunks: Vec<_> = requests.iter().flat_map(|request| request.chunks.clone()).collect();
            let outcome = self.publish(&chunks);
            all_succeeded &= outcome.is_ok();
            for PublishRequest { chunks, reply } in requests {
                let own = |gone: Vec<StagedChunk>| gone.into_iter().filter(|chunk| chunks.contains(chunk)).collect();
                // A caller that was cancelled has left.
                let _ = reply.send(outcome.clone().map(own));
            }
        }
        all_succeeded
    }

    fn publish(&mut self, chunks: &[StagedChunk]) -> Result<Vec<StagedChunk>> {
        let Some(first) = chunks.first() else { return Ok(Vec::new()) };
        let producer = self.take_producer(&first.transactional_id)?;
        let mut gone = Vec::new();
        for chunks in runs(chunks, TRANSACTION_BYTES) {
            gone.extend(self.publish_in_one_transaction(&producer, chunks)?);
        }
        self.producers.push(producer);
        Ok(gone)
    }

    /// Steps 3 and 4. Gives the chunks that were gone.
    fn publish_in_one_transaction(
        &self,
        producer: &TransactionalProducer,
        chunks: &[StagedChunk],
    ) -> Result<Vec<StagedChunk>> {
        let mut sent = Vec::new();
        let mut gone = Vec::new();
        producer.begin()?;
        for chunks in runs(chunks, self.read_ahead) {
            for (chunk, bytes) in chunks.iter().zip(self.folder.read(chunks)?) {
                let Some(bytes) = bytes else {
                    gone.push(chunk.clone());
                    continue;
                };
                for item in chunk.items(&bytes) {
                    producer.send(&item?)?;
                }
                sent.push(chunk.name.clone());
            }
        }
        producer.commit(&sent)?;
        self.folder.remove(&sent)?;
        Ok(gone)
    }

    fn renew(&mut self) -> Result<()> {
        let producer = self.take_producer(&self.own_id.clone())?;
        self.publish_in_one_transaction(&producer, &[])?;
        self.producers.push(producer);
        Ok(())
    }

    /// The producer of an id, after steps 1 and 2. The caller puts it back unless it fails.
    fn take_producer(&mut self, id: &str) -> Result<TransactionalProducer> {
        self.producers.retain(|producer| !producer.has_lost_a_broker());
        if let Some(index) = self.producers.iter().position(|producer| producer.id() == id) {
            return Ok(self.producers.swap_remove(index));
        }
        self.close_other_producers();
        let (producer, committed) = TransactionalProducer::take_over(&self.topic, id)?;
        self.folder.remove(&committed.ok_or_else(|| self.in_doubt(id))?)?;
        Ok(producer)
    }

    fn close_other_producers(&mut self) {
        self.producers.retain(|producer| producer.id() == self.own_id);
    }

    /// An id has a commit record before it has chunks. Without one, to send them or to skip them would be a guess.
    fn in_doubt(&self, id: &str) -> Error {
        Error::settings(format!(
            "cannot tell whether {} has the records in {}: the offsets of the group {id} have expired or been deleted, \
             or are those of another topic. Start once with sink.delivery-guarantee=at-least-once to send them, which \
             may repeat one transaction",
            self.topic,
            self.folder.locate("")
        ))
    }
}

/// Cuts `chunks` into runs of up to `bytes`, which a commit record can list. A larger chunk is a run of its own.
fn runs(mut chunks: &[StagedChunk], bytes: usize) -> impl Iterator<Item = &[StagedChunk]> {
    std::iter::from_fn(move || {
        let mut total = 0;
        let fits = |chunk: &&StagedChunk| {
            total += chunk.size;
            total <= bytes
        };
        let count = chunks.iter().take(TRANSACTION_CHUNKS).take_while(fits).count();
        chunks.split_off(..count.max(1))
    })
}
