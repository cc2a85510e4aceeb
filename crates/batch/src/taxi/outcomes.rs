//! What can become of a record, and the counts of each outcome in each file.

use systole_core::Counter;

/// An input file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(super) enum LogFile {
    Calls,
    Http,
    Ssl,
}

impl LogFile {
    pub(super) const ALL: [Self; 3] = [Self::Calls, Self::Http, Self::Ssl];

    pub(super) fn file(self) -> &'static str {
        ["cdr.csv", "jarus_http.csv", "jarus_ssl.csv"][self as usize]
    }
}

/// What becomes of a record. The variants are in the order that they are tested for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RecordOutcome {
    Malformed,
    OutsidePeriod,
    NotVoice,
    WrongDirection,
    TooShort,
    UnknownService,
    UnknownTower,
    Accepted,
    /// A line that names the columns. It is no record, so `counts.tsv` leaves it out.
    Header,
}

impl RecordOutcome {
    /// The outcomes of records that are well formed, but are filtered out.
    pub(super) const FILTERED: [Self; 6] = [
        Self::OutsidePeriod,
        Self::NotVoice,
        Self::WrongDirection,
        Self::TooShort,
        Self::UnknownService,
        Self::UnknownTower,
    ];

    pub(super) const NAMES: [&str; 9] = [
        "malformed",
        "outside_period",
        "not_voice",
        "wrong_direction",
        "too_short",
        "unknown_service",
        "unknown_tower",
        "accepted",
        "header",
    ];
}

/// A count for each [`RecordOutcome`].
pub(super) type CountsByOutcome = [u64; RecordOutcome::NAMES.len()];

/// The counts of a run. Clones share them.
#[derive(Clone, Default)]
pub(super) struct OutcomeCounts([[Counter; RecordOutcome::NAMES.len()]; LogFile::ALL.len()]);

impl OutcomeCounts {
    pub(super) fn add(&self, log: LogFile, tally: CountsByOutcome) {
        for (counter, amount) in self.0[log as usize].iter().zip(tally) {
            counter.add(amount);
        }
    }

    pub(super) fn of(&self, log: LogFile) -> CountsByOutcome {
        self.0[log as usize].each_ref().map(Counter::get)
    }

    /// The records of a log, whatever their outcomes.
    pub(super) fn records(&self, log: LogFile) -> u64 {
        self.of(log)[..RecordOutcome::Header as usize].iter().sum()
    }

    pub(super) fn total(&self, outcome: RecordOutcome) -> u64 {
        LogFile::ALL.iter().map(|log| self.of(*log)[outcome as usize]).sum()
    }

    /// The lines of `counts.tsv`, in no order.
    pub(super) fn lines(&self) -> Vec<String> {
        let lines = |log: LogFile| {
            let line = move |(outcome, count)| format!("{}\t{outcome}\t{count}\n", log.file());
            RecordOutcome::NAMES.into_iter().zip(self.of(log)).take(RecordOutcome::Header as usize).map(line)
        };
        LogFile::ALL.into_iter().flat_map(lines).collect()
    }
}
