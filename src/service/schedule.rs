//! When a run is due, which queued runs may start, and how long a failed stream waits to restart.
//! Times are ms since the epoch, and are passed in.

use std::collections::BTreeSet;
use std::sync::Arc;

use croner::Cron;
use jiff::tz::TimeZone;
use jiff::{Timestamp, ZonedDateTime};

const FIRST_DELAY: i64 = 1000;
const MAX_DELAY: i64 = 60_000;

/// A stream that fails after running for this long is taken to have been well in between.
const STEADY: i64 = 5 * 60_000;

/// A line of a crontab, in a time zone.
pub(super) struct CronSchedule {
    pub text: String,
    cron: Cron,
    zone: TimeZone,
}

impl CronSchedule {
    pub(crate) fn parse(text: &str, zone: &TimeZone, now: i64) -> Result<Self, String> {
        let cron = text.parse().map_err(|cause| {
            format!("expected minute, hour, day, month and weekday, as in `30 2 * * *`, or `@daily` ({cause})")
        })?;
        let schedule = Self { text: text.to_owned(), cron, zone: zone.clone() };
        if schedule.after(now).is_some() { Ok(schedule) } else { Err("that time never comes".into()) }
    }

    /// The first time that it names after `time`.
    pub(crate) fn after(&self, time: i64) -> Option<i64> {
        let next = self.cron.find_next_occurrence(&zoned(time - time.rem_euclid(1000), &self.zone), false);
        Some(next.ok()?.timestamp().as_millisecond())
    }

    /// The times from `due` up to `now` for which to run. There is more than one only if the clock has
    /// jumped, and then those beyond `most` are left out.
    pub(crate) fn due(&self, due: i64, now: i64, most: usize) -> Vec<i64> {
        std::iter::successors(Some(due), |&time| self.after(time)).take_while(|&time| time <= now).take(most).collect()
    }
}

pub(super) fn zoned(time: i64, zone: &TimeZone) -> ZonedDateTime {
    ZonedDateTime::new(Timestamp::from_millisecond(time).unwrap_or_default(), zone.clone())
}

/// The delays between a stream's attempts.
#[derive(Default)]
pub(super) struct RestartBackoff {
    last: i64,
}

impl RestartBackoff {
    /// How long to wait after an attempt that failed when it was this old.
    pub(crate) fn delay_after(&mut self, age: i64) -> i64 {
        self.last = if age >= STEADY { FIRST_DELAY } else { (2 * self.last).clamp(FIRST_DELAY, MAX_DELAY) };
        self.last
    }
}

/// What a replay needs to run: its group and its files to itself, and memory.
#[derive(Clone, Debug)]
pub(super) struct ResourceClaim {
    pub group: usize,
    /// The files that its task may replace: see `JobTask::written_files`.
    pub files: Arc<[String]>,
    pub memory: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum QueueDecision {
    Start,
    /// An earlier run of its group has not ended.
    AfterOwnGroup,
    /// An earlier run of another group, which writes the same files, has not ended.
    AfterFiles,
    /// It, or a run ahead of it, needs more memory than is free.
    AfterMemory,
}

/// The turn of each queued replay. They start in order, so that small ones cannot keep a large one out
/// for ever; but one that waits for its group or its files holds up no other group.
pub(super) fn admit_queued<'a>(
    budget: usize,
    running: &'a [ResourceClaim],
    queued: &'a [ResourceClaim],
) -> Vec<QueueDecision> {
    let mut free = budget.saturating_sub(running.iter().map(|claim| claim.memory).sum());
    let mut taken: BTreeSet<_> = running.iter().map(|claim| claim.group).collect();
    let mut written: BTreeSet<_> = running.iter().flat_map(|claim| claim.files.iter()).collect();
    let decision = |claim: &'a ResourceClaim| {
        if !taken.insert(claim.group) {
            return QueueDecision::AfterOwnGroup;
        }
        let overlaps = claim.files.iter().any(|files| written.contains(files));
        written.extend(claim.files.iter());
        if overlaps {
            return QueueDecision::AfterFiles;
        }
        let rest = free.checked_sub(claim.memory);
        free = rest.unwrap_or(0);
        if rest.is_some() { QueueDecision::Start } else { QueueDecision::AfterMemory }
    };
    queued.iter().map(decision).collect()
}

