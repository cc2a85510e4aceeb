//! The job on a cluster. Each task makes stages 1 and 2 of some subscribers, and the process that has started the
//! run merges their lines into the two files.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use systole_config::Properties;
use systole_connectors::{Connectors, lines};
use systole_core::{Batch, Context, Error, Result, Sink};
use systole_runtime::exchange::{Cluster, RemoteTask, TaskResults, channel};
use systole_runtime::{Bounded, BoundedTask, Ordered, Sinks, SortOrder};
use xxhash_rust::xxh3::Xxh3;

use super::dictionaries::Dictionaries;
use super::event::TripGroup;
use super::operator::Stages;
use super::outcomes::{CountsByOutcome, LogFile, OutcomeCounts};
use super::records::{LogFormat, ReferenceData};
use super::settings::TaxiSettings;
use super::setup::{budget, dictionaries};

#[derive(Serialize, Deserialize)]
struct TaxiPlanSpec {
    /// The log that each split is of.
    logs: Vec<LogFile>,
    dictionaries: u64,
}

/// A task that reads has only outcomes, and one that merges has only totals.
#[derive(Default, Serialize, Deserialize)]
struct TaxiTaskResult {
    outcomes: Vec<(LogFile, CountsByOutcome)>,
    totals: Vec<((usize, TripGroup), u64)>,
}

/// Writes stages 1 and 2, and adds what the tasks have found to `stages` and `counts`. `logs` has the log file of each
/// split.
pub(super) fn run(
    context: &Context,
    cluster: &dyn Cluster,
    run: &Bounded<'_>,
    logs: Vec<LogFile>,
    mut stages: Stages,
    counts: &OutcomeCounts,
    sinks: &Sinks,
) -> Result<Stages> {
    let step = TaxiPlanSpec { logs, dictionaries: digest(&stages.reference.dictionaries) };
    run.spread(cluster, run.buckets(cluster), &step, sinks, |returned| {
        for result in returned.values(channel::NOTES) {
            let TaxiTaskResult { outcomes, totals } = result?;
            for (log, tally) in outcomes {
                counts.add(log, tally);
            }
            for (key, trips) in totals {
                *stages.totals.entry(key).or_default() += trips;
            }
        }
        context.metrics().begin_stage("writing", "", 0);
        sinks.outputs.iter().enumerate().try_for_each(|(number, sink)| merge(context, returned, number, &**sink))
    })?;
    Ok(stages)
}

/// Does one task, on an executor.
pub fn work<'a>(context: &'a Context, properties: &Properties<'_>, remote_task: RemoteTask<'a>) -> Result<()> {
    let settings = TaxiSettings::read(properties, 1)?;
    let sender = remote_task.sender.clone();
    let (step, bounded_task) = BoundedTask::decode::<TaxiPlanSpec>(context, remote_task)?;
    let connectors = Connectors::on(context, &settings.machine);
    let dictionaries = dictionaries(&connectors, &settings)?;
    if digest(&dictionaries) != step.dictionaries {
        return Err(Error::failed(format!("the dictionaries in {} differ from those of the job", settings.dimensions)));
    }
    let budget = budget(&settings, &dictionaries)?;
    let reference = Arc::new(ReferenceData { dictionaries, period: settings.period.clone(), rules: settings.rules });
    let mut result = TaxiTaskResult::default();
    match bounded_task {
        BoundedTask::Read(task) => {
            let counts = OutcomeCounts::default();
            let store = connectors.source_store(&settings.source)?;
            let format = LogFormat::new(reference, step.logs.into(), counts.clone());
            let layout = SortOrder::InOrder { partitions: task.partitions, abbreviate: LogFormat::abbreviate };
            task.run(&budget, (&format, layout), |spec| lines::decode_split(&store, spec), |_| true)?;
            result.outcomes = LogFile::ALL.map(|log| (log, counts.of(log))).into();
        }
        BoundedTask::Merge(task) => {
            let outputs = (0..2).map(|number| Arc::new(sender.on_channel(channel::output(number))) as _).collect();
            let stages = task.replay_in_order(&budget, Stages::new(reference), outputs)?;
            result.totals = stages.totals.into_iter().collect();
        }
    }
    sender.send_value(&result)
}

/// Events name offers and regions by their numbers, so every process must count them alike.
fn digest(dictionaries: &Dictionaries) -> u64 {
    let mut digest = Xxh3::new();
    for name in dictionaries.offers.iter().chain(&dictionaries.regions) {
        digest.update(name);
    }
    for size in dictionaries.sizes() {
        digest.update(&(size as u64).to_le_bytes());
    }
    digest.digest()
}

/// One task's lines, which are sorted.
struct TaskLines<I> {
    blocks: I,
    block: Vec<u8>,
    at: usize,
}

impl<I: Iterator<Item = Result<Vec<u8>>>> TaskLines<I> {
    /// Puts the next line in `line`, without its end, if there is one.
    fn next_into(&mut self, line: &mut Vec<u8>) -> Result<bool> {
        loop {
            if let Some(length) = memchr::memchr(b'\n', &self.block[self.at..]) {
                self.block[self.at..self.at + length].clone_into(line);
                self.at += length + 1;
                return Ok(true);
            }
            let Some(block) = self.blocks.next() else { return Ok(false) };
            self.block = block?;
            self.at = 0;
        }
    }
}

/// Writes the lines of one output of all tasks, in the order of their bytes.
fn merge(context: &Context, returned: &TaskResults, output: usize, sink: &dyn Sink) -> Result<()> {
    let lines = |blocks| TaskLines { blocks, block: Vec::new(), at: 0 };
    let mut tasks: Vec<_> = returned.by_task(channel::output(output)).map(lines).collect();
    let mut heads = BinaryHeap::new();
    for (index, task) in tasks.iter_mut().enumerate() {
        let mut line = Vec::new();
        if task.next_into(&mut line)? {
            heads.push(Reverse((line, index)));
        }
    }
    let mut writer = sink.writer(0)?;
    let mut batch = Batch::new(0);
    while let Some(mut head) = heads.peek_mut() {
        let Reverse((line, index)) = &mut *head;
        batch.push("", "", 0, |out| out.extend_from_slice(line));
        if !tasks[*index].next_into(line)? {
            PeekMut::pop(head);
        }
        if batch.is_full() {
            context.check()?;
            writer.write(&batch)?;
            batch.clear();
        }
    }
    writer.write(&batch)?;
    writer.seal()?().map(drop)
}
