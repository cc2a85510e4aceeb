//! Which records stay when several writers have written about the same data. These are pure rules.
//!
//! A record goes only on evidence that other output covers its data:
//!
//! - [`remove_absorbed`]: it is of a partial view, and another writer has its messages in a longer view.
//! - [`remove_outranked`]: another writer has the same record or session, and knows more of it or is newer.
//! - [`RunCoverage`]: the committing run has computed the same period again, from the same source.

use std::collections::{HashMap, HashSet};

use super::identity::RecordIdentity;
use super::names::{BatchRun, Span};

pub(super) const HOUR: i64 = 3_600_000;
const DAY: i64 = 24 * HOUR;

/// One run over files, or all that a live job has written. A writer's records never replace each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct WriterId {
    pub(super) scope: u64,
    /// None for a live job, and for a run of release 7887262, whose files look the same.
    pub(super) run: Option<BatchRun>,
}

impl WriterId {
    /// Whether both were given the same source, and dates that do or do not overlap.
    pub(super) fn dates_overlap(self, other: Self) -> Option<bool> {
        let this = self.run?;
        let other = other.run?;
        let overlap = this.dates?.meets(other.dates?, 0);
        (this.source == other.source).then_some(overlap)
    }
}

/// What the rules know of a file.
#[derive(Clone, Copy, Debug)]
pub(super) struct FileOrigin {
    pub(super) writer: WriterId,
    /// The hash of its sink's name.
    pub(super) sink: u64,
    /// The time in its name. The committing run's files count as the newest, whatever the clocks say.
    pub(super) written: i64,
    /// The job's definition, if the file holds results.
    pub(super) definition: Option<u64>,
}

impl FileOrigin {
    /// A session's id is the same wherever it is read. A result's is only a key and a time, which another query or
    /// another source may have as well. But a replay of a live job always has another source than the job.
    fn shares_ids_with(&self, other: &Self) -> bool {
        let is_replay_of_live = self.writer.run.is_some() != other.writer.run.is_some();
        self.definition.is_none()
            || self.writer.scope == other.writer.scope
            || (is_replay_of_live && self.definition == other.definition)
    }
}

/// A record, and where it stands.
#[derive(Clone, Copy, Debug)]
pub(super) struct RecordEntry {
    /// An index into the origins.
    pub(super) file: usize,
    pub(super) line: u64,
    pub(super) identity: RecordIdentity,
}

/// What one writer has of a session, or of an id, in one sink.
struct RecordVersion {
    origin: FileOrigin,
    /// Its progress, and then when it was written.
    rank: (i64, i64),
    has_beginning: bool,
}

/// The versions in `entries`, one for each writer and sink.
fn versions(entries: &[RecordEntry], origins: &[FileOrigin]) -> Vec<RecordVersion> {
    let mut versions = Vec::<RecordVersion>::new();
    for RecordEntry { file, identity, .. } in entries {
        let origin = origins[*file];
        let rank = (identity.progress, origin.written);
        match versions.iter_mut().find(|it| it.origin.writer == origin.writer && it.origin.sink == origin.sink) {
            Some(known) => {
                known.rank = (known.rank.0.max(rank.0), known.rank.1.max(rank.1));
                known.has_beginning |= identity.has_beginning;
            }
            None => versions.push(RecordVersion { origin, rank, has_beginning: identity.has_beginning }),
        }
    }
    versions
}

/// What one writer has of one session, in all sinks.
struct SessionView {
    writer: WriterId,
    session: u64,
    span: Span,
    progress: i64,
}

/// Takes out of `entries` the partial views that are part of another writer's longer view, and gives them to `remove`.
pub(super) fn remove_absorbed(
    entries: &mut Vec<RecordEntry>,
    origins: &[FileOrigin],
    mut remove: impl FnMut(&RecordEntry),
) {
    let keys: HashSet<_> = entries.iter().filter(|it| it.identity.is_partial).map(|it| it.identity.key).collect();
    let mut views = HashMap::<u64, Vec<SessionView>>::new();
    for RecordEntry { file, identity, .. } in entries.iter().filter(|entry| keys.contains(&entry.identity.key)) {
        let RecordIdentity { key, session, start, end, progress, .. } = *identity;
        let writer = origins[*file].writer;
        let views = views.entry(key).or_default();
        match views.iter_mut().find(|view| view.writer == writer && view.session == session) {
            Some(view) => {
                view.span = view.span.including(end);
                view.progress = view.progress.max(progress);
            }
            None => views.push(SessionView { writer, session, span: Span { first: start, last: end }, progress }),
        }
    }
    let mut absorbed = HashSet::new();
    for views in views.values() {
        absorbed.extend(views.iter().filter(|it| is_absorbed(it, views)).map(|it| (it.writer, it.session)));
    }
    let is_removed = |entry: &mut RecordEntry| {
        entry.identity.is_partial && absorbed.contains(&(origins[entry.file].writer, entry.identity.session))
    };
    for entry in entries.extract_if(.., is_removed) {
        remove(&entry);
    }
}

fn is_absorbed(part: &SessionView, views: &[SessionView]) -> bool {
    let find = |writer, session| views.iter().find(|view| view.writer == writer && view.session == session);
    views.iter().any(|longer| {
        let covers_it = longer.span.first < part.span.first
            && longer.span.contains(part.span.first)
            && longer.progress >= part.progress;
        // They are separate sessions if one writer has both, and knows as much of them as the other writer.
        let are_two = find(longer.writer, part.session).is_some()
            || find(part.writer, longer.session).is_some_and(|own| own.progress >= longer.progress);
        covers_it && !are_two
    })
}

