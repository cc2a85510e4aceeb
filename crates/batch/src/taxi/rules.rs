//! What counts as a call, a trip and a driver. All times are in seconds.

/// How many trips a group of hits is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum OnlineTrips {
    Once,
    Hits,
    Windows,
}

/// Which short gaps are added up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum DriverRule {
    /// Those that follow one another.
    Run,
    /// All of the group's.
    Total,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct TripRules {
    pub(super) incoming_calls: bool,
    pub(super) min_call: i64,
    pub(super) trip_window: i64,
    pub(super) online_trips: OnlineTrips,
    pub(super) driver_rule: DriverRule,
    pub(super) driver_gap: i64,
    pub(super) driver_span: i64,
    /// Whether drivers' trips are part of stage 3.
    pub(super) count_drivers: bool,
}

impl TripRules {
    /// The trips of a group of this many events. `times` rise; equal ones need come only once.
    pub(super) fn trips(&self, online: bool, events: u64, times: impl Iterator<Item = i64>) -> u64 {
        match self.online_trips {
            OnlineTrips::Once if online => 1,
            OnlineTrips::Hits if online => events,
            _ => {
                let mut trips = 0;
                let mut trip_start: Option<i64> = None;
                for time in times {
                    if trip_start.is_none_or(|start| time - start > self.trip_window) {
                        trip_start = Some(time);
                        trips += 1;
                    }
                }
                trips
            }
        }
    }

    /// Whether hits at these rising times are a driver's.
    pub(super) fn is_driver(&self, times: impl Iterator<Item = i64> + Clone) -> bool {
        let mut span = 0;
        times.clone().zip(times.skip(1)).any(|(earlier, later)| {
            if later - earlier < self.driver_gap {
                span += later - earlier;
            } else if self.driver_rule == DriverRule::Run {
                span = 0;
            }
            span > self.driver_span
        })
    }
}
