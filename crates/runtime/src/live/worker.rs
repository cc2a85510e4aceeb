//! A thread that serves some shards. Between parcels it does a slice of whatever else is due.

use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use systole_core::Result;

use super::job::Job;
use super::parcel::Parcel;
use super::shard::Shard;
use super::snapshot::Piece;
use crate::LiveOperator;

/// How soon a worker looks again whether the store has made room for its snapshot.
const STORE_WAIT: Duration = Duration::from_millis(2);

/// Why a checkpoint is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Occasion {
    Interval,
    Stop,
    Drain,
}

pub(super) enum Message<O: LiveOperator> {
    /// A worker's shards are numbered in the order that it is given them.
    Adopt(Box<Shard<O>>),
    Parcel(usize, Parcel),
    /// It does not come until the checkpoint before is complete.
    Barrier(Occasion, Sender<Piece>),
}

/// Works until the reader hangs up.
pub(super) fn work<O: LiveOperator>(job: &Job<'_>, messages: &Receiver<Message<O>>) -> Result<()> {
    let mut shards: Vec<Shard<O>> = Vec::new();
    let mut next_flush = Instant::now() + job.options.emit_interval;
    let mut gather_until = Instant::now() + job.options.gathering();
    loop {
        let wait = if shards.iter().any(|shard| shard.is_flushing() || shard.ledger.can_go_on()) {
            Duration::ZERO
        } else if shards.iter().any(|shard| shard.ledger.is_saving()) {
            STORE_WAIT
        } else {
            next_flush.saturating_duration_since(Instant::now())
        };
        match messages.recv_timeout(wait) {
            Ok(Message::Adopt(shard)) => shards.push(*shard),
            Ok(Message::Parcel(shard, parcel)) => shards[shard].take(&parcel)?,
            Ok(Message::Barrier(occasion, pieces)) => {
                gather_until = Instant::now() + job.options.gathering();
                shards.iter_mut().try_for_each(|shard| barrier(job, shard, occasion, pieces.clone()))?;
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return Ok(()),
        }
        if Instant::now() >= next_flush {
            next_flush = Instant::now() + job.options.emit_interval;
            let step = if Instant::now() < gather_until { Shard::pass_on } else { Shard::begin_flush };
            shards.iter_mut().try_for_each(step)?;
        }
        shards.iter_mut().filter(|shard| shard.is_flushing()).try_for_each(Shard::flush_slice)?;
        if let Some(shard) = shards.iter_mut().find(|shard| shard.ledger.can_go_on()) {
            shard.save_slice(job);
        }
    }
}

fn barrier<O: LiveOperator>(
    job: &Job<'_>,
    shard: &mut Shard<O>,
    occasion: Occasion,
    pieces: Sender<Piece>,
) -> Result<()> {
    if occasion == Occasion::Drain {
        shard.close_all()?;
    }
    if occasion != Occasion::Interval {
        shard.begin_flush()?;
        while shard.is_flushing() {
            shard.flush_slice()?;
        }
    }
    shard.barrier(job, pieces)
}
