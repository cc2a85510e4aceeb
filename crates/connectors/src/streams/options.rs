//! The settings of a source that does not end.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::cmcd;
use crate::ngsi::ReceiverOptions;

/// How a stream is to be read, whatever its endpoint. It has no `Debug`, since `kafka` may hold secrets.
#[derive(Clone)]
pub struct StreamOptions {
    /// The consumer group that Kafka offsets are committed under, unless `kafka` names one.
    pub group: String,
    /// Settings of librdkafka, without `kafka.` in front.
    pub kafka: BTreeMap<String, String>,
    /// A host or URL in place of the region's.
    pub kinesis_endpoint: Option<String>,
    /// How late a watched file may appear.
    pub watch_delay: Duration,
    /// Whether the user has set that. If not, a file that covers a longer time is waited for longer.
    pub watch_delay_is_set: bool,
    /// Whether the job counts a repeated record once. A copy of an old file is then not read at all.
    pub drops_duplicates: bool,
    /// The pause between two listings of a watched folder. With none, it is read once and then finished.
    pub rescan: Option<Duration>,
    /// Without these, the job cannot read from `ngsi://`.
    pub ngsi: Option<ReceiverOptions>,
    /// The same for `cmcd://`.
    pub cmcd: Option<cmcd::SourceOptions>,
}

impl Default for StreamOptions {
    fn default() -> Self {
        Self {
            group: "systole".into(),
            kafka: BTreeMap::new(),
            kinesis_endpoint: None,
            watch_delay: Duration::from_secs(900),
            watch_delay_is_set: false,
            drops_duplicates: false,
            rescan: Some(Duration::from_secs(1)),
            ngsi: None,
            cmcd: None,
        }
    }
}
