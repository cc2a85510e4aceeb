//! A sink in front of OpenSearch that lets through only the documents whose day has an index.
//!
//! A day may yet turn out busy, so its documents are deferred until the writer is sealed or its
//! memory is full. Those that have no index by then become dead letters.

use std::sync::{Arc, Once};

use parking_lot::Mutex;
use systole_core::{Batch, BufferPool, Context, DeadLetter, Error, Reservation, Result, Seal, Sink, SinkWriter};

use super::days::Days;
use crate::SinkOptions;
use crate::delivery::{RecordRefusal, Refusals};

const SETTING: &str = "`es.index.stray.days`";

pub(crate) struct IndexLimit {
    inner: Arc<dyn Sink>,
    shared: Arc<IndexLimitState>,
}

struct IndexLimitState {
    context: Context,
    endpoint: String,
    days: Mutex<Days>,
    refusals: Refusals,
    warning: Once,
    /// The most bytes that a writer defers.
    memory: usize,
    pool: Option<BufferPool>,
}

impl IndexLimit {
    /// Each writer defers up to `memory` bytes, and no more than `pool` can spare.
    pub(crate) fn new(
        context: &Context,
        inner: Arc<dyn Sink>,
        endpoint: &str,
        options: &SinkOptions,
        memory: usize,
        pool: Option<BufferPool>,
    ) -> Self {
        let shared = IndexLimitState {
            context: context.clone(),
            endpoint: endpoint.to_owned(),
            days: Mutex::new(Days::new(&options.opensearch)),
            refusals: Refusals::new(context, endpoint, options, Some(&options.opensearch.index_prefix)),
            warning: Once::new(),
            memory,
            pool,
        };
        Self { inner, shared: Arc::new(shared) }
    }
}

impl Sink for IndexLimit {
    fn writer(&self, task: usize) -> Result<Box<dyn SinkWriter>> {
        Ok(Box::new(IndexLimitWriter {
            inner: self.inner.writer(task)?,
            shared: self.shared.clone(),
            deferred: Batch::default(),
            reservation: None,
        }))
    }

    fn verify(&self) -> Result<()> {
        if self.shared.days.lock().has_misjudged() {
            return Err(Error::failed(format!(
                "cannot write to {}: the input spans too many days to tell them from wrong clocks; \
                 give a start and an end date, or raise {SETTING}",
                self.shared.endpoint
            )));
        }
        self.inner.verify()
    }
}

struct IndexLimitWriter {
    inner: Box<dyn SinkWriter>,
    shared: Arc<IndexLimitState>,
    deferred: Batch,
    /// The memory of the deferred documents, while there are any.
    reservation: Option<Reservation>,
}

impl IndexLimitWriter {
    /// Writes the documents that have an index, and defers the others.
    fn write_or_defer(&mut self, batch: &Batch) -> Result<Vec<DeadLetter>> {
        let mut admitted = Batch::default();
        let days = self.shared.days.lock();
        for item in batch.items() {
            let destination = if days.has_index(item.time) { &mut admitted } else { &mut self.deferred };
            destination.push_item(&item);
        }
        drop(days);
        if admitted.is_empty() { Ok(Vec::new()) } else { self.inner.write(&admitted) }
    }

    /// Notes the memory of the deferred documents, and says whether the pool cannot spare it.
    fn exceeds_pool(&mut self) -> bool {
        let Some(pool) = self.shared.pool.as_ref().filter(|_| !self.deferred.is_empty()) else {
            self.reservation = None;
            return false;
        };
        let reservation = self.reservation.get_or_insert_with(|| pool.reserve());
        reservation.resize(self.deferred.allocated());
        reservation.is_exceeded()
    }

    /// Writes the deferred documents that have an index by now. Refuses the others, unless they fit in `room` bytes.
    fn resolve_deferred(&mut self, room: usize) -> Result<Vec<DeadLetter>> {
        let deferred = std::mem::take(&mut self.deferred);
        let mut refused = self.write_or_defer(&deferred)?;
        if self.deferred.lines().len() <= room {
            return Ok(refused);
        }
        let IndexLimitState { endpoint, days, refusals, warning, .. } = &*self.shared;
        warning.call_once(|| {
            tracing::warn!(
                "{endpoint}: documents are dated on more stray days than {SETTING} allows, as by wrong clocks; \
                 those of further such days become dead letters"
            );
        });
        for item in std::mem::take(&mut self.deferred).items() {
            days.lock().note_refused(item.time);
            let detail = format!("its day has few documents and is not recent, and {SETTING} is used up");
            refused.push(refusals.dead_letter(&item, RecordRefusal { reason: "too_many_indices", detail }));
        }
        Ok(refused)
    }
}

impl SinkWriter for IndexLimitWriter {
    fn write(&mut self, batch: &Batch) -> Result<Vec<DeadLetter>> {
        let documents = batch.items().map(|item| (item.time, item.key));
        let all_have_an_index = self.shared.days.lock().admit(documents, self.shared.context.now());
        if all_have_an_index {
            return self.inner.write(batch);
        }
        let mut refused = self.write_or_defer(batch)?;
        let deferred = self.deferred.lines().len();
        if self.exceeds_pool() || deferred > self.shared.memory {
            refused.extend(self.resolve_deferred(deferred.min(self.shared.memory) / 4 * 3)?);
            self.exceeds_pool();
        }
        Ok(refused)
    }

    fn seal(&mut self) -> Result<Seal> {
        let refused = self.resolve_deferred(0)?;
        self.reservation = None;
        let seal = self.inner.seal()?;
        Ok(Box::new(move || {
            let mut flushed = seal()?;
            flushed.refused.extend(refused);
            Ok(flushed)
        }))
    }
}
