//! The wire format: heartbeats and [stored reports](report), in any mix.
//!
//! Nine tenths of a heartbeat repeat the one before it, byte for byte. So a session's first
//! heartbeat is parsed in full and split into a [`Skeleton`] and a [`Beat`]. Each later one is
//! compared with the skeleton, and only the members in between are parsed. Both ways check all of
//! the text, and both parts together give it back unchanged.

mod beat;
mod draft;
mod fields;
mod hint;
mod labels;
mod names;
mod prefix;
pub(crate) mod report;
mod selection;
mod skeleton;
#[cfg(test)]
mod tests;
mod values;

use std::cmp::Ordering;

pub(crate) use beat::{Beat, PlayerError, TimelineChange};
use draft::BeatDraft;
use fields::Volatile;
pub(crate) use fields::{Label, is_measurement};
use hint::HintFinder;
pub(crate) use labels::Labels;
use names::{Member, MemberNames};
use prefix::common_prefix;
use report::{CmcdReport, DecodedReport, ReportDecoder};
pub(crate) use selection::{RunCoverage, SESSION_GAP, SessionFilter};
pub(crate) use skeleton::Skeleton;
use skeleton::SkeletonBuilder;
use systole_codec::framing::json::{Scan, Scanner};
use systole_core::Rejection;
use systole_core::binary::Reader;
use systole_runtime::{Decoded, Format, Hint, Parts, Record, text_of};
pub(crate) use values::is_instant;

use super::custom_labels::CustomLabels;

/// The [`Format`] of heartbeats and stored reports.
#[derive(Clone)]
pub struct Wire {
    selection: SessionFilter,
    names: MemberNames,
    hints: HintFinder,
    skeleton: SkeletonBuilder,
    draft: BeatDraft,
    reports: ReportDecoder,
}

impl Wire {
    /// A format that filters out the sessions that the run does not cover.
    pub fn new(coverage: impl Into<RunCoverage>) -> Self {
        Self {
            selection: SessionFilter::new(coverage),
            names: MemberNames::default(),
            hints: HintFinder::new(),
            skeleton: SkeletonBuilder::default(),
            draft: BeatDraft::new(),
            reports: ReportDecoder::default(),
        }
    }

    /// Makes it keep these labels in the shared part, where the output finds them.
    pub(crate) fn with_labels(self, custom: &CustomLabels) -> Self {
        Self { names: MemberNames::new(custom), reports: ReportDecoder::new(custom.clone()), ..self }
    }

    /// Divides the members of the object that `text` begins with between the skeleton and the draft, and
    /// gives its length. Unknown members stay in the skeleton, unless they may be what `changed`.
    fn split<'a>(&mut self, text: &'a [u8], changed: bool, labels: &mut Labels<'a>) -> Scan<usize> {
        self.skeleton.clear();
        self.draft.clear();
        let mut scanner = Scanner::new(text, 0);
        let mut start = 0;
        scanner.object(|scanner, name| {
            let stays = match self.names.of_part(text, &name.bytes()) {
                Member::Volatile(field) => self.draft.take(field, scanner).map(|()| false)?,
                Member::Label(label) => labels.take_to_check(label, scanner).map(|()| true)?,
                Member::Custom => scanner.value().map(|_| true)?,
                Member::Unknown => scanner.value().map(|_| !changed)?,
            };
            let member = start..scanner.at();
            start = member.end;
            if stays {
                self.skeleton.push(member);
            } else {
                self.draft.patch(self.skeleton.len(), member);
            }
            Ok(())
        })?;
        self.skeleton.push(start..scanner.at());
        Ok(scanner.at())
    }

    /// Gives the draft the member that begins at `at`, and says where it ends, unless it is a label or is broken.
    #[inline(always)]
    fn pass_member(&mut self, text: &[u8], at: usize) -> Option<usize> {
        let opener = if at == 0 { b'{' } else { b',' };
        let usual = text[at..].strip_prefix(&[opener]).and_then(Volatile::leading);
        let mut scanner = Scanner::inside_object(text, usual.map_or(at, |(_, length)| at + 1 + length));
        let field = match usual {
            Some((field, _)) => field,
            None => {
                let name = scanner.expect(opener).and_then(|()| scanner.name()).ok()?.bytes();
                match self.names.of(&name) {
                    Member::Volatile(field) => field,
                    Member::Unknown => Volatile::Unused,
                    Member::Label(_) | Member::Custom => return None,
                }
            }
        };
        self.draft.take(field, &mut scanner).ok().map(|()| scanner.at())
    }

    #[inline(always)]
    fn finish(&mut self, text: &[u8], start: f64, own: &mut Vec<u8>) -> Result<Decoded, Rejection> {
        let time = self.draft.finish(text, start, own)?;
        let may_keep = self.selection.may_keep_heartbeat(start as i64, time)?;
        Ok(Decoded { length: text.len(), time: may_keep.then_some(time) })
    }

    /// A report's time for the engine is when it was received, since a player's clock may be hours off.
    fn finish_report(&self, DecodedReport { length, time }: DecodedReport) -> Decoded {
        Decoded { length, time: self.selection.may_keep(time).then_some(time) }
    }

    fn decode_heartbeat(&mut self, text: &[u8], changed: bool, parts: &mut Parts) -> Result<Decoded, Rejection> {
        let mut labels = Labels::new();
        let not_json = |_| Rejection { reason: "not_json", detail: "not a JSON object".into() };
        let length = self.split(text, changed, &mut labels).map_err(not_json)?;
        labels.check()?;
        let missing = |label: Label| labels.missing(label);
        let session_id = labels.integer(Label::SessionId).ok_or_else(|| missing(Label::SessionId))?;
        let viewer_id = labels.text(Label::ViewerId).ok_or_else(|| missing(Label::ViewerId))?;
        let start = labels.decimal(Label::SessionStart).ok_or_else(|| missing(Label::SessionStart))?;
        values::check_start(start)?;
        self.skeleton.finish(text, start, session_id, &viewer_id, &mut parts.shared);
        self.finish(&text[..length], start, &mut parts.own)
    }
}

