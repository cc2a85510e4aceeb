//! The page that Prometheus reads. Only what [`FAMILIES`] names is on it, since each name is a promise.

use std::fmt;

use MetricSource::{Counter, Gauge, Outcomes, Ready};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use systole_core::Reading;
use systole_runtime::live::metric;

pub(super) const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// The gauge of when the process started, in ms since the epoch.
pub(super) const START_TIME: &str = "start_time_ms";

/// A metric, without `systole_` before its name and a counter's `_total` after it.
#[derive(Debug)]
pub(super) struct Family {
    pub name: &'static str,
    /// What tells its parts apart, besides `group`. Empty if it has none.
    pub label: &'static str,
    pub value: MetricSource,
    help: &'static str,
}

/// Where in a job's metrics a family's samples come from.
#[derive(Debug)]
pub(super) enum MetricSource {
    Counter(&'static str),
    /// A gauge, and how many of its units make a second, or else 1.
    Gauge(&'static str, f64),
    Outcomes,
    Ready,
}

const fn family(name: &'static str, label: &'static str, value: MetricSource, help: &'static str) -> Family {
    Family { name, label, value, help }
}

#[rustfmt::skip]
pub(super) const FAMILIES: &[Family] = &[
    family("ready", "", Ready, "Whether the job is ready"),
    family("start_time_seconds", "", Gauge(START_TIME, 1e3), "When the process started"),
    family("records_read", "", Counter("read"), "Records read"),
    family("records", "fate", Outcomes, "Records by what became of them"),
    family("dead_letters", "reason", Counter("dead_letters"), "Dead letters, refused output included"),
    family("interval_documents", "", Counter("intervals"), "Versions of interval documents emitted"),
    family("session_reports", "", Counter("reports"), "Session reports emitted"),
    family("views_without_states", "", Counter("views_without_states"), "Views of players that report no states"),
    family("results", "", Counter("results"), "Results of a query or of a job of your own"),
    family("windows", "", Counter("windows"), "Windows that a query has run on"),
    family("windows_failed", "", Counter("windows_failed"), "Windows on which the query failed"),
    family("partly_late_rows", "", Counter("partly_late_rows"), "Rows that missed some of their sliding windows"),
    family("open_sessions", "", Gauge(metric::OPEN_KEYS, 1.0), "Sessions that have not closed"),
    family("keys", "", Gauge(metric::KEYS, 1.0), "Keys with state, open or only remembered"),
    family("keys_on_disk", "", Gauge(metric::KEYS_ON_DISK, 1.0), "Keys whose state is not in memory"),
    family("state_memory_bytes", "", Gauge(metric::STATE_MEMORY, 1.0), "Memory that the other keys take, estimated"),
    family("state_disk_bytes", "", Gauge(metric::STATE_DISK, 1.0), "State in spill.dir"),
    family("state_to_restore_bytes", "", Gauge(metric::STATE_TO_RESTORE, 1.0), "State that a restart has yet to read"),
    family("lag_seconds", "", Gauge(metric::LAG, 1e3), "How far the slowest partition is behind the clock"),
    family("watermark_timestamp_seconds", "", Gauge(metric::WATERMARK, 1e3), "The lowest watermark"),
    family("source_lag_records", "source", Gauge("source_lag_records", 1.0), "Records waiting in Kafka or SQS"),
    family("source_lag_seconds", "source", Gauge("source_lag_millis", 1e3), "How far a Kinesis shard is behind"),
    family("source_lag_files", "source", Gauge("source_lag_files", 1.0), "Watched files that wait to be read"),
    family("source_in_flight", "source", Gauge("source_in_flight", 1.0), "SQS messages read and not yet deleted"),
    family("ngsi_requests", "outcome", Counter("ngsi_requests"), "Requests that the NGSI receiver has answered"),
    family("cmcd_requests", "outcome", Counter("cmcd_requests"), "Requests that the collector has answered"),
    family("open_connections", "", Gauge("open_connections", 1.0), "Connections to ngsi:// or cmcd://"),
    family("evicted_connections", "", Counter("evicted_connections"), "Slow or idle ones closed to make room"),
    family("journal_size_bytes", "", Gauge("journal_size", 1.0), "Requests kept on disk until a checkpoint"),
    family("source_down", "source", Gauge("source_down", 1.0), "Above 0 while a source is failing"),
    family("source_retries", "source", Counter("source_retries"), "Failed requests to a source"),
    family("sink_delivered", "sink", Counter("delivered"), "Records that a sink has taken"),
    family("sink_down", "sink", Gauge("sink_down", 1.0), "Above 0 while a sink is failing"),
    family("sink_retries", "sink", Counter("sink_retries"), "Writes that were tried again"),
    family("sink_version_conflicts", "sink", Counter("version_conflicts"), "Documents that a newer one outranked"),
    family("checkpoints", "", Counter(metric::CHECKPOINTS), "Checkpoints completed"),
    family("checkpoint_retries", "", Counter(metric::CHECKPOINT_RETRIES), "Steps of a checkpoint tried again"),
    family("checkpoint_written_bytes", "", Counter(metric::CHECKPOINT_WRITTEN), "State written to checkpoints"),
    family("checkpoint_age_seconds", "", Gauge(metric::CHECKPOINT_AGE, 1e3), "Time since the newest checkpoint began"),
    family("checkpoint_size_bytes", "", Gauge(metric::CHECKPOINT_SIZE, 1.0), "State that a restart would read"),
    family("checkpoint_duration_seconds", "", Gauge(metric::CHECKPOINT_DURATION, 1e3), "Time of the newest checkpoint"),
    family("checkpoint_pause_seconds", "", Gauge(metric::CHECKPOINT_PAUSE, 1e6), "Longest pause of a worker for one"),
    family("partitions_assigned", "", Gauge(metric::PARTITIONS_ASSIGNED, 1.0), "Partitions that the group has given"),
    family("partitions_running", "", Gauge(metric::PARTITIONS_RUNNING, 1.0), "Those that are restored and being read"),
    family("partitions_lost", "", Counter(metric::PARTITIONS_LOST), "Partitions given up without a last checkpoint"),
    family("partitions_added", "", Counter(metric::PARTITIONS_ADDED), "Partitions added to a keyed topic"),
    family("split_sessions", "", Gauge(metric::SPLIT_KEYS, 1.0), "Sampled sessions that are in several partitions"),
    family("records_forwarded", "", Counter(metric::FORWARDED), "Records written to the repartition topic"),
    family("control_commands", "outcome", Counter("control_commands"), "Control commands read"),
];

/// The names under which the supervisor reports on a job.
pub(super) mod hosted {
    pub(crate) const RUNS: &str = "runs";
    pub(crate) const RESTARTS: &str = "restarts";
    pub(crate) const ACTIVE: &str = "active_runs";
    pub(crate) const LAST_SUCCESS: &str = "last_success_ms";
}

/// What `serve` has besides.
#[rustfmt::skip]
pub(super) const HOSTED: &[Family] = &[
    family("runs", "state", Counter(hosted::RUNS), "Runs that have ended"),
    family("active_runs", "state", Gauge(hosted::ACTIVE, 1.0), "Runs that are queued or running"),
    family("restarts", "", Counter(hosted::RESTARTS), "Starts of a stream after a failure"),
    family("last_success_timestamp_seconds", "", Gauge(hosted::LAST_SUCCESS, 1e3), "End of the last run to succeed"),
];

/// A page with [`FAMILIES`] and `more`.
pub(super) fn encode(jobs: Vec<JobMetrics>, more: &'static [Family]) -> Result<String, fmt::Error> {
    let mut registry = Registry::with_prefix("systole");
    let mut page = String::new();
    registry.register_collector(Box::new(MetricsCollector { jobs, more }));
    text::encode(&mut page, &registry).map(|()| page)
}

/// One job's metrics at one moment.
#[derive(Debug)]
pub(super) struct JobMetrics {
    pub group: String,
    pub ready: bool,
    pub counters: Vec<Reading<u64>>,
    pub gauges: Vec<Reading<i64>>,
}

impl JobMetrics {
    fn total(&self, counter: &str) -> f64 {
        self.counters.iter().filter(|part| part.name == counter).map(|part| part.value).sum::<u64>() as f64
    }

    /// Each part's label and value. A counter without parts is there from the start.
    fn samples(&self, family: &Family) -> Vec<(&str, f64)> {
        match family.value {
            Counter(name) if family.label.is_empty() => vec![("", self.total(name))],
            Counter(name) => {
                let parts = self.counters.iter().filter(|part| part.name == name);
                parts.map(|part| (part.label.as_str(), part.value as f64)).collect()
            }
            Gauge(name, unit) => {
                let parts = self.gauges.iter().filter(|part| part.name == name);
                parts.map(|part| (part.label.as_str(), part.value as f64 / unit)).collect()
            }
            Outcomes => OUTCOMES.iter().map(|&(outcome, counter)| (outcome, self.total(counter))).collect(),
            Ready => vec![("", self.ready.into())],
        }
    }
}

/// Each value of the label `fate`, and its counter.
const OUTCOMES: [(&str, &str); 4] =
    [("accepted", "accepted"), ("duplicate", "duplicates"), ("filtered", "filtered"), ("dead_letter", "dead_letters")];

#[derive(Debug)]
struct MetricsCollector {
    jobs: Vec<JobMetrics>,
    more: &'static [Family],
}

impl Collector for MetricsCollector {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        for family in FAMILIES.iter().chain(self.more) {
            let counts = matches!(family.value, Counter(_) | Outcomes);
            let kind = if counts { MetricType::Counter } else { MetricType::Gauge };
            let mut encoder = encoder.encode_descriptor(family.name, family.help, None, kind)?;
            for job in &self.jobs {
                for (part, value) in job.samples(family) {
                    let mut labels = vec![("group", job.group.as_str()), (family.label, part)];
                    labels.retain(|(name, _)| !name.is_empty());
                    let mut sample = encoder.encode_family(&labels)?;
                    if counts {
                        sample.encode_counter::<NoLabelSet, _, u64>(&(value as u64), None)?;
                    } else {
                        sample.encode_gauge(&value)?;
                    }
                }
            }
        }
        Ok(())
    }
}
