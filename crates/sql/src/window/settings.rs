//! The typed settings of `sql`. Reading them plans the query, so a wrong one fails here.

use std::sync::Arc;
use std::time::Duration;

use systole_config::common::Machine;
use systole_config::endpoint::Endpoint;
use systole_config::{Layers, Properties, PropertyTable};
use systole_connectors::cmcd;
use systole_connectors::ngsi::{RECEIVER, REPLIER};
use systole_core::Result;
use systole_pipeline::time::span;
use systole_pipeline::{Pipeline, pipeline, source, table as shared};

use super::assigner::Window;
use super::properties::{QUERY, QUERY_TIMEOUT, SCHEMA, SQL, WINDOW, WINDOW_KEY};
use super::query::WindowQuery;
use super::schema::{self, EventColumn, SqlType};
use super::session::QueryLimits;
use super::{ngsi, row};

pub const TABLE: PropertyTable = PropertyTable {
    command: "sql",
    sections: &[
        SQL,
        shared::GENERAL,
        shared::TIME,
        shared::STREAMS,
        RECEIVER,
        REPLIER,
        cmcd::COLLECTOR,
        cmcd::JOURNAL,
        shared::OPENSEARCH,
        shared::SERVICES,
    ],
    ..pipeline::TABLE
};

/// The settings of one run.
pub struct SqlSettings {
    pub pipeline: Pipeline,
    pub(super) rules: Arc<WindowRules>,
}

/// How records become rows, and rows results.
pub(super) struct WindowRules {
    pub window: Window,
    pub columns: Vec<EventColumn>,
    pub is_ngsi: bool,
    /// The columns of `window.key`. With none, all rows share their windows.
    pub key: Vec<usize>,
    /// The column that has a row's event time, unless the job goes by arrival.
    pub time: Option<usize>,
    query: String,
    limits: QueryLimits,
}

impl SqlSettings {
    /// The settings on a machine with this many cores.
    pub fn read(properties: &Properties<'_>, cores: usize) -> Result<Self> {
        let declared = |text: &str| (!text.eq_ignore_ascii_case("ngsi")).then(|| schema::parse(text)).transpose();
        let declared = match properties.get(&shared::SOURCE, source::endpoint)? {
            Endpoint::Ngsi { .. } => properties.optional(&SCHEMA, declared)?.flatten(),
            _ => properties.get(&SCHEMA, declared)?,
        };
        let source = source::SourceDeclaration { name: None, reads_ngsi: declared.is_none() };
        let mut pipeline = Pipeline::read(TABLE.command, properties, cores, &[source])?;
        let rules = WindowRules::read(properties, declared, &pipeline.machine)?;
        let query = rules.plan().map_err(|cause| properties.invalid(&QUERY, cause))?;
        pipeline.set_index_types(query.index_types());
        let results = query.columns();
        let results: Vec<_> = results.iter().map(String::as_str).collect();
        pipeline.check_columns(&results).map_err(|cause| properties.invalid(&QUERY, cause))?;
        let key: Vec<_> = rules.key.iter().map(|&column| rules.columns[column].name()).collect();
        let stored = [
            (WINDOW, rules.window.to_string()),
            (WINDOW_KEY, if key.is_empty() { "not set".into() } else { key.join(",") }),
            (SCHEMA, if rules.is_ngsi { "ngsi".into() } else { schema::shown(&rules.columns) }),
        ];
        pipeline.depends_on.extend(stored.map(|(property, value)| (property.name.to_owned(), value)));
        pipeline.rules = properties.text(&QUERY)?.unwrap_or_default();
        Ok(Self { pipeline, rules: rules.into() })
    }
}

/// Whether these settings can only be meant for this job.
pub fn fits(layers: &Layers) -> bool {
    layers.has(&QUERY) || layers.has(&WINDOW)
}

impl WindowRules {
    fn read(properties: &Properties<'_>, declared: Option<Vec<EventColumn>>, machine: &Machine) -> Result<Self> {
        let is_ngsi = declared.is_none();
        let columns = declared.unwrap_or_else(ngsi::columns);
        let window = properties.get(&WINDOW, str::parse)?;
        let key = |text: &str| text.split(',').map(|name| schema::find(&columns, name.trim())).collect();
        let key: Result<Vec<_>> = match window {
            Window::Session { .. } => properties.get(&WINDOW_KEY, key),
            Window::Sliding { .. } => properties.optional(&WINDOW_KEY, key).map(Option::unwrap_or_default),
        };
        let time = |name: &str| match (is_ngsi, schema::find(&columns, name)) {
            (true, Ok(_)) if !ngsi::TIMES.contains(&name) => {
                Err(format!("expected the name of an attribute, or one of {}", ngsi::TIMES.join(", ")))
            }
            (true, _) => Ok(ngsi::EVENT_TIME),
            (false, Ok(column)) if columns[column].kind == SqlType::Boolean => Err("a BOOLEAN is no time".into()),
            (false, found) => found,
        };
        let timeout =
            |text: &str| span(text).and_then(|it| if it > 0 { Ok(it as u64) } else { Err("it must be above 0") });
        Ok(Self {
            window,
            key: key?,
            time: properties.optional(&shared::TIME_FIELD, time)?,
            query: properties.get(&QUERY, str::parse)?,
            limits: QueryLimits {
                memory: machine.memory / 2,
                spill_dir: machine.spill_dir.clone(),
                time: Duration::from_millis(properties.get(&QUERY_TIMEOUT, timeout)?),
            },
            columns,
            is_ngsi,
        })
    }

    pub(crate) fn plan(&self) -> Result<WindowQuery, String> {
        WindowQuery::new(&self.query, &self.columns, &self.limits)
    }

    /// A row as a record, which this job reads as the same row.
    pub(crate) fn row_to_json(&self, row: &[u8]) -> String {
        row::to_json(row, &self.columns, if self.is_ngsi { ngsi::ROW_MARK } else { "" })
    }
}
