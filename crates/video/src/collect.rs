//! `collect`: takes players' reports over HTTP, and writes them where the other jobs read. It has no state.

use std::net::SocketAddr;
use std::time::Duration;

use systole_config::common::{Machine, record_sink};
use systole_config::endpoint::Endpoint;
use systole_config::{Layers, Properties, Property, PropertyTable, common, section};
use systole_connectors::cmcd::{CollectorOptions, Forwarder, ForwarderOutput};
use systole_connectors::{Connectors, SinkOptions, cmcd};
use systole_core::{Context, Result};
use systole_pipeline::settings::{ServiceSettings, http_address};
use systole_pipeline::{CheckReporter, overlap, table as shared};
use systole_runtime::live::Control;

use super::dates::PrefixTemplate;
use super::settings::table as heartbeats;

section!(GENERAL, "General", {
    SOURCE = Property::new("sourceEndpoint", "where to listen: cmcd://HOST:PORT").first_group_wins();
    TARGET = Property::new("targetEndpoint", "where reports go: kafka://, kinesis://, firehose://, s3:// or a folder");
    DEAD_LETTERS = Property::new(
        "deadLetterEndpoint",
        "for unusable lines; else _dead-letters in an archive, else ./dead-letters",
    );
    PATH_PREFIX = heartbeats::PATH_PREFIX;
    PATH_ZONE = heartbeats::PATH_ZONE;
    HTTP_ADDRESS = shared::HTTP_ADDRESS;
    REGION = common::REGION;
    RETRY_DELAY = shared::RETRY_DELAY;
    KAFKA = shared::KAFKA;
    KINESIS_HOST = shared::KINESIS_HOST;
});

pub const TABLE: PropertyTable = PropertyTable {
    command: "collect",
    default_groups: &["Collect"],
    sections: &[GENERAL, cmcd::COLLECTOR],
    silent: &[],
    unused: &[cmcd::JOURNAL, heartbeats::GENERAL, heartbeats::STREAMS],
    ignored: &[],
};

/// How often the job looks whether it is to stop.
const TICK: Duration = Duration::from_millis(50);

/// The settings of `collect`.
pub struct CollectSettings {
    /// The job's name in metrics.
    pub group: String,
    pub http_address: SocketAddr,
    pub target: Endpoint,
    pub dead_letters: Endpoint,
    pub machine: Machine,
    /// Where players send to: `host:port`.
    address: String,
    collector: CollectorOptions,
    template: PrefixTemplate,
    zone: jiff::tz::TimeZone,
    services: ServiceSettings,
}

/// Whether these properties seem to be written for `collect`, and not for a job that has state.
pub fn fits(layers: &Layers, properties: &Properties<'_>) -> bool {
    properties.get(&SOURCE, listen_address).is_ok() && layers.has(&TARGET) && !layers.has(&heartbeats::INTERVALS)
}

impl CollectSettings {
    pub fn read(properties: &Properties<'_>) -> Result<Self> {
        let address = properties.get(&SOURCE, listen_address)?;
        let target = properties.get(&TARGET, record_sink)?;
        let dead_letters = match (properties.optional(&DEAD_LETTERS, record_sink)?, &target) {
            (Some(named), _) => named,
            // Readers of the archive skip this folder, and it survives the loss of this machine, as the archive does.
            (None, Endpoint::Files(root)) => Endpoint::Files(root.join("_dead-letters")),
            (None, _) => properties.get(&common::DEAD_LETTERS, record_sink)?,
        };
        // A job that read these dead letters would take the untrusted lines in them for records.
        if target != Endpoint::Dummy {
            overlap::refuse(
                &[("the target".into(), target.clone())],
                &[],
                &[(DEAD_LETTERS.name, dead_letters.clone())],
            )?;
        }
        Ok(Self {
            group: properties.group().to_owned(),
            http_address: http_address(properties)?,
            target,
            dead_letters,
            machine: Machine::read(properties, 1)?,
            address,
            collector: CollectorOptions::read(properties)?,
            template: properties.get(&PATH_PREFIX, str::parse)?,
            zone: properties.get(&PATH_ZONE, common::time_zone)?,
            services: ServiceSettings::read(properties)?,
        })
    }

    fn sink_options(&self, name: &str) -> SinkOptions {
        // Reports arrive out of order as it is, and players wait for each write.
        let mut options = SinkOptions { name: name.into(), live: true, any_order: true, ..self.services.sinks.clone() };
        if !options.kafka.contains_key("queue.buffering.max.ms") {
            options.kafka.entry("linger.ms".into()).or_insert_with(|| "1".into());
        }
        options
    }

    fn outputs(&self, connectors: &Connectors) -> Result<(ForwarderOutput, ForwarderOutput)> {
        let template = self.template.clone();
        let zone = self.zone.clone();
        let by_time = Box::new(move |time| template.prefix_at(time, &zone));
        let flat = Box::new(|_| String::new());
        Ok((
            ForwarderOutput::open(connectors, &self.target, &self.sink_options("reports"), by_time)?,
            ForwarderOutput::open(connectors, &self.dead_letters, &self.sink_options("dead-letters"), flat)?,
        ))
    }
}

fn listen_address(text: &str) -> Result<String, String> {
    match Endpoint::parse_with_cmcd(text)? {
        Endpoint::Cmcd { address } => Ok(address),
        _ => Err("expected cmcd://host:port, such as cmcd://0.0.0.0:8062".into()),
    }
}

/// Runs until `control` stops it. The counts are in the context's metrics.
pub fn run(context: &Context, control: &Control, settings: &CollectSettings) -> Result<()> {
    let (reports, dead_letters) = settings.outputs(&settings.services.connectors(context, &settings.machine))?;
    let mut forwarder = Forwarder::start(context, &settings.address, &settings.collector, reports, dead_letters)?;
    control.mark_running();
    let mut outcome = Ok(());
    while outcome.is_ok() && !control.is_stopping() {
        std::thread::sleep(TICK);
        outcome = context.check().and_then(|()| forwarder.check());
    }
    forwarder.stop();
    // A write may still wait for a target that is down. Nothing in it was acknowledged.
    context.cancel();
    outcome
}

/// Reports on each place in turn, and writes nothing.
pub fn check(context: &Context, settings: &CollectSettings, report: CheckReporter<'_>) -> Result<()> {
    let address = &settings.address;
    report(SOURCE.name, settings.collector.check(address).map(|found| format!("cmcd://{address}: {found}")))?;
    let connectors = settings.services.connectors(context, &settings.machine);
    report(TARGET.name, connectors.check_sink(&settings.target, &settings.services.sinks))?;
    report(DEAD_LETTERS.name, connectors.check_sink(&settings.dead_letters, &settings.services.sinks))
}
