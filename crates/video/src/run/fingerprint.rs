//! The settings that a checkpoint depends on. Their text is stored, so it must not change between releases.

use std::collections::BTreeMap;

use systole_config::endpoint::Endpoint;
use systole_pipeline::fingerprint::{identity, sink};

use crate::settings::{Stats, VideoSettings, table};

/// A restart with another value for any of these is refused.
pub(super) fn of(settings: &VideoSettings, stats: &Stats, source: &Endpoint) -> BTreeMap<String, String> {
    let lengths: Vec<_> = stats.rules.lengths.iter().map(|length| length.minutes().to_string()).collect();
    let values = [
        (table::SOURCE, identity(source)),
        (table::INTERVAL_LENGTH, lengths.join(",")),
        (table::INTERVALS, sink(Some(&stats.intervals))),
        (table::REPORTS, sink(stats.reports.as_ref())),
        (table::DEAD_LETTERS, sink(Some(&settings.dead_letters))),
        // An open session's documents would be written again to another index, and so count twice.
        (table::INDEX_PERIOD, if stats.cluster.hourly { "hourly" } else { "daily" }.to_owned()),
        // The same, under another id.
        (table::REDACT, stats.rules.redaction.ids()),
    ];
    values.into_iter().map(|(property, value)| (property.name.to_owned(), value)).collect()
}

#[cfg(test)]
mod tests {
    use systole_config::{Layers, Properties};

    use super::*;
    use crate::settings::{Computation, VideoJob, VideoSource};

    #[test]
    fn the_stored_text_is_that_of_the_first_release() {
        let mut layers = Layers::default();
        for (key, value) in [
            ("sourceEndpoint", "kafka://a:1,b:2/beats"),
            ("intervalLength", "1, 7"),
            ("intervalStatsEndpoint", "ess://search"),
            ("es.index.period", "HOURLY"),
        ] {
            layers.set(key, value, "-D");
        }
        let settings = VideoSettings::read(VideoJob::Stats, &Properties::new(&layers, &|_| None), 1).unwrap();
        let (VideoSource::Stream(source), Computation::Stats(stats)) = (&settings.source, &settings.work) else {
            panic!()
        };
        let stored = serde_json::json!({
            "sourceEndpoint": "kafka://*/beats",
            "source.keyed": "false",
            "intervalLength": "1,6",
            "intervalStatsEndpoint": "a service",
            "sessionStatsEndpoint": "none",
            "deadLetterEndpoint": "dead-letters",
            "es.index.period": "hourly",
            "redact": "vid as it is",
        });
        assert_eq!(serde_json::json!(stats.inputs.scaling.fingerprint(&of(&settings, stats, source))), stored);
    }
}
