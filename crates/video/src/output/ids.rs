//! The ids of a key's documents and reports.
//!
//! A document's id is the key and its interval. Where several views of a key share an interval, the first has
//! that id, and the others add their number. So the ids that a key has do not depend on which view came first.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt::Write;

use foldhash::HashMap;
use systole_runtime::Scope;

use super::json::MemberWriter;
use crate::redaction::Redaction;
use crate::rules::IntervalLength;
use crate::view::{Extent, FinishedViews};

/// What follows the interval in a document's id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Suffix {
    None,
    /// From 2.
    Number(u32),
    /// The start of a partial view of heartbeats.
    Partial(i64),
}

/// The views of a key that take ids.
#[derive(Clone, Copy)]
pub(crate) struct IdOwners<'a> {
    pub(crate) extents: &'a [Extent],
    pub(crate) finished: &'a [FinishedViews],
    /// Only the documents from the interval of this time on are of interest.
    pub(crate) from: i64,
}

impl IdOwners<'_> {
    /// Calls `each` with the index of the view, the interval and the suffix of every document.
    pub(crate) fn each_document(self, length: IntervalLength, mut each: impl FnMut(usize, i64, Suffix)) {
        let mut order: Vec<_> = (0..self.extents.len()).collect();
        order.sort_by_key(|index| self.extents[*index].start);
        let mut taken = HashMap::<i64, u32>::default();
        for index in order {
            let extent = self.extents[index];
            let first = length.start_of(extent.first.max(self.from));
            for interval in (first..=extent.last).step_by(length.millis() as usize) {
                if extent.own_ids {
                    each(index, interval, Suffix::Partial(extent.start));
                    continue;
                }
                let is_before = |finished: &&FinishedViews| {
                    (finished.length, finished.interval) == (length.millis(), interval)
                        && finished.latest_start < extent.start
                };
                let finished: u32 = self.finished.iter().filter(is_before).map(|finished| finished.count).sum();
                let number = finished + *taken.entry(interval).and_modify(|number| *number += 1).or_insert(1);
                each(index, interval, if number == 1 { Suffix::None } else { Suffix::Number(number) });
            }
        }
    }
}

/// The suffixes of a key's documents of one length.
#[derive(Default)]
pub(crate) struct Suffixes(BTreeMap<(usize, i64), Suffix>);

impl Suffixes {
    pub(crate) fn new(owners: IdOwners<'_>, length: IntervalLength) -> Self {
        let mut suffixes = Self::default();
        let is_alone = matches!(owners.extents, [only] if !only.own_ids) && owners.finished.is_empty();
        if !is_alone {
            owners.each_document(length, |view, interval, suffix| {
                if suffix != Suffix::None {
                    suffixes.0.insert((view, interval), suffix);
                }
            });
        }
        suffixes
    }

    #[inline]
    pub(crate) fn of(&self, view: usize, interval: i64) -> Suffix {
        self.0.get(&(view, interval)).copied().unwrap_or(Suffix::None)
    }
}

/// The `sid` of `<sid>@<vid>`.
pub(crate) fn session_id_of(key: &str) -> i64 {
    key.split_once('@').and_then(|(sid, _)| sid.parse().ok()).unwrap_or_default()
}

/// Writes records under the ids of one key.
pub(crate) struct DocumentIds<'a> {
    /// `<sid>@<vid>`.
    pub(super) key: &'a str,
    pub(crate) session_id: i64,
    /// The key as the output has it.
    shown_key: Cow<'a, str>,
    /// How every id begins in JSON: the opening quote and the escaped key.
    opening: Vec<u8>,
    /// What follows the key in the id at hand.
    rest: String,
}

impl<'a> DocumentIds<'a> {
    pub(crate) fn new(key: &'a str, redaction: &Redaction) -> Self {
        let session_id = session_id_of(key);
        let shown_key = redaction.session(key);
        let mut opening = Vec::with_capacity(shown_key.len() + 8);
        MemberWriter(&mut opening).string(&shown_key);
        opening.pop();
        Self { key, session_id, shown_key, opening, rest: String::new() }
    }

    /// Writes an object whose first member, `name`, is the id of `time` and `suffix`. `members` adds the others.
    #[inline]
    pub(super) fn emit(
        &mut self,
        (sink, name): (usize, &str),
        (time, suffix): (i64, Suffix),
        knowledge: u64,
        scope: &mut Scope<'_>,
        members: impl FnOnce(&mut MemberWriter<'_>),
    ) {
        self.rest.clear();
        self.rest.push('@');
        self.rest.push_str(itoa::Buffer::new().format(time));
        // A `String` takes any write.
        let _ = match suffix {
            Suffix::None => Ok(()),
            Suffix::Number(number) => write!(self.rest, "@{number}"),
            Suffix::Partial(start) => write!(self.rest, "@partial-{start}"),
        };
        scope.emit_with_knowledge(sink, &self.shown_key, &self.rest, time, knowledge, |line| {
            let json = &mut MemberWriter(line);
            json.raw(b"{\"").raw(name.as_bytes()).raw(b"\":").raw(&self.opening).raw(self.rest.as_bytes()).raw(b"\"");
            members(json);
            json.raw(b"}");
        });
    }
}
