//! Threads that decode for the readers that have a backlog.
//!
//! A reader's [`Dispatcher`] notes the calls that its source makes, in chunks. Any thread decodes a chunk. The reader
//! then makes the same calls to its router in the same order, with the decoded records in place of the texts. So
//! clocks, watermarks, sequence numbers and dead letters are those of a reader that decodes by itself. Every chunk is
//! applied before its poll ends, so barriers and positions are too.

mod chunk;
mod decoded;
mod dispatcher;

use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;

use chunk::Chunk;
use crossbeam_channel::{Sender, bounded};
pub(super) use dispatcher::Dispatcher;
use parking_lot::Mutex;
use systole_core::{Result, thread};

/// The chunks that may be offered for each thread. A reader fills several while a sleeping thread wakes up.
const QUEUE: usize = 6;

/// Whoever holds the lock works on the chunk. A reader waits for a thread only by taking it.
type SharedChunk = Arc<Mutex<Chunk>>;

pub(super) struct DecodePool {
    threads: usize,
    /// The threads start with the first chunk, so a job that never has a backlog has none.
    running: OnceLock<Result<RunningThreads>>,
}

struct RunningThreads {
    chunks: Sender<SharedChunk>,
    handles: Vec<JoinHandle<()>>,
}

impl DecodePool {
    pub(super) fn new(threads: usize) -> Self {
        Self { threads, running: OnceLock::new() }
    }

    /// A chunk that no thread has begun when its turn comes is decoded by its reader.
    fn offer(&self, chunk: &SharedChunk) -> Result<()> {
        let running = self.running.get_or_init(|| self.start()).as_ref().map_err(Clone::clone)?;
        running.chunks.try_send(chunk.clone()).ok();
        Ok(())
    }

    fn start(&self) -> Result<RunningThreads> {
        let (chunks, offered) = bounded(QUEUE * self.threads);
        let start_one = |number| {
            let offered = offered.clone();
            thread::spawn(&format!("decoder-{number}"), move || {
                for chunk in offered {
                    try_decode(&chunk);
                }
            })
        };
        Ok(RunningThreads { chunks, handles: (0..self.threads).map(start_one).collect::<Result<_>>()? })
    }
}

impl Drop for DecodePool {
    fn drop(&mut self) {
        if let Some(Ok(RunningThreads { chunks, handles })) = self.running.take() {
            drop(chunks);
            for handle in handles {
                handle.join().ok();
            }
        }
    }
}

/// Decodes a chunk unless another thread has it, or has done so. Says whether it did.
fn try_decode(chunk: &SharedChunk) -> bool {
    chunk.try_lock().filter(|chunk| chunk.is_waiting()).map(|mut chunk| chunk.decode()).is_some()
}
