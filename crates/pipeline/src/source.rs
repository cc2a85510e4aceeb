//! The sources of a pipeline: what a job declares of each, and its settings.

use systole_config::endpoint::{Endpoint, Location};
use systole_config::{Properties, Section};
use systole_core::Result;
use systole_runtime::StageInput;
use systole_state::checkpoint::MAIN_SOURCE;

use super::decoder::{KeyedDecoder, TimedDecoder};
use super::stream_job::StreamInput;
use super::table::{self, of_source};
use super::time::TimeSettings;

/// A source, as the job's code knows it.
#[derive(Clone, Copy, Debug, Default)]
pub struct SourceDeclaration {
    /// It begins the keys of the source's properties. A job's only source need have none.
    pub name: Option<&'static str>,
    /// Whether the job takes its records for notifications, and not for plain JSON.
    pub reads_ngsi: bool,
}

impl SourceDeclaration {
    /// The properties of a source that has a name.
    pub fn section(self) -> Option<Section> {
        let common = [table::SOURCE, table::BOOTSTRAP].into_iter().chain(table::TIME.properties.iter().copied());
        let properties: Vec<_> = common.map(|property| of_source(self.name, property)).collect();
        let title = format!("The source `{}` (without a setting of its own, it has the job's time)", self.name?);
        Some(Section { title: title.leak(), properties: properties.leak() })
    }
}

pub struct SourceSettings {
    pub declared: SourceDeclaration,
    pub(super) places: StreamInput,
    pub timing: TimeSettings,
}

impl SourceSettings {
    pub(super) fn read(properties: &Properties<'_>, declared: SourceDeclaration) -> Result<Self> {
        let endpoint_property = of_source(declared.name, table::SOURCE);
        let archive_property = of_source(declared.name, table::BOOTSTRAP);
        for (common, own) in [(table::SOURCE, endpoint_property), (table::BOOTSTRAP, archive_property)] {
            if declared.name.is_some() && properties.text(&common)?.is_some() {
                let cause = format!("the job's sources have names, and each has its own, such as `{}`", own.name);
                return Err(properties.invalid(&common, cause));
            }
        }
        let endpoint = properties.get(&endpoint_property, endpoint)?;
        let timing = TimeSettings::read(properties, declared.name, listens(&endpoint))?;
        let archive = properties.optional(&archive_property, str::parse)?;
        Ok(Self { declared, places: StreamInput { endpoint, endpoint_property, archive, archive_property }, timing })
    }

    /// The source as the input of a stage. Sources must be added to a graph in the order of their declarations.
    pub fn input<'a>(&self, decoder: impl KeyedDecoder) -> StageInput<'a> {
        let decoder = TimedDecoder { decoder, timing: self.timing.clone() };
        StageInput::source(self.declared.name.unwrap_or(MAIN_SOURCE), self.timing.source_time(), decoder)
    }

    pub(super) fn listens(&self) -> bool {
        listens(&self.places.endpoint)
    }

    pub(super) fn folder(&self) -> Option<&Location> {
        match &self.places.endpoint {
            Endpoint::Files(root) => Some(root),
            _ => None,
        }
    }

    /// The settings that a checkpoint depends on. The text is stored, so it must not change between releases.
    pub(super) fn fingerprint(&self) -> [(String, String); 2] {
        let field = self.timing.field.clone().unwrap_or_else(|| "not set".into());
        [
            (self.places.endpoint_property.name.into(), super::fingerprint::identity(&self.places.endpoint)),
            (of_source(self.declared.name, table::TIME_FIELD).name.into(), field),
        ]
    }
}

fn listens(endpoint: &Endpoint) -> bool {
    matches!(endpoint, Endpoint::Ngsi { .. } | Endpoint::Cmcd { .. })
}

/// Reads `sourceEndpoint`.
pub fn endpoint(text: &str) -> Result<Endpoint, String> {
    match Endpoint::parse_any(text)? {
        Endpoint::OpenSearch { .. } | Endpoint::Firehose(_) | Endpoint::Http { .. } | Endpoint::Dummy => {
            Err("expected a path, file://, s3://, ngsi://, cmcd://, kafka://, kinesis:// or sqs://".into())
        }
        endpoint => Ok(endpoint),
    }
}
