//! The properties of `taxi`, and their typed values. Reading them does no I/O.

use systole_config::common::Machine;
use systole_config::endpoint::{Endpoint, Location};
use systole_config::remote::Remote;
use systole_config::{Layers, Properties, Property, PropertyTable, ReplacedDates, choice, common, section};
use systole_core::Result;

use super::period::{self, MAX_DAYS, RunPeriod};
use super::rules::{DriverRule, OnlineTrips, TripRules};
use crate::job::GENERAL;

section!(FOLDERS, "Folders", {
    DIMENSIONS = Property::new("dimEndpoint", "folder of phones.tsv, dim_host_jarus.csv, ips.tsv and region_bs.csv");
    SOURCE = Property::new("sourceEndpoint", "folder of cdr.csv, jarus_http.csv and jarus_ssl.csv").first_group_wins();
    TARGET = Property::new("targetEndpoint", "folder for stg1.csv, stg2.csv, final.csv and counts.tsv");
});

section!(PERIOD, "Period", {
    DATE = Property::new("date", "first day, as yyyyMMdd");
    DAYS = Property::new("days", "number of days; 7 from a Monday is the weekly run").default("1");
    TIME_ZONE = Property::new("time_zone", "zone that Unix times are converted to").default("Europe/Moscow");
});

section!(RULES, "Rules", {
    CALLS = Property::new("calls", "`outgoing`, or `both` to count calls from a service too").default("outgoing");
    MIN_CALL = Property::new("min_call", "a call must last more than this many seconds").default("5");
    TRIP_WINDOW = Property::new("trip_window", "seconds from a trip's first event to its last").default("3600");
    ONLINE_TRIPS =
        Property::new("online_trips", "trips of a group of hits: `once`, `hits` or `windows`").default("hits");
    DRIVER_RULE = Property::new("driver_rule", "add up the short gaps of one `run`, or in `total`").default("run");
    DRIVER_GAP = Property::new("driver_gap", "a gap of fewer seconds between hits is short").default("3600");
    DRIVER_SPAN = Property::new("driver_span", "short gaps of more seconds in all make a driver").default("7200");
    DRIVERS = Property::new("drivers", "`include` or `exclude` drivers' trips in final.csv").default("include");
});

pub const TABLE: PropertyTable = PropertyTable {
    command: "taxi",
    default_groups: &["Taxi"],
    sections: &[FOLDERS, PERIOD, RULES, GENERAL],
    silent: &[],
    unused: &[],
    ignored: &[],
};

/// The settings of a run.
pub struct TaxiSettings {
    pub(super) dimensions: Location,
    pub(super) source: Location,
    pub target: Location,
    pub dead_letters: Endpoint,
    pub(super) period: RunPeriod,
    pub(super) rules: TripRules,
    pub machine: Machine,
    pub(super) remote: Option<Remote>,
}

/// Whether these properties seem to be written for this job.
pub fn fits(layers: &Layers) -> bool {
    layers.has(&DIMENSIONS)
}

impl TaxiSettings {
    /// The settings on a machine with this many cores.
    pub fn read(properties: &Properties<'_>, cores: usize) -> Result<Self> {
        // Records have their own dates, so the logs of another day can do no harm.
        let dates = ReplacedDates::find(properties, &DATE)?;
        properties.get(&TARGET, |path| dates.check(path).map(drop))?;
        Ok(Self {
            dimensions: properties.get(&DIMENSIONS, str::parse)?,
            source: properties.get(&SOURCE, str::parse)?,
            target: properties.get(&TARGET, str::parse)?,
            dead_letters: properties.get(&common::DEAD_LETTERS, common::record_sink)?,
            period: read_period(properties)?,
            rules: read_rules(properties)?,
            machine: Machine::read(properties, common::parallelism(properties, cores)?.min(4 * cores))?,
            remote: Remote::read(properties, &TABLE)?,
        })
    }
}

fn read_period(properties: &Properties<'_>) -> Result<RunPeriod> {
    let first = properties
        .get(&DATE, |text| period::date(text.as_bytes()).ok_or("expected a real date as yyyyMMdd, such as 20210310"))?;
    let zone = properties.get(&TIME_ZONE, common::time_zone)?;
    RunPeriod::new(first, properties.integer(&DAYS, 1..=MAX_DAYS)?, &zone)
        .ok_or_else(|| properties.invalid(&DATE, "the period is too near the end of the calendar"))
}

fn read_rules(properties: &Properties<'_>) -> Result<TripRules> {
    let seconds = |property| properties.integer(property, 0..=i64::MAX);
    let online_trips = [("once", OnlineTrips::Once), ("hits", OnlineTrips::Hits), ("windows", OnlineTrips::Windows)];
    let driver_rules = [("run", DriverRule::Run), ("total", DriverRule::Total)];
    Ok(TripRules {
        incoming_calls: properties.get(&CALLS, |text| choice(text, &[("outgoing", false), ("both", true)]))?,
        min_call: seconds(&MIN_CALL)?,
        trip_window: seconds(&TRIP_WINDOW)?,
        online_trips: properties.get(&ONLINE_TRIPS, |text| choice(text, &online_trips))?,
        driver_rule: properties.get(&DRIVER_RULE, |text| choice(text, &driver_rules))?,
        driver_gap: seconds(&DRIVER_GAP)?,
        driver_span: seconds(&DRIVER_SPAN)?,
        count_drivers: properties.get(&DRIVERS, |text| choice(text, &[("include", true), ("exclude", false)]))?,
    })
}
