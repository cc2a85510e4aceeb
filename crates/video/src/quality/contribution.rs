//! What each document has added to the sums, kept with its key so that a new version can take it back.

use crate::dates::MINUTE;

/// What one version of a document adds to the sums. Durations are in ms.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Contribution {
    /// The start of its interval, in minutes since the epoch.
    pub(super) minute: i32,
    /// Tells it from the documents of its key's other views.
    pub(super) view: u16,
    /// If so, it adds nothing.
    pub(super) is_retracted: bool,
    pub(super) play: u32,
    pub(super) rebuffering: u32,
    /// 0 if it has none.
    pub(super) startup: u32,
    /// The numbers of its CDN and its platform.
    pub(super) cell: [u8; 2],
    pub(super) start_failure: bool,
    pub(super) playback_failure: bool,
}

impl Contribution {
    pub(super) fn start(&self) -> i64 {
        i64::from(self.minute) * MINUTE
    }
}

/// A key's contributions. It is `None` until the key is first written in this run.
/// It is boxed to take one word, since every key has one, monitored or not.
#[derive(Default)]
pub(crate) struct KeyContributions(pub(super) Option<Box<ContributionList>>);

/// The contributions of a key's documents to the intervals that are kept, from the oldest.
#[derive(Default)]
pub(super) struct ContributionList(pub(super) Vec<Contribution>);
