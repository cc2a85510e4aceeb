//! Finds out which partition each key is in, by reading the log. Only its producers know the rule.
//!
//! Most of the reading is done while the job's last owner still runs. So input that is not keyed
//! stops nothing, and the job stands still only while the rest is read.

use systole_core::{Error, Result, Share, Start, StreamSource};
use systole_state::checkpoint::Manifest;

use super::WorkerGroup;
use crate::live::job::LiveJob;
use crate::live::key_locator::KeyLocator;

pub(super) struct KeyScan {
    source: Option<Box<dyn StreamSource>>,
    pub(super) locator: KeyLocator,
}

impl KeyScan {
    pub(super) fn new(job: &LiveJob<'_>) -> Self {
        Self { source: None, locator: KeyLocator::new(job.parts.graph, usize::MAX) }
    }

    /// Whether only the log can tell where the keys of `whole` belong.
    pub(super) fn is_needed(group: &WorkerGroup<'_>, whole: &Manifest) -> bool {
        group.producer.is_none() && !whole.parts.is_empty()
    }

    pub(super) fn has_begun(&self) -> bool {
        self.source.is_some()
    }

    /// Reads the log to its present end, if that is needed.
    pub(super) fn scan(&mut self, job: &LiveJob<'_>, group: &WorkerGroup<'_>, whole: &Manifest) -> Result<()> {
        if !Self::is_needed(group, whole) {
            return Ok(());
        }
        let mut source = match self.source.take() {
            Some(source) => source,
            None => self.begin(job, group, whole)?,
        };
        self.locator.survey.goal = Some(job.context.now());
        for partition in &mut self.locator.survey.partitions {
            partition.caught_up = None;
        }
        while !self.locator.has_read_enough() {
            self.locator.poll(&mut *source)?;
        }
        self.source = Some(source);
        Ok(())
    }

    fn begin(&mut self, job: &LiveJob<'_>, group: &WorkerGroup<'_>, whole: &Manifest) -> Result<Box<dyn StreamSource>> {
        tracing::info!("reading the recent input again, to see which partition each key is in");
        let horizon = job.options.deduplication_horizon;
        let since = whole.watermark().zip(horizon).map(|(watermark, horizon)| watermark.saturating_sub(horizon));
        // The source's gauges are not the job's.
        let mut source = group.log.source(&job.context.branch(), Share::ALL);
        source.start(since.map_or(Start::Earliest, Start::At), None, &mut self.locator.survey)?;
        Ok(source)
    }

    /// Fails if a key is in two partitions, and `whole` can still go on as it is.
    pub(super) fn check(&self, job: &LiveJob<'_>, whole: &Manifest) -> Result<()> {
        let Some([first, second]) = self.locator.split.as_ref().filter(|_| !whole.keyed) else { return Ok(()) };
        let key_name = job.options.key_name;
        Err(cannot_divide(&format!("the input is not keyed by {key_name}: one is in {first} and {second}")))
    }
}

pub(super) fn cannot_divide(cause: &str) -> Error {
    Error::settings(format!(
        "{cause}. The job's state is as it was; run it as before, or give the group a `repartitionEndpoint`"
    ))
}
