//! Every property of the heartbeat commands.

use systole_config::{Property, PropertyTable, common, section};
use systole_connectors::cmcd;
use systole_pipeline::table as shared;

/// A century, the longest span that a setting may give. Sums of such spans and times cannot overflow.
pub(super) const MAX_HOURS: i64 = 876_000;

section!(GENERAL, "General", {
    SOURCE = Property::new("sourceEndpoint", "where the heartbeats and players' reports are").first_group_wins();
    DEAD_LETTERS = common::DEAD_LETTERS;
    REGION = common::REGION;
    PARALLELISM =
        Property { help: "workers, and the number of sorted files; 0 or less is one a core", ..common::PARALLELISM };
    MEMORY = common::MEMORY;
    SPILL_DIR = common::SPILL_DIR;
    CLUSTER = common::CLUSTER;
    RETRIES = shared::RETRIES;
    RETRY_DELAY = shared::RETRY_DELAY;
    KAFKA = shared::KAFKA;
    KINESIS_HOST = shared::KINESIS_HOST;
});

section!(DATES, "Dates (UTC)", {
    START_DATE = Property::new("startDate", "first day, hour or second in which sessions start");
    END_DATE = Property::new("endDate", "last day, hour or second in which sessions start");
    SESSION_TTL = Property::new("sessionTTL", "most hours to read past the end; else while sessions are open");
    PATH_PREFIX = Property::new("filePathPrefix", "layout of the archive")
        .default("year=!{timestamp:YYYY}/month=!{timestamp:MM}/day=!{timestamp:dd}/");
    PATH_ZONE = Property::new("filePathPrefix.zone", "time zone of the archive's folders").default("UTC");
    LOOK_BACK =
        Property::new("filePathPrefix.lookback.minutes", "how much older than its records a file may be").default("15");
});

section!(SORTED_FILES, "Sorted files", {
    TARGET = Property::new("targetEndpoint", "folder for the sorted files");
    GZIP_LEVEL = Property::new("gzip.level", "`fast`, or 1 to 9").default("fast");
});

section!(STATISTICS, "Statistics", {
    INTERVALS = Property::new("intervalStatsEndpoint", "where interval documents go");
    REPORTS = Property::new("sessionStatsEndpoint", "where session reports go");
    INTERVAL_LENGTH = Property::new("intervalLength", "minutes in an interval: one length, or two as in `1,5`");
    LAG = Property::new("app.session.timeout", "ms by which the watermark lags").default("240000");
    LIFETIME = Property::new("session.lifetime.hours", "longest session").default("504");
    CUSTOM_LABELS = Property::new("labels.custom", "fields, query parameters or custom keys to keep under `labels`");
    TIME_TRAVELLER =
        Property::new("timetraveller.tolerance.hours", "refuse heartbeats older than this; 0 is off").default("0");
});

section!(ENRICHMENT, "Enrichment", {
    CDN_MAP = Property::new("cdn.map.location", "CSV file of domains and their CDNs");
    DMA_MAP = Property::new("dma.map.location", "CSV file of DMA codes and their names");
    CITY_DATABASE = Property::new("maxMindCityEndpoint", "MaxMind City database");
    ISP_DATABASE = Property::new("maxMindISPEndpoint", "MaxMind ISP database");
});

section!(PRIVACY, "Privacy", {
    REDACT = Property::new("redact", "fields to drop from the output, or to hash, as in `ip,lat,vid:hash`");
    REDACT_KEY = Property::new("redact.key", "secret of at least 16 characters that the hashes are made with").secret();
});

section!(OPENSEARCH, "OpenSearch", {
    INDEX = Property::new("ElasticsearchIndex", "start of the index names")
        .aliases(&["intervalStatsIndexName"])
        .default("sessions");
    INDEX_PERIOD = shared::INDEX_PERIOD;
    STRAY_DAYS = shared::STRAY_DAYS.default("30");
    USERNAME = shared::USERNAME;
    PASSWORD = shared::PASSWORD;
    AWS_SERVICE = shared::AWS_SERVICE;
    CA = shared::CA;
    BULK_ACTIONS = shared::BULK_ACTIONS;
    BULK_SIZE = shared::BULK_SIZE;
});

section!(STREAMS, "Streams (no effect on a run over files)", {
    WATCH = shared::WATCH;
    WATCH_DELAY = shared::WATCH_DELAY;
    WATCH_INTERVAL = shared::WATCH_INTERVAL;
    KEYED = Property { help: "all of a session's heartbeats are in one partition", ..shared::KEYED };
    REPARTITION = shared::REPARTITION;
    BOOTSTRAP = shared::BOOTSTRAP;
    START_POSITION = shared::START_POSITION;
    START_TIME = shared::START_TIME;
    CHECKPOINTS = shared::CHECKPOINTS;
    CHECKPOINT_INTERVAL = Property::new("checkpointInterval", "ms between checkpoints").default("60000");
    EMIT_INTERVAL = shared::EMIT_INTERVAL;
    DELIVERY_GUARANTEE = shared::DELIVERY_GUARANTEE;
    TRANSACTIONAL_ID_PREFIX = shared::TRANSACTIONAL_ID_PREFIX;
    CLOSED_MEMORY =
        Property::new("session.closed.memory.minutes", "how long a closed session refuses heartbeats").default("60");
    CONTROL = Property::new("appControlEndpoint", "source of commands that reload maps and databases");
    CONTROL_RESCAN = Property::new("controlEndpointRescanInterval", "ms between scans of a control folder; -1 is once")
        .default("-1");
    HTTP_ADDRESS = shared::HTTP_ADDRESS;
});

/// What only tunes Flink or its Kinesis libraries.
const FLINK_ONLY: &[&str] = &[
    "minPauseBetweenCheckpoints",
    "checkpointTimeout",
    "maxConcurrentCheckpoints",
    "checkpointMode",
    "checkpointCleanup",
    "flink.watermark.interval",
    "kinesis.shard.assigner",
    "kinesis.efo.consumer.arn",
    "kinesis.efo.consumer.name",
    "kinesis.efo.registration.type",
    "kpl.*",
    "version",
    "heartbeatValidityOffset",
];

pub(super) const SORT: PropertyTable = PropertyTable {
    command: "sort",
    default_groups: &["Parameters"],
    sections: &[GENERAL, DATES, SORTED_FILES],
    silent: &[],
    unused: &[STATISTICS, ENRICHMENT, PRIVACY, OPENSEARCH, STREAMS, cmcd::COLLECTOR, cmcd::JOURNAL],
    ignored: FLINK_ONLY,
};

pub(super) const STATS: PropertyTable = PropertyTable {
    command: "stats",
    default_groups: &["VideoStatsApp", "StatsESApp"],
    sections: &[GENERAL, STATISTICS, ENRICHMENT, PRIVACY, OPENSEARCH, STREAMS, cmcd::COLLECTOR, cmcd::JOURNAL],
    silent: &[],
    unused: &[DATES, SORTED_FILES],
    ignored: FLINK_ONLY,
};

pub(super) const BACKFILL: PropertyTable = PropertyTable {
    command: "backfill",
    default_groups: &["Parameters", "VideoStatsApp", "StatsESApp"],
    sections: &[GENERAL, DATES, STATISTICS, ENRICHMENT, PRIVACY, OPENSEARCH],
    silent: &[SORTED_FILES, STREAMS, cmcd::COLLECTOR, cmcd::JOURNAL],
    unused: &[],
    ignored: FLINK_ONLY,
};