#[cfg(test)]
mod tests {
    use super::QueueDecision::*;
    use super::*;

    fn at(time: &str) -> i64 {
        time.parse::<Timestamp>().unwrap().as_millisecond()
    }

    #[test]
    fn a_daily_time_comes_once_a_day_across_both_changes_of_the_clocks() {
        let (start, berlin) = (at("2021-01-01T00:00:00Z"), TimeZone::get("Europe/Berlin").unwrap());
        let daily = CronSchedule::parse("30 2 * * *", &berlin, start).unwrap();
        let first = daily.after(start + 1).unwrap();
        assert_eq!(first, at("2021-01-01T01:30:00Z"));
        assert_eq!([daily.after(first - 1), daily.after(first + 999)], [Some(first), Some(first + 86_400_000)]);
        let year = daily.due(first, at("2021-12-31T23:00:00Z"), 1000);
        let days: Vec<_> = year.iter().map(|&time| zoned(time, &berlin).day_of_year()).collect();
        assert_eq!(days, (1..=365).collect::<Vec<_>>());
        assert_eq!([daily.due(first, first - 1, 9).len(), daily.due(first, i64::MAX, 9).len()], [0, 9]);
    }

    #[test]
    fn a_schedule_that_never_comes_is_refused() {
        for text in ["daily", "61 * * * *", "* * *", "0 0 30 2 *", "@reboot"] {
            assert!(CronSchedule::parse(text, &TimeZone::UTC, 0).is_err(), "{text}");
        }
    }

    #[test]
    fn rests_double_up_to_a_minute_and_begin_anew_after_a_steady_run() {
        let mut backoff = RestartBackoff::default();
        let rests = [0, 0, 0, 0, 0, 0, 0, STEADY - 1, STEADY, 0].map(|age| backoff.delay_after(age) / 1000);
        assert_eq!(rests, [1, 2, 4, 8, 16, 32, 60, 60, 1, 2]);
    }

    #[test]
    fn a_large_run_is_not_overtaken_but_one_that_waits_for_its_group_is() {
        let claims = |all: &[(usize, usize)]| -> Vec<_> {
            all.iter().map(|&(group, memory)| ResourceClaim { group, files: [].into(), memory }).collect()
        };
        let queued = claims(&[(0, 4), (1, 2), (2, 8), (3, 1), (2, 8)]);
        assert_eq!(
            admit_queued(10, &claims(&[(0, 4)]), &queued),
            [AfterOwnGroup, Start, AfterMemory, AfterMemory, AfterOwnGroup]
        );
    }

    #[test]
    fn any_queue_empties_within_the_budget_and_each_group_keeps_its_order() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut claim = || {
                let files = (0..rng.u8(..3)).map(|_| rng.u8(..5).to_string()).collect();
                ResourceClaim { group: rng.usize(..5), files, memory: rng.usize(1..=10) }
            };
            let mut queued: Vec<_> = (0..30).map(|id| (id, claim())).collect();
            let (mut running, mut last) = (Vec::<ResourceClaim>::new(), [-1; 5]);
            while !queued.is_empty() {
                let claims: Vec<_> = queued.iter().map(|(_, claim)| claim.clone()).collect();
                let mut admit_queued = admit_queued(10, &running, &claims).into_iter();
                for (id, claim) in queued.extract_if(.., |_| admit_queued.next() == Some(Start)) {
                    assert!(running.iter().all(|other| other.group != claim.group), "seed {seed}");
                    assert!(
                        running.iter().flat_map(|it| it.files.iter()).all(|it| !claim.files.contains(it)),
                        "seed {seed}"
                    );
                    assert!(std::mem::replace(&mut last[claim.group], id) < id, "seed {seed}");
                    running.push(claim);
                }
                assert!((1..=10).contains(&running.iter().map(|claim| claim.memory).sum::<usize>()), "seed {seed}");
                running.swap_remove(rng.usize(..running.len()));
            }
        }
    }
}
