//! The ids of a key's documents and reports.
//!
//! A document's id is the key and its interval. Where several views of a key share an interval, the first has
//! that id, and the others add their number. So the ids that a key has do not depend on which view came first.

use std::borrow::Cow;
use std::fmt::Write;

use foldhash::HashMap;
use systole_runtime::Scope;

use super::json::MemberWriter;
use crate::redaction::Redaction;
use crate::rules::IntervalLength;
use crate::view::Extent;

/// What follows the interval in a document's id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Suffix {
    None,
    /// From 2.
    Number(u32),
    /// The start of a partial view of heartbeats.
    Partial(i64),
}

/// Calls `each` with the index of the view, the interval and the suffix of every document of these views.
pub(crate) fn each_document(extents: &[Extent], length: IntervalLength, mut each: impl FnMut(usize, i64, Suffix)) {
    let mut order: Vec<_> = (0..extents.len()).collect();
    order.sort_by_key(|index| extents[*index].start);
    let mut taken = HashMap::<i64, u32>::default();
    for index in order {
        let extent = extents[index];
        for interval in (length.start_of(extent.first)..=extent.last).step_by(length.millis() as usize) {
            if extent.own_ids {
                each(index, interval, Suffix::Partial(extent.start));
                continue;
            }
            let number = *taken.entry(interval).and_modify(|number| *number += 1).or_insert(1);
            each(index, interval, if number == 1 { Suffix::None } else { Suffix::Number(number) });
        }
    }
}

/// The suffixes of a key's documents of one length.
#[derive(Default)]
pub(crate) struct Suffixes(HashMap<(usize, i64), Suffix>);

impl Suffixes {
    pub(crate) fn new(extents: &[Extent], length: IntervalLength) -> Self {
        let mut suffixes = Self::default();
        if extents.len() > 1 || extents.iter().any(|extent| extent.own_ids) {
            each_document(extents, length, |view, interval, suffix| {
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
        let session_id = key.split_once('@').and_then(|(sid, _)| sid.parse().ok()).unwrap_or_default();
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
