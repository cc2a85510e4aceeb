//! The settings of the statistics: rules, sinks and look-up files.

use systole_config::endpoint::{Endpoint, Location};
use systole_config::{Properties, integer};
use systole_connectors::opensearch;
use systole_core::Result;
use systole_pipeline::settings::{StreamSettings, cluster};

use super::streams::StreamInputs;
use super::table::{self, MAX_HOURS};
use crate::custom_labels::CustomLabels;
use crate::dates::{HOUR, MINUTE};
use crate::redaction::Redaction;
use crate::rules::{IntervalLength, SessionRules};

/// What `stats` and `backfill` compute, and where it goes.
pub struct Stats {
    pub intervals: Endpoint,
    pub reports: Option<Endpoint>,
    pub rules: SessionRules,
    pub lookups: Lookups,
    /// For the output that goes to OpenSearch. `ca` names the certificates to add.
    pub cluster: opensearch::OpenSearchOptions,
    pub ca: Option<Location>,
    pub streams: StreamSettings,
    pub inputs: StreamInputs,
}

/// The files that enrich the output.
pub struct Lookups {
    pub cdn_map: Option<Location>,
    pub dma_map: Option<Location>,
    pub city: Option<Location>,
    pub isp: Option<Location>,
}

impl Stats {
    pub(super) fn read(properties: &Properties<'_>) -> Result<Self> {
        let intervals = properties.get(&table::INTERVALS, interval_sink)?;
        let reports = properties.optional(&table::REPORTS, report_sink)?;
        let indexed = reports.iter().chain([&intervals]).any(|sink| matches!(sink, Endpoint::OpenSearch { .. }));
        let tolerance = properties.integer(&table::TIME_TRAVELLER, i64::MIN..=MAX_HOURS)?;
        let custom_labels = properties.optional(&table::CUSTOM_LABELS, str::parse)?.unwrap_or_default();
        Ok(Self {
            reports,
            rules: SessionRules {
                lengths: properties.get(&table::INTERVAL_LENGTH, lengths)?,
                lifetime: properties.integer(&table::LIFETIME, 1..=MAX_HOURS)? * HOUR,
                time_traveller: (tolerance > 0).then(|| tolerance * HOUR),
                lag: properties.integer(&table::LAG, 0..=MAX_HOURS * HOUR)?,
                closed_memory: properties.integer(&table::CLOSED_MEMORY, 0..=MAX_HOURS * 60)? * MINUTE,
                redaction: redaction(properties, &custom_labels)?,
                custom_labels,
            },
            lookups: Lookups {
                cdn_map: properties.optional(&table::CDN_MAP, str::parse)?,
                dma_map: properties.optional(&table::DMA_MAP, str::parse)?,
                city: properties.optional(&table::CITY_DATABASE, str::parse)?,
                isp: properties.optional(&table::ISP_DATABASE, str::parse)?,
            },
            cluster: if indexed {
                cluster(properties, &table::INDEX, &table::STRAY_DAYS)?
            } else {
                opensearch::OpenSearchOptions::default()
            },
            ca: if indexed { properties.optional(&table::CA, str::parse)? } else { None },
            streams: StreamSettings::read(properties, &table::SOURCE, &table::CHECKPOINT_INTERVAL)?,
            inputs: StreamInputs::read(properties)?,
            intervals,
        })
    }

    /// The start of the index names for the length at this position in `intervalLength`.
    pub fn index_prefix(&self, position: usize) -> String {
        let prefix = &self.cluster.index_prefix;
        match self.rules.lengths.get(position) {
            Some(long) if position > 0 => format!("longer_interval_{prefix}_interval_{}min", long.configured()),
            _ => prefix.clone(),
        }
    }

    /// The start of the index names for reports. Whatever the prefix, `<prefix>_*` does not match them.
    pub fn report_index_prefix(&self) -> String {
        format!("reports-{}", self.cluster.index_prefix)
    }
}

fn redaction(properties: &Properties<'_>, labels: &CustomLabels) -> Result<Redaction> {
    let key = properties.optional(&table::REDACT_KEY, Redaction::key)?;
    let has_key = key.is_some();
    let redaction = properties.optional(&table::REDACT, |list| Redaction::parse(list, key, labels))?;
    if has_key && redaction.is_none() {
        tracing::warn!("`redact.key` is set, but `redact` is not, so nothing is redacted");
    }
    Ok(redaction.unwrap_or_default())
}

fn interval_sink(text: &str) -> Result<Endpoint, String> {
    match text.parse()? {
        Endpoint::Firehose(_) | Endpoint::Sqs(_) => {
            Err("expected a path, file://, s3://, es://, ess://, kinesis://, kafka:// or dummy://".into())
        }
        endpoint => Ok(endpoint),
    }
}

fn report_sink(text: &str) -> Result<Endpoint, String> {
    match text.parse()? {
        Endpoint::Sqs(_) => {
            Err("expected a path, file://, s3://, es://, ess://, firehose://, kinesis://, kafka:// or dummy://".into())
        }
        endpoint => Ok(endpoint),
    }
}

fn lengths(text: &str) -> Result<Vec<IntervalLength>, String> {
    const ALLOWED: &str = "expected minutes: one whole number, or two as in `1,5`";
    let lengths = text.split(',').map(|minutes| integer(minutes, i64::MIN..=i64::MAX).map(IntervalLength::new));
    let lengths: Vec<_> = lengths.collect::<Result<_, _>>().map_err(|_| ALLOWED)?;
    match lengths.as_slice() {
        [_] => Ok(lengths),
        [short, long] if short.minutes() < long.minutes() => Ok(lengths),
        [short, long] if short.minutes() == long.minutes() => Err(format!(
            "both lengths come to {} min, once fitted to the hour or day; they must differ",
            long.minutes()
        )),
        [_, _] => Err("the short length comes first".into()),
        _ => Err(ALLOWED.into()),
    }
}
