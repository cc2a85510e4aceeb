//! Framing for a reader that is given its bytes, and may stop between any two records.

use std::cell::Cell;

use systole_core::{Collector, Origin, Place, Result};

use super::{FramingState, Preceding, frame};

/// Frames a file from some offset on, a piece at a time.
pub struct PushFramer {
    /// The start of a record that is not yet whole.
    rest: Vec<u8>,
    /// Where in the file `rest` begins.
    offset: u64,
    state: FramingState,
    /// Where the latest record began. While the end of a broken record is sought, that is the broken record.
    latest: Cell<u64>,
}

impl PushFramer {
    /// `offset` is zero, or what [`PushFramer::resume_at`] gave.
    pub fn new(offset: u64) -> Self {
        let preceding = if offset == 0 { Preceding::Nothing } else { Preceding::Records };
        let state = FramingState { preceding, ..FramingState::default() };
        Self { rest: Vec::new(), offset, state, latest: Cell::new(offset) }
    }

    /// Hands over the records that `piece` makes whole, and all that is left if it is the `last`.
    pub fn push(&mut self, piece: &[u8], last: bool, source: &str, collector: &mut dyn Collector) -> Result<()> {
        self.rest.extend_from_slice(piece);
        let origin = |at: usize| {
            self.latest.set(self.offset + at as u64);
            Origin { source, place: Place::Byte(self.latest.get()) }
        };
        let used = frame(&self.rest, last, &mut self.state, &origin, collector)?;
        self.rest.drain(..used);
        self.offset += used as u64;
        Ok(())
    }

    /// The offset before which all has been handed over, and after which nothing has.
    pub fn resume_at(&self) -> u64 {
        if self.state.broken.is_some() { self.latest.get() } else { self.offset }
    }
}
