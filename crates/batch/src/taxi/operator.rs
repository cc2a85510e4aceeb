//! Makes the three stages of the events, which come in the order of stage 1.

use std::sync::Arc;

use foldhash::HashMap;
use systole_runtime::{Input, Operator, Scope};

use super::event::{TaxiEvent, TripGroup, split_key};
use super::period::DAY;
use super::records::{LogFormat, ReferenceData};

/// The numbers of the sinks.
const STAGE_1: usize = 0;
const STAGE_2: usize = 1;

/// The events of one group in one second. So a subscriber's day has a bounded size, however busy.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Second {
    group: TripGroup,
    instant: i32,
    events: u64,
}

pub(super) struct Stages {
    pub(super) reference: Arc<ReferenceData>,
    /// The trips of each day and group.
    pub(super) totals: HashMap<(usize, TripGroup), u64>,
}

impl Stages {
    pub(super) fn new(reference: Arc<ReferenceData>) -> Self {
        Self { reference, totals: HashMap::default() }
    }

    /// The lines of stage 3, in no order.
    pub(super) fn into_lines(self) -> Vec<Vec<u8>> {
        let ReferenceData { dictionaries, period, .. } = &*self.reference;
        let line = |((day, group), trips): ((usize, TripGroup), u64)| {
            let offer = &dictionaries.offers[group.offer as usize];
            let (service, city) = offer.split_at(memchr::memchr(b'\t', offer).map_or(0, |tab| tab + 1));
            let region = &dictionaries.regions[group.region as usize];
            let kind = [flag(group.online), b'\t'];
            let trips = format!("{trips}\n");
            [&period.days()[day][..], b"\t", service, &kind, city, region, trips.as_bytes()].concat()
        };
        self.totals.into_iter().map(line).collect()
    }

    /// Appends the columns that stages 1 and 2 begin with. `time` follows the day.
    #[inline]
    fn begin_line(&self, line: &mut Vec<u8>, key: &[u8], time: &[u8], group: TripGroup) {
        let ReferenceData { dictionaries, period, .. } = &*self.reference;
        let (subscriber, day) = split_key(key);
        line.extend_from_slice(subscriber);
        line.push(b'\t');
        line.extend_from_slice(&period.days()[day]);
        line.extend_from_slice(time);
        line.push(b'\t');
        line.extend_from_slice(&dictionaries.offers[group.offer as usize]);
        line.extend_from_slice(&dictionaries.regions[group.region as usize]);
        line.push(flag(group.online));
    }
}

impl Operator for Stages {
    type Format = LogFormat;
    type State = Vec<Second>;

    #[inline]
    fn on_record(&mut self, seconds: &mut Vec<Second>, input: Input<'_>, scope: &mut Scope<'_>) {
        let TaxiEvent { moment, group, .. } = TaxiEvent::decode(input.record.own);
        let key = scope.key();
        let clock = moment.clock % DAY as u32;
        let time = [clock / 3600, clock / 60 % 60, clock % 60].map(|it| [it / 10, it % 10].map(|it| b'0' + it as u8));
        scope.emit(STAGE_1, "", "", scope.clock(), |line| self.begin_line(line, key, time.as_flattened(), group));
        match seconds.last_mut() {
            Some(last) if (last.group, last.instant) == (group, moment.instant) => last.events += 1,
            _ => seconds.push(Second { group, instant: moment.instant, events: 1 }),
        }
        // The day is part of the key, so it ends with the key's records.
        scope.set_timer(i64::MAX);
    }

    fn on_timer(&mut self, seconds: &mut Vec<Second>, scope: &mut Scope<'_>) {
        let key = scope.key();
        let rules = self.reference.rules;
        // Within a group this changes the order only where clocks were put back.
        seconds.sort_unstable();
        for seconds in seconds.chunk_by(|a, b| a.group == b.group) {
            let group = seconds[0].group;
            let times = seconds.iter().map(|second| second.instant.into());
            let trips = rules.trips(group.online, seconds.iter().map(|second| second.events).sum(), times.clone());
            let driver = group.online && rules.is_driver(times);
            scope.emit(STAGE_2, "", "", scope.clock(), |line| {
                self.begin_line(line, key, b"", group);
                line.extend_from_slice(&[b'\t', flag(driver), b'\t']);
                line.extend_from_slice(itoa::Buffer::new().format(trips).as_bytes());
            });
            scope.count("groups", 1);
            if rules.count_drivers || !driver {
                *self.totals.entry((split_key(key).1, group)).or_default() += trips;
            }
        }
    }
}

fn flag(set: bool) -> u8 {
    if set { b'1' } else { b'0' }
}
