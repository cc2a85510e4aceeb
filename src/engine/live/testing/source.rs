//! A partitioned log, and a source that reads it in an uneven order.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;

use super::places::Life;
use crate::engine::{Context, Counter, Mark, Origin, Place, Positions, Result, Start, StreamCollector, StreamSource};

#[derive(Default)]
struct Partition {
    /// Each with its stamp.
    records: Vec<(i64, String)>,
    /// Whether its broker cannot be reached.
    down: bool,
    committed: usize,
}

#[derive(Clone)]
pub(crate) struct Log(Arc<Mutex<Vec<Partition>>>);

impl Log {
    pub(super) fn new(partitions: usize) -> Self {
        Self(Arc::new(Mutex::new((0..partitions).map(|_| Partition::default()).collect())))
    }

    pub(crate) fn push(&self, partition: usize, stamp: i64, text: String) {
        self.0.lock()[partition].records.push((stamp, text));
    }

    pub(crate) fn add_partition(&self) {
        self.0.lock().push(Partition::default());
    }

    pub(crate) fn set_down(&self, partition: usize, down: bool) {
        self.0.lock()[partition].down = down;
    }

    /// The records that are committed, in all partitions.
    pub(crate) fn committed(&self) -> usize {
        self.0.lock().iter().map(|partition| partition.committed).sum()
    }

    pub(super) fn source(&self, context: &Context, life: &Life) -> Source {
        let (log, context, life, rng) =
            (self.clone(), context.clone(), life.clone(), Rng::with_seed(context.now() as u64));
        Source { log, context, life, rng, next: Vec::new(), idle_polls: Counter::default() }
    }
}

pub(super) struct Source {
    log: Log,
    context: Context,
    life: Life,
    rng: Rng,
    /// The offset in each partition.
    next: Vec<usize>,
    /// The polls that found nothing.
    pub(super) idle_polls: Counter,
}

fn name(partition: usize) -> String {
    format!("log/{partition}")
}

impl StreamSource for Source {
    fn start(&mut self, start: Start, resume: Option<&Positions>, collector: &mut dyn StreamCollector) -> Result<()> {
        for (number, Partition { records, .. }) in self.log.0.lock().iter().enumerate() {
            collector.partition(&name(number));
            self.next.push(match (resume, start) {
                (Some(positions), _) => positions.get(&name(number)).map_or(0, |offset| offset.parse().unwrap()),
                (None, Start::Earliest) => 0,
                (None, Start::Latest) => records.len(),
                (None, Start::At(time)) => records.partition_point(|(stamp, _)| *stamp < time),
            });
        }
        Ok(())
    }

    fn poll(&mut self, _wait: Duration, collector: &mut dyn StreamCollector) -> Result<()> {
        let (asked, mut idle) = (self.context.now(), true);
        self.next.resize(self.log.0.lock().len(), 0);
        let ids: Vec<_> = (0..self.next.len()).map(|number| collector.partition(&name(number))).collect();
        for (number, next) in self.next.iter_mut().enumerate() {
            let log = self.log.0.lock();
            if log[number].down {
                continue;
            }
            let waiting = &log[number].records[*next..];
            let page = waiting[..self.rng.usize(..=waiting.len().min(2000))].to_vec();
            let (is_all, source) = (page.len() == waiting.len(), name(number));
            idle &= waiting.is_empty();
            drop(log);
            for (stamp, text) in page {
                collector.arrived(ids[number], stamp);
                collector.record(text.as_bytes(), Origin { source: &source, place: Place::Offset(*next as u64) })?;
                *next += 1;
            }
            if is_all {
                collector.caught_up(ids[number], asked);
            }
        }
        if idle {
            self.idle_polls.add(1);
            std::thread::sleep(Duration::from_micros(200));
        }
        Ok(())
    }

    fn mark(&mut self) -> Mark {
        let positions = self.next.iter().enumerate().map(|(number, next)| (name(number), next.to_string())).collect();
        let (log, life, next) = (self.log.clone(), self.life.clone(), self.next.clone());
        let commit = move || log.0.lock().iter_mut().zip(next).for_each(|(partition, next)| partition.committed = next);
        Mark { positions, commit: Box::new(move || life.step("commit", "source", commit)) }
    }
}
