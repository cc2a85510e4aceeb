//! The first half of a bounded run: splits are decoded into the sorter.

use std::sync::Arc;

use systole_core::binary::{Put, Reader};
use systole_core::routing::{hash_key, part_of};
use systole_core::{Budget, Collector, Context, DeadLetter, Error, Origin, Place, Rejection, Result, Split, task_pool};

use super::lookahead::HintLookahead;
use super::scheduler::{CHECK_EVERY, TaskScheduler};
use crate::format::{Decoder, Sharing};
use crate::output::Output;
use crate::sort::{Rank, SortPlan, Sorted, Sorter};
use crate::{Format, Input, Record};

/// The order that records are wanted in.
#[derive(Clone, Copy)]
pub enum SortOrder {
    /// By time, within each bucket of keys.
    ByTime { buckets: usize },
    /// One key after another, and by time within each.
    ByKey { partitions: usize },
    /// The same, with each partition's keys in the order of an [`crate::Ordered`] format.
    InOrder { partitions: usize, abbreviate: fn(Record<'_>) -> (u64, i64) },
    /// As the job ranks a record, given its time and the number of partitions.
    Ranked { partitions: usize, rank: fn(Record<'_>, i64, usize) -> Rank },
}

impl SortOrder {
    fn partitions(self) -> usize {
        match self {
            Self::ByTime { buckets: partitions } | Self::ByKey { partitions } => partitions,
            Self::InOrder { partitions, .. } => partitions,
            Self::Ranked { partitions, .. } => partitions,
        }
    }

    #[inline]
    fn rank<F: Format>(self, record: Record<'_>, time: i64) -> Rank {
        if let Self::InOrder { partitions, abbreviate } = self {
            let (major, minor) = abbreviate(record);
            let partition = if partitions == 1 { 0 } else { part_of(hash_key(F::key(record)), partitions) as u32 };
            return Rank { partition, major, minor };
        }
        if let Self::Ranked { partitions, rank } = self {
            return rank(record, time, partitions);
        }
        let key_hash = hash_key(F::key(record));
        let major = if matches!(self, Self::ByKey { .. }) { key_hash } else { 0 };
        Rank { partition: part_of(key_hash, self.partitions()) as u32, major, minor: time }
    }
}

/// All the input, sorted.
pub(super) struct SortedInput<'a> {
    pub(super) splits: &'a [Arc<dyn Split>],
    pub(super) sorted: Sorted,
    pub(super) records: u64,
    /// The records that lie outside the selected range.
    pub(super) outside: u64,
}

impl SortedInput<'_> {
    /// Gives the records of one partition to `visit`, in order.
    pub(super) fn merge(&self, partition: usize, mut visit: impl FnMut(Rank, Input<'_>) -> Result<()>) -> Result<()> {
        let names: Vec<_> = self.splits.iter().map(|split| split.name()).collect();
        self.sorted.merge(partition, |rank, stored| {
            let (split, place, record) = decode_stored(stored);
            visit(rank, Input { record, origin: Origin { source: names[split], place }, holder: None })
        })
    }
}

pub(super) fn read<'a, F: Format>(
    context: &Context,
    budget: &Budget,
    splits: &'a [Arc<dyn Split>],
    format: &F,
    order: SortOrder,
    outputs: &mut [Output],
) -> Result<SortedInput<'a>> {
    let interleaved = matches!(order, SortOrder::ByTime { .. });
    let plan = SortPlan::new(context, budget, order.partitions(), interleaved, break_tie::<F>);
    let done = context.metrics().begin_stage("reading", "bytes", splits.iter().map(|split| split.size()).sum());
    let worker = |output| ReadWorker {
        decoder: Decoder::new(format.clone()),
        order,
        sorter: Sorter::new(&plan),
        output,
        stored: Vec::new(),
        kept: 0,
        filtered: 0,
    };
    let mut workers: Vec<_> = outputs.iter_mut().map(worker).collect();
    TaskScheduler::new(context).run(&mut workers, splits.len(), |worker, split, scheduler| {
        worker.decoder.format.begin_split(split);
        splits[split].read(
            &mut SplitCollector { worker, scheduler, split, unchecked: 0, lookahead: HintLookahead::default() },
            &done,
        )?;
        worker.decoder.format.end_split();
        worker.output.check()
    })?;

    let records = workers.iter().map(|worker| worker.kept).sum();
    let filtered: u64 = workers.iter().map(|worker| worker.filtered).sum();
    // An ordered format does not filter by the selected range, so its job decides what filtered records mean.
    let outside = if matches!(order, SortOrder::InOrder { .. }) { 0 } else { filtered };
    let mut sorters: Vec<_> = workers.into_iter().map(|worker| worker.sorter).collect();
    let runs = sorters.iter().map(Sorter::runs_on_disk).sum();
    for finished in task_pool::map_on_new_threads(sorters.len(), &mut sorters, |sorter| sorter.finish(runs)) {
        finished?;
    }
    Ok(SortedInput { splits, sorted: Sorted::new(plan, sorters), records, outside })
}

/// Fails if a whole run has found records, but none in the selected range.
pub(super) fn check_range(records: u64, outside: u64) -> Result<()> {
    if records == 0 && outside > 0 {
        return Err(Error::failed(format!("no input in the selected range: all {outside} records lie outside it")));
    }
    Ok(())
}

/// Orders two records of one rank, as the sorter has them.
pub(super) fn break_tie<F: Format>(a: Record<'_>, b: Record<'_>) -> std::cmp::Ordering {
    F::break_tie(decode_stored(a).2, decode_stored(b).2)
}

struct ReadWorker<'a, F> {
    decoder: Decoder<F>,
    order: SortOrder,
    sorter: Sorter,
    output: &'a mut Output,
    /// Scratch for a record's own part as the sorter has it.
    stored: Vec<u8>,
    kept: u64,
    filtered: u64,
}

