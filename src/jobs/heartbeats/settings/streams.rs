//! The settings that matter only when the source is a stream.

use std::net::SocketAddr;
use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::{MAX_HOURS, region, table};
use crate::config::endpoint::{Endpoint, Location};
use crate::config::{Properties, Property, choice};
use crate::engine::{Result, Start};
use crate::jobs::heartbeats::dates::HOUR;

/// The time between checkpoints when `checkpointInterval` leaves it open.
const USUAL_CHECKPOINT_INTERVAL: Duration = Duration::from_secs(60);

/// What a group's name cannot keep in the name of a folder.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

/// How a stream is read, checkpointed and controlled.
pub(crate) struct Streams {
    /// The job's name, in metrics and in Kafka.
    pub group: String,
    pub start: Start,
    /// Whether a session's heartbeats are all in one partition.
    pub keyed: bool,
    pub bootstrap: Option<Location>,
    pub watch_delay: Duration,
    pub watch_interval: Duration,
    pub checkpoints: Location,
    pub checkpoint_interval: Duration,
    pub emit_interval: Duration,
    pub control: Option<Endpoint>,
    /// None if a folder of control commands is read only once.
    pub control_rescan: Option<Duration>,
    pub http_address: SocketAddr,
}

/// The few settings that it takes to find a job's checkpoints.
pub(crate) struct Stored {
    pub checkpoints: Location,
    pub region: Option<String>,
}

impl Stored {
    pub fn read(properties: &Properties<'_>) -> Result<Self> {
        Ok(Self { checkpoints: checkpoints(properties)?, region: properties.optional(&table::REGION, region)? })
    }
}

impl Streams {
    pub(super) fn read(properties: &Properties<'_>) -> Result<Self> {
        let millis = |property: &Property, least: i64| {
            properties.integer(property, least..=MAX_HOURS * HOUR).map(|millis| Duration::from_millis(millis as u64))
        };
        let positive_millis = |property: &Property| -> Result<_> {
            let millis = properties.integer(property, i64::MIN..=MAX_HOURS * HOUR)?;
            Ok((millis > 0).then(|| Duration::from_millis(millis as u64)))
        };
        let address = |text: &str| text.parse().map_err(|_| "expected an IP address and a port, as in 127.0.0.1:8081");
        Ok(Self {
            group: properties.group().to_owned(),
            start: start(properties)?,
            keyed: properties.get(&table::KEYED, boolean)?,
            bootstrap: properties.optional(&table::BOOTSTRAP, str::parse)?,
            watch_delay: millis(&table::WATCH_DELAY, 0)?,
            watch_interval: millis(&table::WATCH_INTERVAL, 1)?,
            checkpoints: checkpoints(properties)?,
            checkpoint_interval: positive_millis(&table::CHECKPOINT_INTERVAL)?.unwrap_or(USUAL_CHECKPOINT_INTERVAL),
            emit_interval: millis(&table::EMIT_INTERVAL, 1)?,
            control: properties.optional(&table::CONTROL, source)?,
            control_rescan: positive_millis(&table::CONTROL_RESCAN)?,
            http_address: properties.get(&table::HTTP_ADDRESS, address)?,
        })
    }

    /// Fails if the settings, each valid, cannot serve together on this stream.
    pub(super) fn fit(&self, stream: &Endpoint, properties: &Properties<'_>) -> Result<()> {
        let refuse = |cause| Err(properties.invalid(&table::KEYED, cause));
        match stream {
            _ if !self.keyed => Ok(()),
            Endpoint::Kafka { .. } if self.bootstrap.is_some() => {
                refuse("an archive does not say which partition a session is in; leave out this or `bootstrapEndpoint`")
            }
            Endpoint::Kafka { .. } => Ok(()),
            _ => refuse("only kafka:// keeps a session in one partition for good; expected false"),
        }
    }
}

/// The source of `stats`, if it is one that does not end.
pub(super) fn stream(properties: &Properties<'_>) -> Result<Option<Endpoint>> {
    let (endpoint, watch) = (properties.get(&table::SOURCE, source)?, properties.get(&table::WATCH, boolean)?);
    Ok((watch || !matches!(endpoint, Endpoint::Files(_))).then_some(endpoint))
}

fn boolean(text: &str) -> Result<bool, String> {
    choice(text, &[("true", true), ("false", false)])
}

fn checkpoints(properties: &Properties<'_>) -> Result<Location> {
    let usual =
        || Location::Local(format!("./checkpoints/{}", utf8_percent_encode(properties.group(), ESCAPED)).into());
    Ok(properties.optional(&table::CHECKPOINTS, str::parse)?.unwrap_or_else(usual))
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
