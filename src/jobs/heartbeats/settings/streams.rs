//! The settings that matter only when the source is a stream.

use std::time::Duration;

use super::{region, table};
use crate::config::Properties;
use crate::config::endpoint::{Endpoint, Location};
use crate::engine::Result;
use crate::stream::settings::{boolean, checkpoints, positive_millis};

/// What `stats` knows of its stream, and what it reads beside it.
pub(crate) struct Feeds {
    /// Whether a session's heartbeats are all in one partition.
    pub keyed: bool,
    pub bootstrap: Option<Location>,
    pub control: Option<Endpoint>,
    /// None if a folder of control commands is read only once.
    pub control_rescan: Option<Duration>,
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

impl Feeds {
    pub(super) fn read(properties: &Properties<'_>) -> Result<Self> {
        Ok(Self {
            keyed: properties.get(&table::KEYED, boolean)?,
            bootstrap: properties.optional(&table::BOOTSTRAP, str::parse)?,
            control: properties.optional(&table::CONTROL, source)?,
            control_rescan: positive_millis(properties, &table::CONTROL_RESCAN)?,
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

fn source(text: &str) -> Result<Endpoint, String> {
    match text.parse()? {
        Endpoint::OpenSearch { .. } | Endpoint::Firehose(_) | Endpoint::Dummy => {
            Err("expected a path, file://, s3://, kafka://, kinesis:// or sqs://".into())
        }
        endpoint => Ok(endpoint),
    }
}
