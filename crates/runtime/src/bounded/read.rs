//! The first half of a bounded run: splits are decoded into the sorter.

use std::cmp::Ordering;
use std::sync::Arc;

use systole_core::routing::{hash_key, part_of};
use systole_core::{Budget, Collector, Context, DeadLetter, Error, Origin, Place, Rejection, Result, Split, task_pool};

use super::lookahead::HintLookahead;
use super::scheduler::{CHECK_EVERY, TaskScheduler};
use crate::decoder::{Decoder, FormatDecoder, Records, TextContext};
use crate::output::Output;
use crate::sort::{Rank, SharedId, SortPlan, Sorted, Sorter, stored};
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
    fn rank<'r>(self, record: Record<'r>, time: i64, key: impl Fn(Record<'r>) -> &'r [u8]) -> Rank {
        if let Self::InOrder { partitions, abbreviate } = self {
            let (major, minor) = abbreviate(record);
            let partition = if partitions == 1 { 0 } else { part_of(hash_key(key(record)), partitions) as u32 };
            return Rank { partition, major, minor };
        }
        if let Self::Ranked { partitions, rank } = self {
            return rank(record, time, partitions);
        }
        let key_hash = hash_key(key(record));
        let major = if matches!(self, Self::ByKey { .. }) { key_hash } else { 0 };
        Rank { partition: part_of(key_hash, self.partitions()) as u32, major, minor: time }
    }
}

/// All the input of a stage, sorted.
pub(super) struct SortedInput<'a> {
    /// The name of each split, by its number.
    pub(super) names: Vec<&'a str>,
    pub(super) sorted: Sorted,
    pub(super) records: u64,
    /// The records that lie outside the selected range.
    pub(super) outside: u64,
    /// The highest time of any record.
    pub(super) newest: i64,
}

impl SortedInput<'_> {
    /// Gives the records of one partition to `visit`, in order.
    pub(super) fn merge(&self, partition: usize, mut visit: impl FnMut(Rank, Input<'_>) -> Result<()>) -> Result<()> {
        self.sorted.merge(partition, |rank, stored| {
            let (split, place, record) = stored::decode(stored);
            visit(rank, Input { record, origin: Origin { source: self.names[split], place }, holder: None })
        })
    }
}

/// The sort of one stage's input, while records are added.
pub(super) struct InputSort {
    plan: SortPlan,
    /// One for each worker.
    pub(super) writers: Vec<SortWriter>,
}

pub(super) struct SortWriter {
    order: SortOrder,
    sorter: Sorter,
    /// Scratch for a record's own part as the sorter has it.
    stored: Vec<u8>,
    kept: u64,
    outside: u64,
    newest: i64,
}

/// The splits of one source.
pub(super) struct SourceSplits<'a, D: ?Sized> {
    /// Each with its number in the run.
    pub(super) splits: Vec<(usize, &'a dyn Split)>,
    pub(super) new_decoder: &'a dyn Fn() -> Box<D>,
    /// The context of the texts in the split with this number.
    pub(super) text_context: &'a (dyn Fn(usize) -> TextContext + Sync),
}

impl InputSort {
    pub(super) fn new(
        context: &Context,
        budget: &Budget,
        order: SortOrder,
        break_tie: fn(Record<'_>, Record<'_>) -> Ordering,
        workers: usize,
    ) -> Self {
        let interleaved = matches!(order, SortOrder::ByTime { .. });
        let plan = SortPlan::new(context, budget, order.partitions(), interleaved, break_tie);
        let writer = |_| SortWriter {
            order,
            sorter: Sorter::new(&plan),
            stored: Vec::new(),
            kept: 0,
            outside: 0,
            newest: i64::MIN,
        };
        Self { writers: (0..workers).map(writer).collect(), plan }
    }

    /// Adds the records of a source. There is an output for each worker.
    pub(super) fn read<D: Decoder + ?Sized>(
        &mut self,
        context: &Context,
        source: &SourceSplits<'_, D>,
        outputs: &mut [Output],
    ) -> Result<()> {
        let SourceSplits { splits, text_context, .. } = source;
        let done = context.metrics().begin_stage("reading", "bytes", splits.iter().map(|(_, it)| it.size()).sum());
        let worker = |(writer, output)| ReadWorker { decoder: (source.new_decoder)(), writer, output };
        let mut workers: Vec<_> = self.writers.iter_mut().zip(outputs).map(worker).collect();
        TaskScheduler::new(context).run(&mut workers, splits.len(), |worker, task, scheduler| {
            let (number, split) = splits[task];
            worker.decoder.begin_split(number);
            let records = Records::new(text_context(number));
            let lookahead = HintLookahead::default();
            split.read(
                &mut SplitCollector { worker, scheduler, split: number, records, unchecked: 0, lookahead },
                &done,
            )?;
            worker.decoder.end_split();
            worker.output.check()
        })
    }

    pub(super) fn finish(self, names: Vec<&str>) -> Result<SortedInput<'_>> {
        let records = self.writers.iter().map(|writer| writer.kept).sum();
        let outside = self.writers.iter().map(|writer| writer.outside).sum();
        let newest = self.writers.iter().map(|writer| writer.newest).fold(i64::MIN, i64::max);
        let mut sorters: Vec<_> = self.writers.into_iter().map(|writer| writer.sorter).collect();
        let runs = sorters.iter().map(Sorter::runs_on_disk).sum();
        for finished in task_pool::map_on_new_threads(sorters.len(), &mut sorters, |sorter| sorter.finish(runs)) {
            finished?;
        }
        Ok(SortedInput { names, sorted: Sorted::new(self.plan, sorters), records, outside, newest })
    }
}

