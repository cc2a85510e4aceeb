//! The labels that a view has at each of its messages.
//!
//! A heartbeat's standard labels are its own. Every other label holds until it is sent with another value,
//! and its first value also counts for the time before it was sent.

use std::borrow::Cow;
use std::ops::Range;

use systole_core::binary::Put;

use super::{PlayerLabels, View};
use crate::custom_labels::CustomLabels;
use crate::wire::report::{BROWSER, LabelOrigin, NO_BROWSER, ReportContext};
use crate::wire::{Label, Labels, Skeleton};

/// A view's labels at one time.
pub(crate) struct ViewLabels<'a> {
    pub standard: Labels<'a>,
    /// In the order of `labels.custom`.
    pub custom: Vec<(&'a str, Cow<'a, str>)>,
    /// CMCD's `sid`.
    pub(crate) session_id: Option<&'a str>,
    pub(crate) browser: Option<&'a str>,
    /// The media host, where reports name it. Else it is that of the label `url`.
    pub host: Option<&'a str>,
}

/// Differs between two messages if their labels do.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct LabelVersion {
    skeleton: usize,
    held: usize,
    host: usize,
}

struct HeldLabel<'a> {
    origin: LabelOrigin,
    name: &'a str,
    value: Cow<'a, str>,
}

/// Goes through a view's messages. Moving forward is cheap; moving back starts again from the first.
pub(crate) struct LabelCursor<'a> {
    view: &'a View<'a>,
    custom: &'a CustomLabels,
    held: Vec<HeldLabel<'a>>,
    /// The message up to which `held` is brought, if it has been begun.
    position: Option<usize>,
    version: LabelVersion,
}

impl<'a> LabelCursor<'a> {
    pub(crate) fn new(view: &'a View<'a>, custom: &'a CustomLabels) -> Self {
        Self { view, custom, held: Vec::new(), position: None, version: LabelVersion::default() }
    }

    /// Moves to the message with this index. The host is the one that served for the most of `times`.
    #[inline]
    pub(crate) fn seek(&mut self, index: usize, times: Range<i64>) -> LabelVersion {
        match &self.view.player {
            None => self.version.skeleton = self.view.timelines.messages[index].shared,
            Some(player) => self.version.host = main_host(&player.hosts, times, self.view.extent.last),
        }
        if self.view.player.is_some() || !self.custom.names().is_empty() {
            self.hold_through(index);
        }
        self.version
    }

    /// Moves to the view's last message and host.
    pub(crate) fn seek_last(&mut self) -> LabelVersion {
        let last = self.view.extent.last;
        self.seek(self.view.timelines.messages.len() - 1, last..last + 1)
    }

    /// Appends the first value of each label that holds, for comparison.
    pub(crate) fn encode_first_values(&mut self, out: &mut Vec<u8>) {
        self.hold_through(0);
        self.held.sort_by_key(|held| (held.name, held.origin == LabelOrigin::Sent));
        for held in &self.held {
            out.put_bytes(held.name.as_bytes());
            out.put_bytes(held.value.as_bytes());
        }
    }

