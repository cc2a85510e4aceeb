//! What can become of a record, and how many met each fate in each file.

use systole_core::Counter;

/// An input file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Log {
    Calls,
    Http,
    Ssl,
}

impl Log {
    pub(super) const ALL: [Self; 3] = [Self::Calls, Self::Http, Self::Ssl];

    pub(super) fn file(self) -> &'static str {
        ["cdr.csv", "jarus_http.csv", "jarus_ssl.csv"][self as usize]
    }
}

/// In the order that they are tested for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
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

impl Fate {
    /// Those of records that are well formed and yet no events.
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

/// A count for each [`Fate`].
pub(super) type Tally = [u64; Fate::NAMES.len()];

/// The counts of a run. Clones share them.
#[derive(Clone, Default)]
pub(super) struct Counts([[Counter; Fate::NAMES.len()]; Log::ALL.len()]);

impl Counts {
    pub(super) fn add(&self, log: Log, tally: Tally) {
        self.0[log as usize].iter().zip(tally).for_each(|(counter, amount)| counter.add(amount));
    }

    pub(super) fn of(&self, log: Log) -> Tally {
        self.0[log as usize].each_ref().map(Counter::get)
    }

    /// The records of a log, whatever their fates.
    pub(super) fn records(&self, log: Log) -> u64 {
        self.of(log)[..Fate::Header as usize].iter().sum()
    }

    pub(super) fn total(&self, fate: Fate) -> u64 {
        Log::ALL.iter().map(|log| self.of(*log)[fate as usize]).sum()
    }

    /// The lines of `counts.tsv`, in no order.
    pub(super) fn lines(&self) -> Vec<String> {
        let lines = |log: Log| {
            let line = move |(fate, count)| format!("{}\t{fate}\t{count}\n", log.file());
            Fate::NAMES.into_iter().zip(self.of(log)).take(Fate::Header as usize).map(line)
        };
        Log::ALL.into_iter().flat_map(lines).collect()
    }
}
