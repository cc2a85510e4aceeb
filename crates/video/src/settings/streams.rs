//! The settings that matter only when the source is a stream.

use std::time::Duration;

use systole_config::Properties;
use systole_config::common::region;
use systole_config::endpoint::{Endpoint, Location};
use systole_core::Result;
use systole_pipeline::Scaling;
use systole_pipeline::settings::{boolean, checkpoints, positive_millis};

use super::table;

/// What `stats` knows of its stream, and what it reads beside it.
pub struct StreamInputs {
    pub scaling: Scaling,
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
        Ok(Self {
            scaling: Scaling::read(properties)?,
            bootstrap: properties.optional(&table::BOOTSTRAP, str::parse)?,
            control: properties.optional(&table::CONTROL, source)?,
            control_rescan: positive_millis(properties, &table::CONTROL_RESCAN)?,
        })
    }

    /// Fails if the settings, each valid, cannot serve together on this stream.
    pub(super) fn validate(&self, stream: &Endpoint, properties: &Properties<'_>) -> Result<()> {
        if self.scaling.group.is_some() && matches!(self.control, Some(Endpoint::Sqs(_))) {
            return Err(properties.invalid(&table::CONTROL, "a queue gives each command to only one copy of a group"));
        }
        self.scaling.validate(properties, stream, self.bootstrap.is_some())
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

fn source(text: &str) -> Result<Endpoint, String> {
    match text.parse()? {
        Endpoint::OpenSearch { .. } | Endpoint::Firehose(_) | Endpoint::Dummy => {
            Err("expected a path, file://, s3://, kafka://, kinesis:// or sqs://".into())
        }
        endpoint => Ok(endpoint),
    }
}