    /// The labels at the message that it was last moved to.
    pub(crate) fn labels(&self) -> ViewLabels<'a> {
        let custom = self.custom.names().iter().filter_map(|name| Some((name.as_str(), self.value(name)?.clone())));
        let custom = custom.collect();
        let Some(player) = &self.view.player else {
            let standard = Skeleton::new(self.view.shared.shared(self.version.skeleton)).labels();
            return ViewLabels { standard, custom, session_id: None, browser: Some(NO_BROWSER), host: None };
        };
        ViewLabels {
            standard: self.standard_labels(player),
            custom,
            session_id: Some(player.session_id),
            browser: self.value(BROWSER).and_then(borrowed),
            host: player.hosts.get(self.version.host).map(|host| host.1),
        }
    }

    /// What the reports themselves say comes first, and any label replaces it.
    fn standard_labels(&self, player: &PlayerLabels<'a>) -> Labels<'a> {
        let mut labels = Labels::new();
        labels.set(Label::ViewerId, player.session_id);
        if !player.content_id.is_empty() {
            labels.set(Label::Asset, player.content_id);
        }
        if let Some(live) = player.live {
            labels.set(Label::StreamType, if live { "LIVE" } else { "VOD" });
            labels.set(Label::Live, if live { "true" } else { "false" });
        }
        for origin in [LabelOrigin::UserAgent, LabelOrigin::Sent] {
            for held in self.held.iter().filter(|held| held.origin == origin) {
                if let Some((label, value)) = Label::named(held.name.as_bytes()).zip(borrowed(&held.value)) {
                    labels.set(label, value);
                }
            }
        }
        labels
    }

    fn value(&self, name: &str) -> Option<&Cow<'a, str>> {
        let of = |origin| self.held.iter().find(|held| held.origin == origin && held.name == name);
        of(LabelOrigin::Sent).or_else(|| of(LabelOrigin::UserAgent)).map(|held| &held.value)
    }

    fn hold_through(&mut self, index: usize) {
        let messages = &self.view.timelines.messages;
        let position = self.position.filter(|position| *position <= index).unwrap_or_else(|| {
            self.hold_at_first_message();
            0
        });
        for pair in messages[position..=index].windows(2).filter(|pair| pair[0].shared != pair[1].shared) {
            self.hold(pair[1].shared);
        }
        self.position = Some(index);
    }

    fn hold_at_first_message(&mut self) {
        let view = self.view;
        let messages = &view.timelines.messages;
        let earlier = view.timelines.summary.map_or(&[][..], |summary| &summary.labels.values);
        if earlier.is_empty() || earlier.len() < self.custom.names().len() {
            // Applied from the last to the first, the messages leave the first value of each label.
            for later in view.player.iter().flat_map(|player| player.later_contexts.iter().rev()) {
                self.hold(*later);
            }
            for run in messages.chunk_by(|a, b| a.shared == b.shared).rev() {
                self.hold(run[0].shared);
            }
        }
        if view.timelines.summary.is_some() {
            for (name, value) in earlier {
                self.set(HeldLabel { origin: LabelOrigin::Sent, name, value: value.into() });
            }
            for context in view.player.iter().flat_map(|player| player.earlier_contexts) {
                self.hold((*context).into());
            }
            self.hold(messages[0].shared);
        }
    }

    /// Takes in the labels of one shared part.
    fn hold(&mut self, index: usize) {
        let shared = self.view.shared.shared(index);
        if self.view.player.is_some() {
            for label in ReportContext::new(shared).labels() {
                self.set(HeldLabel { origin: label.origin, name: label.name, value: label.value.into() });
            }
        } else {
            let origin = LabelOrigin::Sent;
            Skeleton::new(shared).custom_labels(self.custom, |name, value| self.set(HeldLabel { origin, name, value }));
        }
    }

    fn set(&mut self, new: HeldLabel<'a>) {
        match self.held.iter_mut().find(|held| held.origin == new.origin && held.name == new.name) {
            Some(held) if held.value == new.value => return,
            Some(held) => *held = new,
            None => self.held.push(new),
        }
        self.version.held += 1;
    }
}

/// The index of the host whose turn takes up the most of `times`. The last turn ends with the view, at `last`.
fn main_host(hosts: &[(i64, &str)], times: Range<i64>, last: i64) -> usize {
    let first = hosts.partition_point(|host| host.0 <= times.start).saturating_sub(1);
    let end = hosts.partition_point(|host| host.0 < times.end).max(first + 1).min(hosts.len());
    let length = |index: &usize| {
        let until = hosts.get(index + 1).map_or(last, |next| next.0);
        until.min(times.end) - hosts[*index].0.max(times.start)
    };
    (first..end).max_by_key(length).unwrap_or(0)
}

/// The labels of reports are all borrowed from their shared parts.
fn borrowed<'a>(value: &Cow<'a, str>) -> Option<&'a str> {
    match value {
        Cow::Borrowed(text) => Some(text),
        Cow::Owned(_) => None,
    }
}
