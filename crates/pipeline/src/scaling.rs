//! Whether a live job runs alone or in a group, and how its work is divided.

use std::collections::BTreeMap;

use systole_config::Properties;
use systole_config::endpoint::Endpoint;
use systole_connectors::GROUP_ID;
use systole_core::Result;

use super::fingerprint::identity;
use super::settings::boolean;
use super::table;

pub struct Scaling {
    /// Whether all the records of a key are in one partition.
    pub keyed: bool,
    /// A Kafka topic.
    pub repartition: Option<Endpoint>,
    /// The consumer group whose members share the work, unless this is a job of one process.
    pub group: Option<String>,
}

impl Scaling {
    pub fn read(properties: &Properties<'_>) -> Result<Self> {
        let keyed = properties.get(&table::KEYED, boolean)?;
        let repartition = properties.optional(&table::REPARTITION, topic)?;
        let group = properties.family(&table::KAFKA)?.remove(GROUP_ID).filter(|_| keyed || repartition.is_some());
        Ok(Self { keyed, repartition, group })
    }

    /// Fails if the settings, each valid, cannot serve together on this stream.
    pub fn validate(&self, properties: &Properties<'_>, stream: &Endpoint, has_archive: bool) -> Result<()> {
        if let Some(cause) = self.repartition_fault(stream) {
            return Err(properties.invalid(&table::REPARTITION, cause));
        }
        let cause = match stream {
            _ if !self.keyed => return Ok(()),
            Endpoint::Kafka { .. } if has_archive && self.group.is_none() => {
                "an archive does not say which partition a key is in; leave this out, or set `kafka.group.id`"
            }
            Endpoint::Kafka { .. } => return Ok(()),
            _ => "only kafka:// keeps a key in one partition for good; expected false",
        };
        Err(properties.invalid(&table::KEYED, cause))
    }

    fn repartition_fault(&self, stream: &Endpoint) -> Option<&'static str> {
        self.repartition.as_ref()?;
        match stream {
            _ if self.group.is_none() => Some("it serves a group, so set `kafka.group.id` too"),
            _ if self.keyed => Some("keyed input needs no repartitioning; leave out this or `source.keyed`"),
            Endpoint::Kafka { .. } | Endpoint::Kinesis(_) => None,
            _ => Some("only kafka:// and kinesis:// can be repartitioned"),
        }
    }

    /// Adds these settings to the others that a checkpoint depends on. The text is stored, so it must not change.
    pub fn fingerprint(&self, others: &BTreeMap<String, String>) -> BTreeMap<String, String> {
        let mut all = others.clone();
        all.insert(table::KEYED.name.into(), self.keyed.to_string());
        all.extend(self.repartition.as_ref().map(|topic| (table::REPARTITION.name.into(), identity(topic))));
        all
    }

    /// The settings that the same job had on one machine, before its input was declared keyed or was repartitioned.
    pub(super) const UNDIVIDED: Self = Self { keyed: false, repartition: None, group: None };
}

fn topic(text: &str) -> Result<Endpoint, String> {
    match text.parse()? {
        topic @ Endpoint::Kafka { .. } => Ok(topic),
        _ => Err("expected kafka://".into()),
    }
}