/// Gives `remove` each record that another writer's outranks. `entries` has all the records of its keys.
///
/// A record is replaced by one of its id. A run over files that saw a session begin has written all of it, so it
/// also replaces the session's other records, such as intervals of a length that is no longer wanted.
pub(super) fn remove_outranked(
    entries: &mut [RecordEntry],
    origins: &[FileOrigin],
    mut remove: impl FnMut(&RecordEntry),
) {
    entries.sort_unstable_by_key(|entry| entry.identity.session);
    for session in entries.chunk_by_mut(|a, b| a.identity.session == b.identity.session) {
        let versions = versions(session, origins);
        for entry in session {
            let origin = &origins[entry.file];
            let Some(own) = version_of(&versions, origin) else { continue };
            if versions.iter().any(|other| outranks(other, own) && replaces_session(other, own)) {
                remove(entry);
            }
            // Ids are ranked by what their writer knew of the whole session.
            entry.identity.progress = own.rank.0;
        }
    }
    entries.sort_unstable_by_key(|entry| entry.identity.id);
    for same_id in entries.chunk_by(|a, b| a.identity.id == b.identity.id) {
        let versions = versions(same_id, origins);
        for entry in same_id {
            let Some(own) = version_of(&versions, &origins[entry.file]) else { continue };
            if versions.iter().any(|other| other.origin.sink == own.origin.sink && outranks(other, own)) {
                remove(entry);
            }
        }
    }
}

fn version_of<'a>(versions: &'a [RecordVersion], origin: &FileOrigin) -> Option<&'a RecordVersion> {
    versions.iter().find(|it| it.origin.writer == origin.writer && it.origin.sink == origin.sink)
}

fn outranks(winner: &RecordVersion, loser: &RecordVersion) -> bool {
    // The scope only settles a tie, so that one of two equal records always goes.
    let rank = |version: &RecordVersion| (version.rank, version.origin.writer.scope);
    winner.origin.writer != loser.origin.writer
        && winner.origin.shares_ids_with(&loser.origin)
        && rank(winner) > rank(loser)
}

fn replaces_session(winner: &RecordVersion, loser: &RecordVersion) -> bool {
    let is_whole = winner.has_beginning && winner.origin.writer.run.is_some();
    // A live job's intervals of another length are still wanted.
    let is_earlier_run = winner.origin.written > loser.origin.written
        && (loser.origin.writer.run.is_some() || loser.origin.writer.scope == winner.origin.writer.scope);
    is_whole && (winner.origin.sink == loser.origin.sink || is_earlier_run)
}

/// The period that the committing run has computed again. Earlier records in it go even if nothing takes their place,
/// as when a session was removed from the input.
pub(super) struct RunCoverage {
    own: WriterId,
    /// For each writer of its scope, itself included.
    periods: HashMap<WriterId, StartPeriod>,
}

/// When the sessions started whose beginnings a writer saw.
struct StartPeriod {
    span: Span,
    hours: HashSet<i64>,
    sessions: u64,
    /// How many of them the committing run has too.
    shared: u64,
}

impl RunCoverage {
    pub(super) fn new(own: WriterId) -> Self {
        Self { own, periods: HashMap::new() }
    }

    /// Takes note of all the records of some keys.
    pub(super) fn observe(&mut self, entries: &[RecordEntry], origins: &[FileOrigin]) {
        let beginnings = entries.iter().filter(|entry| entry.identity.has_beginning);
        let beginnings = beginnings.map(|entry| (origins[entry.file].writer, entry.identity));
        let own_sessions: HashSet<_> =
            beginnings.clone().filter(|(writer, _)| *writer == self.own).map(|(_, it)| it.session).collect();
        for (writer, identity) in beginnings.filter(|(writer, _)| writer.scope == self.own.scope) {
            let empty = || StartPeriod { span: Span::EMPTY, hours: HashSet::new(), sessions: 0, shared: 0 };
            let period = self.periods.entry(writer).or_insert_with(empty);
            period.span = period.span.including(identity.start);
            period.hours.insert(identity.start.div_euclid(HOUR));
            period.sessions += 1;
            if own_sessions.contains(&identity.session) {
                period.shared += 1;
            }
        }
    }

    /// Whether the run has read a corrected form of all that an earlier one of its scope read. A source that now
    /// holds the next day or the next ten minutes does not pass for that, nor does one that has lost its oldest day.
    fn corrects(&self, earlier: &StartPeriod) -> bool {
        let Some(own) = self.periods.get(&self.own) else { return false };
        let shares_most = earlier.shared > earlier.sessions / 2;
        let spans_it = own.span.contains(earlier.span.first) && own.span.contains(earlier.span.last);
        earlier.hours.is_subset(&own.hours) && (shares_most || (earlier.shared > 0 && spans_it))
    }

    /// The test for an earlier record, once all have been observed.
    pub(super) fn into_test(self) -> impl Fn(WriterId, &RecordIdentity) -> bool {
        let corrected: HashSet<_> =
            self.periods.iter().filter(|(_, period)| self.corrects(period)).map(|(writer, _)| *writer).collect();
        let own_hours = self.periods.get(&self.own).into_iter().flat_map(|period| &period.hours);
        let days: HashSet<_> = own_hours.map(|hour| hour.div_euclid(DAY / HOUR)).collect();
        let dates = self.own.run.and_then(|run| run.dates).unwrap_or(Span::EMPTY);
        move |writer, identity| {
            let had_these_dates = writer.scope == self.own.scope
                || (writer.dates_overlap(self.own) == Some(true) && identity.is_dated_by_start);
            // A day without any session has most likely left the archive.
            let is_in_dates = dates.contains(identity.start) && days.contains(&identity.start.div_euclid(DAY));
            writer != self.own && (corrected.contains(&writer) || (had_these_dates && is_in_dates))
        }
    }
}
