//! Decodes a source's texts with the cache of shared parts. It keeps no time and no order, so any thread may run one.

use std::sync::Arc;

use systole_core::prefetch::MESSAGES_AHEAD;
use systole_core::routing::hash_key;
use systole_core::{DeadLetter, Origin, Rejection};

use super::shared::SharedPartCache;
use crate::Record;
use crate::decoder::{Decoder, Records, TextContext};
use crate::graph::Source;

/// What the records of one text have in common.
pub(super) struct DecodedText {
    pub(super) shared: Arc<[u8]>,
    /// Whether `shared` was made for this text.
    pub(super) is_new: bool,
    /// Whether it counts as read. The further records of a forwarded text do not.
    pub(super) is_counted: bool,
    /// The highest time among its records, unless it has none.
    pub(super) newest: Option<i64>,
}

pub(super) struct TextDecoder {
    decoder: Box<dyn Decoder>,
    records: Records,
    parts: Arc<SharedPartCache>,
    /// The shared part of all records that have none.
    no_shared: Arc<[u8]>,
    /// The hints of the last texts that it has been shown ahead. The oldest comes first.
    foreseen: [Option<u64>; MESSAGES_AHEAD / 2],
}

impl TextDecoder {
    /// Its first record has the number `sequence`.
    pub(super) fn new(source: &Source<'_>, sequence: u64, parts: &Arc<SharedPartCache>) -> Self {
        Self {
            decoder: (source.edge.new_decoder)(),
            records: Records::new(TextContext { is_live: true, ..source.text_context(b"", sequence) }),
            parts: parts.clone(),
            // The default is one allocation for the whole process, whose count all threads would fight over.
            no_shared: Vec::new().into(),
            foreseen: [None; _],
        }
    }

    /// Decodes the text that `text` begins with, which arrived at `arrival`.
    #[inline]
    pub(super) fn decode(&mut self, text: &[u8], arrival: i64) -> Result<DecodedText, Rejection> {
        let hint = self.decoder.hint(text).map(|hint| hint.value);
        let known = hint.and_then(|hint| self.parts.get(hint));
        self.records.context.arrived = arrival;
        self.records.decode(&mut *self.decoder, text, known.as_deref())?;
        let is_new = !self.records.has_known_shared;
        let shared = known.filter(|_| !is_new).unwrap_or_else(|| self.share(hint));
        Ok(DecodedText { shared, is_new, is_counted: !self.records.continues_text, newest: self.records.newest_time() })
    }

    /// Has the processor fetch the shared part that `text` is likely to have: now its slot, and the part itself when
    /// the text is halfway to its turn.
    #[inline]
    pub(super) fn foresee(&mut self, text: &[u8]) {
        let hint = self.decoder.hint(text).map(|hint| hint.value);
        if let Some(hint) = hint {
            self.parts.prefetch_slot(hint);
        }
        let [oldest, newer] = self.foreseen;
        self.foreseen = [newer, hint];
        if let Some(hint) = oldest {
            self.parts.prefetch_part(hint);
        }
    }

    fn share(&self, hint: Option<u64>) -> Arc<[u8]> {
        let bytes = self.records.shared();
        let shared = if bytes.is_empty() { self.no_shared.clone() } else { bytes.into() };
        if let Some(hint) = hint {
            self.parts.insert(hint, shared.clone());
        }
        shared
    }

    /// The own part of each record of the last text.
    #[inline]
    pub(super) fn own_parts(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.records.iter().map(|(_, own)| own)
    }

    #[inline]
    pub(super) fn hash(&self, record: Record<'_>) -> u64 {
        hash_key(self.decoder.key(record))
    }

    /// Takes the dead letter of a part of the last text that was rejected, until there is none left.
    #[inline]
    pub(super) fn next_dead_letter(&mut self, origin: Origin<'_>) -> Option<DeadLetter> {
        self.records.next_dead_letter(origin)
    }

    /// The bytes that the last text took up.
    #[inline]
    pub(super) fn length(&self) -> usize {
        self.records.length
    }

    #[inline]
    pub(super) fn finds_end(&self) -> bool {
        self.decoder.finds_end()
    }

    /// Sets the number of the next record, and gives what it was. It stays 0 if records are not numbered.
    #[inline]
    pub(super) fn replace_sequence(&mut self, next: impl FnOnce(u64) -> u64) -> u64 {
        let Some((_, sequence)) = &mut self.records.context.order else { return 0 };
        std::mem::replace(sequence, next(*sequence))
    }
}
