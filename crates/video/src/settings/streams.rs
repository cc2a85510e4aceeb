//! The settings that matter only when the source is a stream.

use std::time::Duration;

use systole_config::Properties;
use systole_config::common::region;
use systole_config::endpoint::{Endpoint, Location};
use systole_connectors::GROUP_ID;
use systole_core::Result;
use systole_pipeline::settings::{boolean, checkpoints, positive_millis};

use super::table;

/// What `stats` knows of its stream, and what it reads beside it.
pub struct StreamInputs {
    /// Whether a session's heartbeats are all in one partition.
    pub keyed: bool,
    /// A Kafka topic.
    pub repartition: Option<Endpoint>,
    /// The consumer group whose members share the work, unless this is a job of one process.
    pub group: Option<String>,
    pub bootstrap: Option<Location>,
    pub control: Option<Endpoint>,
    /// None if a folder of control commands is read only once.
    pub control_rescan: Option<Duration>,
}

/// The few settings that it takes to find a job's checkpoints.
pub struct CheckpointSettings {
    pub checkpoints: Location,
    pub region: Option<String>,
}

impl CheckpointSettings {
    pub fn read(properties: &Properties<'_>) -> Result<Self> {
        Ok(Self { checkpoints: checkpoints(properties)?, region: properties.optional(&table::REGION, region)? })
    }
}

impl StreamInputs {
    pub(super) fn read(properties: &Properties<'_>) -> Result<Self> {
        let keyed = properties.get(&table::KEYED, boolean)?;
        let repartition = properties.optional(&table::REPARTITION, topic)?;
        let group = properties.family(&table::KAFKA)?.remove(GROUP_ID).filter(|_| keyed || repartition.is_some());
        Ok(Self {
            keyed,
            repartition,
            group,
            bootstrap: properties.optional(&table::BOOTSTRAP, str::parse)?,
            control: properties.optional(&table::CONTROL, source)?,
            control_rescan: positive_millis(properties, &table::CONTROL_RESCAN)?,
        })
    }

    /// Fails if the settings, each valid, cannot serve together on this stream.
    pub(super) fn validate(&self, stream: &Endpoint, properties: &Properties<'_>) -> Result<()> {
        self.validate_group(stream, properties)?;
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

    fn validate_group(&self, stream: &Endpoint, properties: &Properties<'_>) -> Result<()> {
        if self.group.is_some() && matches!(self.control, Some(Endpoint::Sqs(_))) {
            return Err(properties.invalid(&table::CONTROL, "a queue gives each command to only one copy of a group"));
        }
        let cause = match stream {
            _ if self.repartition.is_none() => return Ok(()),
            _ if self.group.is_none() => "it serves a group, so set `kafka.group.id` too",
            _ if self.keyed => "keyed input needs no repartitioning; leave out this or `source.keyed`",
            _ if self.bootstrap.is_some() => "a group replays no archive; use `bootstrapEndpoint` on one machine first",
            Endpoint::Kafka { .. } | Endpoint::Kinesis(_) => return Ok(()),
            _ => "only kafka:// and kinesis:// can be repartitioned",
        };
        Err(properties.invalid(&table::REPARTITION, cause))
    }
}

/// The source of `stats`, if it is one that does not end.
pub(super) fn stream(properties: &Properties<'_>) -> Result<Option<Endpoint>> {
    let endpoint = properties.get(&table::SOURCE, |text| match Endpoint::parse_with_cmcd(text)? {
        collector @ Endpoint::Cmcd { .. } => Ok(collector),
        _ => source(text),
    })?;
    let watch = properties.get(&table::WATCH, boolean)?;
    Ok((watch || !matches!(endpoint, Endpoint::Files(_))).then_some(endpoint))
}

fn topic(text: &str) -> Result<Endpoint, String> {
    match text.parse()? {
        topic @ Endpoint::Kafka { .. } => Ok(topic),
        _ => Err("expected kafka://".into()),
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
