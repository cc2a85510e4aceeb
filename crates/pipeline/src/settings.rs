//! How streams are read and checkpointed, and how services are reached. Reading it does no I/O.

use std::net::SocketAddr;
use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use systole_config::common::Machine;
use systole_config::endpoint::{Endpoint, Location};
use systole_config::{Properties, Property, choice};
use systole_connectors::{Checkpointing, Connectors, DeliveryGuarantee, SinkOptions, StreamOptions, cmcd, opensearch};
use systole_core::{Context, Result, RetryPolicy, Start};
use systole_runtime::live::Control;

use super::table;

const HOUR: i64 = 3_600_000;

/// A century in ms, the longest span that a setting may give. Sums of such spans and times cannot overflow.
pub(crate) const MAX_SPAN: i64 = 876_000 * HOUR;

/// The time between checkpoints when `checkpointInterval` leaves it open.
const DEFAULT_CHECKPOINT_INTERVAL: Duration = Duration::from_secs(60);

/// The characters of a group's name that are percent-encoded in the name of its folder.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

/// How a stream is read and checkpointed.
pub struct StreamSettings {
    /// The job's name, in metrics and in Kafka.
    pub group: String,
    pub start: Start,
    pub watch_delay: Duration,
    watch_delay_is_set: bool,
    pub watch_interval: Duration,
    pub checkpoints: Location,
    pub checkpoint_interval: Duration,
    pub emit_interval: Duration,
    pub http_address: SocketAddr,
    guarantee: DeliveryGuarantee,
    transactional_id_prefix: Option<String>,
    /// Only if the source is `cmcd://`.
    cmcd: Option<cmcd::SourceOptions>,
}

impl StreamSettings {
    /// `source` names the source that may listen. `checkpoint_interval` is that property with the job's own default.
    pub fn read(properties: &Properties<'_>, source: &Property, checkpoint_interval: &Property) -> Result<Self> {
        let millis = |property: &Property, least: i64| {
            properties.integer(property, least..=MAX_SPAN).map(|millis| Duration::from_millis(millis as u64))
        };
        let checkpoints = checkpoints(properties)?;
        let collects = matches!(properties.get(source, Endpoint::parse_any), Ok(Endpoint::Cmcd { .. }));
        Ok(Self {
            group: properties.group().to_owned(),
            start: start(properties)?,
            watch_delay: millis(&table::WATCH_DELAY, 0)?,
            watch_delay_is_set: properties.has(&table::WATCH_DELAY),
            watch_interval: millis(&table::WATCH_INTERVAL, 1)?,
            cmcd: collects.then(|| cmcd::SourceOptions::read(properties, &checkpoints)).transpose()?,
            checkpoints,
            checkpoint_interval: positive_millis(properties, checkpoint_interval)?
                .unwrap_or(DEFAULT_CHECKPOINT_INTERVAL),
            emit_interval: millis(&table::EMIT_INTERVAL, 1)?,
            http_address: http_address(properties)?,
            guarantee: properties.get(&table::DELIVERY_GUARANTEE, delivery_guarantee)?,
            transactional_id_prefix: properties.text(&table::TRANSACTIONAL_ID_PREFIX)?,
        })
    }

    /// What the sinks of the run under `control` need to know.
    pub fn checkpointing(&self, control: &Control) -> Checkpointing {
        let usual_prefix = || format!("systole-{}", self.group);
        Checkpointing {
            control: control.clone(),
            checkpoints: self.checkpoints.clone(),
            guarantee: self.guarantee,
            transactional_id_prefix: self.transactional_id_prefix.clone().unwrap_or_else(usual_prefix),
        }
    }

    /// Whether what is written to `sink` shows only with the next checkpoint.
    pub fn stages(&self, sink: &Endpoint) -> bool {
        match sink {
            Endpoint::Kafka { .. } => self.guarantee == DeliveryGuarantee::ExactlyOnce,
            other => matches!(other, Endpoint::Files(_)),
        }
    }

    pub fn options(&self, services: &ServiceSettings) -> StreamOptions {
        StreamOptions {
            group: format!("systole-{}", self.group),
            kafka: services.sinks.kafka.clone(),
            kinesis_endpoint: services.sinks.kinesis_endpoint.clone(),
            watch_delay: self.watch_delay,
            watch_delay_is_set: self.watch_delay_is_set,
            drops_duplicates: false,
            rescan: Some(self.watch_interval),
            ngsi: None,
            cmcd: self.cmcd.clone(),
        }
    }
}

/// How outside services are reached.
pub struct ServiceSettings {
    /// What all sinks have in common. Streams take their Kafka and Kinesis settings from here too.
    pub sinks: SinkOptions,
}