/// Receives the records of the split that a worker is reading.
struct SplitCollector<'t, 'a, F> {
    worker: &'t mut ReadWorker<'a, F>,
    scheduler: &'t TaskScheduler<'t>,
    split: usize,
    unchecked: u64,
    lookahead: HintLookahead,
}

impl<F: Format> SplitCollector<'_, '_, F> {
    /// Decodes and sorts the record that `text` begins with, and gives its length.
    #[inline]
    fn take(&mut self, text: &[u8], place: Place<'_>) -> Result<usize, Rejection> {
        let ReadWorker { decoder, sorter, stored, order, output, kept, filtered } = &mut *self.worker;
        let warm = |hint| _ = std::hint::black_box(sorter.recall(hint));
        let (hint, next) = self.lookahead.hints(&decoder.format, text, place, warm);
        if let Some(next) = next {
            sorter.prefetch_hint(next);
        }
        let known = hint.and_then(|hint| sorter.recall(hint));
        let (decoded, sharing) = decoder.decode(text, known.map(|id| sorter.shared(id)))?;
        let known = known.filter(|_| sharing == Sharing::Known);
        let Some(time) = decoded.time else {
            // With a hint, it makes the records that follow cheaper to filter.
            if known.is_none() && hint.is_some() {
                sorter.share(hint, &decoder.parts.shared);
            }
            *filtered += 1;
            output.count("filtered", 1);
            return Ok(decoded.length);
        };
        let shared = known.unwrap_or_else(|| sorter.share(hint, &decoder.parts.shared));
        let own = &decoder.parts.own;
        let rank = order.rank::<F>(Record { shared: sorter.shared(shared), own }, time);
        stored.clear();
        stored.put_u64(self.split as u64);
        place.encode(stored);
        stored.extend_from_slice(own);
        sorter.push(rank, shared, stored);
        *kept += 1;
        Ok(decoded.length)
    }

    /// Cuts a whole text into records, and sorts those.
    fn take_pieces(&mut self, text: &[u8], place: Place<'_>) -> Result<(), Rejection> {
        let ReadWorker { decoder, sorter, stored, order, output, kept, .. } = &mut *self.worker;
        decoder.cut(text, None)?;
        if decoder.pieces.is_empty() {
            output.count("filtered", 1);
        }
        for (time, record) in decoder.pieces.iter() {
            let shared = sorter.share(None, record.shared);
            stored.clear();
            stored.put_u64(self.split as u64);
            place.encode(stored);
            stored.extend_from_slice(record.own);
            sorter.push(order.rank::<F>(record, time), shared, stored);
            *kept += 1;
        }
        Ok(())
    }

    /// Called after each record, whether it was kept, filtered or rejected.
    #[inline]
    fn after_record(&mut self) -> Result<()> {
        self.worker.output.count("read", 1);
        self.unchecked += 1;
        if self.unchecked == CHECK_EVERY {
            self.unchecked = 0;
            self.scheduler.check()?;
            self.worker.output.check()?;
        }
        self.worker.sorter.make_room()
    }
}

impl<F: Format> Collector for SplitCollector<'_, '_, F> {
    fn record(&mut self, bytes: &[u8], origin: Origin<'_>) -> Result<()> {
        let place = origin.place;
        let taken = if F::IN_PIECES { self.take_pieces(bytes, place) } else { self.take(bytes, place).map(drop) };
        match taken {
            Ok(()) => self.after_record(),
            Err(Rejection { reason, detail }) => self.broken(DeadLetter::new(reason, detail, origin, bytes)),
        }
    }

    fn broken(&mut self, dead_letter: DeadLetter) -> Result<()> {
        self.worker.output.dead_letter(&dead_letter);
        self.after_record()
    }

    fn filtered(&mut self) {
        self.worker.output.count("read", 1);
        self.worker.output.count("filtered", 1);
    }

    fn recognise(&mut self, text: &[u8], origin: Origin<'_>) -> Result<Option<usize>> {
        if F::IN_PIECES {
            return Ok(None);
        }
        match self.take(text, origin.place) {
            Ok(length) => self.after_record().map(|()| Some(length)),
            Err(_) => Ok(None),
        }
    }
}

/// In the sorter, a record's own part follows the number of its split and its place there.
#[inline]
fn decode_stored(stored: Record<'_>) -> (usize, Place<'_>, Record<'_>) {
    let mut reader = Reader::new(stored.own);
    let split = reader.usize();
    let place = Place::decode(&mut reader);
    (split, place, Record { shared: stored.shared, own: reader.rest() })
}
