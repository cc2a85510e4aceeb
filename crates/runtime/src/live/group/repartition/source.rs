//! One partition of a log that repartitions, as a source of the records that were sent to it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use systole_core::{
    Collector, DeadLetter, Mark, Origin, PartitionId, Positions, Result, Start, StreamCollector, StreamSource,
};

use super::message::{self, InputPosition, MessageEntry};
use super::{Topology, forwarder_name};
use crate::decoder::ForwardedDecoder;
use crate::graph::{Graph, SourceTime, Timing};
use crate::live::job::ProcessShared;
use crate::live::watermark::NEVER;

/// What marks a place in the input among a checkpoint's positions. Its partition's name follows.
const TAKEN: &str = "taken:";

/// The graph that runs on a partition of the log: the stage of `graph`, with the log in place of all its sources.
pub(crate) fn receiving_graph<'a>(graph: &Graph<'a>) -> Graph<'a> {
    let mut receiving = graph.clone();
    receiving.sources.truncate(1);
    let lag = graph.longest_lag();
    for source in &mut receiving.sources {
        // The forwarders have applied each source's own rules of time, and send the clocks that result.
        source.time = SourceTime { timing: Timing::Arrival, lag };
        source.is_forwarded = true;
        if source.is_keyed_format {
            source.edge.new_decoder = Arc::new(|| Box::new(ForwardedDecoder));
        }
    }
    receiving
}

/// To its collector, each forwarder is a partition that has only a clock. The records come from one
/// more, whose clock may be ahead, since a forwarder reads several partitions at their own paces.
pub(crate) struct RepartitionSource {
    log: Box<dyn StreamSource>,
    state: ReadState,
}

struct ReadState {
    name: String,
    topology: Topology,
    /// For each partition of the input, the place of the last record that was handed over.
    taken: BTreeMap<String, String>,
    records: PartitionId,
    forwarders: Vec<PartitionId>,
    process: Arc<ProcessShared>,
}

impl RepartitionSource {
    /// `log` reads the partition of this name, and hands each message over as one record.
    pub(crate) fn new(
        log: Box<dyn StreamSource>,
        name: String,
        topology: Topology,
        process: Arc<ProcessShared>,
    ) -> Self {
        Self {
            log,
            state: ReadState {
                name,
                topology,
                taken: BTreeMap::new(),
                records: PartitionId(0),
                forwarders: Vec::new(),
                process,
            },
        }
    }
}

impl StreamSource for RepartitionSource {
    fn start(&mut self, start: Start, resume: Option<&Positions>, collector: &mut dyn StreamCollector) -> Result<()> {
        let state = &mut self.state;
        let mut positions = Positions::new();
        for (name, position) in resume.into_iter().flatten() {
            match name.strip_prefix(TAKEN) {
                Some(partition) => state.taken.insert(partition.to_owned(), position.clone()),
                None => positions.insert(name.clone(), position.clone()),
            };
        }
        state.records = collector.partition(&state.name);
        state.forwarders =
            (0..state.topology.forwarders()).map(|forwarder| collector.partition(&forwarder_name(forwarder))).collect();
        self.log.start(start, Some(&positions), &mut MessageDecoder { state, collector })
    }

    fn poll(&mut self, wait: Duration, collector: &mut dyn StreamCollector) -> Result<()> {
        self.log.poll(wait, &mut MessageDecoder { state: &mut self.state, collector })
    }

    fn mark(&mut self) -> Mark {
        let mut mark = self.log.mark();
        mark.positions.extend(self.state.taken.iter().map(|(name, place)| (format!("{TAKEN}{name}"), place.clone())));
        mark
    }
}

struct MessageDecoder<'a> {
    state: &'a mut ReadState,
    collector: &'a mut dyn StreamCollector,
}

impl MessageDecoder<'_> {
    /// Says whether the record is new, and if so announces it.
    ///
    /// A forwarder resumes from a checkpoint whose records are all in the log, and skips none. So a
    /// record that does not come after the last one is a duplicate.
    fn admit(&mut self, position: InputPosition<'_>) -> bool {
        match self.state.taken.get_mut(position.partition) {
            Some(last) if !position.is_after(last) => return false,
            Some(last) => position.place.clone_into(last),
            None => _ = self.state.taken.insert(position.partition.to_owned(), position.place.to_owned()),
        }
        self.collector.arrived(self.state.records, position.stamp);
        true
    }
}

impl Collector for MessageDecoder<'_> {
    fn record(&mut self, bytes: &[u8], origin: Origin<'_>) -> Result<()> {
        let Some((job, entries)) = message::decode(bytes, origin)? else {
            let detail = "only the job itself may write to the topic through which it repartitions";
            return self.broken(DeadLetter::new("not_repartitioned", detail, origin, bytes));
        };
        if job != u64::from(self.state.topology.job) {
            self.filtered();
            return Ok(());
        }
        for entry in entries {
            match entry {
                MessageEntry::Record(position, origin, text) if self.admit(position) => {
                    self.collector.record(text, origin)?
                }
                MessageEntry::DeadLetter(position, dead_letter) if self.admit(position) => {
                    self.collector.broken(dead_letter)?
                }
                MessageEntry::Record(..) | MessageEntry::DeadLetter(..) => {}
                MessageEntry::Fastest(time) => _ = self.state.process.fastest_clock.fetch_max(time, Relaxed),
                MessageEntry::Progress(forwarder, progress) => {
                    let Some(&forwarder) = self.state.forwarders.get(forwarder) else { continue };
                    self.collector.arrived(self.state.records, progress.clock);
                    self.collector.arrived(forwarder, progress.clock);
                    self.collector.caught_up(forwarder, progress.sent_until);
                }
            }
        }
        Ok(())
    }

    fn broken(&mut self, dead_letter: DeadLetter) -> Result<()> {
        self.collector.arrived(self.state.records, NEVER);
        self.collector.broken(dead_letter)
    }

    fn filtered(&mut self) {
        self.collector.filtered();
    }
}

impl StreamCollector for MessageDecoder<'_> {
    fn partition(&mut self, _name: &str) -> PartitionId {
        self.state.records
    }

    /// When a message was forwarded plays no part.
    fn arrived(&mut self, _partition: PartitionId, _stamp: i64) {}

    fn caught_up(&mut self, _partition: PartitionId, as_of: i64) {
        self.collector.caught_up(self.state.records, as_of);
    }

    fn finished(&mut self, _partition: PartitionId) {}
}
