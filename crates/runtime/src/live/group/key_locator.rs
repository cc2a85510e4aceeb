//! Finds out which partition each key is in, by reading the log. Only its producers know the rule.
//!
//! Most of the reading is done while the job's last owner still runs. So input that is not keyed
//! stops nothing, and the job stands still only while the rest is read.

use std::time::Duration;

use foldhash::HashMap;
use systole_core::{
    Collector, Context, DeadLetter, Error, Origin, PartitionId, Result, Share, Start, StreamCollector, StreamSource,
};

use super::WorkerGroup;
use crate::Format;
use crate::format::Decoder;
use crate::live::checkpoint::Manifest;
use crate::live::survey::PartitionSurvey;

const POLL_WAIT: Duration = Duration::from_millis(50);

pub(super) struct KeyLocator<F> {
    source: Option<Box<dyn StreamSource>>,
    /// The time up to which the log is to be read.
    goal: i64,
    decoder: Decoder<F>,
    survey: PartitionSurvey,
    /// The partition of the records that come next.
    current: PartitionId,
    /// Where each key was first seen, by its hash.
    partitions_by_key: HashMap<u64, PartitionId>,
    /// A message that names two partitions with the same key. The key may be personal data, and is left out.
    split: Option<String>,
}

impl<F: Format> KeyLocator<F> {
    pub(super) fn new(format: F) -> Self {
        Self {
            source: None,
            goal: 0,
            decoder: Decoder::new(format),
            survey: PartitionSurvey::default(),
            current: PartitionId(0),
            partitions_by_key: HashMap::default(),
            split: None,
        }
    }

    pub(super) fn has_begun(&self) -> bool {
        self.source.is_some()
    }

    /// Reads the log to its present end, if only that can tell where the keys of `whole` belong.
    pub(super) fn scan(&mut self, context: &Context, group: &WorkerGroup<'_>, whole: &Manifest) -> Result<()> {
        if !is_needed(group, whole) {
            return Ok(());
        }
        let mut source = match self.source.take() {
            Some(source) => source,
            None => self.begin(context, group, whole)?,
        };
        self.goal = context.now();
        for partition in &mut self.survey.partitions {
            partition.caught_up = None;
        }
        while self.survey.partitions.iter().any(|partition| partition.caught_up.is_none()) {
            source.poll(POLL_WAIT, self)?;
        }
        self.source = Some(source);
        Ok(())
    }

    fn begin(&mut self, context: &Context, group: &WorkerGroup<'_>, whole: &Manifest) -> Result<Box<dyn StreamSource>> {
        tracing::info!("reading the recent input again, to see which partition each session is in");
        let since = whole.watermark.map(|watermark| Start::At(watermark.saturating_sub(group.horizon)));
        // The source's gauges are not the job's.
        let mut source = group.log.source(&context.branch(), Share::ALL);
        source.start(since.unwrap_or(Start::Earliest), None, self)?;
        Ok(source)
    }

    /// The partition of the key with this hash, if a record of it was read.
    pub(super) fn partition_of(&self, hash: u64) -> Option<&str> {
        self.partitions_by_key.get(&hash).map(|id| self.survey.partitions[id.0].name.as_str())
    }

    /// Fails if a key is in two partitions, and `whole` can still go on as it is.
    pub(super) fn check(&self, whole: &Manifest) -> Result<()> {
        let Some(split) = self.split.as_ref().filter(|_| !whole.keyed) else { return Ok(()) };
        Err(Error::settings(format!(
            "the input is not keyed by session: {split}. The job's state is as it was; run it as before, or give the \
             group a `repartitionEndpoint`"
        )))
    }
}

pub(super) fn is_needed(group: &WorkerGroup<'_>, whole: &Manifest) -> bool {
    group.upstream.is_none() && !whole.parts.is_empty()
}

impl<F: Format> Collector for KeyLocator<F> {
    fn record(&mut self, bytes: &[u8], _origin: Origin<'_>) -> Result<()> {
        if let Some((hash, _)) = self.decoder.locate(bytes) {
            let first_seen_in = *self.partitions_by_key.entry(hash).or_insert(self.current);
            if first_seen_in != self.current && self.split.is_none() {
                let [first, second] = [first_seen_in, self.current].map(|id| &self.survey.partitions[id.0].name);
                self.split = Some(format!("one is in {first} and {second}"));
            }
        }
        Ok(())
    }

    fn broken(&mut self, _dead_letter: DeadLetter) -> Result<()> {
        Ok(())
    }

    fn filtered(&mut self) {}
}

impl<F: Format> StreamCollector for KeyLocator<F> {
    fn partition(&mut self, name: &str) -> PartitionId {
        self.survey.partition(name)
    }

    fn arrived(&mut self, partition: PartitionId, _stamp: i64) {
        self.current = partition;
    }

    fn caught_up(&mut self, partition: PartitionId, as_of: i64) {
        if as_of >= self.goal {
            self.survey.caught_up(partition, as_of);
        }
    }

    fn finished(&mut self, partition: PartitionId) {
        self.caught_up(partition, i64::MAX);
    }
}
