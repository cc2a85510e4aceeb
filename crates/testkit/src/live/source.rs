//! A partitioned log, and a source that reads it in an uneven order.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;
use systole_core::{
    Collector, Context, Counter, Mark, Origin, Place, Positions, Result, Share, Split, Start, StreamCollector,
    StreamSource,
};

use super::storage::FaultInjector;

#[derive(Default)]
struct LogPartition {
    /// Each with its stamp.
    records: Vec<(i64, String)>,
    /// Whether its broker cannot be reached.
    down: bool,
    committed: usize,
}

#[derive(Clone)]
pub struct Log(Arc<Mutex<Vec<LogPartition>>>, HandOver);

/// Gives a collector what a record of the log holds.
pub type HandOver = fn(&[u8], Origin<'_>, &mut dyn StreamCollector) -> Result<()>;

impl Log {
    pub fn new(partitions: usize) -> Self {
        Self::with(partitions, |text, origin, collector| collector.record(text, origin))
    }

    pub fn with(partitions: usize, hand_over: HandOver) -> Self {
        Self(Arc::new(Mutex::new((0..partitions).map(|_| LogPartition::default()).collect())), hand_over)
    }

    pub fn push(&self, partition: usize, stamp: i64, text: String) {
        self.0.lock()[partition].records.push((stamp, text));
    }

    pub fn add_partition(&self) {
        self.0.lock().push(LogPartition::default());
    }

    pub(super) fn partitions(&self) -> usize {
        self.0.lock().len()
    }

    pub fn set_down(&self, partition: usize, down: bool) {
        self.0.lock()[partition].down = down;
    }

    /// The records that are committed, in all partitions.
    pub fn committed(&self) -> usize {
        self.0.lock().iter().map(|partition| partition.committed).sum()
    }

    /// What each partition holds now, as a split.
    pub fn splits(&self) -> Vec<Arc<dyn Split>> {
        let split = |(number, partition): (usize, &LogPartition)| -> Arc<dyn Split> {
            Arc::new(LogSplit(name(number), partition.records.iter().map(|(_, text)| text.clone()).collect()))
        };
        self.0.lock().iter().enumerate().map(split).collect()
    }

    pub(super) fn source(&self, context: &Context, faults: &FaultInjector, share: Share) -> LogSource {
        LogSource {
            log: self.clone(),
            context: context.clone(),
            faults: faults.clone(),
            rng: Rng::with_seed(context.now() as u64 + share.index as u64),
            share,
            next: Vec::new(),
            idle_polls: Arc::default(),
        }
    }
}

struct LogSplit(String, Vec<String>);

impl Split for LogSplit {
    fn name(&self) -> &str {
        &self.0
    }

    fn size(&self) -> u64 {
        0
    }

    fn read(&self, collector: &mut dyn Collector, _progress: &Counter) -> Result<()> {
        for (text, offset) in self.1.iter().zip(0..) {
            collector.record(text.as_bytes(), Origin { source: &self.0, place: Place::Offset(offset) })?;
        }
        Ok(())
    }
}

pub(super) struct LogSource {
    log: Log,
    context: Context,
    faults: FaultInjector,
    rng: Rng,
    /// The partitions that it reads.
    share: Share,
    /// The offset in each partition.
    next: Vec<usize>,
    /// The polls that found nothing.
    pub(super) idle_polls: Arc<Counter>,
}

pub(super) fn name(partition: usize) -> String {
    format!("log/{partition}")
}

impl StreamSource for LogSource {
    fn splits(&mut self) -> Result<usize> {
        Ok(self.log.partitions())
    }

    fn start(&mut self, start: Start, resume: Option<&Positions>, collector: &mut dyn StreamCollector) -> Result<()> {
        for (number, LogPartition { records, .. }) in self.log.0.lock().iter().enumerate() {
            if self.share.has(number) {
                collector.partition(&name(number));
            }
            self.next.push(match (resume, start) {
                (Some(positions), _) => positions.get(&name(number)).map_or(0, |offset| offset.parse().unwrap()),
                (None, Start::Earliest) => 0,
                (None, Start::Latest) => records.len(),
                (None, Start::At(time)) => records.partition_point(|(stamp, _)| *stamp < time),
            });
        }
        Ok(())
    }

    fn poll(&mut self, wait: Duration, collector: &mut dyn StreamCollector) -> Result<()> {
        let asked = self.context.now();
        let mut idle = true;
        self.next.resize(self.log.0.lock().len(), 0);
        let own = (0..self.next.len()).filter(|&number| self.share.has(number));
        let ids: Vec<_> = own.map(|number| (number, collector.partition(&name(number)))).collect();
        for (number, id) in ids {
            let next = &mut self.next[number];
            let log = self.log.0.lock();
            if log[number].down {
                continue;
            }
            let waiting = &log[number].records[*next..];
            let page = waiting[..self.rng.usize(..=waiting.len().min(2000))].to_vec();
            let is_all = page.len() == waiting.len();
            let source = name(number);
            idle &= waiting.is_empty();
            drop(log);
            for (stamp, text) in page {
                collector.arrived(id, stamp);
                self.log.1(text.as_bytes(), Origin { source: &source, place: Place::Offset(*next as u64) }, collector)?;
                *next += 1;
            }
            if is_all {
                collector.caught_up(id, asked);
            }
        }
        if idle {
            self.idle_polls.add(1);
            std::thread::sleep(wait.min(Duration::from_micros(200)));
        }
        Ok(())
    }

    fn mark(&mut self) -> Mark {
        let own: Vec<_> = self.next.iter().copied().enumerate().filter(|(number, _)| self.share.has(*number)).collect();
        let positions = own.iter().map(|(number, next)| (name(*number), next.to_string())).collect();
        let log = self.log.clone();
        let faults = self.faults.clone();
        let commit = move || {
            for (number, next) in own {
                log.0.lock()[number].committed = next;
            }
        };
        Mark { positions, commit: Box::new(move || faults.step("commit", "source", commit)) }
    }
}
