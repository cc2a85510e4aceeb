//! Runs a graph over files. The stages run one after another, and each edge is an external sort.

use systole_core::{Budget, Result};

use super::read::{self, InputSort, SortOrder, SortWriter, SortedInput, SourceSplits};
use super::replay::{Downstream, ReplayWorker};
use super::{Bounded, PARTITIONS_PER_WORKER, TaskScheduler};
use crate::decoder::{Decoder, TextContext};
use crate::edge::{EdgeDecoders, origin_name};
use crate::graph::{Graph, Stage};
use crate::output::{Output, Sinks, StagedOutput};

/// What a split is to a graph.
#[derive(Clone, Copy, Debug, Default)]
pub struct SplitSource {
    /// The number of the source that it belongs to.
    pub source: usize,
    /// When it was written, in ms. Its texts count as having arrived then.
    pub written: i64,
}

impl Bounded<'_> {
    /// Feeds each key of each stage its records in order of time, and fires all timers after the last.
    ///
    /// `sources` has an entry for each split. If it is empty, all splits belong to the first source.
    pub fn run(&self, graph: &Graph<'_>, sources: &[SplitSource], sinks: &Sinks) -> Result<()> {
        // In the sorter, the stages that send records are numbered after the splits.
        let stage_names: Vec<_> = graph.stages.iter().map(origin_name).collect();
        let mut names = read::names(self.splits);
        names.extend(stage_names.iter().map(String::as_str));
        // Any of the sorts may be filling while another is merged.
        let budget = Budget { memory: self.budget.memory / graph.stages.len().max(1), ..self.budget.clone() };
        self.commit(sinks, |outputs| {
            let order = SortOrder::ByKey { partitions: outputs.len() * PARTITIONS_PER_WORKER };
            let new_sort =
                |stage: &Stage<'_>| InputSort::new(self.context, &budget, order, stage.break_tie, outputs.len());
            let mut sorts: Vec<_> = graph.stages.iter().map(new_sort).collect();
            for (number, source) in graph.sources.iter().enumerate() {
                let sort = &mut sorts[source.edge.stage];
                self.read_source(graph, number, sources, &*source.edge.new_decoder, sort, outputs)?;
            }
            for number in 0..graph.stages.len() {
                let input = sorts.remove(0).finish(names.clone())?;
                read::check_range(input.records, input.outside)?;
                self.compute(graph, number, &input, &mut sorts, outputs)?;
            }
            Ok((StagedOutput::new(), ()))
        })
    }

    /// Adds the splits of the source with this number to `sort`.
    pub(super) fn read_source<'d>(
        &self,
        graph: &Graph<'_>,
        number: usize,
        sources: &[SplitSource],
        new_decoder: &dyn Fn() -> Box<dyn Decoder + 'd>,
        sort: &mut InputSort,
        outputs: &mut [Output],
    ) -> Result<()> {
        let source_of = |split: usize| sources.get(split).copied().unwrap_or_default();
        let text_context = |split: usize| {
            let context = graph.sources[number].text_context(&(split as u32).to_be_bytes(), 0);
            TextContext { arrived: source_of(split).written, ..context }
        };
        let all = self.splits.iter().map(|split| &**split).enumerate();
        let splits = all.filter(|(split, _)| source_of(*split).source == number).collect();
        sort.read(self.context, &SourceSplits { splits, new_decoder, text_context: &text_context }, outputs)
    }

    /// Replays the stage with this number. `later` has the sorts of the stages that follow it.
    fn compute(
        &self,
        graph: &Graph<'_>,
        number: usize,
        input: &SortedInput<'_>,
        later: &mut [InputSort],
        outputs: &mut [Output],
    ) -> Result<()> {
        let stage = &graph.stages[number];
        let partitions = outputs.len() * PARTITIONS_PER_WORKER;
        let done = self.context.metrics().begin_stage("computing", "records", input.records);
        let mut writers: Vec<_> = later.iter_mut().map(|sort| sort.writers.iter_mut()).collect();
        let mut workers = Vec::new();
        for output in outputs {
            let mut worker = ReplayWorker::new((stage.new_operator)(), output, stage.replay_lag, done.clone());
            let own_writers = writers.iter_mut().filter_map(Iterator::next).collect();
            worker.downstream = Some(self.downstream(stage, number, own_writers));
            workers.push(worker);
        }
        TaskScheduler::new(self.context)
            .run(&mut workers, partitions, |worker, partition, scheduler| worker.replay(input, partition, scheduler))
    }

    /// `writers` has one worker's writer for each stage after the one with this number.
    fn downstream<'w>(&self, stage: &Stage<'_>, number: usize, mut writers: Vec<&'w mut SortWriter>) -> Downstream<'w> {
        let mut decoders = EdgeDecoders::new(stage);
        let writer_of_edge: Vec<_> = stage.edges.iter().map(|edge| edge.stage - number - 1).collect();
        let split = self.splits.len() + number;
        Box::new(move |output| {
            decoders.drain(output, i64::MIN, |record| {
                writers[writer_of_edge[record.edge]].push_keyed(record.time, split, record.origin.place, record.own)
            })
        })
    }
}
