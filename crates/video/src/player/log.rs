//! A session's reports, in order and each once.

use std::sync::Arc;

use systole_core::Rejection;
use systole_core::binary::{Put, Reader};
use systole_runtime::Input;

use super::summary::PlayerSummary;
use crate::session::Admission;
use crate::stored::ALLOCATION;
use crate::view::{InputKnowledge, SharedPartLookup};
use crate::wire::is_instant;
use crate::wire::report::{CmcdReport, Facts};

/// A day of a report for each segment of sound and picture fits within this.
const MAX_REPORTS: usize = 100_000;

/// The different sets of labels, and the different hosts and lists of error codes.
const MAX_CONTEXTS: usize = 2_000;
const MAX_CONTEXT_BYTES: usize = 4 << 20;
const MAX_TEXTS: usize = 2_000;

#[derive(Clone, Copy)]
pub(super) struct ReportEntry {
    pub(super) facts: Facts,
    pub(super) received: i64,
    /// For [`SharedPartLookup::shared`].
    pub(super) context: u16,
    /// For [`ReportLog::text`].
    pub(super) host: u16,
    pub(super) error_codes: u16,
}

#[derive(Default)]
pub struct ReportLog {
    /// The reports from the summary's cut on, or all.
    pub(super) entries: Vec<ReportEntry>,
    pub(super) summary: Option<Box<PlayerSummary>>,
    pub(super) contexts: Vec<Arc<[u8]>>,
    /// The numbers count from 1, and 0 is the empty text.
    texts: Vec<Box<str>>,
    /// The bytes in all contexts, and in all texts.
    context_size: usize,
    text_size: usize,
}

impl ReportLog {
    /// Each report's numbers, and when it was received.
    pub fn reports(&self) -> impl Iterator<Item = (Facts, i64)> {
        self.entries.iter().map(|entry| (entry.facts, entry.received))
    }

    pub fn knowledge(&self) -> InputKnowledge {
        let knowledge = InputKnowledge::new(self.entries.iter().map(|entry| entry.facts.time));
        match &self.summary {
            Some(summary) => knowledge.after(summary.count, summary.oldest),
            None => knowledge,
        }
    }

    /// The reports before this time are in blocks.
    pub(crate) fn cut(&self) -> i64 {
        self.summary.as_ref().map_or(i64::MIN, |summary| summary.cut)
    }

    /// All its reports, also those in blocks.
    fn count(&self) -> usize {
        self.entries.len() + self.summary.as_ref().map_or(0, |summary| summary.count)
    }

    pub(crate) fn heap_size(&self) -> usize {
        let of_each_string = size_of::<Arc<[u8]>>() + 2 * ALLOCATION;
        self.entries.capacity() * size_of::<ReportEntry>()
            + (self.contexts.len() + self.texts.len()) * of_each_string
            + self.context_size
            + self.text_size
            + self.summary.as_ref().map_or(0, |summary| summary.heap_size())
    }

    pub(super) fn context(&self, index: usize) -> &[u8] {
        self.contexts.get(index).map_or(&[], |context| context)
    }

    pub(super) fn text(&self, number: u16) -> &str {
        usize::from(number).checked_sub(1).and_then(|index| self.texts.get(index)).map_or("", |text| text)
    }

    /// Of the copies of a report, the one that was received first stands.
    #[inline]
    pub(super) fn insert(&mut self, report: &CmcdReport<'_>, input: Input<'_>) -> Result<Admission, Rejection> {
        let order = (report.facts, report.error_codes, report.host);
        let compare =
            |entry: &ReportEntry| (entry.facts, self.text(entry.error_codes), self.text(entry.host)).cmp(&order);
        let position = match self.entries.last() {
            Some(last) if last.facts >= report.facts => self.entries.binary_search_by(compare),
            _ => Err(self.entries.len()),
        };
        match position {
            Ok(index) => {
                let known = self.entries[index];
                if (report.received, input.record.shared) < (known.received, self.context(known.context.into())) {
                    let context = self.intern_context(input)?;
                    self.entries[index] = ReportEntry { received: report.received, context, ..known };
                }
                Ok(Admission::Duplicate)
            }
            Err(_) if self.count() >= MAX_REPORTS => Err(limit("the session already has 100,000 reports")),
            Err(index) => {
                let entry = ReportEntry {
                    facts: report.facts,
                    received: report.received,
                    context: self.intern_context(input)?,
                    host: self.intern_text(report.host)?,
                    error_codes: self.intern_text(report.error_codes)?,
                };
                self.entries.insert(index, entry);
                Ok(Admission::Accepted)
            }
        }
    }

