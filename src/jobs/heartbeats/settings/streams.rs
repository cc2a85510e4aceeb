//! The settings that matter only when the source is a stream.

use std::net::SocketAddr;
use std::time::Duration;

use super::{ANY, MAX_HOURS, table};
use crate::config::endpoint::{Endpoint, Location};
use crate::config::{Properties, Property, choice};
use crate::engine::{Result, Start};
use crate::jobs::heartbeats::dates::HOUR;

/// The time between checkpoints when `checkpointInterval` leaves it open.
const USUAL_CHECKPOINT_INTERVAL: Duration = Duration::from_secs(60);

/// How a stream is read, checkpointed and controlled.
pub(crate) struct Streams {
    pub start: Start,
    pub watch_delay: Duration,
    pub checkpoints: Option<Location>,
    pub checkpoint_interval: Duration,
    pub emit_interval: Duration,
    pub control: Option<Endpoint>,
    /// None if a folder of control commands is read only once.
    pub control_rescan: Option<Duration>,
    pub http_address: SocketAddr,
}

impl Streams {
    pub(super) fn read(properties: &Properties<'_>) -> Result<Self> {
        let millis = |property: &Property, least: i64| {
            properties.integer(property, least..=MAX_HOURS * HOUR).map(|millis| Duration::from_millis(millis as u64))
        };
        let positive_millis = |property: &Property| {
            properties.integer(property, ANY).map(|millis| (millis > 0).then(|| Duration::from_millis(millis as u64)))
        };
        let address = |text: &str| text.parse().map_err(|_| "expected an IP address and a port, as in 127.0.0.1:8081");
        if properties.get(&table::WATCH, |text| choice(text, &[("true", true), ("false", false)]))? {
            return Err(properties.invalid(&table::WATCH, "the files of a source are read once; expected false"));
        }
        Ok(Self {
            start: start(properties)?,
            watch_delay: millis(&table::WATCH_DELAY, 0)?,
            checkpoints: properties.optional(&table::CHECKPOINTS, str::parse)?,
            checkpoint_interval: positive_millis(&table::CHECKPOINT_INTERVAL)?.unwrap_or(USUAL_CHECKPOINT_INTERVAL),
            emit_interval: millis(&table::EMIT_INTERVAL, 1)?,
            control: properties.optional(&table::CONTROL, source)?,
            control_rescan: positive_millis(&table::CONTROL_RESCAN)?,
            http_address: properties.get(&table::HTTP_ADDRESS, address)?,
        })
    }
}

fn source(text: &str) -> Result<Endpoint, String> {
    match text.parse()? {
        Endpoint::OpenSearch { .. } | Endpoint::Firehose(_) | Endpoint::Dummy => {
            Err("expected a path, file://, s3://, kafka://, kinesis:// or sqs://".into())
        }
        endpoint => Ok(endpoint),
    }
}

fn start(properties: &Properties<'_>) -> Result<Start> {
    let positions = [("TRIM_HORIZON", Some(Start::Earliest)), ("LATEST", Some(Start::Latest)), ("AT_TIMESTAMP", None)];
    match properties.get(&table::START_POSITION, |text| choice(text, &positions))? {
        Some(start) => Ok(start),
        None => properties.get(&table::START_TIME, start_time).map(Start::At),
    }
}

/// Reads Flink's two forms, `2020-02-24T13:05:00.000+01:00` and `1582545900.000`, into ms.
fn start_time(text: &str) -> Result<i64, &'static str> {
    const YEAR_3000: f64 = 32_503_680_000.0;
    match (text.parse::<jiff::Timestamp>(), text.parse::<f64>()) {
        (Ok(time), _) => Ok(time.as_millisecond()),
        (_, Ok(seconds)) if (0.0..YEAR_3000).contains(&seconds) => Ok((seconds * 1000.0).round() as i64),
        _ => Err("expected a time with its zone, as in 2020-02-24T13:05:00Z, or seconds since 1970"),
    }
}