impl SortWriter {
    /// Adds a record that has no shared part, and did not come through [`InputSort::read`].
    pub(super) fn push_keyed(&mut self, time: i64, split: usize, place: Place<'_>, own: &[u8]) -> Result<()> {
        let rank = self.order.rank(Record { shared: &[], own }, time, crate::Keyed::key);
        let shared = self.sorter.share(None, &[]);
        self.push(rank, shared, split, place, own);
        self.sorter.make_room()
    }

    #[inline]
    fn push(&mut self, rank: Rank, shared: SharedId, split: usize, place: Place<'_>, own: &[u8]) {
        self.stored.clear();
        stored::encode(split, place, own, &mut self.stored);
        self.sorter.push(rank, shared, &self.stored);
        self.kept += 1;
        self.newest = self.newest.max(rank.minor);
    }
}

/// Sorts splits that are all of one format.
pub(super) fn read<'a, F: Format>(
    context: &Context,
    budget: &Budget,
    splits: &'a [Arc<dyn Split>],
    format: &F,
    order: SortOrder,
    outputs: &mut [Output],
) -> Result<SortedInput<'a>> {
    let mut sort = InputSort::new(context, budget, order, stored::break_tie::<F>, outputs.len());
    let source = SourceSplits {
        splits: splits.iter().map(|split| &**split).enumerate().collect(),
        new_decoder: &|| Box::new(FormatDecoder(format.clone())),
        text_context: &|_| TextContext::default(),
    };
    sort.read(context, &source, outputs)?;
    let mut sorted = sort.finish(names(splits))?;
    // An ordered format does not filter by the selected range, so its job decides what filtered records mean.
    if matches!(order, SortOrder::InOrder { .. }) {
        sorted.outside = 0;
    }
    Ok(sorted)
}

pub(super) fn names(splits: &[Arc<dyn Split>]) -> Vec<&str> {
    splits.iter().map(|split| split.name()).collect()
}

/// Fails if a whole run has found records, but none in the selected range.
pub(super) fn check_range(records: u64, outside: u64) -> Result<()> {
    if records == 0 && outside > 0 {
        return Err(Error::failed(format!("no input in the selected range: all {outside} records lie outside it")));
    }
    Ok(())
}

struct ReadWorker<'a, D: ?Sized> {
    decoder: Box<D>,
    writer: &'a mut SortWriter,
    output: &'a mut Output,
}

/// Receives the texts of the split that a worker is reading.
struct SplitCollector<'t, 'a, D: ?Sized> {
    worker: &'t mut ReadWorker<'a, D>,
    scheduler: &'t TaskScheduler<'t>,
    split: usize,
    records: Records,
    unchecked: u64,
    lookahead: HintLookahead,
}

impl<D: Decoder + ?Sized> SplitCollector<'_, '_, D> {
    /// Decodes and sorts the records of the text that `text` begins with.
    #[inline]
    fn take(&mut self, text: &[u8], origin: Origin<'_>) -> Result<(), Rejection> {
        let ReadWorker { decoder, writer, output } = &mut *self.worker;
        let sorter = &mut writer.sorter;
        let records = &mut self.records;
        let warm = |hint| _ = std::hint::black_box(sorter.recall(hint));
        let (hint, next) = self.lookahead.hints(&**decoder, text, origin.place, warm);
        if let Some(next) = next {
            sorter.prefetch_hint(next);
        }
        let known = hint.and_then(|hint| sorter.recall(hint));
        records.decode(&mut **decoder, text, known.map(|id| sorter.shared(id)))?;
        let known = known.filter(|_| records.has_known_shared);
        if records.is_empty() {
            // With a hint, it makes the records that follow cheaper to filter.
            if known.is_none() && hint.is_some() {
                sorter.share(hint, records.shared());
            }
            writer.outside += u64::from(records.is_outside);
            output.count("filtered", 1);
            return Ok(());
        }
        let shared = known.unwrap_or_else(|| sorter.share(hint, records.shared()));
        for (time, own) in records.iter() {
            let record = Record { shared: writer.sorter.shared(shared), own };
            let rank = writer.order.rank(record, time, |record| decoder.key(record));
            writer.push(rank, shared, self.split, origin.place, own);
        }
        while let Some(dead_letter) = records.next_dead_letter(origin) {
            output.dead_letter(&dead_letter);
        }
        Ok(())
    }

    /// Called after each text, whether it was kept, filtered or rejected.
    #[inline]
    fn after_text(&mut self) -> Result<()> {
        self.worker.output.count("read", 1);
        self.unchecked += 1;
        if self.unchecked == CHECK_EVERY {
            self.unchecked = 0;
            self.scheduler.check()?;
            self.worker.output.check()?;
        }
        self.worker.writer.sorter.make_room()
    }
}

impl<D: Decoder + ?Sized> Collector for SplitCollector<'_, '_, D> {
    fn record(&mut self, bytes: &[u8], origin: Origin<'_>) -> Result<()> {
        match self.take(bytes, origin) {
            Ok(()) => self.after_text(),
            Err(Rejection { reason, detail }) => self.broken(DeadLetter::new(reason, detail, origin, bytes)),
        }
    }

    fn broken(&mut self, dead_letter: DeadLetter) -> Result<()> {
        self.worker.output.dead_letter(&dead_letter);
        self.after_text()
    }

    fn filtered(&mut self) {
        self.worker.output.count("read", 1);
        self.worker.output.count("filtered", 1);
    }

    fn recognise(&mut self, text: &[u8], origin: Origin<'_>) -> Result<Option<usize>> {
        if !self.worker.decoder.finds_end() || self.take(text, origin).is_err() {
            return Ok(None);
        }
        self.after_text()?;
        Ok(Some(self.records.length))
    }
}
