//! The properties of streams, services and checkpoints.

use systole_config::{Property, common, section};

/// The property that the source with this name has in place of `common`. A job's only source need have no name.
///
/// The key is leaked, since keys are static. Only a program of its own has named sources, and it reads them once.
pub fn of_source(source: Option<&str>, common: Property) -> Property {
    source.map_or(common, |source| Property { name: format!("{source}.{}", common.name).leak(), ..common })
}

section!(GENERAL, "General", {
    SOURCE = Property::new("sourceEndpoint", "files, s3://, ngsi://, cmcd://, kafka://, kinesis:// or sqs://")
        .first_group_wins();
    TARGET =
        Property::new("targetEndpoint", "where results go: a folder, s3://, http(s)://, es://, kafka:// and so on");
    DEAD_LETTERS = common::DEAD_LETTERS;
    REGION = common::REGION;
    PARALLELISM = common::PARALLELISM;
    MEMORY = common::MEMORY;
    SPILL_DIR = common::SPILL_DIR;
});

section!(TIME, "Time (spans are written as in 500ms, 10s, 5m, 1h or 1d)", {
    TIME_FIELD = Property::new("time.field", "where a record has its time; without it, the job goes by arrival");
    TIME_LAG = Property::new("time.lag", "how far out of order a stream may be; else 2s, or 0 for ngsi:// and cmcd://");
    TIME_AHEAD =
        Property::new("time.max.ahead", "a record further ahead of its arrival is a dead letter").default("1h");
    TIME_BEHIND = Property::new("time.max.behind", "event time moves on by itself, to stay this close to the clock");
});

section!(SERVICES, "Services", {
    RETRIES = Property::new("es.flush.backoff.retrynumber", "retries of a failed write to a service").default("8");
    RETRY_DELAY =
        Property::new("es.flush.backoff.delay.millis", "wait before the first retry; it then doubles").default("1000");
    KAFKA = Property::new("kafka.*", "passed to librdkafka, without `kafka.`").secret();
    KINESIS_HOST = Property::new("kpl.endpoint", "Kinesis host; else that of the region");
});

section!(OPENSEARCH, "OpenSearch", {
    INDEX = Property::new("ElasticsearchIndex", "start of the index names").default("results");
    INDEX_PERIOD = Property::new("es.index.period", "`daily` or `hourly` indices").default("daily");
    STRAY_DAYS =
        Property::new("es.index.stray.days", "most days far from the present that get indices for few documents")
            .default("366");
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
    KEYED = Property::new("source.keyed", "all the records of a key are in one partition")
        .default("false")
        .first_group_wins();
    REPARTITION =
        Property::new("repartitionEndpoint", "Kafka topic through which a group shares input that is not keyed");
    BOOTSTRAP = Property::new("bootstrapEndpoint", "archive to replay before the stream, on the first start");
    START_POSITION = Property::new("flink.stream.initpos", "TRIM_HORIZON, LATEST or AT_TIMESTAMP")
        .default("TRIM_HORIZON")
        .first_group_wins();
    START_TIME = Property::new("flink.stream.initpos.timestamp", "for AT_TIMESTAMP: an ISO time, or epoch seconds")
        .first_group_wins();
    CHECKPOINTS = Property::new("checkpointEndpoint", "folder for checkpoints; else ./checkpoints/GROUP");
    CHECKPOINT_INTERVAL =
        Property::new("checkpointInterval", "ms between checkpoints, at which files appear").default("5000");
    EMIT_INTERVAL = Property::new("emit.interval.millis", "longest wait of output for a service").default("1000");
    DELIVERY_GUARANTEE =
        Property::new("sink.delivery-guarantee", "how Kafka is written to: `exactly-once` or `at-least-once`")
            .default("exactly-once");
    TRANSACTIONAL_ID_PREFIX =
        Property::new("sink.transactional-id-prefix", "start of Kafka's transactional ids; else systole-GROUP");
    HTTP_ADDRESS = Property::new("http.address", "where health and metrics are served").default("127.0.0.1:8081");
});