impl ServiceSettings {
    pub fn read(properties: &Properties<'_>) -> Result<Self> {
        let retries = properties.integer(&table::RETRIES, 0..=1_000_000)?;
        let delay = properties.integer(&table::RETRY_DELAY, 0..=HOUR)?;
        let retry = RetryPolicy { tries: retries as u32, first_delay: Duration::from_millis(delay as u64) };
        let kafka = properties.family(&table::KAFKA)?;
        let kinesis_endpoint = properties.text(&table::KINESIS_HOST)?;
        Ok(Self { sinks: SinkOptions { retry, kafka, kinesis_endpoint, ..SinkOptions::default() } })
    }

    /// A run's connectors, with their share of the machine.
    pub fn connectors(&self, context: &Context, machine: &Machine) -> Connectors {
        Connectors::on(context, machine).with_retry(self.sinks.retry)
    }
}

/// Where health and metrics are served.
pub fn http_address(properties: &Properties<'_>) -> Result<SocketAddr> {
    let address = |text: &str| text.parse().map_err(|_| "expected an IP address and a port, as in 127.0.0.1:8081");
    properties.get(&table::HTTP_ADDRESS, address)
}

/// A time in ms, unless it is 0 or less.
pub fn positive_millis(properties: &Properties<'_>, property: &Property) -> Result<Option<Duration>> {
    let millis = properties.integer(property, i64::MIN..=MAX_SPAN)?;
    Ok((millis > 0).then(|| Duration::from_millis(millis as u64)))
}

pub fn boolean(text: &str) -> Result<bool, String> {
    choice(text, &[("true", true), ("false", false)])
}

fn delivery_guarantee(text: &str) -> Result<DeliveryGuarantee, String> {
    choice(text, &[("exactly-once", DeliveryGuarantee::ExactlyOnce), ("at-least-once", DeliveryGuarantee::AtLeastOnce)])
}

pub fn checkpoints(properties: &Properties<'_>) -> Result<Location> {
    let usual =
        || Location::Local(format!("./checkpoints/{}", utf8_percent_encode(properties.group(), ESCAPED)).into());
    Ok(properties.optional(&table::CHECKPOINTS, str::parse)?.unwrap_or_else(usual))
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

/// The options of an OpenSearch sink. `index` and `stray_days` are those properties with the job's own defaults.
pub fn cluster(
    properties: &Properties<'_>,
    index: &Property,
    stray_days: &Property,
) -> Result<opensearch::OpenSearchOptions> {
    let period = properties.text(&table::INDEX_PERIOD)?.unwrap_or_default().to_lowercase();
    if !["daily", "hourly"].contains(&period.as_str()) {
        tracing::warn!("{}", properties.invalid(&table::INDEX_PERIOD, "it is not `hourly`, so indices are daily"));
    }
    let service = |text: &str| choice(text, &[("es", "es"), ("aoss", "aoss")]).map(String::from);
    Ok(opensearch::OpenSearchOptions {
        index_prefix: properties.get(index, index_prefix)?,
        hourly: period == "hourly",
        stray_days: properties.integer(stray_days, 0..=1_000_000)? as usize,
        credentials: credentials(properties)?,
        aws_service: properties.optional(&table::AWS_SERVICE, service)?,
        max_actions: properties.integer(&table::BULK_ACTIONS, 1..=i64::MAX)? as usize,
        max_bytes: (properties.integer(&table::BULK_SIZE, 1..=1024)? as usize) << 20,
        ..opensearch::OpenSearchOptions::default()
    })
}

fn credentials(properties: &Properties<'_>) -> Result<Option<opensearch::Credentials>> {
    match (properties.text(&table::USERNAME)?, properties.text(&table::PASSWORD)?) {
        (Some(username), Some(password)) => Ok(Some(opensearch::Credentials { username, password })),
        (Some(_), None) => Err(properties.invalid(&table::USERNAME, "it needs `es.password` too")),
        (None, Some(_)) => Err(properties.invalid(&table::PASSWORD, "it needs `es.username` too")),
        (None, None) => Ok(None),
    }
}

/// OpenSearch allows 255 bytes in a name, of which the date and the second length take some.
fn index_prefix(text: &str) -> Result<String, &'static str> {
    let forbidden = |c: char| c.is_uppercase() || c.is_whitespace() || c.is_control() || r#",|:"*/\?#<>+"#.contains(c);
    if text.len() > 190 || text.starts_with(['_', '-']) || text.contains(forbidden) {
        return Err(
            r#"expected up to 190 bytes in lower case, not starting with _ or -, without spaces or ,|:"*/\?#<>+"#,
        );
    }
    Ok(text.into())
}