impl Format for Wire {
    fn decode(&mut self, text: &[u8], changed: bool, parts: &mut Parts) -> Result<Decoded, Rejection> {
        self.decode_heartbeat(text, changed, parts).or_else(|rejection| {
            parts.shared.clear();
            parts.own.clear();
            let report = self.reports.decode(text, parts).ok_or(rejection)??;
            Ok(self.finish_report(report))
        })
    }

    /// `<sid>@<vid>`, where a stored report has CMCD's `sid` in place of `vid`.
    #[inline]
    fn key(record: Record<'_>) -> &[u8] {
        Skeleton::new(record.shared).key
    }

    #[inline]
    fn restore(record: Record<'_>, text: &mut Vec<u8>) {
        if Skeleton::is_of_report(record.shared) {
            return report::restore(record, text);
        }
        let mut skeleton = Reader::new(Skeleton::new(record.shared).text);
        let mut patches = Reader::new(Beat::new(record).patches);
        while !patches.is_empty() {
            text.extend_from_slice(skeleton.take(patches.usize()));
            text.extend_from_slice(patches.bytes());
        }
        text.extend_from_slice(skeleton.rest());
    }

    /// By `sid`, `vid`, `hbseq` or `sn`, and text.
    fn break_tie(a: Record<'_>, b: Record<'_>) -> Ordering {
        let [first, second] = [a, b].map(|record| {
            let skeleton = Skeleton::new(record.shared);
            let is_report = Skeleton::is_of_report(record.shared);
            let sequence = if is_report { CmcdReport::of(record).facts.sequence } else { Beat::new(record).sequence };
            (skeleton.session_id, skeleton.key, sequence)
        });
        first.cmp(&second).then_with(|| text_of::<Self>(a).cmp(&text_of::<Self>(b)))
    }

    fn begin_split(&mut self, split: usize) {
        self.selection.begin_split(split);
    }

    #[inline]
    fn keeps(&mut self, record: Record<'_>) -> bool {
        self.selection.keeps(record)
    }

    #[inline]
    fn hint(&self, text: &[u8]) -> Option<Hint> {
        self.hints.first(text)
    }

    #[inline]
    fn decode_like(&mut self, text: &[u8], shared: &[u8], own: &mut Vec<u8>) -> Option<Decoded> {
        if Skeleton::is_of_report(shared) {
            return self.reports.decode_like(text, shared, own).map(|report| self.finish_report(report));
        }
        let skeleton = Skeleton::new(shared);
        self.draft.clear();
        // Bytes of the skeleton and of the text that are matched. Both are at the end of a member.
        let mut known = 0;
        let mut at = 0;
        loop {
            let same = common_prefix(&skeleton.text[known..], &text[at..]);
            if known + same == skeleton.text.len() {
                let record = &text[..at + same];
                // A skeleton whose first member was volatile begins with a comma; a record cannot.
                if record.first() != Some(&b'{') {
                    return None;
                }
                return self.finish(record, skeleton.start, own).ok();
            }
            let whole_members = skeleton.member_start(known + same)?.checked_sub(known)?;
            known += whole_members;
            at += whole_members;
            if known == 0 && skeleton.text.trim_ascii_start().starts_with(b"{") {
                return None;
            }
            let end = self.pass_member(text, at)?;
            self.draft.patch(known, at..end);
            at = end;
        }
    }
}
