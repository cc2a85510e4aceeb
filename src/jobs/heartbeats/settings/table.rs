//! Every property of the heartbeat commands.

use crate::config::{Property, Table, common, section};

section!(GENERAL, "General", {
    SOURCE = Property::new("sourceEndpoint", "where the heartbeats are").first_group_wins();
    DEAD_LETTERS = common::DEAD_LETTERS;
    REGION = common::REGION;
    PARALLELISM =
        Property { help: "workers, and the number of sorted files; 0 or less is one a core", ..common::PARALLELISM };
    MEMORY = common::MEMORY;
    SPILL_DIR = common::SPILL_DIR;
    RETRIES = Property::new("es.flush.backoff.retrynumber", "retries of a failed write to a service").default("8");
    RETRY_DELAY =
        Property::new("es.flush.backoff.delay.millis", "wait before the first retry; it then doubles").default("1000");
    KAFKA = Property::new("kafka.*", "passed to librdkafka, without `kafka.`").secret();
    KINESIS_HOST = Property::new("kpl.endpoint", "Kinesis host; else that of the region");
});

section!(DATES, "Dates (UTC)", {
    START_DATE = Property::new("startDate", "first day, hour or second in which sessions start");
    END_DATE = Property::new("endDate", "last day, hour or second in which sessions start");
    SESSION_TTL = Property::new("sessionTTL", "hours to read past the end, for sessions that run on").default("24");
    PATH_PREFIX = Property::new("filePathPrefix", "layout of the archive")
        .default("year=!{timestamp:YYYY}/month=!{timestamp:MM}/day=!{timestamp:dd}/");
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
    TIME_TRAVELLER =
        Property::new("timetraveller.tolerance.hours", "refuse heartbeats older than this; 0 is off").default("0");
});

section!(ENRICHMENT, "Enrichment", {
    CDN_MAP = Property::new("cdn.map.location", "CSV file of domains and their CDNs");
    DMA_MAP = Property::new("dma.map.location", "CSV file of DMA codes and their names");
    CITY_DATABASE = Property::new("maxMindCityEndpoint", "MaxMind City database");
    ISP_DATABASE = Property::new("maxMindISPEndpoint", "MaxMind ISP database");
});

section!(OPENSEARCH, "OpenSearch", {
    INDEX = Property::new("ElasticsearchIndex", "start of the index names")
        .aliases(&["intervalStatsIndexName"])
        .default("sessions");
    INDEX_PERIOD = Property::new("es.index.period", "`daily` or `hourly` indices").default("daily");
    USERNAME = Property::new("es.username", "user for basic authentication; without one, requests are signed for AWS");
    PASSWORD = Property::new("es.password", "that user's password").secret();
    AWS_SERVICE = Property::new("es.aws.service", "`es` or `aoss`, to sign for; else the host name tells");
    CA = Property::new("es.ca.location", "PEM file of the certificate authorities to trust");
    BULK_ACTIONS = Property::new("es.flush.max.actions", "most documents in a bulk request").default("10000");
    BULK_SIZE = Property::new("es.flush.size.mb", "largest bulk request").default("1");
});

section!(STREAMS, "Streams (no effect on a run over files)", {
    WATCH = Property::new("source.watch", "go on reading the files that appear in the source").default("false");
    WATCH_DELAY = Property::new("source.watch.delay.millis", "how late a watched file may appear").default("900000");
    WATCH_INTERVAL = Property::new("source.watch.interval.millis", "rest between two listings").default("1000");
    KEYED = Property::new("source.keyed", "all of a session's heartbeats are in one partition")
        .default("false")
        .first_group_wins();
    BOOTSTRAP = Property::new("bootstrapEndpoint", "archive to replay before the stream, on the first start");
    START_POSITION = Property::new("flink.stream.initpos", "TRIM_HORIZON, LATEST or AT_TIMESTAMP")
        .default("TRIM_HORIZON")
        .first_group_wins();
    START_TIME = Property::new("flink.stream.initpos.timestamp", "for AT_TIMESTAMP: an ISO time, or epoch seconds")
        .first_group_wins();
    CHECKPOINTS = Property::new("checkpointEndpoint", "folder for checkpoints; else ./checkpoints/GROUP");
    CHECKPOINT_INTERVAL = Property::new("checkpointInterval", "ms between checkpoints").default("60000");
    EMIT_INTERVAL = Property::new("emit.interval.millis", "longest wait of a changed document").default("1000");
    CLOSED_MEMORY =
        Property::new("session.closed.memory.minutes", "how long a closed session refuses heartbeats").default("60");
    CONTROL = Property::new("appControlEndpoint", "source of commands that reload maps and databases");
    CONTROL_RESCAN = Property::new("controlEndpointRescanInterval", "ms between scans of a control folder; -1 is once")
        .default("-1");
    HTTP_ADDRESS = Property::new("http.address", "where health and metrics are served").default("127.0.0.1:8081");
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

pub(super) const SORT: Table = Table {
    command: "sort",
    default_groups: &["Parameters"],
    sections: &[GENERAL, DATES, SORTED_FILES],
    silent: &[],
    unused: &[STATISTICS, ENRICHMENT, OPENSEARCH, STREAMS],
    ignored: FLINK_ONLY,
};

pub(super) const STATS: Table = Table {
    command: "stats",
    default_groups: &["VideoStatsApp", "StatsESApp"],
    sections: &[GENERAL, STATISTICS, ENRICHMENT, OPENSEARCH, STREAMS],
    silent: &[],
    unused: &[DATES, SORTED_FILES],
    ignored: FLINK_ONLY,
};

pub(super) const BACKFILL: Table = Table {
    command: "backfill",
    default_groups: &["Parameters", "VideoStatsApp", "StatsESApp"],
    sections: &[GENERAL, DATES, STATISTICS, ENRICHMENT, OPENSEARCH],
    silent: &[SORTED_FILES, STREAMS],
    unused: &[],
    ignored: FLINK_ONLY,
};