    /// How often a report's number lacks the one before it. Numbers may start again, so each may come several times.
    pub(super) fn gaps(&self) -> usize {
        let mut numbers: Vec<_> = self.entries.iter().map(|it| it.facts.sequence).filter(|it| *it >= 0).collect();
        numbers.sort_unstable();
        let mut gaps = 0;
        let mut before: &[i32] = &[];
        for copies in numbers.chunk_by(|a, b| a == b) {
            if copies[0] > 0 {
                let predecessors = if before.first() == Some(&(copies[0] - 1)) { before.len() } else { 0 };
                gaps += copies.len().saturating_sub(predecessors);
            }
            before = copies;
        }
        gaps
    }

    #[inline]
    fn intern_context(&mut self, input: Input<'_>) -> Result<u16, Rejection> {
        if let Some(index) = self.contexts.iter().rposition(|known| **known == *input.record.shared) {
            return Ok(index as u16);
        }
        if self.contexts.len() >= MAX_CONTEXTS || self.context_size >= MAX_CONTEXT_BYTES {
            return Err(limit("the session already has 2,000 different sets of labels, or 4 MB of them"));
        }
        self.context_size += input.record.shared.len();
        self.contexts.push(input.keep_shared());
        Ok(self.contexts.len() as u16 - 1)
    }

    #[inline]
    fn intern_text(&mut self, text: &str) -> Result<u16, Rejection> {
        if text.is_empty() {
            return Ok(0);
        }
        if let Some(index) = self.texts.iter().rposition(|known| **known == *text) {
            return Ok(index as u16 + 1);
        }
        if self.texts.len() >= MAX_TEXTS {
            return Err(limit("the session already has 2,000 different hosts and lists of error codes"));
        }
        self.text_size += text.len();
        self.texts.push(text.into());
        Ok(self.texts.len() as u16)
    }

    /// Whether its times are in range and in order.
    pub(crate) fn is_valid(&self) -> bool {
        let mut times = self.entries.iter().flat_map(|entry| [entry.facts.time, entry.received]);
        times.all(|time| is_instant(time as f64)) && self.entries.is_sorted_by_key(|entry| entry.facts.time)
    }

    pub(super) fn save(&self, out: &mut Vec<u8>) {
        out.put_list(&self.contexts, |out, context| out.put_bytes(context));
        out.put_list(&self.texts, |out, text| out.put_bytes(text.as_bytes()));
        PlayerSummary::save(self.summary.as_deref(), out);
        save_entries(&self.entries, out);
    }

    pub(super) fn load(reader: &mut Reader<'_>) -> Self {
        let contexts: Vec<Arc<[u8]>> = reader.list(|reader| reader.bytes().into());
        let texts: Vec<Box<str>> = reader.list(|reader| String::from_utf8_lossy(reader.bytes()).into());
        let summary = PlayerSummary::load(reader);
        let entries = load_entries(reader);
        let context_size = contexts.iter().map(|context| context.len()).sum();
        let text_size = texts.iter().map(|text| text.len()).sum();
        Self { entries, summary, contexts, texts, context_size, text_size }
    }
}

impl SharedPartLookup for &ReportLog {
    fn shared(&self, index: usize) -> &[u8] {
        self.context(index)
    }
}

pub(super) fn save_entries(entries: &[ReportEntry], out: &mut Vec<u8>) {
    let mut before = 0;
    out.put_list(entries, |out, ReportEntry { facts, received, context, host, error_codes }| {
        out.put_i64(received.wrapping_sub(before));
        facts.encode(*received, out);
        for number in [context, host, error_codes] {
            out.put_u64((*number).into());
        }
        before = *received;
    });
}

pub(super) fn load_entries(reader: &mut Reader<'_>) -> Vec<ReportEntry> {
    let mut received = 0_i64;
    reader.list(|reader| {
        received = received.wrapping_add(reader.i64());
        ReportEntry {
            received,
            facts: Facts::decode(received, reader),
            context: reader.u64() as u16,
            host: reader.u64() as u16,
            error_codes: reader.u64() as u16,
        }
    })
}

fn limit(detail: &str) -> Rejection {
    Rejection { reason: "session_limit", detail: detail.into() }
}
