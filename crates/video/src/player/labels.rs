//! What a view's reports say of its content and its hosts.

use super::ReportLog;
use super::step::ReportStep;
use super::summary::PlayerSummary;
use crate::view::PlayerLabels;
use crate::wire::report::{HostSource, ReportContext};

/// An ad's content and host are not the view's, unless it never got past its ads. `steps` are those that
/// count, and `later` the rest of the view's.
pub(super) fn of<'a>(
    log: &'a ReportLog,
    summary: Option<&'a PlayerSummary>,
    (steps, later): (&[ReportStep<'a>], &[ReportStep<'a>]),
    offset: i64,
) -> PlayerLabels<'a> {
    let mut later_contexts: Vec<_> = later.iter().map(|step| step.entry.context.into()).collect();
    later_contexts.dedup();
    let only_ads = steps.iter().all(|step| step.in_ad);
    let own = || steps.iter().filter(move |step| only_ads || !step.in_ad);
    let mut hosts = summary.map(|summary| summary.hosts.clone()).unwrap_or_default();
    let (source, content_id, live) = match summary.map(|summary| &summary.traits) {
        Some(traits) => (traits.host_source, traits.content.as_str(), traits.live),
        None => (
            own().map(|step| step.entry.facts.host_source).max().unwrap_or(HostSource::None),
            own().map(|step| step.content).find(|content| !content.is_empty()).unwrap_or_default(),
            own().find_map(|step| step.entry.facts.live),
        ),
    };
    hosts.extend(named_hosts(own(), source));
    hosts.dedup_by_key(|(_, host)| *host);
    PlayerLabels {
        session_id: ReportContext::new(log.context(0)).session_id(),
        content_id,
        live,
        hosts: hosts.into_iter().map(|(time, host)| (time + offset, log.text(host))).collect(),
        earlier_contexts: summary.map_or(&[], |summary| &summary.traits.contexts),
        later_contexts,
    }
}

/// The time and the host of each step that names one in this way.
pub(super) fn named_hosts<'s, 'a: 's>(
    steps: impl Iterator<Item = &'s ReportStep<'a>>,
    source: HostSource,
) -> impl Iterator<Item = (i64, u16)> {
    let naming = steps.filter(move |step| source != HostSource::None && step.entry.facts.host_source == source);
    naming.map(|step| (step.time, step.entry.host))
}
